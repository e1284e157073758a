"""Which scores of a validation are a model's own. Those of another model must not pass for them."""

import math
from dataclasses import dataclass
from typing import Any, Literal

from app.errors import InputError
from app.models.engine_work import engine_work
from app.models.fit.remembered import Remembered
from app.models.model import FittedModel
from app.models.presets import preset_of
from app.models.spec import ModelSpec
from app.models.validate.readings import ValidatedReadings, described
from app.models.validate.report import ModelScores, SiteScores, ValidationReport

_PARTIAL_SCHEMES = ("forecast", "horizon")
"""These score only some of the readings."""


@dataclass(frozen=True, kw_only=True)
class OwnScores:
    report: ValidationReport
    scores: ModelScores
    readings: Literal["all", "earlier", "unknown"]
    """Those validated: the model's; those of its fit, before an update; or any at its monitors."""


def own_scores(model: FittedModel, report: ValidationReport) -> OwnScores:
    """The scores of the model's spec, on its readings or on those that its parameters are from."""
    for scores in report.models:
        if _essence(scores.spec) != _essence(model.spec):
            continue
        validated = report.readings.sources if report.readings and not scores.reference_alone else {}
        held = {source.name: source.n_readings for source in model.summary.sources}
        if validated == held and _is_of_all(model, report, scores):
            known = report.readings is not None or _scored_all(model, scores)
            return OwnScores(report=report, scores=scores, readings="all" if known else "unknown")
        # An update may add to a source's readings.
        had_sources = validated.keys() == held.keys() and all(held[name] >= validated[name] for name in held)
        if had_sources and report.readings is not None and _is_of_the_fit(model, report.readings):
            return OwnScores(report=report, scores=scores, readings="earlier")
    advice = "Validate with the model's own."
    if "update" in model.summary.details:
        advice = "The model was updated: validate its spec on the readings that it holds now."
    raise InputError(f"The validation is of another spec or other readings. {advice}")


def fitted_to(model: FittedModel) -> tuple[int, str | None] | None:
    """After an update that kept the parameters: the count and the last day of the readings they are from."""
    update = model.summary.details.get("update")
    first = update.get("fitted_to") if isinstance(update, dict) else None
    if not isinstance(first, dict) or not isinstance(first.get("n_observations"), int):
        return None
    return first["n_observations"], first.get("end")


def _essence(spec: ModelSpec) -> dict[str, Any]:
    """A spec without the names and paths that may differ between two runs of it."""
    ignored: Any = {"dataset_id": True, "name": True, "layers": {"__all__": {"layer", "fill_from"}}}
    return spec.model_dump(exclude=ignored)


def _close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=1e-4, abs_tol=1e-12)


def _scored_all(model: FittedModel, scores: ModelScores) -> bool:
    return scores.daily.concentration.n == model.summary.n_observations


def _keeps_limits(model: FittedModel) -> bool:
    """After an update, a preset that takes substitutes no longer knows which of its readings they are."""
    return "update" not in model.summary.details or preset_of(model.spec).takes_limits


def _is_of_all(model: FittedModel, report: ValidationReport, scores: ModelScores) -> bool:
    """Whether nothing that the report records differs from the readings that the model holds."""
    summary, readings = model.summary, report.readings
    monitors = {(monitor.x, monitor.y): monitor for monitor in model.monitors}
    # An update recalls the readings that it was not given as they were modeled, which is after the floor.
    raised = summary.n_floored > 0 and "update" in summary.details

    def is_own(site: SiteScores) -> bool:
        monitor = monitors.get((site.x, site.y))
        if monitor is None or report.scheme in _PARTIAL_SCHEMES:
            return monitor is not None
        if summary.n_censored:
            # A site's scores leave out its censored readings, and a monitor's mean does not.
            return site.n <= monitor.n
        return site.n == monitor.n and (_close(site.observed, monitor.mean) or (raised and bool(readings)))

    if not all(map(is_own, scores.sites)):
        return False
    if readings is None:
        return True
    if readings.n_censored != summary.n_censored and _keeps_limits(model):
        return False
    if raised:
        return _are_first(model, readings) and readings.n == summary.n_observations
    mean = sum(monitor.n * monitor.mean for monitor in model.monitors) / summary.n_observations
    counts = (summary.n_observations, summary.n_sites, summary.start, summary.end)
    return (readings.n, readings.n_sites, readings.start, readings.end) == counts and _close(
        readings.mean, mean
    )


def _is_of_the_fit(model: FittedModel, readings: ValidatedReadings) -> bool:
    """Whether these are the readings from before an update, which the model must still hold to tell."""
    return fitted_to(model) == (readings.n, readings.end and readings.end.isoformat()) and _are_first(
        model, readings
    )


def _are_first(model: FittedModel, readings: ValidatedReadings) -> bool:
    """Whether these are the model's earliest readings."""
    with engine_work():
        core = Remembered.of(model).core
    first = described((core.sort("time") if model.layout.has_time else core).head(readings.n), model.layout)
    exact = {"n", "n_sites", "start", "end"}
    return (
        first.model_dump(include=exact) == readings.model_dump(include=exact)
        and _close(first.median, readings.median)
        and (model.summary.n_floored > 0 or _close(first.mean, readings.mean))
    )
