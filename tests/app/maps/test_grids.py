from datetime import date

import numpy as np
import polars as pl
import pytest
import rasterio
import shapely
import xarray as xr
from pyproj import CRS, Transformer

from app.errors import InputError
from app.maps.grid_files import GridResult, write_geotiff, write_netcdf
from app.maps.grids import grid_targets
from app.maps.spec import GridSpec
from app.models.predict.prediction import predict
from app.models.spec import PredictOptions
from app.tables import read_targets

DAYS = PredictOptions(method="pointwise", start_date=date(2024, 1, 2), end_date=date(2024, 1, 4), threshold=9)
BOX = (-78.9, 35.6, -78.5, 35.9)


def run(model, options=DAYS, **keys):
    frame, targets, grouped = grid_targets(model, GridSpec(**keys), options)
    rows = predict(model, targets, grouped)
    return GridResult(frame, options, model.layout.unit, list(rows.iter_slices(7))), rows


def at(model, lon, lat, options=DAYS):
    return predict(model, read_targets([{"lon": lon, "lat": lat}], model.layout), options)


@pytest.mark.parametrize(
    ("keys", "center"),
    [
        ({"bbox": BOX, "resolution": 0.05}, (-78.625, 35.775)),
        (
            {"bbox": (690e3, 3945e3, 730e3, 3975e3), "resolution": 5000, "crs": "EPSG:32617"},
            (712500, 3962500),
        ),
    ],
    ids=["degrees", "utm"],
)
def test_gdal_and_xarray_find_each_prediction_in_its_place(model, tmp_path, keys, center):
    crs = CRS(keys.get("crs", "EPSG:4326"))
    expected = at(model, *Transformer.from_crs(crs, 4326, always_xy=True).transform(*center))
    result, _ = run(model, **keys)
    write_geotiff(result, tmp_path / "a.tif")
    write_geotiff(result, tmp_path / "sd.tif", "sd")
    write_netcdf(result, tmp_path / "a.nc")
    files = {"a.tif": "mean", "sd.tif": "sd", "a.nc": "upper"}
    for name, statistic in files.items():
        address = f"netcdf:{tmp_path / name}:{statistic}" if name == "a.nc" else tmp_path / name
        with rasterio.open(address) as file:
            assert file.crs.to_epsg() == crs.to_epsg()
            assert tuple(file.bounds) == pytest.approx(keys["bbox"], rel=1e-9)
            assert next(file.sample([center])) == pytest.approx(expected[statistic].to_numpy(), rel=1e-6)
    with rasterio.open(tmp_path / "a.tif") as file:
        assert (file.descriptions, file.units[0]) == (("2024-01-02", "2024-01-03", "2024-01-04"), "ppb")
    with xr.open_dataset(tmp_path / "a.nc") as file:
        cell = file.sel(dict(zip(file["mean"].dims[:0:-1], center, strict=True)) | {"time": "2024-01-03"})
        for statistic in ("mean", "sigma", "p_exceed"):
            assert cell[statistic].item() == pytest.approx(expected[statistic][1], rel=1e-6)
        assert file["status"].attrs["flag_meanings"].split()[int(cell["status"])] == expected["status"][1]


def test_a_polygon_masks_the_cells_and_an_average_comes_from_the_joint_distribution(model, tmp_path):
    triangle = shapely.Polygon([(-78.91, 35.61), (-78.5, 35.61), (-78.91, 35.9)])
    result, rows = run(model, polygon=triangle.__geo_interface__, resolution=0.05, average=True)
    write_netcdf(result, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as file:
        inside = shapely.contains_xy(triangle, *np.meshgrid(file["lon"], file["lat"]))
        assert (file["mean"].notnull()[0] == inside).all()
        assert file["time_bounds"].dt.day.values.tolist() == [[2, 5]]
    cell = rows.row(3, named=True)
    daily = at(model, cell["lon"], cell["lat"])
    assert cell["n_rows"] == 3
    assert cell["mean"] == pytest.approx(daily["mean"].mean(), rel=0.01)
    assert np.linalg.norm(daily["sd"]) / 3 < cell["sd"] < daily["sd"].mean()


def test_a_model_with_no_time_and_no_crs_gives_a_grid_in_its_own_units(fit_small, tmp_path):
    in_meters = ((pl.col("lon") + 79) * 9e4).alias("x"), ((pl.col("lat") - 35) * 11e4).alias("y")
    model = fit_small(*in_meters, drop=["lon", "lat", "time"], days=1, coordinate_unit="m")
    options = PredictOptions(method="pointwise")
    result, rows = run(model, options, bbox=(0, 70e3, 40e3, 100e3), resolution=10e3)
    expected = predict(model, read_targets(rows.select("x", "y"), model.layout), options)["mean"]
    write_netcdf(result, tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as file:
        assert file["mean"].dims == ("y", "x")
        assert file["mean"].values.ravel() == pytest.approx(expected.to_numpy(), rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "options", "message"),
    [
        ({"resolution": 1000}, DAYS, "in degrees"),
        ({"resolution": 1e-9}, DAYS, "coarser"),
        ({"resolution": 0.1, "bbox": (-78, 36, -79, 35)}, DAYS, "in that order"),
        ({"resolution": 100, "bbox": (690e3, 3945e3, 730e3, 3975e3)}, DAYS, "give `crs`"),
        ({"resolution": 0.1}, PredictOptions(), "Give `start_date`"),
        (
            {"resolution": 0.1, "polygon": {"type": "Point", "coordinates": [0, 0]}},
            DAYS,
            "must hold polygons",
        ),
    ],
)
def test_a_grid_that_makes_no_sense_says_what_to_change(model, keys, options, message):
    with pytest.raises(InputError, match=message):
        run(model, options, **{"bbox": BOX} | keys)


def test_readings_finer_than_a_day_give_a_grid_at_an_instant(fit_small, tmp_path):
    model = fit_small(pl.datetime(2024, 1, 1, pl.col("time").dt.day()).alias("time"))
    with pytest.raises(InputError, match="Give `ahead_minutes`"):
        run(model, PredictOptions(), bbox=BOX, resolution=0.1)
    result, rows = run(model, PredictOptions(method="pointwise", ahead_minutes=15), bbox=BOX, resolution=0.1)
    targets = rows.select("lon", "lat", time=pl.lit("2024-01-01T10:15:00"))
    expected = predict(model, read_targets(targets, model.layout), PredictOptions(method="pointwise"))["mean"]
    write_geotiff(result, tmp_path / "a.tif")
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.descriptions == ("2024-01-01T10:15:00",)
        assert file.read().ravel() == pytest.approx(expected.to_numpy(), rel=1e-6)
