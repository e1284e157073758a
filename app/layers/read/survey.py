"""Reads a whole layer once: to find damage when it is registered, and to show how it was understood."""

import numpy as np

from app.layers.contents.variable import GriddedVariable
from app.layers.layer import Box, Layer, LayerSurvey, VariableSurvey
from app.layers.spec import MAX_CLASSES
from app.tables import days_to_date
from engine.types import Floats, Progress, silent, span

_SUSPECT_CODES = (-99999.0, -32768.0, -32767.0, -9999.0, -999.0, 32767.0, 65535.0)


def survey(layer: Layer, progress: Progress = silent) -> LayerSurvey:
    """A layer's extent and what it holds, with warnings of what looks wrong."""
    info = layer.info
    warnings = list(info.warnings)
    if not info.gridded:
        features = layer.features()
        lon, lat, _, _ = features.vertices
        return LayerSurvey(
            kind=info.kind,
            bbox=_box(lon, lat),
            crs=features.crs.name,
            n_features=features.shapes.size,
            attributes=info.attributes,
            warnings=warnings,
        )
    count = len(info.variables)
    variables = [
        _survey_variable(
            name, layer.variable(name), warnings, span(progress, number / count, (number + 1) / count)
        )
        for number, name in enumerate(info.variables)
    ]
    grid = layer.variable(info.variables[0]).grid
    columns, rows = np.meshgrid(np.linspace(0, grid.width, 41), np.linspace(0, grid.height, 41))
    box = _box(*grid.lonlat(columns, rows))
    return LayerSurvey(kind=info.kind, bbox=box, crs=grid.description, variables=variables, warnings=warnings)


def _box(lon: Floats, lat: Floats) -> Box | None:
    """The box around some points, or None if none of them is on Earth."""
    if np.isnan(lon).all():
        return None
    lon = np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon)
    west, south, east, north = (round(float(f(v)), 6) for f in (np.nanmin, np.nanmax) for v in (lon, lat))
    return west, south, east, north


def _survey_variable(
    name: str, variable: GriddedVariable, warnings: list[str], progress: Progress
) -> VariableSurvey:
    """The survey of one band or variable. What looks wrong is added to `warnings`."""
    low, high = np.inf, -np.inf
    missing = total = 0
    classes: Floats | None = np.empty(0)
    for fraction, values in variable.scan():
        progress(fraction, "Reading the layer")
        known = values[~np.isnan(values)]
        low, high = known.min(initial=low), known.max(initial=high)
        missing += values.size - known.size
        total += values.size
        if classes is not None:
            classes = np.union1d(classes, known)
            if classes.size > MAX_CLASSES or (classes != np.round(classes)).any():
                classes = None
    warnings += [warning for warning in variable.warnings if warning not in warnings]
    if missing == total:
        warnings.append(f"'{name}' has no value in any cell.")
    elif low == high:
        warnings.append(f"'{name}' is {low:g} everywhere, so it cannot explain anything.")
    for code in {low, high} & set(_SUSPECT_CODES):
        warnings.append(
            f"'{name}' holds {code:g}. If that means no data, register it with `missing`: [{code:g}]."
        )
    timeline = variable.timeline
    grid = variable.grid
    if timeline and len(timeline.steps) == 1:
        warnings.append(f"'{name}' has one time step. If it stands for all dates, set `period` to `always`.")
    if timeline and (gaps := sum(steps.size == 0 for steps in timeline.steps)):
        warnings.append(
            f"'{name}' lacks {gaps:,} of its {len(timeline.steps):,} days or periods, wholly or in part."
        )
    return VariableSurvey(
        name=name,
        unit=variable.unit,
        crs=grid.description,
        rows=grid.height,
        columns=grid.width,
        cell_km=float(f"{grid.cell_km:.4g}"),
        start=days_to_date(float(timeline.edges[0])) if timeline else None,
        end=days_to_date(float(timeline.edges[-1] - 1)) if timeline else None,
        period=timeline.period if timeline else None,
        minimum=float(low) if missing < total else None,
        maximum=float(high) if missing < total else None,
        missing_share=missing / total,
        classes=None if classes is None else [int(value) for value in classes],
    )
