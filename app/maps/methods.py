"""A paragraph that says what was fitted, in the words of a paper's methods section."""

import math
from contextlib import suppress
from importlib.metadata import version

from app.layers.spec import LayerUse
from app.maps import report_covariates
from app.maps.pollutants import pollutant_of
from app.maps.references import with_citations
from app.maps.report_scores import OwnScores, fitted_to
from app.models.fit.limits import SUBSTITUTE
from app.models.model import FittedModel
from app.models.presets import preset_of
from app.models.summary import PartSummary

SCHEMES = {
    "site": "whole monitors",
    "spatial_block": "whole regions",
    "time_block": "whole periods",
    "forecast": "the days after a date",
    "horizon": "the minutes before each reading",
    "vehicle": "whole vehicles",
    "random": "single readings at random",
}

_AT_NEW_PLACES = ("site", "spatial_block", "vehicle")
_SCALES = {"log": "the log scale", "sqrt": "the square-root scale", "none": "their own scale"}
_PENALTIES = {
    "scad": "a SCAD penalty",
    "mcp": "a minimax concave penalty",
    "lasso": "a lasso penalty",
    "elastic_net": "an elastic-net penalty",
    "ridge": "a ridge penalty",
    "hierarchical": "a hierarchical group-lasso penalty over pairwise interactions",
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


def methods_paragraph(model: FittedModel, validation: OwnScores | None = None) -> str:
    """What was fitted and how it scored. Only the preset's own words say what form its terms have."""
    summary, spec, preset = model.summary, model.spec, preset_of(model.spec)
    unit = f" {summary.unit}" if summary.unit else ""
    period = f" from {summary.start} to {summary.end}" if summary.start else ""
    structure = f" as the sum of {_listed(_terms(model))}" if preset.plain else ""
    pollutant = pollutant_of(model.layout)
    what = f"concentrations of {pollutant}" if pollutant else "concentrations"
    sentences = [
        f"We estimated {what} with Lurk {version('lurk-air')} (preset {summary.preset}), from "
        f"{summary.n_observations:,} readings at {summary.n_sites:,} sites{period}.",
        f"Readings were modeled on {_scale(model, unit)}{structure}.",
    ]
    sentences += _measured(model)
    if summary.n_floored:
        raised = _counted(summary.n_floored, "reading")
        sentences.append(f"We raised {raised} below {figure(summary.floor)}{unit} to that floor.")
    sentences += _covariates(model)
    # An imported model file may lack the details that the sentence is made from.
    with suppress(KeyError, TypeError, ValueError, AttributeError):
        sentences.append(with_citations(preset.method(summary, spec)))
    sentences.append(_updated(model))
    if summary.n_suspect_readings or summary.suspect_monitors:
        sentences.append(
            "Screening against nearby monitors gave less weight to "
            f"{_counted(summary.n_suspect_readings, 'reading')}, and flagged "
            f"{_counted(len(summary.suspect_monitors), 'monitor')}."
        )
    if summary.transform != "none":
        sentences.append("Estimates are means of the predictive distribution on the concentration scale.")
    if not summary.converged:
        sentences.append("The fit did not converge.")
    if validation is not None:
        sentences += _validated(model, validation, unit)
    return " ".join(filter(None, sentences))


def _measured(model: FittedModel) -> list[str]:
    """The sentences on censored readings and on the other sources."""
    summary, sentences = model.summary, []
    if summary.n_censored:
        taken = ""
        if not preset_of(model.spec).takes_limits:
            taken = f", and taken as {SUBSTITUTE:.2f} times that limit"
        verb = "was" if summary.n_censored == 1 else "were"
        sentences.append(f"Of these readings, {summary.n_censored:,} {verb} below a detection limit{taken}.")
    for source in summary.sources:
        counts = f"{_counted(source.n_readings, 'reading')} of {source.name}"
        counts += f" from {_counted(source.n_devices, 'device')}"
        if source.used and source.gain:
            gain = f"gain {figure(source.gain.value)}, standard error {figure(source.gain.standard_error, 2)}"
            sentences.append(f"We also used {counts} ({gain}).")
        else:
            sentences.append(f"We left out {counts}, which could not be calibrated.")
    return sentences


def _scale(model: FittedModel, unit: str) -> str:
    summary = model.summary
    if not summary.shift:
        return _SCALES[summary.transform]
    if model.spec.shift is None:
        return f"the scale of log(value + {figure(summary.shift)}{unit}) (the shift was estimated)"
    return f"the scale of log(value + {summary.shift:.12g}{unit}) (the shift was set beforehand)"


def _covariates(model: FittedModel) -> list[str]:
    """The sentences on what was tried and kept."""
    tried, kept = report_covariates.tried(model), report_covariates.kept(model)
    if not tried:
        return []
    penalty = _PENALTIES.get(model.spec.penalty or "", preset_of(model.spec).usual_penalty)
    how = f", with {with_citations(penalty)}" if penalty else ""
    names = f" ({_listed(kept)})" if 0 < len(kept) <= 8 else ""
    verb = "was" if len(kept) == 1 else "were"
    sentences = [f"Of {_counted(len(tried), 'candidate covariate')}, {len(kept):,} {verb} kept{names}{how}."]
    if model.recipe:
        layers = _listed(list(dict.fromkeys(layer.info.name for layer in model.recipe.layers.values())))
        sentences.append(
            f"Covariates from GIS layers ({layers}) were computed alike for monitors and for targets."
        )
    return sentences


def _updated(model: FittedModel) -> str:
    """Which readings the parameters are from, if the model is an update."""
    update = model.summary.details.get("update")
    if not isinstance(update, dict):
        return ""
    if update.get("refit"):
        return (
            "The model is a refit: it was estimated again from these readings and candidates, starting from "
            "the parameters of an earlier fit, whose transform it kept."
        )
    earlier = "earlier readings"
    if first := fitted_to(model):
        count, end = first
        earlier = f"an earlier set of {count:,} readings" + (f", up to {end}" if end else "")
    return (
        f"The model is an update: its coefficients and other parameters were estimated on {earlier}, and "
        f"were held fixed when it was conditioned on these {model.summary.n_observations:,}."
    )


def _terms(model: FittedModel) -> list[str]:
    trend = "a trend in covariates" if model.summary.coefficients else "a constant"
    return [trend, *map(_field, model.summary.covariance.parts), "independent noise"]


def _field(part: PartSummary) -> str:
    """A part in words, from its numbers alone, whatever its name."""
    if part.range_km == 0:
        lasting = "a lasting effect" if part.range_days is None else "a process in time"
        return f"{lasting} of each site"
    family = part.shape or ("exponential" if part.smoothness == 0.5 else f"Matérn {part.smoothness:g}")
    ranges = [
        f"{figure(size, 2)} {unit}"
        for size, unit in ((part.range_km, "km"), (part.range_days, "days"))
        if size
    ]
    facts = [family]
    if part.range_days:
        facts = [f"{'the form of Gneiting, 2002' if part.form == 'gneiting' else part.form}, {family}"]
    if ranges:
        facts.append(f"range{'s' if len(ranges) > 1 else ''} {_listed(ranges)}")
    if part.range_days == 0:
        facts.append("new at each time")
    if part.range_days and part.form == "gneiting":
        facts.append(f"interaction {figure(part.interaction, 2)}")
    if part.parameters.get("km_per_trait"):
        facts.append("with the sites' traits as further coordinates")
    return f"a {'spatial' if part.range_days is None else 'space-time'} random field ({'; '.join(facts)})"


def _validated(model: FittedModel, own: OwnScores, unit: str) -> list[str]:
    report, daily = own.report, own.scores.daily.concentration
    refitted = "the trend, but not the covariance," if report.covariance_reused else "the whole model"
    readings = ""
    if own.readings == "earlier" and report.readings:
        readings = f" of the {report.readings.n:,} readings from before the update"
    elif own.readings == "unknown":
        readings = " at these sites, on readings that may differ from the model's,"
    explained = "" if daily.r2 is None else f", R² was {daily.r2:.2f}"
    scored = ""
    if daily.interval_score is not None:
        scored = (
            f", with an interval score (Gneiting and Raftery, 2007) of {figure(daily.interval_score)}{unit}"
        )
    sentences = [
        f"In {report.folds}-fold cross-validation{readings} that held out {SCHEMES[report.scheme]} and "
        f"refitted {refitted} in each fold, the root mean squared error was {figure(daily.rmse)}{unit}"
        f"{explained}, and {100 * report.level:g}% prediction intervals held {daily.coverage:.1%} of the "
        f"{daily.n:,} held-out readings{scored}."
    ]
    if report.readings and report.readings.sources:
        sentences.append("Only readings of the reference were scored.")
    if below := own.scores.below_limit:
        sentences.append(
            f"These scores leave out {_counted(below.n_censored, 'reading')} below a detection limit, and so "
            f"describe the higher readings; the predicted share below the limit was {below.predicted:.1%}, "
            f"and the observed share {below.observed:.1%}."
        )
    if daily.r2_between is not None:
        seen = "" if report.scheme in _AT_NEW_PLACES else ", though this scheme does not hold sites out"
        sentences.append(
            f"For the means of the {len(own.scores.sites):,} sites, R² was {daily.r2_between:.2f}{seen}."
        )
    if own.readings == "all" and fitted_to(model):
        sentences.append(
            "The folds estimated their own parameters, and did not use those that the update kept."
        )
    return sentences


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def _listed(items: list[str]) -> str:
    return " and ".join(items) if len(items) < 3 else f"{', '.join(items[:-1])}, and {items[-1]}"
