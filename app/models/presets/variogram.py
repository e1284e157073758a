"""The preset `variogram`: its options as a plan, its model file, and its summary."""

import math
from dataclasses import replace

import numpy as np
from pydantic import Field

from app.errors import InputError
from app.models.effects import shares_of
from app.models.encoding import Encoding
from app.models.options.variogram import GivenVariogram, VariogramOptions
from app.models.presets.contract import Preset, Problem
from app.models.spec import ModelSpec
from app.models.stored import Stored, damaged, require
from app.models.summary import CovarianceSummary, ModelSummary, PartSummary
from app.tables.options import Layout
from engine.geometry.plane import Plane
from engine.posterior import Fit, Posterior
from engine.types import Progress
from engine.variogram.empirical import Classes
from engine.variogram.estimation import Plan, fit_variogram
from engine.variogram.families import AXES, PARAMETERS, Piece, Variogram
from engine.variogram.kriging import MOST_NEIGHBORS, Kriging

_NAMES = {
    (0, 1): "time",
    (0, 2): "time_nugget",
    (1, 0): "space",
    (1, 1): "space_time",
    (1, 2): "space_each_time",
    (2, 0): "space_nugget",
    (2, 1): "time_each_place",
}


_KRIGINGS = {
    "simple": "simple kriging",
    "ordinary": "ordinary kriging",
    "universal": "universal kriging",
    "external_drift": "kriging with an external drift",
    "residual": "ordinary kriging of the least-squares trend's residuals",
}


class _Description(GivenVariogram):
    neighbors: int | None = Field(ge=1, le=MOST_NEIGHBORS)
    drift: int = Field(ge=0)
    coordinates: bool


def _variogram(given: GivenVariogram) -> Variogram:
    """A nugget that is left out is zero."""
    family, names = given.family, PARAMETERS[given.family]
    values = {name: given.parameters.get(name, 0.0 if "nugget" in name else -1.0) for name in names}
    if min(values.values()) < 0 or given.parameters.keys() - names:
        raise InputError(f"The family '{family}' takes these parameters: {', '.join(names)}.")
    if extra := given.shapes.keys() - AXES[family]:
        raise InputError(f"The family '{family}' has no part '{min(extra)}'. Take it out of 'shapes'.")
    for name, value in values.items():
        if name.endswith(("_km", "_days", "per_day")) and not 1e-15 <= value <= 1e15:
            raise InputError(f"The variogram's '{name}' must be between 1e-15 and 1e15.")
        if name.endswith("share") and value > 1:
            raise InputError(f"The variogram's '{name}' must be between 0 and 1.")
    shapes = {str(axis): shape for axis, shape in given.shapes.items()}
    variogram = Variogram(family, {axis: shapes.get(axis, "exponential") for axis in AXES[family]}, values)
    if not (variogram.sill > 1e-110 and variogram.sill + variogram.noise < 1e115):
        raise InputError("The variogram needs a sill above zero, and of a size that readings can have.")
    return variogram


def _check(spec: ModelSpec, layout: Layout) -> None:
    options = spec.variogram
    if options.given:
        _variogram(options.given)
    if spec.covariance != "exponential":
        raise InputError("The preset 'variogram' has no 'covariance'. Choose 'variogram.shapes' instead.")
    if _has_no_trend(options) and (spec.covariates or spec.always or spec.calendar or spec.layers):
        raise InputError(
            "Ordinary kriging, and simple kriging with a 'mean', use no covariates. Name none, or use the "
            "kriging 'residual'."
        )


def _has_no_trend(options: VariogramOptions) -> bool:
    return options.kriging == "ordinary" or options.mean is not None


