"""Kriging weights: of least error variance, among those that reproduce each column of a drift.

With no drift that is simple kriging, with a constant it is ordinary, and with more it is universal. A column
that the neighbors cannot tell from the columns before it is not reproduced.
"""

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.dependence import DEPENDENT
from engine.compute.lanes import LANES, load, splat, store, total, whole_vectors
from engine.compute.networks import Conditionals
from engine.compute.threads import in_chunks
from engine.model.covariance import covariances_from, sill_of
from engine.neighbors.monitors import Targets
from engine.neighbors.strongest import StrongestSearch
from engine.predict.contract import Observed, Simulator
from engine.predict.dense import SINGULAR
from engine.predict.local import WeightedKriging
from engine.types import EngineError, Floats, Ints


class DriftKriging(WeightedKriging):
    """From each target's most correlated readings. The drift is so many of the trend's first columns."""

    def __init__(self, observed: Observed, size: int, simulator: Simulator, drift: int) -> None:
        super().__init__(observed, size, simulator)
        self.search = StrongestSearch(observed.covariance, observed.points)
        self.drift = np.ascontiguousarray(observed.columns[:, 1 : 1 + drift])

    def weights(self, targets: Targets) -> Conditionals:
        order = np.argsort(targets.points[:, -1], kind="stable")
        in_time = targets.take(order)
        found = self.weights_on(in_time, self.search.strongest(in_time.points, self.size))
        return found.take(np.argsort(order))

    def weights_on(self, targets: Targets, neighbors: Ints) -> Conditionals:
        """Targets in a row with the same neighbors share one factorization."""
        (n, k), p, observed = neighbors.shape, self.drift.shape[1], self.observed
        weights, variance = np.empty((n, k)), np.empty(n)
        wanted = np.empty((n, 0)) if targets.drift is None else np.ascontiguousarray(targets.drift)
        readings = observed.covariance.table, observed.points, observed.noise, self.drift

        def work(rows: slice) -> None:
            heights = observed.points.shape[1], k, p, 2
            members, factor, basis, rest = (np.zeros((height, whole_vectors(k))) for height in heights)
            room = members, factor, basis, rest
            inputs = targets.points[rows], wanted[rows], neighbors[rows]
            _krige(*readings, *inputs, *room, np.zeros((p + 1, p)), weights[rows], variance[rows])

        in_chunks(work, n, max(2**17 // max(k, 1) ** 2 * 16, 16))
        if np.isnan(variance).any():
            raise EngineError(SINGULAR)
        return Conditionals(neighbors, weights, variance)


@inlined
def _dot(first: Floats, i: int, second: Floats, j: int, count: int) -> float:
    """Of two rows, in whole vectors: one of the two must be zero beyond `count`."""
    width, sums = first.shape[1], splat(0.0)
    for at in range(0, count, LANES):
        sums += load(first, i * width + at) * load(second, j * width + at)
    return total(sums)


@inlined
def _add(out: Floats, i: int, rows: Floats, j: int, factor: float, count: int) -> None:
    width = out.shape[1]
    for at in range(0, count, LANES):
        store(out, i * width + at, load(out, i * width + at) + load(rows, j * width + at) * factor)


@inlined
def _forward(factor: Floats, count: int, raw: Floats, out: Floats, row: int) -> None:
    """Solves with the first `count` rows of the factor, from row 0 of `raw` into a row of `out`.

    The factor's diagonal is stored as its inverse, and meets only zeros in the products.
    """
    for at in range(0, out.shape[1], LANES):
        store(out, row * out.shape[1] + at, splat(0.0))
    for j in range(count):
        out[row, j] = (raw[0, j] - _dot(factor, j, out, row, j)) * factor[j, j]


@kernel
def _krige(
    table: Floats,
    points: Floats,
    noise: Floats,
    drift: Floats,
    targets: Floats,
    wanted: Floats,
    neighbors: Ints,
    members: Floats,
    factor: Floats,
    basis: Floats,
    work: Floats,
    triangle: Floats,
    weights: Floats,
    variance: Floats,
) -> None:
    """The whitened drift is `triangle` times the orthonormal rows of `basis`. Its last row is scratch."""
    k, p, count, failed = neighbors.shape[1], len(basis), 0, False
    sill = sill_of(table)
    for q in range(len(targets)):
        same = q > 0
        for slot in range(k):
            same = same and neighbors[q, slot] == neighbors[q - 1, slot]
        if not same:
            count, failed = 0, False
            while count < k and neighbors[q, count] >= 0:
                row = neighbors[q, count]
                for axis in range(len(members)):
                    members[axis, count] = points[row, axis]
                covariances_from(table, points[row], members, count, work)
                _forward(factor, count, work, factor, count)
                pivot = sill + noise[row] - _dot(factor, count, factor, count, count)
                failed |= not pivot > 0
                factor[count, count] = 1 / np.sqrt(pivot)
                count += 1
            for a in range(p):
                for j in range(count):
                    work[0, j] = drift[neighbors[q, j], a]
                _forward(factor, count, work, basis, a)
                whole = _dot(basis, a, basis, a, count)
                for b in range(a):
                    triangle[a, b] = _dot(basis, a, basis, b, count)
                    _add(basis, a, basis, b, -triangle[a, b], count)
                rest = _dot(basis, a, basis, a, count)
                triangle[a, a] = 1 / np.sqrt(rest) if rest > DEPENDENT * whole else 0.0
                for j in range(count):
                    basis[a, j] *= triangle[a, a]
        covariances_from(table, targets[q], members, count, work)
        _forward(factor, count, work, work, 1)
        left = sill - _dot(work, 1, work, 1, count)
        for a in range(p):
            needed = wanted[q, a]
            for b in range(a):
                needed -= triangle[a, b] * triangle[p, b]
            triangle[p, a] = needed * triangle[a, a]
            short = triangle[p, a] - _dot(basis, a, work, 1, count)
            _add(work, 1, basis, a, short, count)
            left += short * short
        variance[q] = np.nan if failed else max(left, 0.0)
        for j in range(k - 1, -1, -1):
            weights[q, j] = work[1, j] * factor[j, j] if j < count else 0.0
            if j < count:
                _add(work, 1, factor, j, -weights[q, j], j)
