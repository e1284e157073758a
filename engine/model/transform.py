"""The scales that a model works on: the log, the square root, or the readings' own."""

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

    @classmethod
    def for_values(cls, name: TransformName, values: Floats) -> "Transform":
        """Log needs at least one positive value."""
        if name == "log":
            median = float(np.median(values))
            return cls(name, FLOOR_SHARE * (median if median > 0 else float(np.median(values[values > 0]))))
        return cls(name, 0.0 if name == "sqrt" else None)

    def forward(self, values: Floats) -> Floats:
        if self.floor is None:
            return values
        values = np.maximum(values, self.floor)
        return np.log(values) if self.name == "log" else np.sqrt(values)

    def back(self, y: Floats) -> Floats:
        if self.name == "log":
            with np.errstate(over="ignore"):
                return np.exp(y)
        return np.maximum(y, 0) ** 2 if self.name == "sqrt" else y

    def log_slope(self, values: Floats) -> Floats:
        """The log of the Jacobian of `forward`, at positive values."""
        if self.name == "none":
            return np.zeros(len(values))
        return -np.log(values) if self.name == "log" else -np.log(2 * np.sqrt(values))
