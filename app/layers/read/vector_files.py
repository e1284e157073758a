"""Vector files to the Parquet table that `Features` loads."""

import json
import re
import shutil
import sqlite3
import struct
import warnings
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import shapely
from shapely.errors import ShapelyError

from app.errors import InputError
from app.layers.contents.features import KINDS, SHAPE
from app.layers.geodesy import require_crs
from app.layers.info import LayerInfo
from app.layers.read.geojson import RawFeatures, Shapes, read_geojson
from app.layers.read.point_table import read_points
from app.tables import TableLimits

_MULTI = (shapely.multipoints, shapely.multilinestrings, shapely.multipolygons)
# A trigger runs only on a write. The spatial index is the one virtual table of the standard.
_HARMLESS = re.compile(
    r'(?i)CREATE (UNIQUE INDEX|INDEX|TRIGGER)\b|CREATE VIRTUAL TABLE\s+("[^"]+"|\w+)\s+USING\s+rtree\s*\('
)


def store_features(
    path: Path,
    *,
    file_format: str,
    prj: str | None,
    sidecars: dict[str, Path],
    info: LayerInfo,
    target: Path,
    limits: TableLimits,
) -> LayerInfo:
    """Write the file's features to `target`, and say what they are."""
    options = info.options
    if file_format == "shapefile":
        raw = _shapefile(path, sidecars, target.parent)
    elif file_format == "geopackage":
        raw = _geopackage(path, options.table, target.parent)
    elif file_format == "geojson":
        raw = _geojson(path)
    else:
        raw = read_points(path, options, limits)
    crs = require_crs(options.crs or prj or raw.crs)
    present = ~shapely.is_missing(raw.shapes) & ~shapely.is_empty(raw.shapes)
    shapes, dimension = of_one_kind(raw.shapes[present])
    notes = list(raw.warnings)
    if not present.all():
        notes.append(f"{(~present).sum():,} of {present.size:,} features have no location, and are left out.")
    columns = [_typed(column, options.missing).filter(present) for column in raw.columns]
    stored = [pl.Series(SHAPE, shapely.to_wkb(shapes).tolist(), pl.Binary)]
    stored += [column.alias(f"column {column.name}") for column in columns]
    pl.DataFrame(stored).write_parquet(target)
    attributes = {
        column.name: "categorical" if column.dtype == pl.String else "numeric" for column in columns
    }
    found = {"kind": KINDS[dimension], "crs": crs.to_wkt(), "attributes": attributes, "warnings": notes}
    return info.model_copy(update=found)


def of_one_kind(shapes: Shapes) -> tuple[Shapes, int]:
    """The shapes, flat and with no collections, and their one dimension."""
    if shapes.size == 0:
        raise InputError("There is no feature with a location.")
    shapes = shapely.force_2d(shapes)
    if not np.isfinite(shapely.get_coordinates(shapes)).all():
        raise InputError("Some coordinates are not numbers. Remove those features.")
    dimensions = set(shapely.get_dimensions(shapes).tolist())
    for i in np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION):
        pieces = shapes[i : i + 1]
        while (shapely.get_type_id(pieces) >= shapely.GeometryType.MULTIPOINT).any():
            pieces = shapely.get_parts(pieces)
        dimensions |= set(shapely.get_dimensions(pieces).tolist())
        if len(dimensions) == 1:
            shapes[i] = _MULTI[min(dimensions)](pieces)
    if len(dimensions) > 1:
        raise InputError(
            f"The features mix {' and '.join(KINDS[d] for d in sorted(dimensions))}. Keep one kind."
        )
    return shapes, dimensions.pop()


def _typed(column: pl.Series, missing: list[float]) -> pl.Series:
    """A column as it is stored: text or floats, with null for a blank or a code in `missing`."""
    if not column.dtype.is_numeric():
        return column.cast(pl.String).replace("", None)
    values = column.cast(pl.Float64).to_numpy().copy()
    values[~np.isfinite(values) | np.isin(values, missing)] = np.nan
    return pl.Series(column.name, values, nan_to_null=True)


def _geojson(path: Path) -> RawFeatures:
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError):
        raise InputError("The layer starts like GeoJSON, but is not valid JSON. Export it again.") from None
    return read_geojson(document)


