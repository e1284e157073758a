"""The scores of Olives et al. (2014, section 5.2), for each type of site, on the concentration scale.

Each R^2 is max(0, 1 - mean squared error / a variance). The de-trended one takes the variance of the readings
less the mean, at their time, of the other long-running sites: it says how much a model adds to using central
monitors.
"""

import math

import numpy as np
from pydantic import BaseModel, Field

from app.models.fit.limits import substituted
from app.models.ordering import site_numbers
from app.models.presets.site_types import types_of_sites
from app.models.spec import ValidationSpec
from app.models.times import stamp
from app.tables.rows import Observations
from engine.estimate.seasons import long_running
from engine.types import Floats, Ints

_MOST_CAMPAIGNS = 8


class Explained(BaseModel):
    n: int
    rmse: float
    r2: float | None = Field(description="Never below zero. Null if the observed values do not vary.")


class TypeScores(BaseModel):
    type: str = Field(description="A value of the column `site_type`, or `all`.")
    readings: Explained
    long_term: Explained = Field(description="Of each site's mean, over the times at which it has readings.")
    detrended: Explained | None = Field(
        description="Of the readings at times that a long-running site has too."
    )
    campaigns: dict[str, Explained] = Field(
        description="By time, for a type that was measured at a few times."
    )


def type_column(spec: ValidationSpec) -> str | None:
    return spec.site_type or spec.mesa.site_type


class TypeScorer:
    """Scores predictions at rows of some observations, for each type of site."""

    def __init__(self, observations: Observations, spec: ValidationSpec) -> None:
        core = observations.core
        self.site = site_numbers(core)
        self.value = substituted(core)
        self.time = core["time"].to_numpy() if observations.layout.has_time else np.zeros(core.height)
        self.names: tuple[str, ...] = ("all",)
        self.type_of = np.zeros(self.site.max() + 1, int)
        if name := type_column(spec):
            self.names, self.type_of = types_of_sites(observations.covariates[name], self.site)
        self.central = _central(self.site, self.time, self.value)

    def scores(self, rows: Ints, predicted: Floats) -> list[TypeScores]:
        kinds = self.type_of[self.site[rows]]
        return [self._of(self.names[k], rows[kinds == k], predicted[kinds == k]) for k in np.unique(kinds)]

    def _of(self, name: str, rows: Ints, predicted: Floats) -> TypeScores:
        observed, central, time = self.value[rows], self.central[rows], self.time[rows]
        site = np.unique(self.site[rows], return_inverse=True)[1]
        times = np.unique(time)
        means = (np.bincount(site, side) / np.bincount(site) for side in (observed, predicted))
        known = ~np.isnan(central)
        departures = observed[known] - central[known], predicted[known] - central[known]
        campaigns = times.tolist() if 1 < len(times) <= _MOST_CAMPAIGNS else []
        return TypeScores(
            type=name,
            readings=_explained(observed, predicted),
            long_term=_explained(*means),
            detrended=_explained(*departures) if known.any() and np.ptp(self.time) else None,
            campaigns={
                stamp(at): _explained(observed[time == at], predicted[time == at]) for at in campaigns
            },
        )


def _explained(observed: Floats, predicted: Floats) -> Explained:
    squares = float(np.mean((observed - predicted) ** 2))
    r2 = max(0.0, 1 - squares / float(observed.var())) if np.ptp(observed) > 0 else None
    return Explained(n=len(observed), rmse=math.sqrt(squares), r2=r2)


def _central(site: Ints, time: Floats, value: Floats) -> Floats:
    """For each reading, the mean at its time of the long-running sites other than its own, or NaN."""
    step = np.unique(time, return_inverse=True)[1]
    _, first, cell = np.unique(step * (site.max() + 1) + site, return_index=True, return_inverse=True)
    counts = long_running(site[first])[site[first]].astype(float)
    means = counts * np.bincount(cell, value) / np.bincount(cell)
    total, others = (np.bincount(step[first], own)[step] - own[cell] for own in (means, counts))
    return np.where(others > 0, total / np.maximum(others, 1), np.nan)
