"""The model view as HTML: one self-contained file, or the part of it that the page shows."""

import math
from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from app.errors import InputError
from app.maps import methods, plots, traces
from app.maps.variogram import variogram_plot
from app.models.model import FittedModel
from app.models.presets import preset_of
from app.models.spec import ModelSpec
from app.models.validate.report import ModelScores, SiteScores, ValidationReport
from app.models.validate.residuals import VariogramQuery, residual_variogram

_MOST_MONITORS = 30
_PARTIAL_SCHEMES = ("forecast", "horizon")
"""These score only some of the readings."""


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("app.maps"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"figure": methods.figure, "part_name": methods.part_name, "count": "{:,}".format}
    return environment


def report_html(
    model: FittedModel, title: str, validation: ValidationReport | None = None, *, embed: bool = False
) -> str:
    summary = model.summary
    own = None if validation is None else (validation, _scores_of(model, validation))
    plottable = summary.covariance.parts and model.posterior.model.has_field and preset_of(model.spec).plain
    residuals = residual_variogram(model, VariogramQuery(directions=0))
    context: dict[str, Any] = {
        "title": title,
        "summary": summary,
        "paragraph": methods.methods_paragraph(model, own),
        "reference": methods.REFERENCE,
        "definitions": [
            (names, methods.definition(use, model.recipe.layers[use.layer].info.name))
            for use, names in model.recipe.names_by_use
        ],
        "suspects": summary.suspect_monitors[:_MOST_MONITORS],
        "posterior": traces.posterior_view(model),
        "validation": validation,
        "schemes": methods.SCHEMES,
        "plots": {
            "effects": summary.effects and plots.effects(summary),
            "shares": plots.variance_shares(summary),
            "correlation": plottable and plots.correlation(model, _span_km(model)),
            "variogram": residuals.classes and variogram_plot(residuals),
            "means": own and plots.site_means(own[1], summary.unit),
            "coverage": own and plots.site_coverage(own[1], own[0].level),
        },
    }
    if embed:
        return _templates().get_template("model.html").render(context)
    style = (files("app.web") / "static" / "report.css").read_text("utf-8")
    return _templates().get_template("report.html").render(context, style=style)


def _span_km(model: FittedModel) -> float:
    """As far as the correlation lasts, but no farther than the monitors could measure it."""
    longest = max(part.range_km for part in model.posterior.model.describe())
    return min(3 * longest, model.posterior.monitors.domain.km) or 1.0


def _essence(spec: ModelSpec) -> dict[str, Any]:
    """A spec without the names and paths that may differ between two runs of it."""
    ignored: Any = {"dataset_id": True, "name": True, "layers": {"__all__": {"layer", "fill_from"}}}
    return spec.model_dump(exclude=ignored)


def _scores_of(model: FittedModel, validation: ValidationReport) -> ModelScores:
    """Scores of another model must not pass for this one's."""
    monitors = {(monitor.x, monitor.y): monitor for monitor in model.monitors}

    def is_own(site: SiteScores) -> bool:
        monitor = monitors.get((site.x, site.y))
        if monitor is None or validation.scheme in _PARTIAL_SCHEMES:
            return monitor is not None
        return site.n == monitor.n and math.isclose(site.observed, monitor.mean, rel_tol=1e-4, abs_tol=1e-12)

    for scores in validation.models:
        if _essence(scores.spec) == _essence(model.spec) and all(map(is_own, scores.sites)):
            return scores
    raise InputError("The validation is of another spec or other readings. Validate with the model's own.")
