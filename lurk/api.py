"""Fit, predict and validate in Python, with no server. The commands call these too.

A table is a polars or pandas frame, a list of rows, or the path of a file. A pandas frame in gives one out.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from app.files import write_file
from app.layers.recipe import Recipe
from app.models import model
from app.models.file.archive import dump_model, open_model
from app.models.fit.fitting import fit_model
from app.models.fit.snapping import on_roads
from app.models.fit.updating import update_model
from app.models.options.update import UpdateOptions
from app.models.predict import exposure, prediction
from app.models.siting.networks import design_network
from app.models.siting.options import DesignOptions, DesignReport
from app.models.spec import ExposureOptions, ModelSpec, PredictOptions, ValidationSpec
from app.models.summary import ModelSummary
from app.models.validate import validation
from app.models.validate.residuals import ResidualVariogram, VariogramQuery, residual_variogram
from app.tables import (
    Observations,
    ReadOptions,
    Source,
    append_observations,
    from_frame,
    options_for_append,
    read_cohort,
    read_observations,
    read_targets,
)
from app.validated import validated
from engine.types import Progress, silent

Table = Any
PathLike = str | os.PathLike[str]
Keys = Mapping[str, Any] | None
Spec = TypeVar("Spec", bound=ModelSpec)
Warn = Callable[[Iterable[str]], None]


def _python_warnings(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, stacklevel=4)


@dataclass(frozen=True)
class Validation:
    report: validation.ValidationReport
    predictions: Table
    """Of every held-out reading, by every model."""


class Model:
    """A fitted model."""

    def __init__(self, fitted: model.FittedModel) -> None:
        self._model = fitted

    def __repr__(self) -> str:
        summary = self.summary
        return (
            f"<lurk.Model {summary.preset}: {summary.n_observations:,} readings at {summary.n_sites:,} sites>"
        )

    @property
    def summary(self) -> ModelSummary:
        """Coefficients, covariance, notes and warnings."""
        return self._model.summary

    @property
    def coefficients(self) -> dict[str, float]:
        return self.summary.coefficients

    def save(self, path: PathLike, *, carry_layers: bool = True) -> None:
        """Without `carry_layers`, the file only names the layers' files, which must then stay put."""
        write_file(Path(path), dump_model(self._model, carry_layers))

    def variogram(self, **keys: Any) -> ResidualVariogram:
        """Of the residuals, by lag and by direction, beside the model's own. `keys` set the classes."""
        return residual_variogram(self._model, validated(VariogramQuery, keys, "the variogram's options"))

    def save_draws(self, path: PathLike) -> None:
        """Write the posterior draws of a `dnngp` model as NetCDF, which `arviz.from_netcdf` opens."""
        from app.models.file.chains import draws_file

        write_file(Path(path), draws_file(self._model))

    def update(
        self,
        table: Table,
        *later: Table,
        options: Keys = None,
        sites: Table = None,
        progress: Progress = silent,
        warn: Warn = _python_warnings,
        **keys: Any,
    ) -> "Model":
        """A new model that also uses these readings. A later table corrects an earlier one.

        `keys` are `refit` and `window_days`. `options` say how to read the tables.
        """
        asked, fitted = validated(UpdateOptions, keys, "the update options"), self._model
        reading = options_for_append(fitted.layout, _reading(options))
        tables = (read_observations(_source(one), reading, _optional(sites)) for one in (table, *later))
        observations = on_roads(reduce(append_observations, tables), fitted.spec.mobile)
        warn(observations.warnings)
        paths = [Path(name) for use in fitted.spec.layers for name in use.references]
        at_hand = asked.refit and all(path.is_file() for path in paths)
        recipe = Recipe.from_paths(fitted.spec.layers) if at_hand else None
        updated = update_model(fitted, observations, asked, progress, recipe)
        warn(_unsaid(updated.summary.warnings, observations))
        return Model(updated)

    def predict(
        self,
        table: Table,
        *,
        options: Keys = None,
        progress: Progress = silent,
        warn: Warn = _python_warnings,
        **keys: Any,
    ) -> Table:
        """`keys` are prediction options, such as `target` or `average_by`.

        `options` say how to read the table.
        """
        asked = validated(PredictOptions, keys, "the prediction options")
        targets = read_targets(_source(table), self._model.layout, self._model.covariates, _reading(options))
        warn(targets.warnings)
        said: list[str] = []
        result = prediction.predict(self._model, targets, asked, progress, said.extend)
        warn(said)
        return _like(table, result, row_for_row=asked.average_by is None and asked.start_date is None)

    def design(self, *, options: Keys = None, warn: Warn = _python_warnings, **keys: Any) -> DesignReport:
        """The error to expect from networks of monitors, and where more sites should go.

        `keys` are design options, and the tables `area`, `sites`, `routes` and `candidates`.
        """
        names = ("area", "sites", "routes", "candidates")
        tables = {name: _source(table) for name in names if (table := keys.pop(name, None)) is not None}
        asked = validated(DesignOptions, keys, "the design options")
        report = design_network(self._model, asked, tables, _reading(options))
        warn(report.warnings)
        return report

    def exposure(
        self,
        residences: Table,
        windows: Table = None,
        daily: Table = None,
        *,
        options: Keys = None,
        progress: Progress = silent,
        warn: Warn = _python_warnings,
        **keys: Any,
    ) -> Table:
        """A row for each person and window. With `daily_series=True`, a pair: that table, and the series."""
        asked = validated(ExposureOptions, keys, "the exposure options")
        fitted, sources = self._model, (_optional(windows), _optional(daily))
        cohort = read_cohort(
            _source(residences), fitted.layout, fitted.covariates, *sources, _reading(options)
        )
        warn(cohort.warnings)
        found = exposure.expose(fitted, cohort, asked, progress)
        warn(found.warnings)
        table = _like(residences, found.table)
        return table if found.daily is None else (table, _like(residences, found.daily))


