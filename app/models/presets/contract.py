"""What a preset is given, and what it supplies."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, Protocol

import polars as pl

from app.errors import InputError
from app.models.encoding import Encoding
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.data import Data
from engine.estimate.fit import Fit, Settings
from engine.posterior import Posterior
from engine.types import Floats, Progress


class Checkpoint(Protocol):
    """Where a long fit keeps its state, so that another attempt at the same job can go on from it."""

    def load(self) -> bytes | None: ...

    def save(self, state: bytes) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What a preset is asked to fit."""

    spec: ModelSpec
    layout: Layout
    data: Data
    """Its design is the intercept, then each term of the encoding, standardized."""
    encoding: Encoding
    """Of all candidates. `Fit.kept` says which columns a target's design will have."""
    settings: Settings
    points: Floats
    covariates: pl.DataFrame
    """With `points`, of the rows as they were given, before any sorting or merging."""
    checkpoint: Checkpoint | None = None
    others: Data | None = None
    """The calibrated readings of the settings' sources: see `Posterior.others`."""


@dataclass(frozen=True, kw_only=True)
class Preset:
    """All that the rest of Lurk knows of a preset."""

    fit: Callable[[Problem, Progress], Fit]
    method: Callable[[ModelSummary, ModelSpec], str]
    """How it was estimated, in the words of a paper's methods section."""
    unused: Callable[[ModelSpec, Posterior], Collection[str]] = lambda spec, posterior: ()
    """The common keys of a spec that had no effect on a fit."""
    check: Callable[[ModelSpec, Layout], None] = lambda spec, layout: None
    """Refuses a spec before any row is read."""
    prepare: Callable[[Observations, ModelSpec], Observations] = lambda observations, spec: observations
    """Changes the rows before a fit or a validation. Applied twice, it must change nothing more."""
    memory: Callable[[int, int, ModelSpec], int] = lambda rows, sites, spec: 0
    """The bytes needed beyond those of a Vecchia fit, given the counts of rows and of sites."""
    details: Callable[[Posterior, Encoding], dict[str, Any]] = lambda posterior, encoding: {}
    """Those of the summary's details that an update can change."""
    update: Callable[[Posterior, Data, ModelSpec], Posterior] = lambda old, data, spec: old.given(data)
    """The posterior given other readings, with its parameters kept."""
    usual_penalty: str | None = None
    """In words, for the methods section."""
    has_covariates: bool = True
    has_field: bool = True
    tries_site_field: bool = False
    """Whether it has a site field wherever the readings support one."""
    plain: bool = True
    """Whether the summary's parts are the whole model, so that a report can spell it out and plot it."""
    screens: bool = False
    """Whether it gives less weight to wild readings and broken monitors."""
    estimates_shift: bool = False
    """Whether it estimates the shift of a log, unless the spec gives one."""
    takes_sources: bool = False
    sources_move: bool = False
    """Whether its other sources are vehicles, which hold most of the rows, places, covariates and times.

    They are then not screened, and are calibrated where they pass the reference's monitors.
    """
    takes_limits: bool = False
    """Whether a reading below a detection limit enters as just that. If not, it takes a substitute."""
    by_horizon: bool = False
    """Whether it can be validated by the scheme `horizon`."""


def refuse_gneiting(spec: ModelSpec, layout: Layout) -> None:
    """A `check` for the presets that have no use for it."""
    if spec.covariance == "gneiting":
        raise InputError(
            f"The preset '{spec.preset}' cannot take Gneiting's covariance. Use 'auto', 'lurk' or 'dnngp'."
        )
