"""The files that the manual's examples name, all simulated."""

import zipfile
from datetime import date, timedelta

import numpy as np
import polars as pl
import shapely
import xarray as xr
from rasterio import Affine

import lurk
from app.models.demo import demo_layer_files, demo_readings
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import drives
from benchmarks.simulated import lasting_study
from tests.app.layers.files import write_geojson, write_netcdf, write_raster

HOMES = pl.DataFrame({"id": ["001", "002"], "lon": [-78.64, -78.9], "lat": [35.78, 35.95]})
WEEK = {"start_date": date(2024, 2, 1), "end_date": date(2024, 2, 7)}


def _study():
    study = lasting_study(0, sites=12, days=30, unseen=2)
    names = {"static_0": "traffic", "static_1": "elevation", "weather_0": "wind"}
    where = {"lon": -79.5 + pl.col("x") / 90, "lat": 35.2 + pl.col("y") / 111}
    return (
        table.rename(names).select("site_id", "time", "value", *names.values(), **where)
        for table in (study.train, study.test)
    )


def with_covariates(folder):
    train, test = _study()
    train.rename({"value": "no2"}).write_csv(folder / "readings.csv")
    test.drop("value").write_csv(folder / "points.csv")
    people = test.rename({"site_id": "id"})
    dates = {"start_date": pl.col("time").min(), "end_date": pl.col("time").max()}
    homes = people.group_by("id").agg(pl.col("lon", "lat", "traffic", "elevation").first(), **dates)
    homes.write_csv(folder / "residences.csv")
    homes.select("id", *dates, window=pl.lit("month")).write_csv(folder / "windows.csv")
    people.select("id", "time", "wind").write_csv(folder / "weather.csv")


def from_an_agency(folder):
    train, _ = _study()
    states = pl.Series(["North Carolina", "South Carolina", "Virginia"])
    columns = {
        "State Code": pl.lit("37"),
        "County Code": pl.lit("183"),
        "Site Num": "site_id",
        "Latitude": "lat",
        "Longitude": "lon",
        "Date Local": date(2014, 1, 1) + timedelta(12) * (pl.col("time").dt.ordinal_day() - 1),
        "Units of Measure": pl.lit("Micrograms/cubic meter (LC)"),
        "Arithmetic Mean": "value",
        "State Name": states[np.array(train["site_id"]) % 3],
    }
    with zipfile.ZipFile(folder / "daily_88101_2014.zip", "w") as archive:
        archive.writestr("daily_88101_2014.csv", train.select(**columns).write_csv())


def with_sensors(folder):
    """An agency's file, and sensors that stand near its monitors and read too high."""
    from_an_agency(folder)
    train, _ = _study()
    random = np.random.default_rng(0)
    train.select(
        time_stamp=(date(2014, 1, 1) + timedelta(12) * (pl.col("time").dt.ordinal_day() - 1)).cast(
            pl.Datetime
        ),
        sensor_index="site_id",
        latitude=pl.col("lat") + 0.01,
        longitude="lon",
        humidity=random.uniform(30, 90, train.height),
        **{"pm2.5_atm": pl.col("value") * random.lognormal(0.5, 0.1, train.height)},
    ).write_csv(folder / "sensors.csv")


def plain(folder, sites=20):
    """Some of the demo's readings, which have no covariates, and a cohort among them."""
    rows = demo_readings().filter(pl.col("site_id").rank("dense") > 60 - sites)
    rows.filter(pl.col("time").is_between(date(2024, 1, 29), date(2024, 2, 7))).write_csv(
        folder / "readings.csv"
    )
    rows.filter(time=date(2024, 2, 8)).write_csv(folder / "today.csv")
    HOMES.with_columns(time=WEEK["start_date"]).write_csv(folder / "homes.csv")
    HOMES.with_columns(**WEEK).write_csv(folder / "residences.csv")
    HOMES.select("id", window=pl.lit("week"), **WEEK).write_excel(folder / "windows.xlsx")


def few(folder):
    plain(folder, sites=5)


def with_a_model(folder):
    plain(folder)
    lurk.fit(folder / "readings.csv", warn=quietly).save(folder / "no2.lurk")


def with_layers(folder):
    with_a_model(folder)
    random, files = np.random.default_rng(0), demo_layer_files()
    (folder / "streets.geojson").write_bytes(files["roads.geojson"])
    (folder / "people.tif").write_bytes(files["population.tif"])
    cover = random.choice([22, 23, 24, 41, 42, 43, 81], (200, 200)).astype("u1")
    write_raster(folder / "cover.tif", cover, Affine(0.01, 0, -79.7, 0, -0.01, 36.8))
    axes = {
        "time": np.arange("2024-01-29", "2024-02-08", dtype="M8[D]").astype("M8[ns]"),
        "lat": ("lat", np.linspace(35, 36.6, 17), {"units": "degrees_north"}),
        "lon": ("lon", np.linspace(-79.5, -77.9, 17), {"units": "degrees_east"}),
    }
    column = xr.DataArray(random.uniform(1, 2, (10, 17, 17)), axes, name="tropospheric")
    write_netcdf(folder / "offline.nc", column.to_dataset())
    write_netcdf(folder / "no2_column.nc", column.where(column > 1.2).to_dataset())
    plants = random.uniform([35.4, -79.2, 1], [36.2, -78.2, 90], (8, 3))
    pl.DataFrame(plants, ["X12", "X13", "tons"]).write_csv(folder / "plants.csv")
    tracts = [shapely.box(west, 35.7, west + 0.05, 35.75) for west in (-78.8, -78.7)]
    write_geojson(folder / "tracts.geojson", tracts, GEOID=["037", "038"])


def with_drives(folder):
    with_a_model(folder)
    grid = np.random.default_rng(0).uniform([-79, 35.6], [-78.4, 36], (12, 2))
    pl.DataFrame(grid, ["lon", "lat"]).write_csv(folder / "schools.csv")
    where = {"lon": 77.62 + pl.col("x") / 108, "lat": 13.02 + pl.col("y") / 111}
    rows = drives(days=2, hours=2, step_seconds=60).select("vehicle", "time", "value", **where).sort("time")
    rows.head(-20).write_csv(folder / "drives.csv")
    rows.tail(20).write_csv(folder / "latest.csv")
    rows.select("lon", "lat").head(3).write_csv(folder / "places.csv")
