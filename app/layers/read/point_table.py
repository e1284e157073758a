"""A table of points, decoded as tables of readings are."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import shapely

from app.errors import InputError
from app.layers.geodesy import LONLAT
from app.layers.read.geojson import RawFeatures
from app.layers.spec import LayerOptions
from app.tables import ReadOptions, TableLimits, Upload
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import as_text
from app.tables.files.parts import MALFORMED
from app.tables.files.table import open_table
from app.tables.roles import DEGREES, Roles


def read_points(path: Path, options: LayerOptions, limits: TableLimits) -> RawFeatures:
    """A point for each row of a table, with the other columns as its attributes."""
    reading = ReadOptions.model_validate(options.model_dump(include={"columns", "missing", "decimal"}))
    with open_table(Upload("points.csv", path.read_bytes()), reading, limits) as table:
        roles = Roles(table, reading, "the layer")
        axes = roles.take_place()
        if axes is None:
            example = json.dumps({"columns": {"lon": "...", "lat": "..."}})
            raise InputError(
                f"The layer is no GIS file, nor a table of points. For a table, give `columns`: {example}."
            )
        frame = table.load(table.names).frame
    if MALFORMED in frame.columns and frame[MALFORMED].any():
        raise InputError(f"{frame[MALFORMED].sum():,} rows of the layer do not match its header. Mend them.")
    names = [roles.columns[role] for role in axes]
    numbers = NumberReader(frame, table.names, names if axes == DEGREES else [], table.format, reading)
    x, y = (numbers.read(frame[name]) for name in names)
    if x.bad is not None or y.bad is not None:
        raise InputError(
            f"Columns '{names[0]}' and '{names[1]}' of the layer must hold numbers, or be blank."
        )
    xy = np.column_stack([x.values.to_numpy(), y.values.to_numpy()])
    shapes = shapely.points(np.nan_to_num(xy))
    shapes[np.isnan(xy).any(axis=1)] = None
    columns = [_attribute(frame[name], numbers) for name in table.names if name not in names]
    return RawFeatures(
        shapes=shapes,
        columns=columns,
        crs=LONLAT if axes == DEGREES else None,
        warnings=tuple(numbers.warnings),
    )


def _attribute(cells: pl.Series, numbers: NumberReader) -> pl.Series:
    """A column as numbers if every cell is one, and else as text. A code such as `007` stays text."""
    text = as_text(cells).str.strip_chars()
    if text.str.contains(r"^0[0-9]").any():
        return text
    parsed = numbers.read(cells)
    return parsed.values.alias(cells.name) if parsed.bad is None else text
