"""Turns a `LayerUse` into named covariates, and refuses what its layer cannot give."""

import re
from dataclasses import dataclass

from app.errors import InputError
from app.layers.info import LayerInfo
from app.layers.layer import Layer
from app.layers.spec import MAX_CLASSES, ClassValue, LayerUse, Measure
from app.tables.options import CovariateKind

_MEASURES: dict[str, tuple[Measure, ...]] = {
    "raster": ("value", "mean", "sum", "shares"),
    "series": ("value", "mean", "sum", "shares"),
    "points": ("distance", "count", "decay"),
    "lines": ("distance", "length", "count"),
    "polygons": ("attribute", "distance", "count"),
}
_GRIDDED = {"band", "variable", "fill_from"}
# The keys of a `LayerUse` that each measure has a use for.
_KEYS: dict[Measure, set[str]] = {
    "value": _GRIDDED | {"interpolation", "fill_reach"},
    "mean": _GRIDDED | {"radii_km", "interpolation", "fill_reach", "min_coverage"},
    "sum": _GRIDDED | {"radii_km", "min_coverage"},
    "shares": _GRIDDED | {"radii_km", "classes", "min_coverage"},
    "length": {"radii_km", "attribute", "by", "classes"},
    "count": {"radii_km", "attribute", "by", "classes"},
    "distance": {"by", "classes"},
    "attribute": {"attribute"},
    "decay": {"ranges_km", "attribute", "by", "classes"},
}
_REQUIRED = ("radii_km", "ranges_km")


@dataclass(frozen=True)
class Covariate:
    """One covariate of a use."""

    name: str
    kind: CovariateKind
    size_km: float
    """The radius or the range; zero for a measure that has neither."""
    members: tuple[ClassValue, ...] | None
    """The classes that count, or None for everything."""


def settle(use: LayerUse, layer: Layer) -> LayerUse:
    """`use` with every default that depends on the layer written out, so that a model never decides again."""
    info = layer.info
    measure = use.measure or _usual_measure(use, info)
    _check_keys(use, measure, info)
    _check_attributes(use, measure, info)
    name = use.name or _word(info.name)
    settled: dict[str, object] = {"measure": measure, "options": None}
    if info.gridded:
        variable = variable_of(use, info)
        if use.name is None and len(info.variables) > 1:
            name = f"{name}_{_word(variable)}"
        if use.fill_reach is None and "fill_reach" in _KEYS[measure]:
            settled["fill_reach"] = 3 if info.kind == "series" else 0
    if measure == "shares" or use.by is not None:
        settled["classes"] = _groups(use, layer)
    return use.model_copy(update=settled | {"name": name})


def covariates_of(use: LayerUse, info: LayerInfo) -> list[Covariate]:
    """The covariates of a settled use."""
    groups: dict[str, tuple[ClassValue, ...] | None] = {"": None}
    if isinstance(use.classes, dict):
        groups = {label: tuple(members) for label, members in use.classes.items()}
    kind = info.attributes[use.attribute] if use.measure == "attribute" and use.attribute else "numeric"
    stem = [
        "" if use.transform == "none" else use.transform,
        use.name,
        _word(use.attribute) if use.attribute else "",
        {"value": "", "attribute": "", "shares": "share"}.get(str(use.measure), use.measure),
    ]
    sizes = {_distance_word(size): size for size in use.radii_km or use.ranges_km} or {"": 0.0}
    return [
        Covariate(
            name="_".join(filter(None, [*stem, label, distance])), kind=kind, size_km=size, members=members
        )
        for label, members in groups.items()
        for distance, size in sizes.items()
    ]


def variable_of(use: LayerUse, info: LayerInfo) -> str:
    """The band or variable that `use` reads. A second layer may name its only one differently."""
    key, asked = ("band", use.band) if info.kind == "raster" else ("variable", use.variable)
    if asked is None and len(info.variables) == 1:
        return info.variables[0]
    if asked is None or str(asked) not in info.variables:
        raise InputError(f"Set `{key}` for layer '{info.name}' to one of: {', '.join(info.variables[:50])}.")
    return str(asked)