def fit(
    table: Table,
    *,
    value: str | None = None,
    options: Keys = None,
    sites: Table = None,
    spec: Keys = None,
    progress: Progress = silent,
    warn: Warn = _python_warnings,
    **keys: Any,
) -> Model:
    """Fit a model to a table of readings. `keys` are those of a model spec or of the reading options."""
    observations, asked = _inputs(ModelSpec, table, value, options, sites, spec, keys, progress)
    warn(observations.warnings)
    fitted = fit_model(observations, asked, progress, Recipe.from_paths(asked.layers))
    warn(_unsaid(fitted.summary.warnings, observations))
    return Model(fitted)


def validate(
    table: Table,
    *,
    value: str | None = None,
    options: Keys = None,
    sites: Table = None,
    spec: Keys = None,
    progress: Progress = silent,
    warn: Warn = _python_warnings,
    **keys: Any,
) -> Validation:
    """Cross-validate.

    It takes the arguments of `fit`, and `scheme`, `folds`, `compare`, `reuse_covariance` and `thresholds`.
    """
    observations, asked = _inputs(ValidationSpec, table, value, options, sites, spec, keys, progress)
    warn(observations.warnings)
    report, held_out = validation.validate(observations, asked, progress, Recipe.from_paths(asked.layers))
    warn(report.warnings)
    return Validation(report, _like(table, held_out))


def load(path: PathLike) -> Model:
    """Open a model file, from `Model.save`, `lurk fit` or a server."""
    return Model(open_model(Path(path)))


def _inputs(
    kind: type[Spec],
    table: Table,
    value: str | None,
    options: Keys,
    sites: Table,
    spec: Keys,
    keys: dict[str, Any],
    progress: Progress,
) -> tuple[Observations, Spec]:
    for_reading = {key: keys.pop(key) for key in list(keys) if key in ReadOptions.model_fields}
    asked = validated(kind, {**(spec or {}), **keys}, "the model spec")
    reading = _reading({**(options or {}), **for_reading})
    if value is not None:
        reading = reading.model_copy(update={"columns": reading.columns | {"value": value}})
    progress(0.0, "Reading the table")
    return on_roads(read_observations(_source(table), reading, _optional(sites)), asked.mobile), asked


def _unsaid(messages: list[str], observations: Observations) -> list[str]:
    """A model repeats what its table's warnings say of faulty monitors."""
    return [message for message in messages if message not in observations.warnings]


def _reading(options: Keys) -> ReadOptions:
    return validated(ReadOptions, options or {}, "the reading options")


def _source(table: Table) -> Source:
    if isinstance(table, str | os.PathLike):
        return Path(table)
    return table if isinstance(table, list) else from_frame(table)


def _optional(table: Table) -> Source | None:
    return None if table is None else _source(table)


def _like(given: Table, result: pl.DataFrame, row_for_row: bool = False) -> Table:
    """Column by column, since polars' own conversion needs pyarrow."""
    if type(given).__module__.partition(".")[0] != "pandas":
        return result
    import pandas

    index = given.index if row_for_row and len(given) == result.height else None
    return pandas.DataFrame({column.name: column.to_numpy() for column in result}, index=index)
