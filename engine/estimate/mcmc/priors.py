"""The priors, and the coordinates in which chains move.

A position has one coordinate for each parameter that is not fixed: its log, over its prior's scale or lower
limit, so that none has a unit. Limits stay hard edges. Logits would bend a posterior that touches one.

When the range in time is below the readings' step, the data fix only the correlation over one step, and the
posterior lies along a curved ridge. The interaction's coordinate is sheared to make that straight, which
leaves volumes as they are.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.data import Data
from engine.neighbors.monitors import Monitors
from engine.neighbors.nearest import nearest
from engine.types import Bools, Floats

PARAMETERS = ("variance", "range_km", "range_days", "interaction", "nugget")
IN_MODEL = (*(f"field.{name}" for name in PARAMETERS[:-1]), "nugget")
"""Their names in the model."""

_VAGUE = 100.0
_FARTHEST = 25.0
_LEAST_INTERACTION = 0.001


@dataclass(frozen=True)
class InverseGamma:
    shape: float
    scale: float


@dataclass(frozen=True)
class Interval:
    """Uniform in x^power between two limits, or in log x if the power is 0. Equal limits fix x."""

    low: float
    high: float
    power: float = 0.0


@dataclass(frozen=True)
class Priors:
    variance: InverseGamma
    range_km: Interval
    range_days: Interval
    interaction: Interval
    nugget: InverseGamma
    center: float
    """The intercept's mean. The other coefficients' is zero."""
    coefficient_sd: Floats
    step_days: float = 1.0

    @classmethod
    def scaled_to(cls, data: Data, monitors: Monitors, unpenalized: Bools) -> "Priors":
        """Weak, and free of units. The design's columns have an SD of 1."""
        value, design = data.value, data.design
        total = float(value.var()) or float(np.mean(data.scatter.deviations[:, 0] ** 2))
        fitted = design @ np.linalg.solve(
            design.T @ design + np.eye(design.shape[1]), design.T @ (value - value.mean())
        )
        left = max(float(np.var(value - fitted)), 1e-3 * total)
        domain, scaled = monitors.domain, monitors.domain.scaled(monitors.places)
        others = nearest(monitors.finder.tree, scaled, 2)[:, 1]
        spacing = float(np.median(np.linalg.norm(monitors.places - monitors.places[others], axis=1)))
        range_days, interaction = Interval(1.0, 1.0), Interval(0.5, 0.5)
        step = float(np.median(np.diff(monitors.times))) if domain.days > 0 else 1.0
        if domain.days > 0:
            range_days = Interval(step / 100, 10 * domain.days)
            interaction = Interval(_LEAST_INTERACTION, 1.0, 1.0)
        return cls(
            InverseGamma(2.0, left),
            Interval(spacing / 10, 20 * domain.km),
            range_days,
            interaction,
            InverseGamma(1.0, left / 20),
            float(value.mean()),
            math.sqrt(total) * np.where(unpenalized, _VAGUE, 1.0),
            step,
        )

    @cached_property
    def free(self) -> Bools:
        """Which of `PARAMETERS` have a coordinate."""
        bounded = self.range_km, self.range_days, self.interaction
        return np.array([True, *(one.low < one.high for one in bounded), True])

    @cached_property
    def _units(self) -> Floats:
        lows = (one.low for one in (self.range_km, self.range_days, self.interaction))
        return np.array([self.variance.scale, *lows, self.nugget.scale])

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """Of the plain logs, which are a position before its shear."""
        spans = (math.log(one.high / one.low) for one in (self.range_km, self.range_days, self.interaction))
        return np.array([-_FARTHEST, 0, 0, 0, -_FARTHEST])[self.free], np.array(
            [_FARTHEST, *spans, _FARTHEST]
        )[self.free]

    def sheared(self, logs: Floats, direction: int = 1) -> Floats:
        """Plain logs as a position; or with a direction of -1, the reverse."""
        if not (self.free[2] and self.free[3]):
            return logs
        steps, moved = self.step_days / self.range_days.low * math.exp(min(-logs[-3], _FARTHEST)), logs.copy()
        moved[-2] += direction * math.log1p(math.log1p(steps**2))
        return moved

    def admits(self, position: Floats) -> bool:
        logs, (low, high) = self.sheared(position, -1), self.limits
        return bool(np.all((low < logs) & (logs < high)))

    def inside(self, position: Floats) -> Floats:
        """The position, or one just within the limits that it has crossed."""
        low, high = self.limits
        margin = np.minimum((high - low) / 10, 0.01)
        return self.sheared(np.clip(self.sheared(position, -1), low + margin, high - margin))

    def values(self, position: Floats) -> Floats:
        """Of `PARAMETERS`."""
        values = self._units.copy()
        values[self.free] *= np.exp(self.sheared(position, -1))
        return values

    def position(self, values: Floats) -> Floats:
        return self.sheared(np.log(values / self._units)[self.free])

    def log_density(self, position: Floats) -> float:
        """Up to a constant. It goes on smoothly past the limits, which `admits` enforces."""
        logs = np.log(self.values(position) / self._units)
        powers = self.range_km.power, self.range_days.power, self.interaction.power
        slopes = -self.variance.shape, *powers, -self.nugget.shape
        return float(logs @ slopes - math.exp(-logs[0]) - math.exp(-logs[-1]))
