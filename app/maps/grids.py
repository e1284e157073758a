"""A grid as targets."""

import math
from typing import Any

import numpy as np
import polars as pl
import shapely

from app.errors import InputError
from app.layers.geodesy import LONLAT, checked_crs, convert
from app.maps.polygons import polygons_in
from app.maps.spec import GridFrame, GridSpec
from app.maps.targets import area_options, instant_of, require_mappable, targets_at
from app.models.model import FittedModel
from app.models.spec import PredictOptions
from app.tables import LimitError, Targets, from_lonlat

MAX_CELLS = 25_000_000


def grid_targets(
    model: FittedModel, spec: GridSpec, options: PredictOptions
) -> tuple[GridFrame, Targets, PredictOptions]:
    """The grid, a target for each of its cells, and the options that give the rows of its result."""
    require_mappable(model)
    layout = model.layout
    own_crs = LONLAT if layout.geographic else layout.crs
    if own_crs is None and spec.crs is not None:
        raise InputError("The model's x and y have no CRS, so the grid cannot have one. Leave out `crs`.")
    name = spec.crs or own_crs
    crs = checked_crs(name) if name else None
    geographic = crs is not None and crs.is_geographic
    outline = None if spec.polygon is None else _outline(spec.polygon, crs.to_wkt() if crs else None)
    frame = _frame(spec, outline, name, geographic, options)
    if instant := instant_of(model, options):
        frame = frame.model_copy(update={"instant": instant.isoformat()})
    row, column = np.divmod(np.arange(frame.rows * frame.columns), frame.columns)
    x = np.round(frame.west + (column + 0.5) * frame.resolution, 10)
    y = np.round(frame.north - (row + 0.5) * frame.resolution, 10)
    if outline is not None:
        inside = shapely.intersects_xy(outline, x, y)
        if not inside.any():
            raise InputError("No cell's center lies in the polygon. Choose a finer `resolution`.")
        row, column, x, y = row[inside], column[inside], x[inside], y[inside]
    labels: dict[str, Any] = {"row": row, "column": column} | ({} if geographic else {"x": x, "y": y})
    if crs is None:
        x, y = x * layout.km_per_unit, y * layout.km_per_unit
    else:
        lon, lat = convert(crs.to_wkt(), x, y, inverse=True)
        lon = np.where(np.abs(lon) > 180, (lon + 180) % 360 - 180, lon)
        labels |= {"lon": lon, "lat": lat}
        x, y = from_lonlat(layout, lon, lat)
    targets = targets_at(x, y, pl.DataFrame(labels, nan_to_null=True))
    return frame, targets, area_options(model, options, list(labels) if spec.average else None)


def _outline(geojson: dict[str, Any], wkt: str | None) -> shapely.Geometry:
    """The polygons as one shape, in the grid's system."""
    polygons = polygons_in(geojson, located=wkt is not None)
    shape = shapely.union_all(shapely.make_valid(polygons.shapes))
    if wkt is not None:
        shape = shapely.segmentize(shape, shapely.length(shape) / 2000 or 1)
        shape = shapely.transform(shape, lambda x, y: convert(wkt, *polygons.lonlat(x, y)), interleaved=False)
    return shape


def _frame(
    spec: GridSpec,
    outline: shapely.Geometry | None,
    crs: str | None,
    geographic: bool,
    options: PredictOptions,
) -> GridFrame:
    step = spec.resolution
    west, south, east, north = spec.bbox or shapely.bounds(outline).tolist()
    if geographic and not (
        -90 <= south <= 90 and -90 <= north <= 90 and -180 <= min(west, east) <= max(west, east) <= 360
    ):
        raise InputError("`bbox` is west, south, east, north, in degrees. For other units, give `crs`.")
    if geographic and west > 0 > east:
        east += 360
    if not (west < east and south < north):
        raise InputError("The grid has no area. `bbox` is west, south, east, north, in that order.")
    if not max((east - west) / step, 1) * max((north - south) / step, 1) <= MAX_CELLS:
        raise LimitError(
            f"The grid has over {MAX_CELLS:,} cells. Choose a coarser `resolution`, or a smaller area."
        )
    if step > 2 * max(east - west, north - south):
        units = "degrees" if geographic else "the units of the CRS"
        raise InputError(f"One cell is larger than the whole area. `resolution` is in {units}.")
    if spec.bbox is None:
        west, north = math.floor(west / step) * step, math.ceil(north / step) * step
    rows, columns = (max(math.ceil(size / step - 1e-6), 1) for size in (north - south, east - west))
    dates = options.model_dump(include={"start_date", "end_date"})
    size = {"rows": rows, "columns": columns}
    return GridFrame(crs=crs, west=west, north=north, resolution=step, average=spec.average, **size, **dates)
