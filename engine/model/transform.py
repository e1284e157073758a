"""The scales that a model works on: the log, which may be shifted; the square root; or the readings' own."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.types import Floats

TransformName = Literal["log", "sqrt", "none"]

FLOOR_SHARE = 0.02
"""Under log, readings are raised to this share of the median. The logs of tiny ones would rule the fit."""


@dataclass(frozen=True)
class Transform:
    name: TransformName
    floor: float | None = None
    """Readings below it are raised to it. A shifted log, and no transform, also never come back below it."""
    shift: float = 0.0
    """Under log, the model works on log(value + shift)."""

    @classmethod
    def for_values(cls, name: TransformName, values: Floats, shift: float = 0.0) -> "Transform":
        """Log needs at least one positive value."""
        if name == "log":
            return cls(name, FLOOR_SHARE * typical_level(values), shift)
        return cls(name, 0.0 if name == "sqrt" else None)

    @property
    def least(self) -> float | None:
        """The floor, if the way back stops at it."""
        return self.floor if self.shift or self.name == "none" else None

    def forward(self, values: Floats) -> Floats:
        if self.floor is not None:
            values = np.maximum(values, self.floor)
        if self.name == "log":
            return np.log(values + self.shift)
        return np.sqrt(values) if self.name == "sqrt" else values

    def back(self, y: Floats) -> Floats:
        if self.name == "sqrt":
            return np.maximum(y, 0) ** 2
        with np.errstate(over="ignore"):
            values = np.exp(y) - self.shift if self.name == "log" else y
        return values if self.least is None else np.maximum(values, self.least)

    def log_slope(self, values: Floats) -> Floats:
        """The log of the Jacobian of `forward`, at positive values."""
        if self.name == "none":
            return np.zeros(len(values))
        return -np.log(values + self.shift) if self.name == "log" else -np.log(2 * np.sqrt(values))

    def reported(self, y: Floats) -> Floats:
        """Values of the model's scale on the scale that users see, which has no shift."""
        return np.log(self.back(y)) if self.shift else y


def typical_level(values: Floats) -> float:
    """The median, or that of the positive values if most are not."""
    median = float(np.median(values))
    return median if median > 0 else float(np.median(values[values > 0]))
