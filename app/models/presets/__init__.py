"""The presets' options and words. A new one is a module here with a `PRESET`, named in `PresetName`."""

import importlib
from typing import Any, get_args

from app.models.presets.auto import EXACT_AUTO
from app.models.presets.contract import Preset
from app.models.presets.standard import STANDARD
from app.models.spec import ModelSpec, PresetName
from engine.posterior import Posterior


def preset_of(spec: ModelSpec) -> Preset:
    """A preset with a module of its own is imported when it is first used."""
    if (spec.preset, spec.exact.model) == ("exact", "auto"):
        return EXACT_AUTO
    return STANDARD.get(spec.preset) or importlib.import_module(f"{__name__}.{spec.preset}").PRESET


def unused_keys(spec: ModelSpec, posterior: Posterior) -> list[str]:
    """The keys that a spec sets, and that had no effect on its fit."""
    own_options = {name for name in get_args(PresetName) if name in ModelSpec.model_fields}
    unused = {*preset_of(spec).unused(spec, posterior), *(own_options - {spec.preset})}
    if not preset_of(spec).screens:
        unused.add("screen")
    if spec.penalty == "none":
        unused.add("lambda_rule")
    # Readings are snapped to roads before any preset sees them, and no candidates is what some presets have.
    snapping: Any = (
        {"mobile": {"snap_to", "snap_options", "segment_m", "snap_within_m"}} if spec.mobile.snap_to else None
    )
    given = spec.model_dump(exclude_defaults=True, exclude=snapping)
    return [key for key, value in given.items() if key in unused and value not in ({}, [])]