def _fit(problem: Problem, progress: Progress) -> Fit:
    options = problem.spec.variogram
    classes = Classes.for_points(
        problem.points, options.max_km, options.bins, options.step_days, options.max_lag_days
    )
    if options.families and "metric" not in options.families and not classes.lags:
        raise InputError("With no time lags, every family comes down to 'metric'. Use that, or name none.")
    plan = Plan(
        options.kriging,
        tuple(dict.fromkeys(options.families or PARAMETERS)),
        tuple(dict.fromkeys(options.shapes)),
        tuple(dict.fromkeys(options.neighbors or ())),
        options.choose_by,
        options.mean,
        _variogram(options.given) if options.given else None,
    )
    fit = fit_variogram(problem.points, problem.columns, classes, plan, problem.settings, progress)
    warnings = []
    if _has_no_trend(options) and problem.encoding.terms:
        warnings.append("This kind of kriging uses no covariates. To use them, choose 'residual'.")
    if classes.lags:
        warnings.append(
            "A variogram of short lags says little of what lasts at a place, so intervals for long averages "
            "can be far too narrow. Check the coverage of site means by validation, or use the preset 'auto'."
        )
    return replace(fit, warnings=tuple(warnings))


def _restore(stored: Stored, posterior: Posterior) -> Kriging:
    described = _Description.model_validate(stored.description)
    try:
        variogram = _variogram(described)
    except InputError:
        raise damaged("its variogram is not valid") from None
    p = len(posterior.coefficients) + 2 * described.coordinates
    require(described.drift <= p, "its drift has too many columns")
    plane = None
    if described.coordinates:
        plane = Plane(stored.floats("plane", 3, posterior.points.shape[1] - 1, limit=1e12))
    trend = stored.floats("coefficients", p), stored.floats("uncertainty", p, p)
    return Kriging(variogram, described.neighbors, described.drift, plane, *trend)


def _update(problem: Problem, old: Posterior) -> Posterior:
    readings, kriging = problem.readings(), old.extension
    assert isinstance(kriging, Kriging)
    if kriging.neighbors is None and len(readings) > MOST_NEIGHBORS:
        kriging = replace(kriging, neighbors=max(problem.spec.neighbors, 2 * kriging.drift))
    return replace(old.given(readings), extension=kriging)


def _part(piece: Piece, several_times: bool) -> PartSummary:
    kinds = tuple(0 if math.isinf(size) else 1 if size else 2 for size in (piece.range_km, piece.range_days))
    return PartSummary(
        name="joint" if piece.joint else _NAMES[kinds[0], kinds[1]],
        form="metric" if piece.joint else "separable",
        smoothness=0.5,
        shape=" times ".join(piece.shapes) or "nugget",
        variance=piece.variance,
        range_km=piece.range_km if kinds[0] else None,
        range_days=piece.range_days if kinds[1] and several_times else None,
    )


def _describe(summary: ModelSummary, posterior: Posterior, kept: Encoding) -> ModelSummary:
    kriging = posterior.extension
    assert isinstance(kriging, Kriging)
    parts = [_part(piece, bool(np.ptp(posterior.points[:, -1]))) for piece in kriging.variogram.pieces]
    trend = float(np.var(kriging.columns(posterior.points, posterior.design) @ kriging.coefficients))
    variances = {
        "trend": trend,
        **{part.name: part.variance for part in parts},
        "noise": kriging.variogram.noise,
    }
    return summary.model_copy(
        update={
            "details": summary.details | {"neighbors": kriging.neighbors},
            "covariance": CovarianceSummary(parts=parts, nugget=kriging.variogram.noise),
            "variance_shares": shares_of(variances),
        }
    )


def _method(summary: ModelSummary, spec: ModelSpec) -> str:
    details = summary.details
    shapes = ", ".join(f"{axis}: {shape}" for axis, shape in details["shapes"].items())
    source = "given" if details["given"] else "fitted to the empirical variogram by weighted least squares"
    reach = (
        f"the {details['neighbors']:,} most correlated readings" if details["neighbors"] else "all readings"
    )
    return (
        f"A {details['family'].replace('_', '-')} variogram ({shapes}) was {source}, and predictions are by "
        f"{_KRIGINGS[details['kriging']]}, from {reach}."
    )


PRESET = Preset(
    _fit,
    _method,
    _restore,
    _check,
    memory=lambda rows, sites, spec: 100_000_000 + 1500 * rows,
    describe=_describe,
    update=_update,
    usual_penalty="a lasso penalty",
    plain=False,
)
