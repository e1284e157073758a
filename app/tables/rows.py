"""Typed rows: what the readers hand to the models.

`x` and `y` are longitude and latitude in degrees when the layout is geographic, and kilometers otherwise.
`time` is in days since 1970-01-01, so that a calendar date is a whole number.
"""

import datetime as dt
import math
from dataclasses import dataclass, replace

import polars as pl

from app.tables.options import Layout
from app.tables.report import TableReport

SITE_TOLERANCE_KM = 0.001
"""Places closer together than this are one site."""

_EPOCH = dt.date(1970, 1, 1)


def days_to_date(days: float) -> dt.date:
    return _EPOCH + dt.timedelta(days=math.floor(days))


def date_to_days(date: dt.date) -> float:
    return float(date.toordinal() - _EPOCH.toordinal())


def main_rows(core: pl.DataFrame) -> pl.DataFrame:
    """The rows of `Observations.core` that are of the main pollutant."""
    return core.filter(pl.col("pollutant").is_null()) if "pollutant" in core.columns else core


def identity_of(core: pl.DataFrame) -> list[str]:
    """The columns in which a newer row must agree with an older one to replace it."""
    return [name for name in ("x", "y", "time", "instrument", "pollutant") if name in core.columns]


def in_core_form(rows: pl.DataFrame) -> pl.DataFrame:
    """Rows that were stacked from several tables, in the form of `Observations.core`."""
    if "below" in rows.columns:
        rows = _without_idle_below(rows.with_columns(pl.col("below").fill_null(False)))
    last = [name for name in ("instrument", "below", "pollutant") if name in rows.columns]
    return rows.select(pl.exclude(last), *last)


def _without_idle_below(core: pl.DataFrame) -> pl.DataFrame:
    return core.drop("below") if "below" in core.columns and not core["below"].any() else core


@dataclass(frozen=True)
class Observations:
    """Readings that are ready to fit."""

    core: pl.DataFrame
    """`x`, `y`, `value` and, if the layout has one, `time`: finite Float64. `site_id`: String, never null.
    `instrument`: String, if the table names one.

    `below`: Boolean, never null; only if some reading is censored. Where it is true, `value` is the reading's
    detection limit, in the reading's unit, and the true value is below it.

    `pollutant`: String, null for the main pollutant; only with the option `co_pollutants`. A related
    pollutant's reading is a row of its own, with the covariates of its line, the name as the user gave it,
    and a `value` in its own unit (`layout.co_pollutants`)."""
    covariates: pl.DataFrame
    """One Float64 or String column for each of `layout.covariates`. A blank is null, never NaN."""
    layout: Layout
    report: TableReport

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.report.warnings)

    def take(self, rows: pl.Series) -> "Observations":
        covariates = self.covariates[rows] if self.covariates.width else pl.DataFrame(height=len(rows))
        return replace(self, core=_without_idle_below(self.core[rows]), covariates=covariates)


@dataclass(frozen=True)
class Targets:
    """Places and times to predict at, one row for each row of the caller's table."""

    original: pl.DataFrame
    """The caller's columns, to be echoed. Text files keep their text, so that `001` stays `001`."""
    core: pl.DataFrame
    """`x`, `y` and, if the table has one, `time`: Float64. `problem`: why a row has no answer, else null."""
    covariates: pl.DataFrame
    """The covariates that were asked for, typed as in `Observations`."""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Cohort:
    """Where people lived, and the periods to average over. Dates are whole days, with both ends included."""

    residences: pl.DataFrame
    """`id`, `x`, `y`, `start`, `end`, `problem`."""
    static: pl.DataFrame
    """The covariates that do not change by day, one row for each residence."""
    windows: pl.DataFrame | None = None
    """`id`, `window`, `start`, `end`, `index`, `problem`. A row may carry an index date alone."""
    daily: pl.DataFrame | None = None
    """`id`, `time`: each pair once."""
    daily_covariates: pl.DataFrame | None = None
    """The covariates that change by day, one row for each row of `daily`."""
    warnings: tuple[str, ...] = ()
