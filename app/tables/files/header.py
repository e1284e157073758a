"""Finds the table in a text file or a sheet: its header below any titles, its end above any footer."""

import re
import statistics
from collections.abc import Sequence

import numpy as np
import polars as pl

from app.tables.files.parts import LINE, Cells
from app.tables.names import POLLUTANT, USUAL_NAMES, is_unnamed, key, stem
from app.tables.options import ReadOptions

Record = Sequence[str | None]

_DATUM = re.compile(r"\s*(?:[<≤]\s*)?[-+−]?\.?\d[\d.,:/TZ+ -]*(?:[eE][-+]?\d+)?\s*")  # noqa: RUF001
_SUMMARY = re.compile(
    r"(?i)(grand |sub)?(totals?|totale|sum|summe|gesamt|mean|average|median|minimum|maximum|count"
    r"|sources?|quelle|fuente|notes?|end)\s*(:.*)?"
)
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d")
_MOST_FOOTER_ROWS = 50


def filled(record: Record) -> list[str]:
    return list(filter(str.strip, filter(None, record)))


def count_data(record: Record) -> int:
    """How many cells look like numbers or dates."""
    return sum(len(cell) < 60 and _DATUM.fullmatch(cell) is not None for cell in filled(record))


def count_roles(record: Record, options: ReadOptions) -> int:
    """How many cells are usual names of roles, or names that the options give."""
    named = {key(name) for name in (*options.columns.values(), *options.site_columns.values())}
    cells = [cell for cell in filled(record) if len(cell) < 200]
    return len(
        {
            word
            for cell in cells
            if (word := stem(cell)) in USUAL_NAMES or POLLUTANT.fullmatch(word) or key(cell) in named
        }
    )


def find_header(records: Sequence[Record], options: ReadOptions) -> int | None:
    """Which record holds the names: of the full ones above the data, the first that names the most roles."""
    widths = [len(filled(record)) for record in records]
    if not any(widths):
        return None
    usual = statistics.median_high([width for width in widths if width][-20:])
    best, most = None, -1
    for position, (record, width) in enumerate(zip(records, widths, strict=True)):
        if width == 0 or (2 * width <= usual and width < 3):
            continue
        roles, data = count_roles(record, options), count_data(record)
        below_names = best is not None and widths[best] >= width
        if data >= 2 and width >= usual and (roles == 0 or below_names):
            return position if best is None else best
        if roles > most or (best is not None and roles == most and data == 0 and width > widths[best]):
            best, most = position, roles
    return best if best is not None else next(i for i, width in enumerate(widths) if width)


def _is_note(record: Record, after_gap: bool) -> bool:
    """Whether a row at the foot of a table is a remark or a total, and not a row with cells missing."""
    cells = [cell.strip() for cell in filled(record)]
    if not cells or count_data(cells[:1]):
        return not cells
    if _SUMMARY.fullmatch(cells[0]):
        return ":" in cells[0] or not any(map(_DATE.match, cells))
    if len(cells) == 1:
        return len(record) > 1 and (after_gap or re.search(r"[\s:*©]|^[-=_`]{3}", cells[0]) is not None)
    return 2 * len(cells) <= len(record) and (cells[0].endswith(":") or cells[0].count(" ") > 1)


def _is_blank(column: pl.Series) -> pl.Series:
    return column.is_null() if column.dtype == pl.Float64 else _says(column, r"^\s*$").fill_null(True)


def _says(column: pl.Series, pattern: str) -> pl.Series:
    return column.cast(pl.String).str.contains(pattern)


def trim(frame: pl.DataFrame, names: Sequence[str], *, last: bool) -> Cells:
    """Take out empty rows, comments, repeats of the header and, from the `last` rows of a file, a footer."""
    cells = Cells(frame)

    def skip(reason: str, lines: pl.Series) -> None:
        if len(lines):
            cells.skipped[reason] = lines.to_numpy()
            cells.frame = cells.frame.filter(~pl.col(LINE).is_in(lines.implode()))

    # Such a row has a blank among the numbers, which is far quicker to see than anything in the text.
    numbers = [name for name, kind in frame.schema.items() if kind == pl.Float64]
    if not numbers or frame[numbers[-1]].null_count():
        rows = frame.filter(frame[numbers[-1]].is_null()) if numbers else frame
        empty = rows.filter(_is_blank(rows[names[0]]))
        for name in names[1:]:
            empty = empty.filter(_is_blank(empty[name])) if empty.height else empty
        skip("empty", empty[LINE])
        marked = rows.filter(_says(rows[names[0]], r"^\s*#")).select(LINE, *names).iter_rows()
        comments = [line for line, *row in marked if 2 * sum(c is not None for c in row) <= len(row)]
        skip("comment", pl.Series(comments, dtype=frame[LINE].dtype))
    if not numbers:
        again = frame
        for name in [name for name in names if not is_unnamed(name)][:3]:
            again = again.filter(_says(again[name], rf"(?i)^[\s\ufeff]*{pl.escape_regex(name[:200])}\s*$"))
        skip("repeated_header", again[LINE] if again is not frame else frame[LINE].clear())
    if last:
        skip("footer", cells.frame[LINE].slice(_footer_start(cells.frame, names)))
    return cells


def _footer_start(frame: pl.DataFrame, names: Sequence[str]) -> int:
    tail = frame.tail(_MOST_FOOTER_ROWS + 1)
    gaps = np.flatnonzero(np.diff(tail[LINE].to_numpy()) > 1) + 1
    start = tail.height
    while start > 1:
        row = tail.row(start - 1, named=True)
        record = [None if row[name] is None else str(row[name]) for name in names]
        if not _is_note(record, after_gap=bool(len(gaps)) and start > gaps[-1]):
            break
        start -= 1
    return frame.height - tail.height + start
