"""Simulated GIS files, and slow, plain computations to check the fast ones against."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import rasterio
import shapely
import xarray as xr
from pyproj import Transformer
from rasterio import Affine

from app.layers.recipe import Recipe
from app.layers.spec import LayerUse
from app.tables import Layout

LONLAT = Layout(geographic=True, has_time=True)


def write_raster(path: Path, values, transform: Affine, crs="EPSG:4326", **profile) -> Path:
    values = np.asarray(values)
    bands = values if values.ndim == 3 else values[None]
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    profile = {"driver": "GTiff", "dtype": values.dtype, "crs": crs, "transform": transform} | shape | profile
    with rasterio.open(path, "w", **profile) as dataset:
        dataset.write(bands)
    return path


def centered(crs, lon: float, lat: float, cell: float, size: int, degrees_turned: float = 0) -> Affine:
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
    turned = Affine.translation(x, y) @ Affine.rotation(degrees_turned)
    return turned @ Affine.scale(cell, -cell) @ Affine.translation(-size / 2, -size / 2)


def write_geojson(path: Path, shapes, crs: str | None = None, **columns) -> Path:
    features = [
        {
            "type": "Feature",
            "geometry": None if shape is None else shape.__geo_interface__,
            "properties": {name: values[i] for name, values in columns.items()},
        }
        for i, shape in enumerate(shapes)
    ]
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features} | stated))
    return path


def series(values, times, lat, lon, units="days since 2020-01-01", **time_attributes) -> xr.Dataset:
    return xr.Dataset(
        {"heat": (("time", "lat", "lon"), np.asarray(values, float), {"units": "K"})},
        {
            "time": ("time", np.asarray(times, float), {"units": units} | time_attributes),
            "lat": ("lat", np.asarray(lat, float), {"units": "degrees_north"}),
            "lon": ("lon", np.asarray(lon, float), {"units": "degrees_east"}),
        },
    )


def write_netcdf(path: Path, dataset: xr.Dataset, engine="h5netcdf", **options) -> Path:
    dataset.to_netcdf(path, engine=engine, **options)
    return path


def places(lon, lat, dates=None) -> pl.DataFrame:
    days = 0.0 if dates is None else np.array(dates, "M8[D]").astype(float)
    x, y, time = (np.array(column, float) for column in np.broadcast_arrays(np.atleast_1d(lon), lat, days))
    return pl.DataFrame({"x": x, "y": y} | ({} if dates is None else {"time": time}))


def recipe_of(path: Path, **use) -> Recipe:
    return Recipe.from_paths([LayerUse(layer=str(path), **use)])


def compute(path: Path, lon, lat, dates=None, **use):
    return recipe_of(path, **use).compute(places(lon, lat, dates), LONLAT)


def values_of(path: Path, lon, lat, dates=None, **use):
    """(rows, covariates), or a flat array for one covariate. Blanks are NaN."""
    frame = compute(path, lon, lat, dates, **use).covariates
    return frame.to_numpy() if frame.width > 1 else frame.to_series().to_numpy()


def seen_from(lon: float, lat: float, shapes, crs="EPSG:4326"):
    """Shapes in km, in the projection that keeps every distance from a place true."""
    local = Transformer.from_crs(
        crs, f"+proj=aeqd +lon_0={lon} +lat_0={lat} +ellps=WGS84 +units=km", always_xy=True
    )
    return shapely.transform(shapes, local.transform, interleaved=False)


def disc(radius_km: float):
    return shapely.Point(0, 0).buffer(radius_km, quad_segs=256)


def cell_shapes(transform: Affine, height: int, width: int):
    rows, columns = np.mgrid[:height, :width].reshape(2, -1)
    boxes = shapely.segmentize(shapely.box(columns, rows, columns + 1, rows + 1), 0.125)
    return shapely.transform(boxes, lambda x, y: transform @ (x, y), interleaved=False)


def overlay_mean(values, cells, lon: float, lat: float, radius_km: float, crs="EPSG:4326") -> float:
    """The mean of cells, each weighted by the ground area that it shares with the buffer."""
    cells, buffer = seen_from(lon, lat, cells, crs), disc(radius_km)
    shapely.prepare(buffer)
    near = shapely.intersects(buffer, cells) & ~np.isnan(values.ravel())
    return np.average(values.ravel()[near], weights=shapely.area(shapely.intersection(cells[near], buffer)))
