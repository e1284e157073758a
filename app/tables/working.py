"""The columns that hold a reading while its table is read. No table's own column can have their names."""

import polars as pl

from app.tables.plan import Plan

VALUE = "\x1fvalue"
POLLUTANT = "\x1fpollutant"
"""A related pollutant's name, or null for the main one. Only with `co_pollutants`."""
BELOW = "\x1fbelow"
"""Whether the reading is censored."""
LIMIT = "\x1flimit"
"""The row's detection limit, from the column of limits."""
LEAST = "\x1fleast"
"""The least that the reading can be, where `VALUE` is the most."""
WRITTEN = "\x1fwritten"
"""The value before censoring, so that 3 and 4 below a limit of 7 are not taken for repeats."""


def present(frame: pl.DataFrame, *names: str) -> list[str]:
    """Those of `names` that the frame has."""
    return [name for name in names if name in frame.columns]


def is_main(frame: pl.DataFrame) -> pl.Series:
    """Whether each row is of the main pollutant."""
    if POLLUTANT in frame.columns:
        return frame[POLLUTANT].is_null()
    return pl.repeat(True, frame.height, eager=True)


def is_of_columns(frame: pl.DataFrame, plan: Plan) -> pl.Series:
    """Whether each row came from a related pollutant's own column."""
    if plan.co_columns:
        return frame[POLLUTANT].is_in(list(plan.co_columns)).fill_null(False)
    return pl.repeat(False, frame.height, eager=True)
