"""Each point's distribution given its neighbors: the one costly step of every Vecchia method.

In the notation of Katzfuss and Guinness (2021), column i of U holds 1 / sqrt(variance[i]) on the diagonal
and -weights[i] / sqrt(variance[i]) at the neighbors.
"""

from dataclasses import dataclass

import numpy as np

from engine.compute.blocks import factor_block, gather, kriging_weights, row_start
from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, load, scratch, splat, store
from engine.compute.networks import Conditionals
from engine.compute.threads import in_chunks
from engine.model.covariance import Covariance, covariance_at, traits_of
from engine.model.lags import lag_between, source_of_member
from engine.model.part import variance_between
from engine.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Sets:
    """Which variables are conditioned on which."""

    queries: Floats
    points: Floats
    neighbors: Ints
    """(queries, m): rows of `points`."""
    latent: Bools | None = None
    """(queries, m): true where a neighbor enters as its noise-free value rather than as its reading."""

    def chunk(
        self, rows: slice, own_noise: Floats, noise: Floats
    ) -> tuple[Floats, Floats, Floats, Floats, Ints, Bools]:
        """The leading arguments of a block kernel."""
        neighbors = self.neighbors[rows]
        latent = np.zeros(neighbors.shape, bool) if self.latent is None else self.latent[rows]
        return self.queries[rows], own_noise[rows], self.points, noise, neighbors, latent

    def room(self) -> tuple[Floats, Floats, Floats]:
        """Scratch space for the members, the matrix and the weights of one block."""
        size = self.neighbors.shape[1] + 1
        return scratch(size * (self.points.shape[1] + 2)), scratch(size * (size + 1) // 2), scratch(size)


def condition(
    covariance: Covariance, sets: Sets, noise: Floats, own_noise: Floats | None = None
) -> Conditionals:
    """`noise` is the noise variance of each point; `own_noise`, that of each query (by default none)."""
    n = len(sets.queries)
    own = np.zeros(n) if own_noise is None else own_noise
    weights, variance = np.empty(sets.neighbors.shape), np.empty(n)
    table, least = covariance.table, covariance.jitter

    def work(rows: slice) -> None:
        _condition(*sets.chunk(rows, own, noise), table, least, *sets.room(), weights[rows], variance[rows])

    in_chunks(work, n, 1024)
    return Conditionals(sets.neighbors, weights, variance)


def condition_last(covariance: Covariance, points: Floats, neighbors: Ints) -> Conditionals:
    """The conditionals of the noise-free field at the last of `points`, one for each row of `neighbors`."""
    sets = Sets(points[len(points) - len(neighbors) :], points, neighbors)
    return condition(covariance, sets, np.zeros(len(points)))


@inlined
def factor(table: Floats, jitter: float, members: Floats, size: int, d: int, matrix: Floats) -> None:
    """Fill `matrix` with the covariances among a block's members, and replace it by its Cholesky factor."""
    traits = traits_of(table)
    for row in range(size):
        start = row_start(row)
        for column in range(row):
            lag, real = lag_between(members, d, traits, row, column)
            store(matrix, start + column * LANES, covariance_at(table, lag) * real)
        sill, source = splat(0.0), source_of_member(members, d, traits, row)
        for k in range(len(table)):
            sill += variance_between(table, k, source, source)
        store(matrix, start + row * LANES, load(members, (row * (d + 2) + d) * LANES) + (sill + jitter))
    factor_block(matrix, size, jitter)


@kernel
def _condition(
    queries: Floats,
    own_noise: Floats,
    points: Floats,
    noise: Floats,
    neighbors: Ints,
    latent: Bools,
    table: Floats,
    least: float,
    members: Floats,
    matrix: Floats,
    solved: Floats,
    weights: Floats,
    variance: Floats,
) -> None:
    n, m = neighbors.shape
    for first in range(0, n, LANES):
        gather(queries, own_noise, points, noise, neighbors, latent, first, members)
        factor(table, least, members, m + 1, points.shape[1], matrix)
        store(solved, m * LANES, kriging_weights(matrix, m, solved))
        for lane in range(min(LANES, n - first)):
            for slot in range(m):
                weights[first + lane, slot] = solved[slot * LANES + lane]
            variance[first + lane] = 1.0 / solved[m * LANES + lane] ** 2
