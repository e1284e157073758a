"""The scale that a fit works on: the transform, and the shift of a log."""

from dataclasses import replace

import polars as pl

from app.models.fit.limits import below_limit, substituted
from app.models.presets import preset_of
from app.models.spec import ModelSpec
from engine.estimate.adaptive.shift import USUAL_MEDIANS, choose_shift
from engine.estimate.fit import Settings
from engine.model.transform import Transform, typical_level
from engine.presets.scale import choose_transform
from engine.types import Floats, Progress

_MOST_CENSORED = 0.1


def scale_for(
    core: pl.DataFrame,
    *,
    points: Floats,
    design: Floats,
    spec: ModelSpec,
    settings: Settings,
    progress: Progress,
) -> tuple[Transform, list[str]]:
    """The transform for rows in canonical order, and notes on whatever was chosen."""
    value, notes = substituted(core), []
    if spec.transform == "auto":
        progress(0.05, "Choosing the transform")
        transform, note = choose_transform(points, value, design, settings)
        notes.append(note)
    else:
        transform = Transform.for_values(spec.transform, value, spec.shift or 0.0)
    if transform.name == "log" and spec.shift is None and preset_of(spec).estimates_shift:
        shift, note = _shift(core, points, design)
        transform = replace(transform, shift=shift)
        notes.append(note)
    return transform, notes


def _shift(core: pl.DataFrame, points: Floats, design: Floats) -> tuple[float, str]:
    if below_limit(core).mean() > _MOST_CENSORED:
        shift = USUAL_MEDIANS * typical_level(core["value"].to_numpy())
        return shift, f"Took the usual scale, log(value + {shift:.3g}), as many readings are censored."
    shift, gain = choose_shift(points, substituted(core), design)
    if not shift:
        return 0.0, "Chose the plain log: a shift did not help to predict a reading from its neighbors."
    return shift, (
        f"Chose the scale log(value + {shift:.3g}): beside the plain log, it raised the log score of a "
        f"reading given its neighbors by {gain:.3f}."
    )
