"""A grid's result as GeoTIFF or CF NetCDF. The rows pass through a scratch file, so memory stays small."""

import tempfile
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.errors import InputError
from app.layers.geodesy import checked_crs
from app.maps.spec import GridFrame
from app.models.predict.answers import number_names
from app.models.predict.statuses import EXTRAPOLATED, IMPUTED, OUT_OF_RANGE, SUSPECT
from app.models.spec import PredictOptions
from app.tables import LimitError, date_to_days

MAX_VALUES = 200_000_000
STATUSES = ("ok", IMPUTED, EXTRAPOLATED, OUT_OF_RANGE, "bad_coordinates", SUSPECT)
"""Files hold a status as its place here, so a new one goes last."""

_MAX_BANDS = 65_535
_MEANINGS = {
    "mean": "mean of the predictive distribution",
    "median": "median of the predictive distribution",
    "sd": "standard deviation of the predictive distribution",
    "lower": "lower end of the central interval",
    "upper": "upper end of the central interval",
    "mu": "mean on the scale of the model",
    "sigma": "standard deviation on the scale of the model",
    "status": "status of the prediction",
}
_IN_THE_UNIT = ("mean", "median", "sd", "lower", "upper")


@dataclass(frozen=True)
class GridResult:
    frame: GridFrame
    options: PredictOptions
    unit: str | None
    pages: Iterable[pl.DataFrame]
    """The rows of the result, in any order. They are read once."""

    @property
    def statistics(self) -> list[str]:
        return [*number_names(self.options), "status"]

    @property
    def periods(self) -> list[str]:
        """The label of each step in time. A model with no time has one blank."""
        start, end = self.frame.start_date, self.frame.end_date
        if start is None or end is None:
            return [self.frame.instant or ""]
        if self.frame.average:
            return [f"{start}/{end}"]
        return [str(start + timedelta(day)) for day in range((end - start).days + 1)]

    def cubes(self, names: Sequence[str]) -> NDArray[np.float32]:
        """(names, periods, rows, columns), NaN where nothing was predicted."""
        frame = self.frame
        shape = (len(names), len(self.periods), frame.rows, frame.columns)
        if np.prod(shape[1:], dtype=float) > MAX_VALUES:
            raise LimitError(
                f"The grid has over {MAX_VALUES:,} cells and days. Take it as Parquet, or split it."
            )
        with tempfile.TemporaryFile() as scratch:
            cubes = np.memmap(scratch, np.float32, "w+", shape=shape)
        cubes[:] = np.nan
        for page in self.pages:
            page = page.with_columns(pl.col("status").cast(pl.Enum(STATUSES)).to_physical())
            step = (page["time"] - frame.start_date).dt.total_days().to_numpy() if shape[1] > 1 else 0
            for cube, name in zip(cubes, names, strict=True):
                cube[step, page["row"].to_numpy(), page["column"].to_numpy()] = page[name].to_numpy()
        return cubes

    def attributes(self, name: str) -> dict[str, Any]:
        thresholds, quantiles = self.options.threshold_columns, self.options.quantile_columns
        if name in thresholds:
            meaning = "probability of exceeding the threshold"
            return {"long_name": meaning, "units": "1", "threshold": thresholds[name]}
        found: dict[str, Any]
        if name in quantiles:
            found = {"long_name": "quantile of the predictive distribution", "probability": quantiles[name]}
        else:
            found = {"long_name": _MEANINGS[name]}
        if name in (*_IN_THE_UNIT, *quantiles) and self.unit:
            found["units"] = self.unit
        if name in ("lower", "upper"):
            found["level"] = self.options.level
        if name == "status":
            found |= {
                "flag_values": np.arange(len(STATUSES), dtype="i1"),
                "flag_meanings": " ".join(STATUSES),
            }
        return found


