"""Names shared by the whole engine.

`points` is always an (n, d) array: two or three space coordinates in km, then any traits, then time in days
(all zero for a purely spatial problem). `places` are points at time zero. `neighbors` is always (n, m) int32,
with -1 after the last one.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]

Progress = Callable[[float, str], None]
"""Told the fraction done and the current stage. It may raise to cancel the work."""


Tick = Callable[[], None]
"""Called now and then during a long step. It may raise to cancel the work."""


class EngineError(Exception):
    """The data cannot support what was asked. The message says what to change."""


def silent(fraction: float, stage: str) -> None:
    """The `Progress` that reports nothing."""


def span(progress: Progress, start: float, stop: float) -> Progress:
    """The `Progress` of a step that fills `start` to `stop` of the whole."""
    return lambda fraction, stage: progress(start + fraction * (stop - start), stage)
