"""The gradient and Fisher information of a response-form Vecchia likelihood, in one pass (Guinness 2021).

For a block K = LL', let u be the point's column of U, the last row of L^-1. A change dK moves it by
du = -K^-1 dK u + u (u' dK u) / 2. With t = L^-1 dK u, whose last entry is u' dK u, any objective with
gradient g in u changes by

    -(L^-1 g) . t + (g . u) t[-1] / 2

and the block's Fisher information between two parameters is t1 . t2 - t1[-1] t2[-1] / 2.
"""

import numpy as np

from engine.compute.blocks import forward_solve, gather, kriging_weights
from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, Lanes, load, scratch, splat, store
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.covariance import traits_of
from engine.model.lags import lag_between, source_of_member
from engine.model.model import Model
from engine.model.part import FURTHER_COUNT, by_further, has_further, part_at, variance_between
from engine.parameters import Score
from engine.solvers.conditionals import Sets, factor
from engine.types import Bools, Floats, Ints


def vecchia_score(
    model: Model, data: Data, sets: Sets, *, noisy: Ints, own_noise: Floats, by_column: Floats
) -> Score:
    """The score, by the field's and the noise's parameters, of -2 sum(log U[i, i]) plus a function of U.

    `by_column` is that function's gradient in each column of U: (queries, m + 1), at the query's neighbors
    and last at itself. `noisy` has the same shape: the reading whose noise each of those has, or -1 for none.
    """
    covariance, observation = model.field, model.observation
    names = covariance.derivative_names + observation.names
    count, size = len(names), sets.neighbors.shape[1] + 1
    table, least, noise = covariance.table, covariance.jitter, observation.variance(data)
    by_nugget = np.r_[observation.derivatives(data), 0.0]
    nugget_of = np.r_[data.kind, 0] + len(covariance.derivative_names)

    def work(rows: slice) -> Floats:
        sums, vectors = scratch(count * (count + 1)), scratch(size * (count + 1))
        block = sets.chunk(rows, own_noise, noise)
        _score(
            *block,
            table,
            least,
            noisy[rows],
            by_nugget,
            nugget_of,
            by_column[rows],
            *sets.room(),
            vectors,
            sums,
        )
        return sums.reshape(count, count + 1, LANES).sum(axis=2)

    sums = np.sum(in_chunks(work, len(sets.queries)), axis=0)
    lower = np.tril(sums[:, :count])
    return Score(names, sums[:, count], 2 * (lower + lower.T - np.diag(np.diag(lower))))


@inlined
def _add(array: Floats, at: int, value: Lanes) -> None:
    store(array, at, load(array, at) + value)


@inlined
def _derivatives_times(table: Floats, members: Floats, size: int, d: int, u: Floats, vectors: Floats) -> None:
    """Add dK u, for the variance and the ranges of each part, to the columns of `vectors`."""
    stride, traits = len(vectors) // size, traits_of(table)
    for row in range(size):
        u_row, source = load(u, row * LANES), source_of_member(members, d, traits, row)
        for k in range(len(table)):
            _add(vectors, row * stride + 3 * k * LANES, u_row * variance_between(table, k, source, source))
        for column in range(row):
            lag, real = lag_between(members, d, traits, row, column)
            to_row, to_column = load(u, column * LANES) * real, u_row * real
            for k in range(len(table)):
                value, by_km, by_day = part_at(table, k, lag)
                a, b = row * stride + 3 * k * LANES, column * stride + 3 * k * LANES
                _add(vectors, a, value * to_row)
                _add(vectors, a + LANES, by_km * to_row)
                _add(vectors, a + 2 * LANES, by_day * to_row)
                _add(vectors, b, value * to_column)
                _add(vectors, b + LANES, by_km * to_column)
                _add(vectors, b + 2 * LANES, by_day * to_column)


@inlined
def _further_times(table: Floats, members: Floats, size: int, d: int, u: Floats, vectors: Floats) -> None:
    """The same for the further parameters, in passes of their own that cost the other parts nothing."""
    stride, traits, at = len(vectors) // size, traits_of(table), 3 * len(table) * LANES
    for k in range(len(table)):
        for which in range(FURTHER_COUNT):
            if not has_further(table, k, which):
                continue
            for row in range(size):
                for column in range(row):
                    lag, real = lag_between(members, d, traits, row, column)
                    value, by_km, _ = part_at(table, k, lag)
                    change = by_further(table, k, which, lag, value, by_km) * real
                    _add(vectors, row * stride + at, change * load(u, column * LANES))
                    _add(vectors, column * stride + at, change * load(u, row * LANES))
            at += LANES


@kernel
def _score(
    queries: Floats,
    own_noise: Floats,
    points: Floats,
    noise: Floats,
    neighbors: Ints,
    latent: Bools,
    table: Floats,
    least: float,
    noisy: Ints,
    by_nugget: Floats,
    nugget_of: Ints,
    by_column: Floats,
    members: Floats,
    matrix: Floats,
    u: Floats,
    vectors: Floats,
    sums: Floats,
) -> None:
    """`vectors` is (m + 1, parameters + 1): dK u for each parameter, then `by_column`."""
    n, m = neighbors.shape
    d, stride = points.shape[1], len(vectors) // (m + 1)
    count = stride // LANES - 1
    for first in range(0, n, LANES):
        gather(queries, own_noise, points, noise, neighbors, latent, first, members)
        factor(table, least, members, m + 1, d, matrix)
        diagonal = kriging_weights(matrix, m, u)
        for at in range(0, m * LANES, LANES):
            store(u, at, load(u, at) * diagonal * -1.0)
        store(u, m * LANES, diagonal)
        for at in range(0, len(vectors), LANES):
            store(vectors, at, splat(0.0))
        for lane in range(LANES):
            for slot in range(m + 1):
                if first + lane >= n:  # a zero column of U contributes nothing
                    u[slot * LANES + lane] = 0.0
                    continue
                at, reading = slot * stride + lane, noisy[first + lane, slot]
                vectors[at + nugget_of[reading] * LANES] = by_nugget[reading] * u[slot * LANES + lane]
                vectors[at + count * LANES] = by_column[first + lane, slot]
        _derivatives_times(table, members, m + 1, d, u, vectors)
        _further_times(table, members, m + 1, d, u, vectors)
        forward_solve(matrix, m + 1, vectors, count + 1)
        last = m * stride
        for a in range(count):
            for b in range(count + 1):
                if a < b < count:
                    continue
                product = load(vectors, last + a * LANES) * load(vectors, last + b * LANES) * 0.5
                for at in range(0, last, stride):
                    product += load(vectors, at + a * LANES) * load(vectors, at + b * LANES)
                if b == count:
                    product = load(vectors, last + a * LANES) - product
                _add(sums, a * stride + b * LANES, product)