def write_geotiff(result: GridResult, path: Path, statistic: str = "mean") -> None:
    """One statistic, with a band for each day, named by its date."""
    import rasterio

    frame = result.frame
    if statistic not in result.statistics:
        raise InputError(f"The grid has no statistic '{statistic}'. It has {', '.join(result.statistics)}.")
    if len(result.periods) > _MAX_BANDS:
        raise LimitError(f"A GeoTIFF holds at most {_MAX_BANDS:,} days. Take the grid as NetCDF.")
    (cube,) = result.cubes([statistic])
    attributes = result.attributes(statistic)
    profile = {
        "count": len(cube),
        "height": frame.rows,
        "width": frame.columns,
        "crs": frame.crs and checked_crs(frame.crs).to_wkt(),
        "transform": rasterio.Affine(frame.resolution, 0, frame.west, 0, -frame.resolution, frame.north),
    }
    storage = {"compress": "deflate", "predictor": 3, "interleave": "band", "bigtiff": "IF_SAFER"}
    with rasterio.open(
        path.resolve(), "w", "GTiff", dtype="float32", nodata=np.nan, **profile, **storage
    ) as file:
        file.update_tags(statistic=statistic, target=result.options.target, **attributes)
        for band, (values, period) in enumerate(zip(cube, result.periods, strict=True), 1):
            file.write(np.asarray(values), band)
            file.set_band_description(band, period or statistic)
            file.set_band_unit(band, attributes.get("units", ""))


def write_netcdf(result: GridResult, path: Path) -> None:
    """Every statistic, as a variable over time and the grid."""
    import xarray as xr

    frame = result.frame
    crs = checked_crs(frame.crs) if frame.crs else None
    y_name, x_name = ("lat", "lon") if crs and crs.is_geographic else ("y", "x")
    described = {axis["axis"]: axis for axis in crs.cs_to_cf()} if crs else {}
    x = frame.west + (np.arange(frame.columns) + 0.5) * frame.resolution
    y = frame.north - (np.arange(frame.rows) + 0.5) * frame.resolution
    dataset = xr.Dataset(
        coords={
            name: (name, np.round(values, 10), described.get(axis, {"axis": axis}))
            for name, values, axis in ((y_name, y, "Y"), (x_name, x, "X"))
        },
        attrs={"Conventions": "CF-1.8", "source": "Lurk", "target": result.options.target},
    )
    if frame.instant:
        dataset.attrs |= dict.fromkeys(["time_coverage_start", "time_coverage_end"], frame.instant)
    shared: dict[str, str] = {}
    if crs is not None:
        position = f"{frame.west!r} {frame.resolution!r} 0 {frame.north!r} 0 {-frame.resolution!r}"
        dataset["crs"] = ((), np.int32(0), crs.to_cf() | {"GeoTransform": position})
        shared["grid_mapping"] = "crs"
    if frame.start_date and frame.end_date:
        first, end = date_to_days(frame.start_date), date_to_days(frame.end_date) + 1
        edges = np.array([first, end]) if frame.average else np.arange(first, end + 1)
        clock = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
        about = {"standard_name": "time", "axis": "T", "bounds": "time_bounds"}
        dataset.coords["time"] = ("time", edges[:-1], clock | about)
        dataset["time_bounds"] = (("time", "side"), np.column_stack([edges[:-1], edges[1:]]))
    encoding: dict[Any, dict[str, Any]] = {name: {"_FillValue": None} for name in dataset.variables}
    for name, cube in zip(result.statistics, result.cubes(result.statistics), strict=True):
        values = (("time", y_name, x_name), cube) if "time" in dataset.coords else ((y_name, x_name), cube[0])
        dataset[name] = (*values, result.attributes(name) | shared)
        encoding[name] = {"zlib": True, "complevel": 1} | (
            {"dtype": "i1", "_FillValue": -1} if name == "status" else {}
        )
    dataset.to_netcdf(path, engine="h5netcdf", encoding=encoding)
