"""The kriging rules: which readings a target is predicted from.

A preset chooses one, and a model file keeps it.
"""

from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.in_time import TargetNeighbors
from engine.neighbors.lagged import SLACK
from engine.neighbors.monitors import Targets
from engine.neighbors.nearest import union
from engine.neighbors.thinned import Thinned
from engine.predict.contract import Method, Observed, Simulator
from engine.predict.dense import DenseKriging, SameTimeKriging
from engine.predict.drift import DriftKriging
from engine.predict.local import LocalKriging, WeightedKriging
from engine.predict.simulate.circle import Circle, CircularSimulation
from engine.predict.simulate.dense import DenseSimulation
from engine.predict.simulate.lattice import LatticeSimulation
from engine.predict.simulate.networks import Networks
from engine.types import Ints

ALL_UP_TO = 1000
"""The most readings that the rule `Strongest` takes for one target."""
MOST_NEIGHBORS = 400
"""The most that the other rules take."""
PREDICTION_NEIGHBORS = 1.85
"""Under several parts, a target has so many times the neighbors that a reading has in the likelihood."""


@dataclass(frozen=True)
class BaseRule:
    def is_joint(self, covariance: Covariance, method: Method) -> bool:
        """Whether a method lets one target's answer depend on the other targets, as RF-full does."""
        return False

    def kriging(self, observed: Observed) -> WeightedKriging:
        """The kriging of each target on its own."""
        raise NotImplementedError

    @property
    def drift_columns(self) -> int:
        """How many of the trend's first columns are estimated anew among each target's neighbors."""
        return 0


@dataclass(frozen=True)
class Nearest(BaseRule):
    """The readings that matter most to each part of the field."""

    size: int
    rf_full: bool = False
    """Whether the method `rf_full` is RF-full itself. If not, both methods are local."""

    def is_joint(self, covariance: Covariance, method: Method) -> bool:
        # RF-full's neighbors would miss the long memory of Gneiting's form, and so understate a mean's error.
        return (
            self.rf_full and method == "rf_full" and bool(covariance.parts) and not covariance.has_long_memory
        )

    def kriging(self, observed: Observed) -> WeightedKriging:
        search = PartNeighbors(observed.monitors, observed.covariance).around
        return LocalKriging(observed, self.size, simulator_for(observed), search)


@dataclass(frozen=True)
class Informative(BaseRule):
    """The readings that together lower a target's variance most."""

    size: int

    def kriging(self, observed: Observed) -> LocalKriging:
        search = TargetNeighbors(observed.monitors, observed.covariance, observed.noise, self.size)
        return LocalKriging(
            observed, self.size, simulator_for(observed), lambda targets, _: search(targets.points)
        )


@dataclass(frozen=True)
class AlongTracks(BaseRule):
    """The nearest readings, and the nearest of ever thinner subsamples: see `engine.neighbors.thinned`."""

    size: int
    levels: int = 1
    dense: int = 0
    horizon_days: float | None = None
    """If set, a target is predicted from only the readings that are at least so much older."""

    def kriging(self, observed: Observed) -> WeightedKriging:
        thinned = cache(lambda: Thinned(observed.points, observed.covariance, self.levels, self.dense))

        def search(targets: Targets, size: int) -> Ints:
            before = None
            if self.horizon_days is not None:
                before = np.searchsorted(
                    observed.points[:, -1], targets.points[:, -1] - self.horizon_days + SLACK
                )
            return union([thinned().candidates(targets.points, size, before)], size)

        return LocalKriging(observed, self.size, Networks(observed), search)


@dataclass(frozen=True)
class Strongest(BaseRule):
    """The readings most correlated with a target, with weights that reproduce a drift."""

    size: int
    drift: int = 0
    all_if_few: bool = False
    """Whether every reading is used, as long as there are at most `ALL_UP_TO`."""

    @property
    def drift_columns(self) -> int:
        return self.drift

    def uses_all(self, readings: int) -> bool:
        return self.all_if_few and readings <= ALL_UP_TO

    def kriging(self, observed: Observed) -> WeightedKriging:
        n = len(observed.points)
        if self.size >= n or self.uses_all(n):
            return DenseKriging(observed, Networks(observed), self.drift)
        return DriftKriging(observed, self.size, Networks(observed), self.drift)


@dataclass(frozen=True)
class SameTime(BaseRule):
    """All readings of a target's own time, which is exact for a field that is new at each time."""

    def kriging(self, observed: Observed) -> WeightedKriging:
        return SameTimeKriging(observed, simulator_for(observed))


@dataclass(frozen=True)
class AllReadings(BaseRule):
    """Exact kriging, with exact draws."""

    def kriging(self, observed: Observed) -> WeightedKriging:
        return DenseKriging(observed, partial(DenseSimulation, observed))


Rule = Nearest | Informative | AlongTracks | Strongest | SameTime | AllReadings


def simulator_for(observed: Observed) -> Simulator:
    """The way to draw the field that suits its covariance."""
    covariance, monitors = observed.covariance, observed.monitors
    # The circle knows places only by their distance on the ground.
    if covariance.has_long_memory and not covariance.traits:
        return lambda targets: CircularSimulation(covariance, Circle(monitors, targets))
    if all(part.is_autoregressive for part in covariance.parts):
        return partial(LatticeSimulation, covariance, monitors)
    return Networks(observed)
