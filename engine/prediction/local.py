"""Local kriging: each target from its own nearest readings, so that it never depends on other targets.

The errors of these predictions are correlated, and their joint distribution follows from the covariance with
no further approximation: a weighted sum of errors is a weighted sum of the field and of the readings' noise.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from engine.geometry.by_parts import PartNeighbors
from engine.geometry.monitors import Monitors, Targets
from engine.posterior import Posterior
from engine.prediction.contract import Streams
from engine.prediction.nonseparable import CircularSimulation, simulation_for
from engine.prediction.quadratic import PlacedPoints, quadratic_forms
from engine.prediction.simulation import Simulation
from engine.threads import each
from engine.types import Floats
from engine.vecchia.conditionals import Conditionals, Sets, condition
from engine.vecchia.network import as_matrix, weighted_sums

_ENTRIES = 20_000


class LocalKriging:
    def __init__(self, posterior: Posterior, monitors: Monitors, columns: Floats) -> None:
        self.posterior, self.monitors, self.columns = posterior, monitors, columns
        self.neighbors = PartNeighbors(monitors, posterior.covariance)

    def at(self, targets: Targets) -> "LocalField":
        posterior = self.posterior
        if not posterior.covariance.parts:
            none = np.empty((len(targets), 0))
            variance = np.full(len(targets), posterior.unexplained)
            return LocalField(self, targets, Conditionals(none.astype(np.int32), none, variance))
        neighbors = self.neighbors.around(targets, min(posterior.neighbors, len(posterior.points)))
        sets = Sets(targets.points, posterior.points, neighbors)
        return LocalField(self, targets, condition(posterior.covariance, sets, posterior.noise))


class LocalField:
    def __init__(self, kriging: LocalKriging, targets: Targets, conditionals: Conditionals) -> None:
        self.posterior, self.monitors = kriging.posterior, kriging.monitors
        self.targets, self.conditionals = targets, conditionals
        self.kriged, self.variance = weighted_sums(conditionals, kriging.columns), conditionals.variance

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """(targets, readings): the kriging weights."""
        return as_matrix(self.conditionals, len(self.posterior.points))

    @cached_property
    def _layout(self) -> PlacedPoints:
        return PlacedPoints.of(self.monitors, self.targets)

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        if not self.posterior.covariance.parts:
            return weights.power(2) @ self.variance
        matrix, layout = self.matrix, self._layout

        def work(rows: slice) -> Floats:
            on_readings = weights[rows] @ matrix
            both = sparse.hstack([-on_readings, weights[rows]], format="csr")
            on_readings.data **= 2
            return (
                quadratic_forms(self.posterior.covariance, layout, both) + on_readings @ self.posterior.noise
            )

        cuts = [0, *(1 + np.flatnonzero(np.diff(weights.indptr[:-1] // _ENTRIES))), weights.shape[0]]
        return np.concatenate(each(work, map(slice, cuts, cuts[1:])))

    @cached_property
    def _simulation(self) -> Simulation | CircularSimulation:
        return simulation_for(self.posterior.covariance, self.monitors, self.targets)

    def errors(self, streams: Streams) -> Floats:
        if not self.posterior.covariance.parts:
            return np.sqrt(self.variance)[:, None] * streams.own.standard_normal(
                (len(self.targets), streams.count)
            )
        readings, truth = self._simulation.draw(streams)
        readings += np.sqrt(self.posterior.noise)[:, None] * streams.shared.standard_normal(readings.shape)
        return truth - weighted_sums(self.conditionals, readings)
