"""The covariates that a fit tried, by where they came from, worked out from what any stored model holds."""

import re
from dataclasses import dataclass
from pathlib import PurePath

from app.layers.measure.covariates import _word, covariates_of
from app.layers.spec import LayerUse
from app.models.model import FittedModel
from app.models.presets import preset_of

_MEASURE = re.compile(r"_(mean|sum|share|length|count|distance|decay)(_.*)?$")


@dataclass(frozen=True, kw_only=True)
class Source:
    """The candidates from the table, the calendar or one layer."""

    title: str
    kept: list[str]
    not_kept: list[str]


def tried(model: FittedModel) -> list[str]:
    """The covariates that were candidates. One with several levels, waves or curves is named once."""
    summary = model.summary
    if not preset_of(model.spec).has_covariates:
        return []
    names = [
        name
        for name, fill in summary.fill_values.items()
        # Of the levels, the one that is the reference has no term to drop.
        if not isinstance(fill, dict) or sum(f"{name}={level}" not in summary.dropped for level in fill) > 1
    ]
    for name in model.spec.calendar:
        terms = {"weekday": 6, "season": 4}[name]
        if name not in summary.dropped and sum(key.startswith(f"{name}=") for key in summary.dropped) < terms:
            names.append(name)
    return list(dict.fromkeys([*names, *kept(model)]))


def kept(model: FittedModel) -> list[str]:
    """The covariates that have a term in the model, alone or in a product."""
    terms = model.encoding.terms
    return list(dict.fromkeys(plain.source for term in terms for plain in term.factors or (term,)))


def sources(model: FittedModel) -> list[Source]:
    """The table, then each layer, then the calendar, where they gave any candidate."""
    carried: dict[str, str] = {}
    for use in model.recipe.uses:
        info = model.recipe.layers[use.layer].info
        carried |= {covariate.name: info.name for covariate in covariates_of(use, info)}
    table, calendar = "The table", "The calendar"
    groups: dict[str, list[str]] = {table: []}
    for name in sorted(tried(model), key=lambda name: name in model.spec.calendar):
        if name in model.spec.calendar:
            title = calendar
        elif name in model.layout.covariates:
            title = table
        else:
            title = f"Layer {carried.get(name) or _layer_of(name, model)}"
        groups.setdefault(title, []).append(name)
    used = set(kept(model))
    return [
        Source(
            title=title,
            kept=[name for name in names if name in used],
            not_kept=[name for name in names if name not in used],
        )
        for title, names in groups.items()
        if names
    ]


def _layer_of(name: str, model: FittedModel) -> str:
    """The layer of a covariate from an entry of `layers` of which the model kept nothing, and holds nothing.

    A covariate's name starts with any transform, and then the entry's name or the layer's. The spec has the
    layer's name if it gives a path. If it gives an id, the name is what stands before the measure.
    """
    known = [(use, layer) for use in model.spec.layers for layer in _names_for(use, model)]
    starts = {_start(use, layer): layer for use, layer in known}
    for start in sorted(starts, key=len, reverse=True):
        if f"{name}_".startswith(f"{start}_"):
            return starts[start]
    stem = _MEASURE.sub("", name) or name
    for use in model.spec.layers:
        if use.transform != "none":
            stem = stem.removeprefix(f"{use.transform}_")
        for column in filter(None, (use.attribute, use.variable)):
            stem = stem.removesuffix(f"_{_word(column)}")
    return stem


def _names_for(use: LayerUse, model: FittedModel) -> list[str]:
    """What the layer of an entry of the spec may be called."""
    if given := use.name or (use.options and use.options.name):
        return [given]
    return [PurePath(use.layer).stem, *(layer.info.name for layer in model.recipe.layers.values())]


def _start(use: LayerUse, layer: str) -> str:
    word = use.name or _word(layer)
    return word if use.transform == "none" else f"{use.transform}_{word}"
