"""What every preset's summary works out alike: a covariate's effect, and the parts' shares of variance."""

import math
from collections.abc import Mapping

import numpy as np

from app.models.summary import Effect
from engine.types import Floats


def inflation_factors(columns: Floats) -> Floats:
    """How many times its correlation with the others multiplies the variance of each column's coefficient."""
    centered = columns - columns.mean(axis=0)
    gram = centered.T @ centered
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return np.diag(np.linalg.inv(gram / np.outer(spread, spread) + 1e-10 * np.eye(len(gram))))


def effect(name: str, coefficient: float, error: float, per_sd: float, vif: float, transform: str) -> Effect:
    return Effect(
        name=name,
        coefficient=coefficient,
        standard_error=error,
        standardized=per_sd,
        percent_per_sd=100 * math.expm1(min(per_sd, 100)) if transform == "log" else None,
        vif=vif,
    )


def shares_of(variances: Mapping[str, float]) -> dict[str, float]:
    return {name: variance / sum(variances.values()) for name, variance in variances.items()}
