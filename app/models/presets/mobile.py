"""The preset `mobile`, for readings from moving sensors."""

import math
from functools import partial
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from app.errors import InputError
from app.models.presets.contract import Preset, Problem, refuse_gneiting
from app.models.spec import ModelSpec
from app.models.stored import Stored, require
from app.models.tracks import block_medians
from app.tables import Layout, Observations
from engine.conditioning import conditioned
from engine.mobile.field import Kind, Mobile
from engine.mobile.fit import Rows, TwoSteps
from engine.mobile.lagged import MINUTE, Found, Reach
from engine.mobile.thinned import MOST_LEVELS
from engine.mobile.trend import PERIODS, Basis, basis_for, principal_components, supported_periods
from engine.posterior import Fit, Posterior
from engine.types import Ints, Progress, span

_FEWEST_DAYS = 5
_METHOD = (
    "Following Guan et al. (2019), a trend in any principal components of the covariates and daily harmonics "
    "was fitted by least squares, and then any field by a composite likelihood of the residuals."
)


def _check(spec: ModelSpec, layout: Layout) -> None:
    options = spec.mobile
    refuse_gneiting(spec, layout)
    if spec.penalty not in (None, "none"):
        raise InputError("The preset 'mobile' has no 'penalty'. To shrink its trend, lower 'components'.")
    timed = ("block_seconds", "harmonics", "lag_minutes", "window_minutes", "bootstrap")
    if not layout.has_time and (given := [key for key in timed if getattr(options, key)]):
        raise InputError(f"'{given[0]}' needs a time column, and these readings have none.")
    if layout.daily and options.harmonics:
        raise InputError("'harmonics' need times of day, and these readings are daily. Leave them out.")


def _prepare(observations: Observations, spec: ModelSpec) -> Observations:
    seconds = spec.mobile.block_seconds
    return block_medians(observations, seconds) if seconds and observations.layout.has_time else observations


def _basis(problem: Problem, notes: list[str], warnings: list[str]) -> tuple[Basis, Ints, float]:
    """The basis, the columns of the design that it uses, and the share of their variance that it keeps."""
    options, time, own = problem.spec.mobile, problem.points[:, -1], problem.settings.unpenalized
    loadings, explained = principal_components(problem.columns[:, 1:], own, options.components)
    kept = np.flatnonzero(own | (loadings.shape[1] > own.sum()))
    supported = supported_periods(time)
    periods = supported if options.harmonics is None else tuple(p for p in PERIODS if p in options.harmonics)
    basis = basis_for(loadings[kept], time, periods, options.interactions)
    if not own.all():
        notes.append(
            f"The trend has {loadings.shape[1] - own.sum()} principal components of {(~own).sum()} covariate "
            f"terms, with {explained:.0%} of their variance. Effects are averaged over the times of day."
        )
    if periods:
        varied = ", and each component's effect varies with them" * (basis.interactions and len(kept) > 1)
        notes.append(f"It has harmonics of {' and '.join(map(str, periods))} hours{varied}.")
    if options.harmonics is None and periods != PERIODS and not problem.layout.daily:
        notes.append(
            f"It has no harmonic of {' or '.join(str(p) for p in PERIODS if p not in periods)} hours, which "
            "would need half of its period to be covered, by hours that each have readings on three days."
        )
    if set(periods) - set(supported):
        warnings.append(
            "The record covers too little of the day for these 'harmonics', so forecasts may be poor."
        )
    if options.interactions and not basis.interactions and periods and len(kept) > 1:
        notes.append("The readings are too few to let the components' effects vary with the time of day.")
    return basis, kept, explained


def _reach(problem: Problem, kind: Kind, notes: list[str], warnings: list[str]) -> Reach:
    options = problem.spec.mobile
    if kind in ("X", "S"):
        return Reach(0.0, 1.0, 1)
    asked = (None if one is None else one * MINUTE for one in (options.lag_minutes, options.window_minutes))
    reach = Reach.of(problem.points[:, -1], *asked)
    lag = reach.lag / MINUTE
    if options.lag_minutes and lag < 0.99 * options.lag_minutes:
        warnings.append(
            f"Most readings have none {options.lag_minutes:g} minutes before them: the lag is {lag:.3g}."
        )
    if lag:
        notes.append(
            f"The covariance is from readings {lag:.3g} to {lag + reach.window / MINUTE:.3g} minutes apart. "
            "Peaks that fade sooner cannot be told from noise, so the targets 'concentration' and "
            "'measurement' both have the nugget. The log-likelihood compares only with others of this lag."
        )
    return reach


