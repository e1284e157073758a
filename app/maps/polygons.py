"""Polygons as weighted places, whose joint mean stands for the mean over the area.

A fine lattice measures the area and the population. Its points are then pooled in blocks, and each block is
predicted at one of them: the nearest to its center of weight.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
import shapely

from app.errors import InputError
from app.layers.geodesy import check_degrees, convert, in_space, require_crs
from app.layers.layer import Layer
from app.layers.read.geojson import Shapes, read_geojson
from app.layers.read.vector_files import of_one_kind
from app.layers.recipe import Recipe
from app.maps.spec import PolygonSpec
from app.maps.targets import area_options, require_mappable, targets_at
from app.models.model import FittedModel
from app.models.spec import PredictOptions
from app.tables import Layout, LimitError, Targets, from_lonlat
from engine.types import Floats, Progress, silent

MAX_PLACES = 25_000_000

_BLOCK = 6
"""Fine points along each side of a block."""
_MOST_FINE_POINTS = 2_000_000
_BATCH_POINTS = 500_000


@dataclass(frozen=True)
class Polygons:
    shapes: Shapes
    wkt: str | None
    """None for shapes in the x and y of a model that has no CRS."""
    labels: pl.Series | None = None

    def lonlat(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return convert(str(self.wkt), x, y, inverse=True)


def polygons_in(geojson: dict[str, Any], label: str | None = None, *, located: bool = True) -> Polygons:
    raw = read_geojson(geojson)
    if (blank := shapely.is_missing(raw.shapes) | shapely.is_empty(raw.shapes)).any():
        raise InputError(f"Feature {blank.argmax() + 1} has no geometry. Remove it.")
    shapes, dimension = of_one_kind(raw.shapes)
    if dimension != 2:
        raise InputError("The GeoJSON must hold polygons.")
    columns = {column.name: column for column in raw.columns}
    _check_label(label, list(columns))
    crs = require_crs(raw.crs) if located else None
    if crs is not None:
        check_degrees(crs, *shapely.get_coordinates(shapes).T)
    return Polygons(shapes, crs.to_wkt() if crs else None, columns.get(label or "id"))


def polygons_of(layer: Layer, label: str | None) -> Polygons:
    if layer.info.kind != "polygons":
        raise InputError(f"Layer '{layer.info.name}' does not hold polygons.")
    _check_label(label, list(layer.info.attributes))
    features = layer.features()
    labels = None if label is None else features.column(label).alias(label)
    if labels is not None and labels.dtype.is_float() and ((labels % 1 == 0) & (labels.abs() < 2**53)).all():
        labels = labels.cast(pl.Int64)
    return Polygons(features.shapes, features.crs.to_wkt(), labels)


def _check_label(label: str | None, columns: list[str]) -> None:
    if label is not None and label not in columns:
        raise InputError(f"`id` names '{label}'. The polygons' columns: {', '.join(columns[:60]) or 'none'}.")


def polygon_targets(
    model: FittedModel,
    spec: PolygonSpec,
    layer: Layer | None,
    population: Recipe,
    options: PredictOptions,
    progress: Progress = silent,
) -> tuple[Targets, PredictOptions]:
    """Weighted targets, and the options that give a row for each polygon, or each polygon and day."""
    require_mappable(model)
    located = model.layout.geographic or model.layout.crs is not None
    if not located and (layer or population):
        raise InputError(
            "The model's x and y have no CRS, so layers cannot be placed. Read its table with `crs`."
        )
    if population and (list(population.kinds.values()) != ["numeric"] or population.dated):
        raise InputError("`population` must give one number for each place, the same on every date.")
    polygons = (
        polygons_of(layer, spec.id) if layer else polygons_in(spec.geojson or {}, spec.id, located=located)
    )
    labels = pl.DataFrame({"polygon": np.arange(1, polygons.shapes.size + 1)})
    if polygons.labels is not None:
        clashes = polygons.labels.name in ("polygon", "time", "__weight__")
        labels.insert_column(1, polygons.labels.alias("input_" * clashes + polygons.labels.name))
    daily = ["time"] if options.start_date and not spec.average else []
    options = area_options(model, options, [*labels.columns, *daily], "__weight__")
    if labels.height * spec.points > MAX_PLACES:
        raise LimitError(f"This needs over {MAX_PLACES:,} places. Lower `points`, or send fewer polygons.")
    pooled, uncovered = [], 0
    for fine in _batches(polygons, spec.points):
        progress(fine["polygon"][0] / labels.height, "Placing points in the polygons")
        if population:
            fine, count = _by_population(fine, population)
            uncovered += count
        pooled.append(_pool(fine))
    places = pl.concat(pooled)
    x, y = places["x"].to_numpy(), places["y"].to_numpy()
    scale = model.layout.km_per_unit
    x, y = from_lonlat(model.layout, x, y) if located else (x * scale, y * scale)
    given = labels[places["polygon"]].with_columns(__weight__=places["weight"])
    warning = (
        f"The population layer has no value in part of {uncovered:,} polygons. Those parts count as empty."
    )
    return targets_at(x, y, given, (warning,) if uncovered else ()), options


def _batches(polygons: Polygons, points: int) -> Iterator[pl.DataFrame]:
    """Fine points of whole polygons: `polygon`, `block`, `x` and `y` (degrees if located), and `weight`."""
    pending: list[Floats] = []
    count = 0
    for number, shape in enumerate(polygons.shapes):
        pieces = list(_lattices(shape, points, polygons, number))
        pending += pieces
        count += sum(map(len, pieces))
        if count > _BATCH_POINTS or number == polygons.shapes.size - 1:
            table = pl.DataFrame(np.vstack(pending), ["polygon", "block", "x", "y", "weight"], orient="row")
            yield table.cast({"polygon": pl.Int64, "block": pl.Int64})
            pending, count = [], 0


def _lattices(shape: shapely.Geometry, points: int, polygons: Polygons, number: int) -> Iterator[Floats]:
    """Each part has a lattice of its own, so that far islands cost nothing and small ones are not missed."""
    if not shape.is_valid:
        shape = shapely.make_valid(shape, method="structure", keep_collapsed=False)
    if not 0 < shape.area < np.inf:
        raise InputError(f"Polygon {number + 1} has no area. Remove it.")
    step = np.sqrt(shape.area / points) / _BLOCK
    origin = np.array(shape.bounds[:2])
    for part in shapely.get_parts(shape):
        west, south, east, north = part.bounds
        if polygons.wkt and east - west > 180 and max(abs(west), abs(east), abs(south), abs(north)) <= 180:
            raise InputError(
                f"Polygon {number + 1} spans over half the world. Cut it in two at the date line."
            )
        sizes = np.array([east - west, north - south])
        counts = np.minimum(np.ceil(sizes / step), np.sqrt(_MOST_FINE_POINTS))
        axes = (
            low + (np.arange(n) + 0.5) * size / n
            for low, size, n in zip((west, south), sizes, counts, strict=True)
        )
        x, y = (axis.ravel() for axis in np.meshgrid(*axes))
        shapely.prepare(part)
        inside = shapely.contains_xy(part, x, y)
        x, y = (x[inside], y[inside]) if inside.any() else shapely.get_coordinates(part.point_on_surface()).T
        across, up = ((axis - low) // (step * _BLOCK) for axis, low in zip((x, y), origin, strict=True))
        weight = np.full(x.size, part.area / x.size)
        if polygons.wkt is not None:
            x, y, scale = _on_the_ground(x, y, step / 100, polygons, number)
            weight *= scale
        yield np.column_stack([np.full(x.size, number), across * 2**26 + up, x, y, weight])


def _on_the_ground(
    x: Floats, y: Floats, step: float, polygons: Polygons, number: int
) -> tuple[Floats, Floats, Floats]:
    """Longitude, latitude, and square km for each square unit of the polygons' system."""
    lon, lat = polygons.lonlat(np.stack([x, x + step, x]), np.stack([y, y, y + step]))
    if np.isnan(lon).any():
        raise InputError(f"Polygon {number + 1} lies outside the area of its CRS. Check the CRS.")
    here, east, north = in_space(lon, lat)
    return (
        (lon[0] + 180) % 360 - 180,
        lat[0],
        np.linalg.norm(np.cross(east - here, north - here), axis=1) / step**2,
    )


def _by_population(fine: pl.DataFrame, population: Recipe) -> tuple[pl.DataFrame, int]:
    """The points weighted by people, and the number of polygons in which some have no value."""
    density = population.compute(fine, Layout(geographic=True, has_time=False)).covariates.to_series()
    if (density < 0).any():
        raise InputError(
            "The population layer has negative values. Register it with their code in `missing`."
        )
    uncovered = fine["polygon"].filter(density.is_null()).n_unique()
    return fine.with_columns(pl.col("weight") * density.fill_null(0)), uncovered


def _pool(fine: pl.DataFrame) -> pl.DataFrame:
    """One point for each block, with the block's weight."""
    weight, block = pl.col("weight"), ("polygon", "block")
    offsets = [
        pl.col(axis) - (pl.col(axis) * weight).sum().over(block) / weight.sum().over(block) for axis in "xy"
    ]
    nearest = pl.col("away").fill_nan(0).arg_min()
    return (
        fine.with_columns(away=offsets[0] ** 2 + offsets[1] ** 2)
        .group_by(block, maintain_order=True)
        .agg(pl.col("x").get(nearest), pl.col("y").get(nearest), weight.sum())
    )
