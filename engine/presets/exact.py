"""The preset `exact`: the model of `lurk` or of `auto`, by dense algebra. It is the yardstick for both."""

from engine.data import Data
from engine.estimate.alternating import alternate, finished, first_round
from engine.estimate.fit import Fit, Settings
from engine.predict.rules import AllReadings
from engine.presets.auto import fit_auto
from engine.solvers.exact import EXACT_LIMIT, Exact
from engine.types import EngineError, Progress, span


def fit_exact(data: Data, settings: Settings, progress: Progress) -> Fit:
    """The model of `lurk`."""
    _check_size(data)
    progress(0.0, "Finding starting values")
    state, limits = first_round(data, settings)
    solver = Exact(data)
    state = alternate(lambda _: solver, state, limits, settings.selector, span(progress, 0.1, 1.0))
    return finished(data, state, limits, AllReadings())


def fit_exact_auto(data: Data, settings: Settings, progress: Progress) -> Fit:
    """The model of `auto`."""
    _check_size(data)
    return fit_auto(data, settings, progress, exact=True)


def _check_size(data: Data) -> None:
    if len(data) > EXACT_LIMIT:
        raise EngineError(
            f"The preset 'exact' takes at most {EXACT_LIMIT:,} readings, and there are {len(data):,}. "
            "Use 'lurk' or 'auto'."
        )
