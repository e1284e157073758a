"""A paragraph that says what was fitted, in the words of a paper's methods section."""

import math
from contextlib import suppress
from importlib.metadata import version

from app.layers.spec import LayerUse
from app.models.model import FittedModel
from app.models.presets import preset_of
from app.models.summary import PartSummary
from app.models.validate.report import ModelScores, ValidationReport

REFERENCE = (
    "Messier, K. P. and Katzfuss, M. (2021). "
    "Scalable penalized spatiotemporal land-use regression for ground-level nitrogen dioxide."
)
SCHEMES = {
    "site": "whole monitors",
    "spatial_block": "whole regions",
    "time_block": "whole periods",
    "forecast": "the days after a date",
    "horizon": "the minutes before each reading",
    "vehicle": "whole vehicles",
    "random": "single readings at random",
}

_SCALES = {"log": "the log scale", "sqrt": "the square-root scale", "none": "their own scale"}
_PENALTIES = {
    "scad": "a SCAD penalty",
    "mcp": "a minimax concave penalty",
    "lasso": "a lasso penalty",
    "elastic_net": "an elastic-net penalty",
    "ridge": "a ridge penalty",
    "hierarchical": "a hierarchical group-lasso penalty over pairwise interactions (Lim and Hastie, 2015)",
    "none": "no penalty",
}


def figure(value: float | None, digits: int = 3) -> str:
    """A number to `digits` significant digits, with no exponent unless it is extreme."""
    if value is None:
        return "\N{EN DASH}"
    if value == 0 or not 1e-4 <= abs(value) < 1e9:
        return f"{value:.{digits}g}"
    places = digits - 1 - math.floor(math.log10(abs(value)))
    return f"{round(value, places):,.{max(places, 0)}f}"


def part_name(name: str) -> str:
    return {"site_field": "site field", "site_nugget": "site's own level"}.get(name, name.replace("_", " "))


def definition(use: LayerUse, layer_name: str) -> str:
    """What a settled use computes, without its radii and classes, which stand in the covariates' names."""
    weighted = f", weighted by {use.attribute}" if use.attribute else ""
    what = {
        "value": f"the value at the place ({use.interpolation})",
        "mean": "the area-weighted mean in a circular buffer",
        "sum": "the sum of the cells in a circular buffer",
        "shares": "the share of a class in a circular buffer",
        "length": f"the length in km within a circular buffer{weighted}",
        "count": f"the number of features within a circular buffer{weighted}",
        "distance": "the distance in km to the nearest feature",
        "attribute": f"the {use.attribute} of the surrounding polygon",
        "decay": f"the sum over points of exp(-distance / range){weighted}",
    }[str(use.measure)]
    scale = {"none": "", "sqrt": ", as its square root", "log": f", as log(value + {use.offset:g})"}[
        use.transform
    ]
    return f"From the layer {layer_name}: {what}{scale}."


def methods_paragraph(
    model: FittedModel, validation: tuple[ValidationReport, ModelScores] | None = None
) -> str:
    summary, spec, preset = model.summary, model.spec, preset_of(model.spec)
    unit = f" {summary.unit}" if summary.unit else ""
    period = f" from {summary.start} to {summary.end}" if summary.start else ""
    structure = f" as the sum of {_listed(_terms(model))}" if preset.plain else ""
    sentences = [
        f"We estimated concentrations with Lurk {version('lurk-air')} (preset {summary.preset}), from "
        f"{summary.n_observations:,} readings at {summary.n_sites:,} sites{period}.",
        f"Readings were modeled on {_SCALES[summary.transform]}{structure}.",
    ]
    if summary.n_floored:
        sentences.append(
            f"We raised {summary.n_floored:,} readings below {figure(summary.floor)}{unit} to that floor."
        )
    if summary.n_candidates:
        penalty = _PENALTIES.get(spec.penalty or "", preset.usual_penalty)
        kept = list(summary.coefficients)
        names = f" ({_listed(kept)})" if 0 < len(kept) <= 8 else ""
        sentences.append(
            f"Of {summary.n_candidates:,} candidate covariate terms, {len(kept):,} were kept{names}"
            + (f", with {penalty}." if penalty else ".")
        )
    if model.recipe:
        names = _listed(list(dict.fromkeys(layer.info.name for layer in model.recipe.layers.values())))
        sentences.append(
            f"Covariates from GIS layers ({names}) were computed alike for monitors and for targets."
        )
    # An imported model file may lack the details that the sentence is made from.
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        sentences.append(preset.method(summary, spec))
    if summary.n_suspect_readings or summary.suspect_monitors:
        sentences.append(
            f"Screening against nearby monitors gave less weight to {summary.n_suspect_readings:,} readings, "
            f"and flagged {len(summary.suspect_monitors):,} monitors."
        )
    if summary.transform != "none":
        sentences.append("Estimates are means of the predictive distribution on the concentration scale.")
    if not summary.converged:
        sentences.append("The fit did not converge.")
    if validation is not None:
        sentences.append(_validated(*validation, unit))
    return " ".join(filter(None, sentences))


def _terms(model: FittedModel) -> list[str]:
    trend = "a linear trend in covariates" if model.summary.coefficients else "a constant"
    return [trend, *map(_field, model.summary.covariance.parts), "independent noise"]


def _field(part: PartSummary) -> str:
    if part.range_km == 0:
        lasting = "a lasting effect" if part.range_days is None else "a process in time"
        return f"{lasting} of each site"
    family = part.shape or ("exponential" if part.smoothness == 0.5 else f"Matérn {part.smoothness:g}")
    if part.range_days is None:
        return f"a spatial Gaussian process ({family}; range {figure(part.range_km, 2)} km)"
    ranges = f"ranges {figure(part.range_km, 2)} km and {figure(part.range_days, 2)} days"
    if part.form == "gneiting":
        ranges += f"; interaction {figure(part.interaction, 2)}"
    form = "Gneiting's form" if part.form == "gneiting" else part.form
    return f"a space-time Gaussian process ({form}, {family}; {ranges})"


def _validated(report: ValidationReport, scores: ModelScores, unit: str) -> str:
    daily = scores.daily.concentration
    refitted = "the trend, but not the covariance," if report.covariance_reused else "the whole model"
    explained = "" if daily.r2 is None else f", R² was {daily.r2:.2f}"
    return (
        f"In {report.folds}-fold cross-validation that held out {SCHEMES[report.scheme]} and refitted "
        f"{refitted} in each fold, the root mean squared error was {figure(daily.rmse)}{unit}{explained}, "
        f"and {100 * report.level:g}% prediction intervals held {daily.coverage:.1%} of the readings."
    )


def _listed(items: list[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])}, and {items[-1]}"
