"""Tables going out. A user's text stays text, in a spreadsheet and in a header."""

import gzip
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import polars as pl

from app.errors import InputError
from app.files import write_file
from app.tables.cells.text import as_text, blank_where

_FORMULA = "^(\\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r\n])"
_NUMBER = "^ *[-+]([0-9][0-9.,]*|[.,][0-9]+)([eE][-+]?[0-9]+)? *$"
_SUFFIXES = {".csv": "csv", ".tsv": "tsv", ".parquet": "parquet", ".pq": "parquet", ".json": "json"}


def beside(given: pl.DataFrame, ours: pl.DataFrame, reserved: Iterable[str] = ()) -> pl.DataFrame:
    """The caller's columns, under other names where they clash with ours or are `reserved`; then ours."""
    clashing = {*reserved, *ours.columns}
    taken, columns = clashing | set(given.columns), []
    for column in given:
        name = column.name
        if name in clashing:
            while name in taken:
                name = f"input_{name}"
            taken.add(name)
        columns.append(column.alias(name))
    return pl.DataFrame([*columns, *ours])


def _defused(text: pl.Expr) -> pl.Expr:
    """A leading apostrophe makes a spreadsheet show a cell as it is. Signed numbers need none."""
    return pl.when(text.str.contains(_FORMULA) & ~text.str.contains(_NUMBER)).then("'" + text).otherwise(text)


def _portable(frame: pl.DataFrame) -> pl.DataFrame:
    """With ISO dates, and null for the numbers that JSON and spreadsheets do not have."""
    changed: list[pl.Series] = []
    for column in frame:
        kind = column.dtype
        if kind.is_float() and not math.isfinite(column.sum()):
            changed.append(blank_where(column, ~column.is_finite()))
        elif kind.is_temporal() or isinstance(kind, pl.Categorical | pl.Enum):
            changed.append(as_text(column))
        elif kind.is_decimal():
            changed.append(column.cast(pl.Float64))
    return frame.with_columns(changed) if changed else frame


def _delimited(frame: pl.DataFrame, separator: str, header: bool) -> bytes:
    buffer = io.BytesIO()
    if header:
        names = pl.select(_defused(pl.lit(pl.Series(frame.columns, dtype=pl.String)))).transpose()
        names.write_csv(buffer, include_header=False, separator=separator)
    frame = _portable(frame)
    text = [i for i, kind in enumerate(frame.dtypes) if kind == pl.String]
    frame = frame.with_columns(_defused(pl.nth(i)).alias(frame.columns[i]) for i in text)
    frame.write_csv(buffer, include_header=False, separator=separator)
    return buffer.getvalue()


def encode_table(frame: pl.DataFrame, format: str, *, header: bool = True) -> bytes:
    """As `csv`, `tsv`, `parquet` or `json` (an array of rows). A later page of text needs no `header`."""
    if format in ("csv", "tsv"):
        return _delimited(frame, "," if format == "csv" else "\t", header)
    buffer = io.BytesIO()
    if format == "parquet":
        frame.write_parquet(buffer)
    elif format == "json":
        _portable(frame).write_json(buffer)
    else:
        raise InputError(f"Cannot write the format {json.dumps(format)}. Use csv, parquet or json.")
    return buffer.getvalue()


def json_rows(frame: pl.DataFrame) -> list[dict[str, Any]]:
    """Rows that any JSON encoder takes."""
    return _portable(frame).to_dicts()


def format_of(path: Path) -> str:
    """The format that a file's name asks for. Call it before long work, to refuse a bad name early."""
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in _SUFFIXES:
        raise InputError(
            f"Cannot tell a format from the name {path.name}. End it in .csv, .parquet or .json."
        )
    return _SUFFIXES[suffix]


def write_table(frame: pl.DataFrame, path: Path) -> None:
    """Write in the format of the suffix, packed if `.gz` follows it. A failure leaves no partial file."""
    content = encode_table(frame, format_of(path))
    if path.suffix.lower() == ".gz":
        content = gzip.compress(content, compresslevel=4, mtime=0)
    write_file(path, content)


def safe_filename(name: str) -> str:
    """A user's file name, reduced to what can stand between quotes in a header."""
    plain = unicodedata.normalize("NFKD", re.split(r"[/\\]", name)[-1]).encode("ascii", "ignore").decode()
    return re.sub(r"[^A-Za-z0-9._-]+", "_", plain)[-120:].strip("._-") or "table"
