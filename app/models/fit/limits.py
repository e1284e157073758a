"""Readings below a detection limit, as a fit takes them."""

import math
from dataclasses import replace

import numpy as np
import polars as pl

from engine.data import Flag
from engine.estimate.screening import Suspects
from engine.types import Bools, Floats

SUBSTITUTE = 1 / math.sqrt(2)
"""The share of its limit that a censored reading takes: for good under most presets, and at first under
`auto`.
"""


def below_limit(core: pl.DataFrame) -> Bools:
    return (
        core["below"].fill_null(False).to_numpy() if "below" in core.columns else np.zeros(core.height, bool)
    )


def substituted(core: pl.DataFrame) -> Floats:
    """The rows' values, with a substitute for each that is below its limit."""
    value = core["value"].to_numpy()
    return np.where(below_limit(core), SUBSTITUTE * value, value) if "below" in core.columns else value


def unstuck(suspects: Suspects, core: pl.DataFrame) -> Suspects:
    """A run of readings below a limit repeats one value, and yet is no fault."""
    cleared = below_limit(core) & (suspects.flags == Flag.STUCK)
    if not cleared.any():
        return suspects
    return replace(
        suspects,
        extra=suspects.extra * ~cleared,
        flags=suspects.flags * ~cleared,
        monitors=tuple((rows, reason) for rows, reason in suspects.monitors if not cleared[rows].all()),
    )
