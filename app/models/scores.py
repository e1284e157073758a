"""Scores of held-out predictions. Lower is better for RMSE, CRPS and the log score."""

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from pydantic import BaseModel, Field
from scipy.special import ndtr, ndtri

from engine.transforms import Transform
from engine.types import Floats, Ints

_NODES = np.linspace(-7, 7, 561)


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


@dataclass(frozen=True)
class Judged:
    """Predictions beside what was observed, one by one."""

    observed: Floats
    predicted: Floats
    crps: Floats
    log_score: Floats
    covered: Floats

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
        )


def _r2(observed: Floats, predicted: Floats) -> float | None:
    return float(1 - np.mean((observed - predicted) ** 2) / observed.var()) if np.ptp(observed) > 0 else None


def judge(observed: Floats, mu: Floats, sigma: Floats, transform: Transform, level: float) -> Judged:
    """Against the distribution of f(y), for y ~ N(mu, sigma^2) and f the way back from the transform.

    No density reaches zero or below under log or sqrt, so for the log score alone a reading is raised to the
    transform's floor.
    """
    sigma = np.maximum(sigma, 1e-12 * np.abs(mu) + 1e-150)
    raised = observed if transform.floor is None else np.maximum(observed, transform.floor)
    z = (transform.forward(raised) - mu) / sigma
    log_score = z**2 / 2 + np.log(sigma * math.sqrt(2 * math.pi)) - transform.log_slope(raised)
    reach = ndtri(0.5 + level / 2) * sigma
    covered = (transform.back(mu - reach) <= observed) & (observed <= transform.back(mu + reach))
    mean = transform.moments(mu, sigma)[0]
    return Judged(observed, mean, _crps(observed, mu, sigma, transform), log_score, covered.astype(float))


def _crps(observed: Floats, mu: Floats, sigma: Floats, transform: Transform) -> Floats:
    """Twice the quantile loss over all levels; in closed form for a normal (Gneiting and Raftery 2007)."""
    if transform.name == "none":
        z = (observed - mu) / sigma
        return sigma * (
            z * (2 * ndtr(z) - 1) + np.exp(-(z**2) / 2) * math.sqrt(2 / math.pi) - 1 / math.sqrt(math.pi)
        )
    weights, crps = np.exp(-(_NODES**2) / 2), np.zeros(len(mu))
    for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
        excess = transform.back(mu + node * sigma) - observed
        crps += 2 * weight * excess * ((excess > 0) - ndtr(node))
    return crps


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


def fold_transforms(fold: pl.DataFrame) -> tuple[Transform, Transform]:
    """That of a fold's model, and the one to `judge` by: under sqrt the density is infinite at zero."""
    transform = Transform(fold["transform"][0], fold["floor"][0])
    return transform, replace(transform, floor=fold["least"][0]) if transform.name == "sqrt" else transform
