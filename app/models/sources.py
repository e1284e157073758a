"""The source of each reading: the reference, another kind of instrument, or a related pollutant."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.spec import ModelSpec
from app.tables.names import listed
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.types import Bools

MOST_SOURCES = 4
"""Beyond the reference."""


@dataclass(frozen=True, kw_only=True)
class Labels:
    name: pl.Series
    """Each row's source, or null for the reference."""
    is_pollutant: Bools
    """Whether each row is of a related pollutant."""

    @property
    def is_reference(self) -> Bools:
        return np.asarray(self.name.is_null().to_numpy())

    @property
    def names(self) -> list[str]:
        return self.name.drop_nulls().unique().sort().to_list()


def labels_of(observations: Observations, spec: ModelSpec) -> Labels:
    core = observations.core
    name = core["pollutant"] if "pollutant" in core.columns else pl.Series([None], dtype=pl.String)
    name = name if len(name) == core.height else name.new_from_index(0, core.height)
    is_pollutant = name.is_not_null()
    if spec.sources is not None:
        kind = _kinds(observations, spec.sources.column)
        if blank := int((kind.is_null() & ~is_pollutant).sum()):
            raise InputError(
                f"'{spec.sources.column}' is blank in {blank:,} readings. Give each its kind of instrument, "
                "or leave them out with the reading option 'filter'.",
                column=spec.sources.column,
            )
        other = pl.when(kind != spec.sources.reference).then(kind)
        name = pl.select(pl.concat_str(pl.lit(name), other, separator=", ", ignore_nulls=True)).to_series()
        name = name.replace("", None)
    return Labels(name=name.alias("source"), is_pollutant=is_pollutant.to_numpy())


def _kinds(observations: Observations, column: str) -> pl.Series:
    if column in observations.covariates.columns:
        kind = observations.covariates[column]
        return kind if kind.dtype == pl.String else kind.cast(pl.String).str.strip_suffix(".0")
    if "instrument" in observations.core.columns and column in _instrument_names(observations.layout):
        return observations.core["instrument"]
    raise _no_such_column(column, observations.layout)


def _instrument_names(layout: Layout) -> set[str]:
    return {"instrument", layout.columns["instrument"]} if "instrument" in layout.columns else set()


def _no_such_column(column: str, layout: Layout) -> InputError:
    known = listed([*_instrument_names(layout), *layout.covariates], 30) or "none"
    return InputError(
        f"'{column}' in 'sources' is not a column of these readings. Those that can be are: {known}.",
        column=column,
    )


def check_sources(spec: ModelSpec, layout: Layout) -> None:
    """Refuse what can be seen to be wrong without the rows."""
    if spec.sources is None:
        return
    if spec.sources.column not in {*layout.covariates, *_instrument_names(layout)}:
        raise _no_such_column(spec.sources.column, layout)
    if spec.sources.column in layout.blended:
        raise InputError(
            f"Readings of different '{spec.sources.column}' at one site were averaged as the table was read. "
            "Read it again with that column as the role 'instrument', which keeps them apart.",
            column=spec.sources.column,
        )
    for name in spec.sources.calibrate_with:
        if layout.covariates.get(name) != "numeric":
            raise InputError(
                f"'{name}' in 'calibrate_with' is not a numeric column of these readings.", column=name
            )


def source_columns(spec: ModelSpec) -> list[str]:
    """The columns that describe the instruments, and so are no covariates."""
    return [] if spec.sources is None else [spec.sources.column, *spec.sources.calibrate_with]
