"""What the model's own forecasts for the last weeks say of its next ones.

In an episode, such as smoke, the readings persist more and move more than in the record that the parameters
came from. So each recent reading is forecast from the times before it. If the errors show that the field
persisted more than forecast, forecasts are drawn back toward its last state. If they were larger than
expected, forecasts are widened. Each holds only as far as it is beyond chance, with the readings of one time
as a cluster.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from engine.compute.networks import Conditionals, weighted_sums
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.monitors import Monitors
from engine.places import source_of
from engine.predict.contract import Observed
from engine.solvers.conditionals import Sets, condition
from engine.types import Floats, Ints

ForecastVariance = Callable[[Ints, Conditionals], Floats]
"""The variance that the model gives some readings, when they are predicted with these weights."""

_STEPS, _FADING_STEPS, _FEWEST_STEPS = 60, 20, 10
_MOST_READINGS, _NEIGHBORS = 8000, 24
_MOST_SQUARE, _MOST_PERSISTENCE = 16.0, 0.8
_SURE_TO_MOVE, _SURE_TO_WIDEN = 3.0, 2.0
"""So many standard errors above zero, an estimate holds in full. At one fewer, it counts for nothing."""


@dataclass(frozen=True, kw_only=True)
class Recent:
    last: float
    step: float
    """With `last`: the time of the last readings, and the usual time between them."""
    persistence: float = 0.0
    """The share of the way back to the field's last state that a forecast of one step is taken."""
    factor: float = 1.0
    """What a forecast's passing variance is multiplied by."""

    @property
    def changes_nothing(self) -> bool:
        return self.persistence == 0 and self.factor == 1

    def steps_ahead(self, time: Floats) -> Floats:
        return np.maximum(time - self.last, 0) / self.step

    def shares(self, time: Floats) -> Floats:
        """`persistence`, for forecasts at any times. It fades as an autoregression does."""
        return self.persistence ** np.maximum(self.steps_ahead(time), 1)

    def factors(self, time: Floats) -> Floats:
        """`factor`, for any times. It comes in over the first step, and fades as the weeks go by."""
        steps = self.steps_ahead(time)
        return self.factor ** (np.minimum(steps, 1) * np.exp(-np.maximum(steps - 1, 0) / _FADING_STEPS))


def recent(observed: Observed, residual: Floats, variance_of: ForecastVariance) -> Recent:
    """For readings in the order of their times, and their residuals from the trend and the site fields."""
    covariance, monitors, noise = observed.covariance, observed.monitors, observed.noise
    times = monitors.times
    step = monitors.step
    plain = Recent(last=float(times[-1]), step=step)
    start = int(np.searchsorted(monitors.time_of, len(times) - _STEPS - 15))
    monitors, noise, residual = (
        Monitors(monitors.points[start:], covariance.traits),
        noise[start:],
        residual[start:],
    )
    age = len(monitors.times) - 1 - monitors.time_of
    rows = np.flatnonzero(
        (age < _STEPS) & (monitors.time_of > 0) & (source_of(monitors.points, covariance.traits) == 0)
    )
    rows = rows[:: -(-len(rows) // _MOST_READINGS) or 1]
    if len(np.unique(age[rows])) < _FEWEST_STEPS:
        return plain
    neighbors, ahead = PartNeighbors(monitors, covariance).before(rows, _NEIGHBORS), monitors.points[rows]
    behind = np.column_stack([ahead[:, :-1], monitors.times[monitors.time_of[rows] - 1]])
    forecast, state = (
        condition(covariance, Sets(at, monitors.points, neighbors), noise) for at in (ahead, behind)
    )
    predicted = weighted_sums(forecast, residual[:, None])[:, 0]
    among_all = np.where(neighbors >= 0, start + neighbors, -1).astype(np.int32)
    sd = np.sqrt(variance_of(start + rows, replace(forecast, neighbors=among_all)))
    error = (residual[rows] - predicted) / sd
    way_back = (weighted_sums(state, residual[:, None])[:, 0] - predicted) / sd

    def beyond_chance(tops: Floats, bottoms: Floats, sure: float) -> float:
        """The ratio of two sums, with newer times weighing more, as far as it is clearly above zero."""
        weights = np.exp(-np.arange(_STEPS) / _FADING_STEPS)
        top, bottom = (weights * np.bincount(age[rows], terms, _STEPS) for terms in (tops, bottoms))
        ratio = top.sum() / (bottom.sum() + 1e-300)
        z = top.sum() / (np.linalg.norm(top - ratio * bottom) + 1e-300)
        return float(ratio * np.clip(z - sure + 1, 0, 1))

    persistence = min(beyond_chance(way_back * error, way_back**2, _SURE_TO_MOVE), _MOST_PERSISTENCE)
    squares = np.minimum((error - persistence * way_back) ** 2, _MOST_SQUARE)
    factor = 1 + beyond_chance(squares - 1, np.ones(len(rows)), _SURE_TO_WIDEN)
    return Recent(last=plain.last, step=step, persistence=persistence, factor=factor)
