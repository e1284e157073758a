"""The reliability of `p_exceed`: of the readings that were given some chance, that share should exceed."""

import math

import numpy as np
from pydantic import BaseModel, Field

from engine.types import Floats

_USUAL_QUANTILES = (0.75, 0.9, 0.98)
_EDGES = np.array([0, 0.01, *np.arange(1, 11) / 10])
"""Tenths. The first is split, since most chances of exceeding a high threshold are nearly zero."""


class ChanceBin(BaseModel):
    """The readings whose chance was at least `low`, and below `high` unless that is 1."""

    low: float
    high: float
    n: int
    predicted: float = Field(description="Their mean chance.")
    observed: float = Field(description="The share of them that were above the threshold.")


class Reliability(BaseModel):
    """How the chances of exceeding one threshold compare with what was read."""

    threshold: float
    n: int
    n_exceeded: int = Field(description="The readings above the threshold. One that equals it is not.")
    n_expected: float = Field(description="The sum of the chances.")
    brier: float = Field(description="The mean squared difference between the chance and 0 or 1.")
    brier_skill: float | None = Field(
        description="1 - brier / that of always giving the observed share. Null if none or all exceeded."
    )
    bins: list[ChanceBin] = Field(description="Those that are not empty.")


def thresholds_for(observed: Floats, asked: list[float] | None) -> list[float]:
    """Those asked for, in order; or else a few high quantiles, rounded, that some readings exceed."""
    if asked is not None:
        return sorted({threshold + 0.0 for threshold in asked})
    spread = np.ptp(np.quantile(observed, [0.25, 0.75])) or np.ptp(observed)
    if spread == 0:
        return []
    decimals = 1 - math.floor(math.log10(spread))
    rounded = {round(float(value), decimals) + 0.0 for value in np.quantile(observed, _USUAL_QUANTILES)}
    return sorted(threshold for threshold in rounded if observed.min() <= threshold < observed.max())


def chance_column(threshold: float) -> str:
    """The held-out table's column of the chances of exceeding it, such as `p_exceed_35`."""
    return f"p_exceed_{threshold!r}".removesuffix(".0")


def reliability(observed: Floats, chance: Floats, threshold: float) -> Reliability:
    """Of each reading's `chance` of being above the threshold."""
    exceeded = observed > threshold
    which = np.searchsorted(_EDGES[1:-1], chance, side="right")
    bins = [
        ChanceBin(
            low=_EDGES[k],
            high=_EDGES[k + 1],
            n=np.count_nonzero(which == k),
            predicted=chance[which == k].mean(),
            observed=exceeded[which == k].mean(),
        )
        for k in np.unique(which)
    ]
    brier = float(np.mean((chance - exceeded) ** 2))
    unskilled = float(exceeded.var())
    return Reliability(
        threshold=threshold,
        n=len(observed),
        n_exceeded=np.count_nonzero(exceeded),
        n_expected=chance.sum(),
        brier=brier,
        brier_skill=1 - brier / unskilled if unskilled else None,
        bins=bins,
    )
