"""What a preset is given, and what it supplies."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import polars as pl

from app.errors import InputError
from app.models.encoding import Encoding
from app.models.spec import ModelSpec
from app.models.stored import Stored
from app.models.summary import ModelSummary
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.posterior import Extension, Fit, Posterior
from engine.presets.settings import Settings
from engine.readings import Readings
from engine.transforms import Transform
from engine.types import Floats, Progress


class Checkpoint(Protocol):
    """Where a long fit keeps its state, so that another attempt at the same job can go on from it."""

    def load(self) -> bytes | None: ...

    def save(self, state: bytes) -> None: ...


@dataclass(frozen=True)
class Problem:
    """The rows of `core`, `covariates`, `points` and `columns` agree, and are in canonical order."""

    spec: ModelSpec
    layout: Layout
    core: pl.DataFrame
    covariates: pl.DataFrame
    encoding: Encoding
    """Of all candidates. `Fit.kept` says which columns a target's design will have."""
    transform: Transform
    points: Floats
    columns: Floats
    """The transformed value, the intercept, then each term of the encoding, standardized."""
    extra: Floats
    """More noise variance, for suspect rows."""
    settings: Settings
    checkpoint: Checkpoint | None = None

    def readings(self) -> Readings:
        return Readings.merged(self.points, self.columns, self.extra)


@dataclass(frozen=True)
class Preset:
    """All that the rest of Lurk knows of a preset. Only the first two are needed."""

    fit: Callable[[Problem, Progress], Fit]
    method: Callable[[ModelSummary, ModelSpec], str]
    """How it was estimated, in the words of a paper's methods section."""
    restore: Callable[[Stored, Posterior], Extension] | None = None
    """Reads back what the posterior's extension stored, trusting none of it."""
    check: Callable[[ModelSpec, Layout], None] | None = None
    """Refuses a spec before any row is read."""
    prepare: Callable[[Observations, ModelSpec], Observations] | None = None
    """Changes the rows before a fit or a validation. Applied twice, it must change nothing more."""
    memory: Callable[[int, int, ModelSpec], int] | None = None
    """The bytes needed beyond those of a Vecchia fit, given the counts of rows and of sites."""
    describe: Callable[[ModelSummary, Posterior, Encoding], ModelSummary] | None = None
    """Amends a fit's summary with the effects and parts that only the extension knows."""
    update: Callable[[Problem, Posterior], Posterior] | None = None
    """Conditions a posterior that has an extension on other rows, with its parameters kept.

    The problem has only the kept terms, encoded as at the fit, and no `covariates`.
    """
    usual_penalty: str | None = None
    """In words, for the methods section."""
    has_covariates: bool = True
    has_field: bool = True
    plain: bool = True
    """Whether the summary's parts are the whole model, so that a report can spell it out and plot it."""
    screens: bool = False
    """Whether it gives less weight to wild readings and broken monitors."""
    by_horizon: bool = False
    """Whether it can be validated by the scheme `horizon`."""


def refuse_gneiting(spec: ModelSpec, layout: Layout) -> None:
    """A `check` for the presets that have no use for it."""
    if spec.covariance == "gneiting":
        raise InputError(
            f"The preset '{spec.preset}' cannot take Gneiting's covariance. Use 'auto', 'lurk' or 'dnngp'."
        )