def filling_variable_of(use: LayerUse, info: LayerInfo) -> str:
    """The band or variable of the layer that fills gaps: its only one, or the one named like the first's."""
    if not info.gridded:
        raise InputError(
            f"`fill_from` must name a raster or a NetCDF layer, and '{info.name}' holds {info.kind}."
        )
    return info.variables[0] if len(info.variables) == 1 else variable_of(use, info)


def _usual_measure(use: LayerUse, info: LayerInfo) -> Measure:
    """The measure that the layer's kind and the other keys imply."""
    if info.gridded:
        if use.classes is not None:
            return "shares"
        return "mean" if use.radii_km else "value"
    if use.ranges_km:
        return "decay"
    if use.radii_km:
        return "length" if info.kind == "lines" else "count"
    return "attribute" if info.kind == "polygons" and use.attribute else "distance"


def _check_keys(use: LayerUse, measure: Measure, info: LayerInfo) -> None:
    """Refuse a measure that the layer cannot give, a key that it has no use for, and one that it lacks."""
    where = f"Layer '{info.name}'"
    if measure not in _MEASURES[info.kind]:
        raise InputError(f"{where} ({info.kind}) has no `{measure}`. Use {', '.join(_MEASURES[info.kind])}.")
    allowed = _KEYS[measure] - {"variable" if info.kind == "raster" else "band"}
    given = set(use.model_dump(exclude_defaults=True))
    if unused := sorted((given & set().union(*_KEYS.values())) - allowed):
        raise InputError(f"{where}: `{measure}` has no use for `{'`, `'.join(unused)}`. Remove it.")
    if lacking := [key for key in _REQUIRED if key in allowed and key not in given]:
        raise InputError(f"{where}: `{measure}` needs `{lacking[0]}`, such as [0.5, 1, 10].")
    if "offset" in given and use.transform != "log":
        raise InputError(f"{where}: `offset` is only for the transform `log`. Remove it.")
    if use.classes is not None and use.by is None and not info.gridded:
        raise InputError(f"{where}: `classes` needs `by`, the column that holds them.")


def _check_attributes(use: LayerUse, measure: Measure, info: LayerInfo) -> None:
    """Refuse a column that the layer lacks, or that holds text where numbers are needed."""
    listing = ", ".join(list(info.attributes)[:60]) or "none"
    if measure == "attribute" and use.attribute is None:
        raise InputError(f"Layer '{info.name}': set `attribute` to one of its columns: {listing}.")
    for column in (use.attribute, use.by):
        if column is not None and column not in info.attributes:
            raise InputError(f"Layer '{info.name}' has no column '{column}'. Its columns: {listing}.")
    is_text = use.attribute is not None and info.attributes[use.attribute] != "numeric"
    if is_text and (measure != "attribute" or use.transform != "none"):
        raise InputError(
            f"Column '{use.attribute}' of layer '{info.name}' holds text, and this needs numbers."
        )


def _groups(use: LayerUse, layer: Layer) -> dict[str, list[ClassValue]]:
    """The classes of a use as named groups, with values of the type that the layer stores."""
    name = layer.info.name
    classes = use.classes
    if classes is None:
        if use.by is None:
            classes = layer.variable(variable_of(use, layer.info)).classes(MAX_CLASSES)
        else:
            classes = layer.features().classes(use.by)
    if not 0 < len(classes) <= MAX_CLASSES:
        raise InputError(f"Layer '{name}' needs 1 to {MAX_CLASSES} classes. List or group them in `classes`.")
    if isinstance(classes, list):
        labels = [_word(f"{value:.15g}" if isinstance(value, float) else str(value)) for value in classes]
        if len(set(labels)) < len(labels):
            raise InputError(f"Two classes of layer '{name}' would share a name. Name them in `classes`.")
        classes = {label: [value] for label, value in zip(labels, classes, strict=True)}
    numeric = use.by is None or layer.info.attributes[use.by] == "numeric"
    try:
        return {label: [float(v) if numeric else str(v) for v in values] for label, values in classes.items()}
    except (ValueError, OverflowError):
        raise InputError(f"The classes of layer '{name}' are numbers. Give numbers in `classes`.") from None


def _word(text: str) -> str:
    """`text` as a piece of a covariate's name."""
    return re.sub(r"[^\w.-]+", "_", text).strip("_") or "blank"


def _distance_word(km: float) -> str:
    return f"{km * 1000:.12g}m" if km < 1 else f"{km:.12g}km"