def _fit(problem: Problem, progress: Progress) -> Fit:
    options, time = problem.spec.mobile, problem.points[:, -1]
    notes, warnings, kind = list[str](), list[str](), options.model
    n_days = len(np.unique(np.floor(time)))
    if options.bootstrap and n_days < _FEWEST_DAYS:
        raise InputError(f"'bootstrap' resamples days, and needs {_FEWEST_DAYS} or more. There are {n_days}.")
    progress(0.0, "Fitting the trend")
    basis, kept, explained = _basis(problem, notes, warnings)
    if kind == "STx" and (len(kept) == 1 or np.ptp(time) == 0):
        raise InputError("The model 'STx' needs covariates, and readings at several times. Use 'ST' or 'S'.")
    if kind == "ST" and np.ptp(time) == 0:
        kind = "S"
        notes.append("The field is spatial, as in the model 'S', because the readings have only one time.")
    if options.block_seconds:
        notes.append(
            f"The readings are each vehicle's medians over blocks of {options.block_seconds:g} seconds."
        )
    reach = _reach(problem, kind, notes, warnings)
    rows = Rows(problem.points, problem.columns[:, 0], problem.columns.take(1 + kept, axis=1))
    steps = TwoSteps(rows, basis, kind, reach, problem.settings)
    steps.estimate(partial(progress, 0.1, "Estimating the covariance"))
    posterior, k = steps.posterior(), basis.loadings.shape[1]
    details: dict[str, Any] = {
        "model": kind,
        "components": k - int(problem.settings.unpenalized.sum()),
        "explained": explained,
        "harmonics": list(basis.periods),
        "interactions": basis.interactions and bool(basis.periods) and k > 1,
        "lag_minutes": reach.lag / MINUTE if kind in ("ST", "STx") else None,
        "window_minutes": reach.window / MINUTE if kind in ("ST", "STx") else None,
        "parameters": _parameters(steps.found),
    }
    if basis.periods:
        details["variances"] = {"daily_cycle": float(np.var(steps.expanded[:, k:] @ steps.coefficients[k:]))}
    if options.bootstrap:
        draws = [_parameters(one) for one in steps.bootstrap(options.bootstrap, span(progress, 0.3, 1.0))]
        details["intervals"] = {
            name: np.quantile([draw[name] for draw in draws], [0.025, 0.975]).tolist() for name in draws[0]
        }
        notes.append(
            f"95% intervals from {options.bootstrap} resamples of the {n_days} days: "
            + ", ".join(
                f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in details["intervals"].items()
            )
            + "."
        )
    if steps.found.stretch:
        notes.append(f"The range in covariate space is {steps.found.covariate_range:.3g} SDs of a component.")
    found, said = steps.found, (steps.at_bounds, tuple(notes), tuple(warnings))
    return Fit(posterior, kept, -found.deviance / 2, found.converged, None, *said, details)


def _parameters(found: Found) -> dict[str, float]:
    covariance = found.covariance
    values = {"nugget": covariance.nugget}
    for part in covariance.parts:
        values |= {"variance": part.variance, "range_km": part.range_km, "range_days": part.range_days}
    if found.stretch:
        values["range_covariates"] = found.covariate_range
    return {name: value for name, value in values.items() if math.isfinite(value)}


class _Description(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    kind: Kind
    scores: int = Field(ge=1)
    periods: list[Literal[12, 24]] = Field(max_length=2)
    interactions: bool
    stretch: float = Field(ge=0, lt=1e15)
    levels: int = Field(ge=1, le=MOST_LEVELS)
    dense: int = Field(0, ge=0)
    lagged: bool = False


def _restore(stored: Stored, posterior: Posterior) -> Mobile:
    about, p = _Description.model_validate(stored.description), len(posterior.coefficients)
    parts = posterior.covariance.parts
    suits = len(parts) == (about.kind != "X") and (about.kind == "STx") == (about.stretch > 0)
    require(suits and posterior.kriging == "local" and about.scores <= p, "its parts do not fit its model")
    require(np.abs(posterior.design).max() < 1e12, "its design is out of range")
    require(about.dense < about.levels, "its levels of neighbors are out of range")
    loadings = stored.floats("loadings", p, about.scores, limit=1e6)
    centers = stored.floats("centers", 2 * len(about.periods), limit=2)
    basis = Basis(loadings, tuple(about.periods), centers, about.interactions)
    trend = stored.floats("coefficients", basis.width), stored.floats("uncertainty", basis.width, basis.width)
    return Mobile(about.kind, basis, *trend, about.stretch, about.levels, about.dense, about.lagged)


PRESET = Preset(
    _fit,
    lambda summary, spec: _METHOD,
    restore=_restore,
    check=_check,
    prepare=_prepare,
    memory=lambda rows, sites, spec: 2500 * rows + 1000 * sites,
    update=lambda problem, posterior: conditioned(posterior, problem.readings(), problem.settings),
    plain=False,
    by_horizon=True,
)
