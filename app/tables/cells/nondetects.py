"""Cells that say that a reading is below a detection limit: `<7`, or a word such as `ND`."""

from dataclasses import dataclass

import polars as pl

from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import as_text, blank_where, tidy

_LESS = "(<=?|=<|[\u2264\u2266\u2a7d\uff1c]|&lt;)"
_LIMIT = r"(lod|loq|lloq|mdl|dl|ql|rl|ld|lq|lr|ng|nwg|bg|detectionlimit|limit)"
_WORD = rf"^(nd|bdl|bld|bql|blq|blod|bloq|bmdl|lod|no[nt]detect(ed)?|{_LESS}|({_LESS}|below){_LIMIT})$"


@dataclass(frozen=True, kw_only=True)
class Readings:
    """A column of readings, cell by cell."""

    values: pl.Series
    """The number, which after `<` is a limit. Null where the cell is blank, a code, a word, or bad."""
    below: pl.Series | None = None
    """Where a cell says that the reading is below a limit; None if no cell does."""
    bad: pl.Series | None = None
    """Where a cell holds something unreadable; None if no cell does."""


def is_word(cells: pl.Series) -> pl.Series:
    """Whether each cell says "below the limit" without giving the limit."""
    bare = cells.str.to_lowercase().str.replace_all(r"[\s._-]", "")
    return bare.str.contains(_WORD).fill_null(False)


def is_nondetect(cells: pl.Series) -> pl.Series:
    """Whether each cell is such a word, or starts as `<7` does."""
    return is_word(cells) | cells.str.contains(rf"^{_LESS}\s*[.,]?[0-9]").fill_null(False)


def read_readings(column: pl.Series, numbers: NumberReader) -> Readings:
    """Only cells that are no numbers are looked at again, so a plain column costs nothing more."""
    parsed = numbers.read(column)
    if parsed.bad is None:
        return Readings(values=parsed.values)
    cells = tidy(column)
    marked = parsed.bad & is_nondetect(cells)
    if not marked.any():
        return Readings(values=parsed.values, bad=parsed.bad)
    word = marked & is_word(cells)
    stated = marked & ~word
    # The limits are read with the rest of their column, so that both have one decimal mark.
    bare = cells.str.replace(rf"^{_LESS}\s*", "").zip_with(stated, as_text(column))
    parsed = numbers.read(blank_where(bare, word))
    bad = stated & ~(parsed.values > 0).fill_null(False)
    if parsed.bad is not None:
        bad = bad | parsed.bad
    return Readings(
        values=blank_where(parsed.values, bad), below=marked & ~bad, bad=bad if bad.any() else None
    )
