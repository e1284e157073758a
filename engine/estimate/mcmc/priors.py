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
IN_MODEL = ("field.variance", "field.range_km", "field.range_days", "field.interaction", "nugget")
"""Their names in the model."""

_VARIANCE, _NUGGET = PARAMETERS.index("variance"), PARAMETERS.index("nugget")
_VAGUE = 100.0
"""The prior SD of an unpenalized coefficient, in SDs of the readings."""
_FARTHEST = 25.0
"""The limit on a variance's coordinate, either way."""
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
    """Independent priors for `PARAMETERS` and for the trend's coefficients."""

    variance: InverseGamma
    range_km: Interval
    range_days: Interval
    interaction: Interval
    nugget: InverseGamma
    center: float
    """The intercept's mean. The other coefficients' is zero."""
    coefficient_sd: Floats
    step_days: float = 1.0
    """The usual time between readings, which sets the shear."""

    @classmethod
    def scaled_to(cls, data: Data, monitors: Monitors, unpenalized: Bools) -> "Priors":
        """Weak priors on the readings' own scales, so free of units. The design's columns have an SD of 1."""
        value, design = data.value, data.design
        total = float(value.var()) or float(np.mean(data.scatter.deviations[:, 0] ** 2))
        fitted = design @ np.linalg.solve(
            design.T @ design + np.eye(design.shape[1]), design.T @ (value - value.mean())
        )
        left = max(float(np.var(value - fitted)), 1e-3 * total)
        domain = monitors.domain
        others = nearest(monitors.finder.tree, domain.scaled(monitors.places), 2)[:, 1]
        spacing = float(np.median(np.linalg.norm(monitors.places - monitors.places[others], axis=1)))
        if domain.days > 0:
            step = float(np.median(np.diff(monitors.times)))
            range_days = Interval(step / 100, 10 * domain.days)
            interaction = Interval(_LEAST_INTERACTION, 1.0, power=1.0)
        else:
            step = 1.0
            range_days = Interval(1.0, 1.0)
            interaction = Interval(0.5, 0.5)
        return cls(
            variance=InverseGamma(shape=2.0, scale=left),
            range_km=Interval(spacing / 10, 20 * domain.km),
            range_days=range_days,
            interaction=interaction,
            nugget=InverseGamma(shape=1.0, scale=left / 20),
            center=float(value.mean()),
            coefficient_sd=math.sqrt(total) * np.where(unpenalized, _VAGUE, 1.0),
            step_days=step,
        )

    @cached_property
    def free(self) -> Bools:
        """Which of `PARAMETERS` have a coordinate."""
        bounded = self.range_km, self.range_days, self.interaction
        return np.array([True, *(one.low < one.high for one in bounded), True])

    @cached_property
    def coordinate(self) -> dict[str, int]:
        """Where each free parameter is in a position."""
        names = [name for name, free in zip(PARAMETERS, self.free, strict=True) if free]
        return {name: at for at, name in enumerate(names)}

    @cached_property
    def _units(self) -> Floats:
        """The value of each of `PARAMETERS` at which its log is zero."""
        lows = (one.low for one in (self.range_km, self.range_days, self.interaction))
        return np.array([self.variance.scale, *lows, self.nugget.scale])

    @cached_property
    def limits(self) -> tuple[Floats, Floats]:
        """The lower and upper limits of the plain logs, which are a position before its shear."""
        spans = (math.log(one.high / one.low) for one in (self.range_km, self.range_days, self.interaction))
        low = np.array([-_FARTHEST, 0, 0, 0, -_FARTHEST])
        high = np.array([_FARTHEST, *spans, _FARTHEST])
        return low[self.free], high[self.free]

    def sheared(self, logs: Floats) -> Floats:
        """Plain logs as a position."""
        return self._shear(logs, direction=1)

    def unsheared(self, position: Floats) -> Floats:
        """A position as plain logs."""
        return self._shear(position, direction=-1)

    def _shear(self, point: Floats, *, direction: int) -> Floats:
        at = self.coordinate
        if "range_days" not in at or "interaction" not in at:
            return point
        # The readings' step, in ranges.
        lag = self.step_days / self.range_days.low * math.exp(min(-point[at["range_days"]], _FARTHEST))
        moved = point.copy()
        moved[at["interaction"]] += direction * math.log1p(math.log1p(lag**2))
        return moved

    def admits(self, position: Floats) -> bool:
        """Whether the position is strictly within the limits."""
        low, high = self.limits
        logs = self.unsheared(position)
        return bool(np.all((low < logs) & (logs < high)))

    def inside(self, position: Floats) -> Floats:
        """The position, or one just within the limits that it has crossed."""
        low, high = self.limits
        margin = np.minimum((high - low) / 10, 0.01)
        return self.sheared(np.clip(self.unsheared(position), low + margin, high - margin))

    def values(self, position: Floats) -> Floats:
        """The values of all `PARAMETERS` at a position, the fixed ones too."""
        values = self._units.copy()
        values[self.free] *= np.exp(self.unsheared(position))
        return values

    def position(self, values: Floats) -> Floats:
        """The position with these values of `PARAMETERS`."""
        return self.sheared(np.log(values / self._units)[self.free])

    def with_nugget(self, position: Floats, nugget: float) -> Floats:
        """A copy of the position, with that nugget."""
        moved = position.copy()
        moved[self.coordinate["nugget"]] = math.log(nugget / self.nugget.scale)
        return moved

    def log_density(self, position: Floats) -> float:
        """The log prior of a position, up to a constant.

        It goes on smoothly past the limits, which `admits` enforces.
        """
        logs = np.log(self.values(position) / self._units)
        powers = self.range_km.power, self.range_days.power, self.interaction.power
        exponents = -self.variance.shape, *powers, -self.nugget.shape
        return float(logs @ exponents - math.exp(-logs[_VARIANCE]) - math.exp(-logs[_NUGGET]))
