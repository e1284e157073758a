"""Kriging by weights: each target from its own readings, so that it never depends on other targets.

The errors of these predictions are correlated, and their joint distribution follows from the covariance with
no further approximation: a weighted sum of errors is a weighted sum of the field and of the readings' noise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.networks import Conditionals, as_matrix, weighted_sums
from engine.compute.threads import each
from engine.neighbors.monitors import Targets
from engine.predict.contract import Observed, Simulation, Simulator, Streams
from engine.predict.sums import PlacedPoints, quadratic_forms
from engine.solvers.conditionals import Sets, condition
from engine.types import Floats, Ints

_BATCH_WEIGHTS, _KEPT_WEIGHTS = 2**20, 2**25


class WeightedKriging(ABC):
    """A way to weigh up to `size` readings for each target."""

    def __init__(self, observed: Observed, size: int, simulator: Simulator) -> None:
        self.observed, self.simulator = observed, simulator
        self.size = min(size, len(observed.points))

    @abstractmethod
    def weights(self, targets: Targets) -> Conditionals:
        """Each target's weights on the readings, and the variance of its error."""

    def weighted_sums(self, weights: Conditionals, values: Floats) -> Floats:
        """For each target: its weights times its neighbors' rows of `values`."""
        return weighted_sums(weights, values)

    def keeps_weights(self, count: int) -> bool:
        """Whether those of so many targets stay in memory. If not, they are worked out at each use."""
        return count * self.size <= _KEPT_WEIGHTS

    def batches(self, targets: Targets, rows: Ints) -> Iterator[Ints]:
        """Some of the targets in runs of time, since those of one time often share their algebra."""
        rows = rows[np.argsort(targets.points[rows, -1], kind="stable")]
        step = max(_BATCH_WEIGHTS // max(self.size, 1), 256)
        return (rows[at : at + step] for at in range(0, len(rows), step))

    def summed_weights(self, targets: Targets, sums: sparse.csr_array) -> sparse.csr_array:
        """(sums, readings): `sums` times the targets' weights."""
        by_target, n = sums.tocsc(), len(self.observed.points)
        total = sparse.csr_array((sums.shape[0], n))
        for rows in self.batches(targets, np.unique(sums.indices)):
            total += by_target[:, rows].tocsr() @ as_matrix(self.weights(targets.take(rows)), n)
        return total

    def at(self, targets: Targets) -> "Weighted":
        return Weighted(self, targets)


class LocalKriging(WeightedKriging):
    """Simple kriging from the neighbors that a search gives each target."""

    def __init__(
        self, observed: Observed, size: int, simulator: Simulator, search: Callable[[Targets, int], Ints]
    ) -> None:
        super().__init__(observed, size, simulator)
        self.search = search

    def keeps_weights(self, count: int) -> bool:
        return True

    def weights(self, targets: Targets) -> Conditionals:
        observed = self.observed
        if not observed.covariance.parts:
            none = np.empty((len(targets), 0))
            return Conditionals(none.astype(np.int32), none, np.zeros(len(targets)))
        sets = Sets(targets.points, observed.points, self.search(targets, self.size))
        return condition(observed.covariance, sets, observed.noise)


class Weighted:
    """The field at some targets, each a weighted sum of readings."""

    def __init__(self, kriging: WeightedKriging, targets: Targets) -> None:
        self.kriging, self.observed, self.targets = kriging, kriging.observed, targets
        self._kept = kriging.weights(targets) if kriging.keeps_weights(len(targets)) else None
        if self._kept is not None:
            self.columns = kriging.weighted_sums(self._kept, self.observed.columns)
            self.variance = self._kept.variance
            return
        self.columns = np.empty((len(targets), self.observed.columns.shape[1]))
        self.variance = np.empty(len(targets))
        for rows in kriging.batches(targets, np.arange(len(targets))):
            weights = self.weights(rows)
            self.columns[rows] = kriging.weighted_sums(weights, self.observed.columns)
            self.variance[rows] = weights.variance

    def weights(self, rows: Ints | slice) -> Conditionals:
        """Of some of the targets."""
        return self.kriging.weights(self.targets.take(rows)) if self._kept is None else self._kept.take(rows)

    def krige(self, values: Floats) -> Floats:
        """The predictions from other columns of values at the readings."""
        if self._kept is not None:
            return self.kriging.weighted_sums(self._kept, values)
        out = np.empty((len(self.targets), values.shape[1]))
        for rows in self.kriging.batches(self.targets, np.arange(len(out))):
            out[rows] = self.kriging.weighted_sums(self.weights(rows), values)
        return out

    @cached_property
    def _matrix(self) -> sparse.csr_array | None:
        return None if self._kept is None else as_matrix(self._kept, len(self.observed.points))

    def for_sums(self, sums: sparse.csr_array, work: Callable[[slice, sparse.csr_array], Floats]) -> Floats:
        """`work` on runs of the sums, each given with its weights on the readings. The results are joined."""
        matrix = self._matrix

        def run(some: slice) -> Floats:
            if matrix is None:
                return work(some, self.kriging.summed_weights(self.targets, sums[some]))
            return work(some, sums[some] @ matrix)

        # A sum weighs no more readings than there are, however many its targets.
        weighed = np.minimum(
            np.diff(sums.indptr).astype(np.int64) * self.kriging.size, len(self.observed.points)
        )
        sizes = (
            weighed if matrix is None else np.diff(sums.indptr).astype(np.int64) * max(self.kriging.size, 25)
        )
        runs = (np.cumsum(sizes) - sizes) // (_BATCH_WEIGHTS * (4 if matrix is None else 1))
        cuts = [0, *(1 + np.flatnonzero(np.diff(runs))), sums.shape[0]]
        return np.concatenate(each(run, map(slice, cuts, cuts[1:])))

    @cached_property
    def _layout(self) -> PlacedPoints:
        return PlacedPoints.of(self.observed.monitors, self.targets)

    def variance_given(self, sums: sparse.csr_array, on_readings: sparse.csr_array) -> Floats:
        """`variance_of_sums`, given their weights on the readings."""
        if not self.observed.covariance.parts:
            return np.zeros(sums.shape[0])
        both = sparse.hstack([-on_readings, sums], format="csr")
        of_noise = sparse.csr_array(
            (on_readings.data**2, on_readings.indices, on_readings.indptr), on_readings.shape
        )
        return quadratic_forms(self.observed.covariance, self._layout, both) + of_noise @ self.observed.noise

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        return self.for_sums(sums, lambda some, on_readings: self.variance_given(sums[some], on_readings))

    @cached_property
    def _simulation(self) -> Simulation:
        return self.kriging.simulator(self.targets)

    def errors(self, streams: Streams) -> Floats:
        """The field is drawn with no regard to the data, and kriged from its own noisy readings."""
        if not self.observed.covariance.parts:
            return np.zeros((len(self.targets), streams.count))
        readings, truth = self._simulation.draw(streams)
        readings += np.sqrt(self.observed.noise)[:, None] * streams.shared.standard_normal(readings.shape)
        return truth - self.krige(readings)
