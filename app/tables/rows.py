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


@dataclass(frozen=True)
class Observations:
    """Readings that are ready to fit."""

    core: pl.DataFrame
    """`x`, `y`, `value` and, if the layout has one, `time`: finite Float64. `site_id`: String, never null.
    `instrument`: String, if the table names one."""
    covariates: pl.DataFrame
    """One Float64 or String column for each of `layout.covariates`. A blank is null, never NaN."""
    layout: Layout
    report: TableReport

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self.report.warnings)

    def take(self, rows: pl.Series) -> "Observations":
        covariates = self.covariates[rows] if self.covariates.width else pl.DataFrame(height=len(rows))
        return replace(self, core=self.core[rows], covariates=covariates)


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
