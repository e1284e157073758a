"""The periods that exposures are averaged over, and the residence of each of their days."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.spec import ExposureOptions
from app.models.times import as_dates
from app.tables.rows import Cohort
from engine.types import Ints

PREGNANCY_DAYS = 280
_TRIMESTER_DAYS = 91
_COLUMNS = ("id", "window", "start", "end", "problem")


def windows_of(cohort: Cohort, options: ExposureOptions) -> pl.DataFrame:
    """Each window and then its periods, with the columns `id`, `window`, `start`, `end` and `problem`.

    With no table of windows, each person has one, named `all`.
    """
    if cohort.windows is None:
        if options.periods == "trimesters":
            raise InputError("Trimesters need a table of windows, each a pregnancy or the date of its start.")
        windows = cohort.residences.group_by("id", maintain_order=True).agg(
            window=pl.lit("all"),
            start=pl.col("start").min(),
            end=pl.col("end").max(),
            problem=pl.when(pl.col("problem").is_not_null().all()).then(pl.col("problem").min()),
        )
    else:
        windows = cohort.windows
        if options.periods == "trimesters":
            windows = windows.with_columns(
                pl.col("start").fill_null(pl.col("index")),
                pl.col("end").fill_null(pl.col("index") + PREGNANCY_DAYS - 1),
            )
        undated = pl.when(pl.col("start").is_null() | pl.col("end").is_null()).then(pl.lit("bad_dates"))
        windows = windows.with_columns(pl.col("problem").fill_null(undated))
    windows = windows.select(_COLUMNS).with_columns(pl.col("problem").cast(pl.String))
    if options.periods is None:
        return windows
    windows = windows.with_row_index("whole")
    cut = _periods(windows.filter(pl.col("problem").is_null()), options.periods)
    return pl.concat([windows, cut]).sort("whole", maintain_order=True).drop("whole")


def _periods(windows: pl.DataFrame, periods: str) -> pl.DataFrame:
    """The windows cut into trimesters, months or years, each named `window:period`."""
    start, end, k = pl.col("start"), pl.col("end"), pl.col("k")
    if periods == "trimesters":
        numbers = pl.int_ranges(0, ((end - start) // _TRIMESTER_DAYS + 1).clip(1, 3).cast(pl.Int64))
        first = start + _TRIMESTER_DAYS * k
        label = pl.format("trimester_{}", k + 1)
        after = pl.when(k < 2).then(first + _TRIMESTER_DAYS).otherwise(end + 1)
    else:
        months = 12 if periods == "years" else 1
        low, high = (
            (as_dates(day).dt.year() * 12 + as_dates(day).dt.month() - 1) // months for day in (start, end)
        )
        numbers = pl.int_ranges(low, high + 1)
        begins = [pl.date(n * months // 12, n * months % 12 + 1, 1) for n in (k, k + 1)]
        first, after = (day.cast(pl.Float64) for day in begins)
        label = begins[0].dt.strftime("%Y" if periods == "years" else "%Y-%m")
    cut = windows.with_columns(k=numbers).explode("k")
    return cut.with_columns(
        window=pl.format("{}:{}", "window", label),
        start=pl.max_horizontal(start, first),
        end=pl.min_horizontal(end, after - 1),
    ).drop("k")


def days_at_home(windows: pl.DataFrame, homes: pl.DataFrame, overlap: str) -> tuple[pl.DataFrame, Ints, Ints]:
    """The residences' days that lie in some window, and each pair of a window and such a row.

    Both tables have `person`, `start` and `end`. The rows have `person`, `time`, `home` (a row of `homes`)
    and `share`, which sums to one for a person and day. They are sorted by the first three.
    """
    spans = (
        windows.select("person", "start", "end")
        .with_row_index("number")
        .join(homes.select("person", moved="start", left="end").with_row_index("home"), on="person")
        .with_columns(start=pl.max_horizontal("start", "moved"), end=pl.min_horizontal("end", "left"))
        .filter(pl.col("start") <= pl.col("end"))
        .sort("number", "home")
    )
    lengths = (spans["end"] - spans["start"] + 1).to_numpy().astype(np.int64)
    offsets = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
    days = spans[np.repeat(np.arange(spans.height), lengths)].with_columns(
        time=pl.col("start") + pl.Series(offsets)
    )
    if overlap == "latest":
        days = days.filter(pl.col("moved") == pl.col("moved").max().over("person", "time"))
    rows = days.select("person", "time", "home").unique().sort("person", "time", "home")
    rows = rows.with_columns(share=1 / pl.len().over("person", "time"))
    linked = days.join(rows.with_row_index("row"), on=["person", "time", "home"], maintain_order="left")
    return rows, linked["number"].to_numpy().astype(np.int64), linked["row"].to_numpy().astype(np.int64)
