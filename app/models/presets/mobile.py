"""The preset `mobile`, for readings from moving sensors."""

from dataclasses import replace

from app.errors import InputError
from app.models.presets.contract import Preset, Problem, refuse_gneiting
from app.models.presets.tracks import block_medians
from app.models.sources import labels_of
from app.models.spec import FIELD_KEYS, ModelSpec
from app.models.summary import ModelSummary
from app.tables import Layout, Observations
from engine.estimate.adaptive.sources import fit_pooled
from engine.estimate.fit import Fit
from engine.posterior import Posterior
from engine.presets.mobile import MobileChoices, fit_mobile
from engine.types import Progress

_METHOD = (
    "Following Guan et al. (2019), a trend in any principal components of the covariates and daily harmonics "
    "was fitted by least squares, and then any field by a composite likelihood of the residuals."
)


def _method(summary: ModelSummary, spec: ModelSpec) -> str:
    used = [source.name for source in summary.sources if source.used]
    if not used:
        return _METHOD
    return (
        f"{_METHOD} Readings of {' and '.join(used)} were calibrated where they were near the reference's, "
        "and entered with an offset and noise of their own."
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
    if not (seconds and observations.layout.has_time):
        return observations
    return block_medians(observations, seconds, source=labels_of(observations, spec).name)


def _fit(problem: Problem, progress: Progress) -> Fit:
    options = problem.spec.mobile
    choices = MobileChoices(
        kind=options.model,
        components=options.components,
        periods=None if options.harmonics is None else tuple(options.harmonics),
        interactions=options.interactions,
        lag_minutes=options.lag_minutes,
        window_minutes=options.window_minutes,
        bootstrap=options.bootstrap,
        daily=problem.layout.daily,
    )
    fit = fit_pooled(
        lambda data, settings: fit_mobile(data, choices, settings, progress),
        problem.data,
        problem.others,
        problem.settings,
    )
    if not options.block_seconds:
        return fit
    note = f"The readings are each vehicle's medians over blocks of {options.block_seconds:g} seconds."
    return replace(fit, notes=(*fit.notes, note))


def _unused(spec: ModelSpec, posterior: Posterior) -> set[str]:
    model, unused = posterior.model, {"lambda_rule"}
    if not model.has_field:
        unused |= {"neighbors", *FIELD_KEYS}
    # Besides the bootstrap, only the starting values of a field with no lag are from a random sample.
    if not spec.mobile.bootstrap and (model.observation.holds_peaks or not model.has_field):
        unused.add("seed")
    return unused


PRESET = Preset(
    fit=_fit,
    method=_method,
    unused=_unused,
    check=_check,
    prepare=_prepare,
    memory=lambda rows, sites, spec: 2500 * rows + 1000 * sites,
    plain=False,
    takes_sources=True,
    sources_move=True,
    by_horizon=True,
)
