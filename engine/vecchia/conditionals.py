"""Each point's distribution given its neighbors: the one costly step of every Vecchia method.

In the notation of Katzfuss and Guinness (2021), column i of U holds 1 / sqrt(variance[i]) on the diagonal
and -weights[i] / sqrt(variance[i]) at the neighbors.
"""

from dataclasses import dataclass

import numpy as np

from engine.compiled import kernel
from engine.covariance import Covariance
from engine.lanes import LANES, scratch, store
from engine.threads import in_chunks
from engine.types import Bools, Floats, Ints
from engine.vecchia.blocks import factor, gather, kriging_weights


@dataclass(frozen=True)
class Conditionals:
    """Variable i is the sum of weights[i] times the variables neighbors[i], plus independent noise."""

    neighbors: Ints
    weights: Floats
    variance: Floats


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


def jitter(covariance: Covariance) -> float:
    """Added to diagonals, as noise-free values close together are collinear; smooth fields' much more so."""
    smooth = any(part.smoothness > 0.5 or part.form == "gneiting" for part in covariance.parts)
    return (1e-9 if smooth else 1e-13) * covariance.variance


def condition(
    covariance: Covariance, sets: Sets, noise: Floats, own_noise: Floats | None = None
) -> Conditionals:
    """`noise` is the noise variance of each point; `own_noise`, that of each query (by default none)."""
    n = len(sets.queries)
    own = np.zeros(n) if own_noise is None else own_noise
    weights, variance = np.empty(sets.neighbors.shape), np.empty(n)
    table, least = covariance.table, jitter(covariance)

    def work(rows: slice) -> None:
        _condition(*sets.chunk(rows, own, noise), table, least, *sets.room(), weights[rows], variance[rows])

    in_chunks(work, n, 1024)
    return Conditionals(sets.neighbors, weights, variance)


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
