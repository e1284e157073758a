"""The model view as HTML: one self-contained file, or the part of it that the page shows."""

from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from app.maps import methods, plots, report_covariates, traces
from app.maps.calibrations import calibration_terms
from app.maps.references import references_of
from app.maps.report_plots import validation_plots
from app.maps.report_scores import fitted_to, own_scores
from app.maps.variogram import variogram_plot
from app.models.model import FittedModel
from app.models.presets import preset_of
from app.models.validate.breakdowns import group_labels
from app.models.validate.report import ValidationReport
from app.models.validate.residuals import VariogramQuery, residual_variogram

_MOST_MONITORS = 30


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("app.maps"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "figure": methods.figure,
        "part_name": methods.part_name,
        "count": "{:,}".format,
        "percent": lambda share: methods.figure(None) if share is None else f"{share:.1%}",
        "group_labels": group_labels,
        "calibration_terms": calibration_terms,
    }
    return environment


def report_html(
    model: FittedModel, title: str, validation: ValidationReport | None = None, *, embed: bool = False
) -> str:
    summary = model.summary
    own = None if validation is None else own_scores(model, validation)
    paragraph = methods.methods_paragraph(model, own)
    plottable = summary.covariance.parts and model.posterior.model.has_field and preset_of(model.spec).plain
    residuals = residual_variogram(model, VariogramQuery(directions=0))
    context: dict[str, Any] = {
        "title": title,
        "summary": summary,
        "paragraph": paragraph,
        "references": references_of(paragraph),
        "fitted_to": fitted_to(model),
        "sources": report_covariates.sources(model),
        "definitions": [
            (names, methods.definition(use, model.recipe.layers[use.layer].info.name))
            for use, names in model.recipe.names_by_use
        ],
        "suspects": summary.suspect_monitors[:_MOST_MONITORS],
        "most_listed": _MOST_MONITORS,
        "variogram_warnings": residuals.warnings if summary.n_censored or summary.sources else [],
        "posterior": traces.posterior_view(model),
        "own": own,
        "validation_plots": own and validation_plots(own.scores, own.report.level, summary.unit),
        "schemes": methods.SCHEMES,
        "plots": {
            "effects": summary.effects and plots.effects(summary),
            "shares": plots.variance_shares(summary),
            "correlation": plottable and plots.correlation(model, _span_km(model)),
            "variogram": residuals.classes and variogram_plot(residuals),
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
