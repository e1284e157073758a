"""Cells as text, and work done once for each distinct cell."""

from collections.abc import Callable

import numpy as np
import polars as pl

SPACES = " \x00\t\r\n\u00a0\u202f\u2009\u3000\u200b\ufeff"
BLANK_WORDS = ("", "na", "n/a", "#n/a", "nan", "null", "<na>")
"""What stands for nothing in any column but an id, in lower case."""


def new_labels() -> pl.Categorical:
    """A categorical type with a dictionary of its own, so that its codes are small and dense."""
    return pl.Categorical(pl.Categories.random())


def as_text(column: pl.Series) -> pl.Series:
    """Any column as text. A whole number has no decimals, so 7, 7.0 and "7" are one label."""
    if column.dtype.is_float():
        return column.fill_nan(None).cast(pl.String).str.strip_suffix(".0")
    if isinstance(column.dtype, pl.Datetime):
        return column.dt.to_string("%Y-%m-%dT%H:%M:%S%.f" + ("%:z" if column.dtype.time_zone else ""))
    return column.cast(pl.String)


def tidy(column: pl.Series) -> pl.Series:
    """Text without stray spaces and with accents composed; null where nothing is left."""
    text = as_text(column).str.strip_chars(SPACES)
    if text.str.contains(r"[\p{M}\u00a0]").any():
        text = text.str.normalize("NFC").str.replace_all("\u00a0", " ", literal=True)
    return blank_where(text, text == "")


def blank_where(column: pl.Series, which: pl.Series) -> pl.Series:
    return column.set(which.fill_null(False), None) if which.any() else column


def factorize(column: pl.Series) -> tuple[np.ndarray, pl.Series]:
    """A code for each row, and the distinct cells (a null among them) that the codes point to."""
    if column.dtype == pl.Date and not column.is_empty() and not column.has_nulls():
        days = column.to_physical().to_numpy().astype(np.intp)
        if np.ptp(days) < 4 * len(days):
            codes, examples = compact(days - days.min())
            return codes, column.gather(examples)
    if column.dtype == pl.String:
        column = column.cast(new_labels())
    if not isinstance(column.dtype, pl.Categorical) or column.is_empty():
        distinct = column.unique(maintain_order=True)
        if column.is_empty():
            return np.empty(0, np.intp), distinct.cast(pl.String)
        return column.replace_strict(distinct, pl.Series(np.arange(len(distinct)))).to_numpy(), distinct
    physical = column.to_physical()
    if physical.null_count():
        physical = (physical + 1).fill_null(0)
    codes, examples = compact(physical.to_numpy().astype(np.intp))
    return codes, column.gather(examples).cast(pl.String)


def compact(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Small whole numbers renumbered without gaps, and a row at which each of the new ones occurs."""
    examples = np.full(codes.max(initial=-1) + 1, -1)
    examples[codes] = np.arange(len(codes))
    used = examples >= 0
    return (codes, examples) if used.all() else ((np.cumsum(used) - 1)[codes], examples[used])


def combine(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `compact`, for pairs of codes."""
    pairs = first * (int(second.max(initial=0)) + 1) + second
    if pairs.max(initial=0) > 4 * len(pairs) + 1000:
        pairs = factorize(pl.Series(pairs))[0]
    return compact(pairs)


def per_distinct(column: pl.Series, work: Callable[[pl.Series], pl.Series]) -> pl.Series:
    """`work(column)`, for a column that repeats a few cells many times."""
    codes, distinct = factorize(column)
    return work(distinct).gather(codes)


def as_labels(column: pl.Series) -> pl.Series:
    """A column of tidy text, held as categories."""
    codes, cells = factorize(column)
    tidied = tidy(cells)
    if isinstance(column.dtype, pl.Categorical) and tidied.equals(cells):
        return column
    return tidied.cast(new_labels()).gather(codes)


def columns_of(frame: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    """`frame.select(names)`, which keeps its height even with no columns."""
    return frame.select(names) if names else pl.DataFrame(height=frame.height)
