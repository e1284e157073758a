"""Scores of held-out predictions. Lower is better for RMSE, CRPS, the log score and the interval score."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from engine.model.law import Law
from engine.model.transform import Transform
from engine.types import Bools, Floats, Ints


class Scores(BaseModel):
    n: int
    rmse: float
    bias: float = Field(description="Predicted less observed.")
    r2: float | None = Field(description="1 - mean squared error / variance of the observed.")
    r2_between: float | None = Field(description="Of the sites' means.")
    r2_within: float | None = Field(description="Of the departures from each site's mean.")
    crps: float
    log_score: float = Field(description="The mean negative log density.")
    coverage: float = Field(description="The share of observed values inside their intervals.")
    interval_score: float | None = Field(
        None,
        description="The mean of the interval's width plus 2 / (1 - level) times any miss. This and the "
        "next three are null in a report that version 0.1.0 stored.",
    )
    interval_width: float | None = Field(None, description="The mean of `upper` less `lower`.")
    below: float | None = Field(None, description="The share of observed values below their intervals.")
    above: float | None = Field(None, description="The share above them.")


@dataclass(frozen=True)
class Judged:
    """Predictions beside what was observed, one by one."""

    observed: Floats
    predicted: Floats
    crps: Floats
    log_score: Floats
    covered: Floats
    lower: Floats
    upper: Floats
    interval_score: Floats

    def take(self, rows: Bools) -> "Judged":
        return Judged(**{name: values[rows] for name, values in vars(self).items()})

    def scores(self, site: Ints) -> Scores:
        site = np.unique(site, return_inverse=True)[1]
        observed, predicted = (
            np.bincount(site, side) / np.bincount(site) for side in (self.observed, self.predicted)
        )
        return Scores(
            n=len(site),
            rmse=math.sqrt(np.mean((self.predicted - self.observed) ** 2)),
            bias=float(np.mean(self.predicted - self.observed)),
            r2=_r2(self.observed, self.predicted),
            r2_between=_r2(observed, predicted),
            r2_within=_r2(self.observed - observed[site], self.predicted - predicted[site]),
            crps=float(self.crps.mean()),
            log_score=float(self.log_score.mean()),
            coverage=float(self.covered.mean()),
            interval_score=float(self.interval_score.mean()),
            interval_width=float(np.mean(self.upper - self.lower)),
            below=float(np.mean(self.observed < self.lower)),
            above=float(np.mean(self.observed > self.upper)),
        )


def _r2(observed: Floats, predicted: Floats) -> float | None:
    return float(1 - np.mean((observed - predicted) ** 2) / observed.var()) if np.ptp(observed) > 0 else None


def judge(observed: Floats, law: Law, level: float) -> Judged:
    """Observed values against the law of each one's prediction."""
    law = replace(law, sigma=np.maximum(law.sigma, 1e-12 * np.abs(law.mu) + 1e-150))
    lower, upper = law.interval(level)
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return Judged(
        observed=observed,
        predicted=law.mean,
        crps=law.crps(observed),
        log_score=-law.log_density(observed),
        covered=((lower <= observed) & (observed <= upper)).astype(float),
        lower=lower,
        upper=upper,
        interval_score=upper - lower + 2 / (1 - level) * miss,
    )


def difference(
    first: Floats, second: Floats, cluster: Ints, root: bool = False
) -> tuple[float, float | None]:
    """The second mean loss less the first (with `root`, their roots), and its clustered standard error."""
    change = second - first
    if root:
        change = change / max(math.sqrt(first.mean()) + math.sqrt(second.mean()), 1e-300)
    sums = np.bincount(np.unique(cluster, return_inverse=True)[1], change - change.mean())
    count = len(sums)
    error = math.sqrt(np.sum(sums**2) * count / (count - 1)) / len(change) if count > 1 else None
    return float(change.mean()), error


def reported_scale(fold: pl.DataFrame) -> Transform:
    """The transform to the scale of a fold's `mu` and `sigma`."""
    return Transform(fold["transform"][0], fold["floor"][0])


def fold_law(fold: pl.DataFrame, prefix: str = "law_", suffix: str = "") -> Law:
    """The law of two of a fold's columns. Under sqrt, whose density at 0 is infinite, it is floored."""
    transform = replace(reported_scale(fold), shift=fold["shift"][0])
    if transform.name == "sqrt":
        transform = replace(transform, floor=fold["least"][0])
    mu, sigma = (fold[prefix + name + suffix].to_numpy() for name in ("mu", "sigma"))
    return Law(transform, mu, sigma, fold["tails"][0])
