"""Kriging from whole blocks of readings, by dense algebra: from all of them, or from those of one time."""

import numpy as np
from scipy import linalg, sparse

from engine.compute.dense import Multiplier, whitening
from engine.compute.dependence import independent
from engine.compute.networks import Conditionals
from engine.model.covariance import Covariance
from engine.neighbors.monitors import Targets
from engine.predict.contract import Observed, Simulator
from engine.predict.local import WeightedKriging
from engine.solvers.exact import noisy_factor
from engine.types import EngineError, Floats

SINGULAR = (
    "The kriging equations are singular under this variogram. Give it a nugget, or use exponential parts."
)

_CACHED_ENTRIES = 2**24


class _Block:
    """Readings that are all neighbors of a target. Its weights reproduce each column of a drift."""

    def __init__(self, covariance: Covariance, points: Floats, noise: Floats, drift: Floats) -> None:
        try:
            whiten = whitening(noisy_factor(covariance, points, noise))
        except linalg.LinAlgError:
            raise EngineError(SINGULAR) from None
        self.whiten, self.color = Multiplier(whiten), Multiplier(whiten.T)
        self.used, self.basis, self.inverse = np.arange(0), drift, np.empty((0, 0))
        if drift.shape[1]:
            white = whiten.T @ drift
            self.used = independent(white, np.arange(white.shape[1]))
            self.basis, triangle = np.linalg.qr(white[:, self.used])
            self.inverse = np.linalg.inv(triangle)

    def solve(self, cross: Floats, drift: Floats | None) -> tuple[Floats, Floats]:
        """The weights for rows of covariances with the readings, and the variance that they explain."""
        white = self.whiten(cross)
        explained = np.square(white).sum(axis=1)
        for column, inverse in zip(self.basis.T, self.inverse.T, strict=True):
            assert drift is not None
            short = (drift.take(self.used, axis=1) * inverse).sum(axis=1) - (white * column).sum(axis=1)
            white += short[:, None] * column
            explained -= short**2
        return self.color(white), explained


class DenseKriging(WeightedKriging):
    """Every reading is a neighbor of every target."""

    def __init__(self, observed: Observed, simulator: Simulator, drift: int = 0) -> None:
        super().__init__(observed, len(observed.points), simulator)
        self.block = _Block(
            observed.covariance, observed.points, observed.noise, observed.columns[:, 1 : 1 + drift]
        )

    def _cross(self, targets: Targets) -> Floats:
        return self.observed.covariance.between(targets.points, self.observed.points)

    def weights(self, targets: Targets) -> Conditionals:
        weights, explained = np.empty((len(targets), self.size)), np.empty(len(targets))
        for rows in self.batches(targets, np.arange(len(targets))):
            some = targets.take(rows)
            weights[rows], explained[rows] = self.block.solve(self._cross(some), some.drift)
        everyone = np.tile(np.arange(self.size, dtype=np.int32), (len(targets), 1))
        return Conditionals(everyone, weights, np.maximum(self.observed.covariance.variance - explained, 0))

    def weighted_sums(self, weights: Conditionals, values: Floats) -> Floats:
        """With every reading a neighbor, it is a matrix product."""
        return np.ascontiguousarray(Multiplier(values)(weights.weights))

    def summed_weights(self, targets: Targets, sums: sparse.csr_array) -> sparse.csr_array:
        """Weights are linear in the covariances and the drift, so those are summed first."""
        by_target, cross = sums.tocsc(), np.zeros((sums.shape[0], self.size))
        for rows in self.batches(targets, np.unique(sums.indices)):
            cross += by_target[:, rows] @ self._cross(targets.take(rows))
        drift = None if targets.drift is None else sums @ targets.drift
        return sparse.csr_array(self.block.solve(cross, drift)[0])


class SameTimeKriging(WeightedKriging):
    """For a field that is new at each time, so that only the readings of a target's own time inform it.

    The readings are in time order.
    """

    def __init__(self, observed: Observed, simulator: Simulator) -> None:
        counts = np.bincount(observed.monitors.time_of)
        super().__init__(observed, int(counts.max()), simulator)
        self.starts = np.r_[0, np.cumsum(counts)]
        self._blocks: dict[bytes, _Block] = {}

    def _block(self, rows: slice) -> _Block:
        """Times with the same sites and noise share one, while they fit in memory."""
        observed = self.observed
        key = observed.monitors.site_of[rows].tobytes() + observed.noise[rows].tobytes()
        block = self._blocks.get(key)
        if block is None:
            block = _Block(
                observed.covariance, observed.points[rows], observed.noise[rows], observed.columns[rows, :0]
            )
            if len(self._blocks) * self.size**2 < _CACHED_ENTRIES:
                self._blocks[key] = block
        return block

    def weights(self, targets: Targets) -> Conditionals:
        covariance, times, n = self.observed.covariance, self.observed.monitors.times, len(targets)
        neighbors, weights = np.full((n, self.size), -1, np.int32), np.zeros((n, self.size))
        variance = np.full(n, covariance.variance)
        step = np.minimum(np.searchsorted(times, targets.points[:, -1]), len(times) - 1)
        informed = np.flatnonzero(times[step] == targets.points[:, -1])
        informed = informed[np.argsort(step[informed], kind="stable")]
        for rows in np.split(informed, 1 + np.flatnonzero(np.diff(step[informed]))) if len(informed) else ():
            start, stop = self.starts[step[rows[0]] : step[rows[0]] + 2]
            cross = covariance.between(targets.points[rows], self.observed.points[start:stop])
            weights[rows, : stop - start], explained = self._block(slice(start, stop)).solve(cross, None)
            neighbors[rows, : stop - start] = np.arange(start, stop)
            variance[rows] -= explained
        return Conditionals(neighbors, weights, np.maximum(variance, 0))
