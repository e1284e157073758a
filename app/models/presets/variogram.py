"""The preset `variogram`: its options as the engine's choices, and its words."""

from dataclasses import replace

from app.errors import InputError
from app.models.options.variogram import GivenVariogram, VariogramOptions
from app.models.presets.contract import Preset, Problem
from app.models.spec import FIELD_KEYS, ModelSpec
from app.models.summary import ModelSummary
from app.tables.options import Layout
from engine.estimate.fit import Fit
from engine.estimate.variogram.empirical import Classes
from engine.estimate.variogram.families import AXES, PARAMETERS, Variogram
from engine.posterior import Posterior
from engine.predict.rules import Strongest
from engine.presets.variogram import VariogramChoices, fit_variogram
from engine.types import Progress

_KRIGINGS = {
    "simple": "simple kriging",
    "ordinary": "ordinary kriging",
    "universal": "universal kriging",
    "external_drift": "kriging with an external drift",
    "residual": "ordinary kriging of the least-squares trend's residuals",
}


def given_variogram(given: GivenVariogram) -> Variogram:
    """The variogram, once checked. A nugget that is left out is zero."""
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
    sill = variogram.covariance.variance
    if not (sill > 1e-110 and sill + variogram.noise < 1e115):
        raise InputError("The variogram needs a sill above zero, and of a size that readings can have.")
    return variogram


def _check(spec: ModelSpec, layout: Layout) -> None:
    options = spec.variogram
    if options.given:
        given_variogram(options.given)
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
    choices = VariogramChoices(
        classes=classes,
        kriging=options.kriging,
        families=tuple(dict.fromkeys(options.families or PARAMETERS)),
        shapes=tuple(dict.fromkeys(options.shapes)),
        neighbors=tuple(dict.fromkeys(options.neighbors or ())),
        choose_by=options.choose_by,
        mean=options.mean,
        given=given_variogram(options.given) if options.given else None,
    )
    fit = fit_variogram(problem.data, choices, problem.settings, progress)
    warnings = []
    if _has_no_trend(options) and problem.encoding.terms:
        warnings.append("This kind of kriging uses no covariates. To use them, choose 'residual'.")
    if classes.lags:
        warnings.append(
            "A variogram of short lags says little of what lasts at a place, so intervals for long averages "
            "can be far too narrow. Check the coverage of site means by validation, or use the preset 'auto'."
        )
    return replace(fit, warnings=tuple(warnings))


def _neighbors(posterior: Posterior) -> int | None:
    """None where every reading is used."""
    rule = posterior.rule
    return rule.size if isinstance(rule, Strongest) and not rule.uses_all(len(posterior.data)) else None


def _unused(spec: ModelSpec, posterior: Posterior) -> set[str]:
    unused = set(FIELD_KEYS)
    if spec.variogram.neighbors or _neighbors(posterior) is None:
        unused.add("neighbors")
    if _has_no_trend(spec.variogram):
        unused |= {"penalty", "lambda_rule", "seed"}
    return unused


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
    fit=_fit,
    method=_method,
    unused=_unused,
    check=_check,
    memory=lambda rows, sites, spec: 100_000_000 + 1500 * rows,
    details=lambda posterior, encoding: {"neighbors": _neighbors(posterior)},
    usual_penalty="a lasso penalty",
    plain=False,
)
