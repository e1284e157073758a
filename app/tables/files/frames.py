"""Tables whose cells already have types: data frames, and rows of Python values."""

import datetime as dt
import json
import numbers
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.files.parts import LINE, SAMPLE_ROWS, Cells, Wanted
from app.tables.limits import TableLimits, check_density
from app.tables.names import tidy_names
from app.tables.report import FileFormat


class Typed:
    """A table that is in memory."""

    def __init__(self, frame: pl.DataFrame, format: FileFormat, limits: TableLimits) -> None:
        limits.check_shape(frame.height, frame.width)
        self.names = tidy_names(frame.columns)
        self._frame = frame.clone()
        self._frame.columns = self.names
        for at, kind in enumerate(frame.dtypes):
            if not kind.is_numeric():
                self._frame.replace_column(at, plain_column(self._frame.to_series(at)))
        self.sample = self._frame.head(SAMPLE_ROWS)
        self.format = format

    def load(self, wanted: Wanted) -> Cells:
        return Cells(self._frame.with_row_index(LINE, 1).select(*wanted.columns, LINE))


def plain_column(column: pl.Series) -> pl.Series:
    """A column in a type that every output format can hold."""
    if column.dtype == pl.Binary:
        return column.bin.encode("hex")
    if column.dtype.is_nested() or column.dtype == pl.Object:
        return column_of(column.name, column.to_list())
    if column.dtype == pl.Duration:
        return column.dt.to_string("iso")
    if isinstance(column.dtype, pl.BaseExtension):
        return plain_column(column.ext.storage())
    return column.cast(pl.String) if isinstance(column.dtype, pl.Null | pl.Categorical | pl.Enum) else column


def _text(value: Any) -> str | None:
    if value is None or (isinstance(value, float) and value != value):
        return None
    if isinstance(value, dict | list | tuple | bool):
        value = json.dumps(value, default=str, ensure_ascii=False)
    elif isinstance(value, dt.date | dt.time):
        value = value.isoformat()
    return str(value).encode(errors="replace").decode()


def column_of(name: str, values: Sequence[Any]) -> pl.Series:
    """Python values as one column: of their own type if they share one, and otherwise as text."""
    kinds = set(map(type, values)) - {type(None)}
    try:
        if kinds == {bool}:
            return pl.Series(name, values, pl.Boolean)
        if kinds <= {str}:
            return pl.Series(name, values, pl.String)
        if kinds == {dt.date}:
            return pl.Series(name, values, pl.Date)
        if bool not in kinds and all(issubclass(kind, numbers.Integral) for kind in kinds):
            return pl.Series(name, values, pl.Int64)
        if bool not in kinds and all(issubclass(kind, numbers.Real | Decimal) for kind in kinds):
            return pl.Series(name, [None if value is None else float(value) for value in values], pl.Float64)
    except (OverflowError, TypeError, ValueError):
        pass  # An integer beyond 64 bits, or half a surrogate pair: text holds both.
    return pl.Series(name, [_text(value) for value in values], pl.String)


def from_rows(rows: Sequence[Any], limits: TableLimits) -> pl.DataFrame:
    """Objects as a table. A key that a row lacks is a blank cell."""
    limits.check("rows", len(rows))
    keys: dict[Any, Any] = {}
    present = 0
    for number, row in enumerate(rows, 1):
        if not isinstance(row, Mapping):
            raise InputError(
                f'Row {number} is not an object, such as {{"lon": 9.2, "lat": 45.5}}.', row=number
            )
        keys.update(row)
        present += len(row)
        if len(keys) > limits.columns:
            limits.check("columns", len(keys))
    limits.check_shape(len(rows), len(keys))
    check_density(len(rows) * len(keys), present)
    names = tidy_names([str(key) for key in keys])
    return pl.DataFrame(
        [column_of(n, [row.get(k) for row in rows]) for n, k in zip(names, keys, strict=True)]
    )


def from_frame(frame: Any) -> pl.DataFrame:
    """A polars or pandas frame as a polars one. A named pandas index becomes columns."""
    if isinstance(frame, pl.LazyFrame):
        return frame.collect()
    if isinstance(frame, pl.DataFrame):
        return frame
    if not hasattr(frame, "iloc") or not hasattr(frame, "columns"):
        raise InputError(f"Expected a polars or pandas data frame, not {type(frame).__name__}.")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if levels:
        frame = frame.reset_index(level=levels)
    names = tidy_names([str(name) for name in frame.columns])
    return pl.DataFrame([_from_pandas(name, frame.iloc[:, i]) for i, name in enumerate(names)])


def _from_pandas(name: str, column: Any) -> pl.Series:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        return pl.Series(name, column.to_numpy(), nan_to_null=True)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M":
        return pl.Series(name, column.to_numpy().astype("datetime64[us]"))
    blanks = column.isna().tolist()
    return column_of(name, [None if blank else v for v, blank in zip(column.tolist(), blanks, strict=True)])
