"""GeoJSON, read without GDAL, which would fetch a CRS that the file links to."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import shapely
from numpy.typing import NDArray
from shapely.errors import ShapelyError

from app.errors import InputError

Shapes = NDArray[np.object_]


@dataclass(frozen=True)
class RawFeatures:
    """A vector file as it was read. A feature with no shape has None."""

    shapes: Shapes
    columns: list[pl.Series]
    crs: str | None
    warnings: tuple[str, ...] = ()


def read_geojson(document: Any) -> RawFeatures:
    """The features of a parsed feature collection, feature or bare geometry."""
    try:
        features = document["features"] if document["type"] == "FeatureCollection" else [document]
        features = [one if one["type"] == "Feature" else {"geometry": one} for one in features]
        texts = [None if one.get("geometry") is None else json.dumps(one["geometry"]) for one in features]
        shapes = shapely.from_geojson(np.array(texts, dtype=object))
        rows = [
            ({"id": one["id"]} if "id" in one else {}) | (one.get("properties") or {}) for one in features
        ]
        stated = document.get("crs") or {"properties": {"name": "OGC:CRS84"}}
        crs = stated["properties"].get("name")
    except (KeyError, TypeError, AttributeError, ShapelyError, RecursionError):
        raise InputError(
            "This is not valid GeoJSON. Give a FeatureCollection, a Feature or a geometry, with rings closed."
        ) from None
    names = dict.fromkeys(name for row in rows for name in row)
    columns = [_column(name, [row.get(name) for row in rows]) for name in names]
    return RawFeatures(shapes=shapes, columns=columns, crs=crs if isinstance(crs, str) else None)


def _column(name: str, values: list[Any]) -> pl.Series:
    """One property of every feature: as numbers if all are, and none loses digits; else as text."""
    kinds = {type(value) for value in values if value is not None}
    if kinds <= {int, float} and all(
        value is None or abs(value) < 2**53 or type(value) is float for value in values
    ):
        return pl.Series(name, values, pl.Int64 if kinds == {int} else pl.Float64, strict=False)
    texts = [value if value is None or isinstance(value, str) else json.dumps(value) for value in values]
    return pl.Series(name, texts, pl.String)