def _shapefile(path: Path, sidecars: dict[str, Path], folder: Path) -> RawFeatures:
    if lacking := [suffix for suffix in (".shx", ".dbf") if suffix not in sidecars]:
        raise InputError(
            f"The shapefile lacks its {' and '.join(lacking)}. Zip the .shp, .shx, .dbf and .prj."
        )
    _check_lengths(path, sidecars[".shx"], sidecars[".dbf"])
    # Alone in a folder, under our own name, it has no other neighbor for GDAL to open.
    alone = folder / "shapefile"
    alone.mkdir()
    for suffix, source in ({".shp": path} | sidecars).items():
        if suffix != ".prj":
            shutil.copyfile(source, alone / f"layer{suffix}")
    raw = _read_with_gdal(alone / "layer.shp", table=None)
    shutil.rmtree(alone)
    return raw


def _check_lengths(shp: Path, shx: Path, dbf: Path) -> None:
    """Refuse a shapefile that was cut short. GDAL would give fewer features, or some with no shape."""
    heads = []
    for path in (shp, shx, dbf):
        with path.open("rb") as file:
            heads.append(file.read(28).ljust(28, b"\xff"))
    shp_bytes, shx_bytes = (2 * int.from_bytes(head[24:], "big") for head in heads[:2])
    records, header_bytes, record_bytes = struct.unpack("<IHH", heads[2][4:12])
    stated = {shp: shp_bytes, shx: shx_bytes, dbf: header_bytes + records * record_bytes}
    if any(path.stat().st_size < size for path, size in stated.items()) or shx_bytes != 100 + 8 * records:
        raise InputError(
            "The shapefile is damaged: its parts are cut short, or do not match. Export it again."
        )


def _geopackage(path: Path, table: str | None, folder: Path) -> RawFeatures:
    alone = folder / "layer.gpkg"
    shutil.copyfile(path, alone)
    tables = _feature_tables(alone)
    if table not in tables and (table is not None or len(tables) != 1):
        raise InputError(
            f"Set `table` to one of the GeoPackage's tables of features: {', '.join(tables) or 'none'}."
        )
    raw = _read_with_gdal(alone, table or tables[0])
    alone.unlink()
    return raw


def _feature_tables(path: Path) -> list[str]:
    """The names of a GeoPackage's tables of features, if all that it holds is plain.

    Views, virtual tables and computed columns run code of the reader's, some of which opens files.
    """
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro&immutable=1", uri=True)) as database:
            database.execute("PRAGMA trusted_schema = OFF")
            for name, sql in database.execute("SELECT name, sql FROM sqlite_master").fetchall():
                if sql is not None and not _is_plain(database, name, str(sql)):
                    raise InputError(
                        "The GeoPackage has views, virtual tables or computed columns. "
                        "Export the layer to a new GeoPackage."
                    )
            rows = database.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'features'")
            return [str(name) for (name,) in rows]
    except sqlite3.Error:
        raise InputError("The file is not a GeoPackage, or is damaged. Export it again.") from None


def _is_plain(database: sqlite3.Connection, name: str, sql: str) -> bool:
    """Whether reading an entry of the schema runs no code."""
    if not re.match(r"(?i)CREATE TABLE\b", sql):
        return bool(_HARMLESS.match(sql))
    return not database.execute("SELECT 1 FROM pragma_table_xinfo(?) WHERE hidden > 1", [name]).fetchone()


def _read_with_gdal(path: Path, table: str | None) -> RawFeatures:
    from pyogrio import errors, raw

    try:
        with warnings.catch_warnings(action="ignore"):
            meta, _, wkb, values = raw.read(path, layer=table, force_2d=True, datetime_as_string=True)
        shapes = shapely.from_wkb(wkb, on_invalid="ignore")
    except (errors.DataSourceError, errors.DataLayerError, ShapelyError, ValueError, NotImplementedError):
        raise InputError(
            "The vector file is damaged, or holds shapes of an unknown kind. Export it again."
        ) from None
    if wkb is None:
        raise InputError("The vector file has no shapes.")
    columns = [_series(str(name), column) for name, column in zip(meta["fields"], values, strict=True)]
    return RawFeatures(shapes=shapes, columns=columns, crs=meta["crs"])


def _series(name: str, values: Any) -> pl.Series:
    if values.dtype.kind in "fiub":
        return pl.Series(name, values.astype(float))
    return pl.Series(name, [None if value is None else str(value) for value in values], pl.String)
