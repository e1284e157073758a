import json

import polars as pl
import pytest
import rasterio
import shapely
import xarray as xr
from typer.testing import CliRunner

from app.errors import InputError
from app.models.demo import demo_readings
from lurk.cli import cli
from tests.app.layers.files import write_geojson

DATES = ("--start-date", "2024-01-02", "--end-date", "2024-01-03")


def lurk(*words):
    result = CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory, layer_folder):
    """A model fitted by the command, from a spec that names a file beside it."""
    folder = tmp_path_factory.mktemp("commands")
    (folder / "people.tif").write_bytes((layer_folder / "population").read_bytes())
    layers = [
        {"layer": "people.tif", "radii_km": [1], "transform": "log"},
        {"layer": str(layer_folder / "weather"), "variable": "wind"},
    ]
    spec = {"preset": "lurk", "neighbors": 8, "layers": layers, "always": ["weather_wind"]}
    (folder / "spec.json").write_text(json.dumps(spec))
    demo_readings().head(600).write_csv(folder / "no2.csv")
    lurk("fit", folder / "no2.csv", "--spec", folder / "spec.json", "--out", folder / "no2.lurk")
    return folder


def test_covariates_are_exported_row_for_row_with_no_model(folder):
    (folder / "homes.csv").write_text(
        "id,lon,lat,date,status\n001,-78.6,35.8,2024-01-02,a\n002,,35.8,2024-01-02,b\n003,-78.6,35.8,2030-01-01,c\n"
    )
    result = lurk(
        "covariates", folder / "homes.csv", "--spec", folder / "spec.json", "--out", folder / "out.parquet"
    )
    rows = pl.read_parquet(folder / "out.parquet")
    assert rows.columns[4:] == ["input_status", "log_people_mean_1km", "weather_wind", "status"]
    assert rows.select("id", "status").rows() == [("001", "ok"), ("002", "bad_coordinates"), ("003", "blank")]
    assert rows["log_people_mean_1km"][0] == rows["log_people_mean_1km"][2] > 5
    assert "1 of 3 rows lie outside its dates" in result.stderr


def test_a_layer_is_shown_as_it_is_read(folder):
    assert json.loads(lurk("layer", folder / "people.tif").stdout)["bbox"] == [-79.7, 34.8, -77.7, 36.8]


def test_a_grid_is_the_same_in_every_format(folder):
    for name in ("a.tif", "a.nc", "a.csv"):
        area = ("--bbox", "-78.9,35.6,-78.5,35.9", "--resolution", 0.1)
        lurk("grid", folder / "no2.lurk", *area, *DATES, "--out", folder / name)
    table = pl.read_csv(folder / "a.csv").sort("time", "row", "column")["mean"].to_numpy()
    with rasterio.open(folder / "a.tif") as tiff, xr.open_dataset(folder / "a.nc") as netcdf:
        assert tiff.read().ravel() == pytest.approx(table, rel=1e-6)
        assert (tiff.read() == netcdf["mean"].values).all()
    with pytest.raises(InputError, match="no statistic 'p_exceed'"):
        lurk("grid", folder / "no2.lurk", *area, *DATES, "--statistic", "p_exceed", "--out", folder / "b.tif")
    assert not list(folder.glob("*b.tif*"))


def test_people_live_where_it_is_worse_than_on_average(folder):
    path = write_geojson(folder / "county.json", [shapely.box(-78.9, 35.6, -78.5, 35.9)], fips=[37183])
    means = []
    for weights in ((), ("--population", folder / "people.tif")):
        lurk(
            "polygons",
            folder / "no2.lurk",
            path,
            "--id",
            "fips",
            *DATES,
            "--average",
            *weights,
            "--out",
            folder / "p.csv",
        )
        means.append(pl.read_csv(folder / "p.csv").select("fips", "mean").row(0))
    assert means[0][0] == means[1][0] == 37183
    assert means[1][1] > 1.05 * means[0][1]


def test_the_report_takes_the_output_of_validate(folder):
    scores = lurk(
        "validate", folder / "no2.csv", "--spec", folder / "spec.json", "--folds", 2, "--json"
    ).stdout
    (folder / "scores.json").write_text(scores)
    lurk(
        "report", folder / "no2.lurk", "--validation", folder / "scores.json", "--out", folder / "report.html"
    )
    html = (folder / "report.html").read_text("utf-8")
    assert "In 2-fold cross-validation" in html
    assert "From the layer people: the area-weighted mean" in html


def test_grids_and_polygons_take_lists(folder):
    lists = ("--quantiles", "0.025,0.9", "--thresholds", 10, "--thresholds", 20)
    area = ("--bbox", "-78.9,35.6,-78.5,35.9", "--resolution", 0.1, *DATES, *lists)
    lurk("grid", folder / "no2.lurk", *area, "--out", folder / "q.nc")
    lurk("grid", folder / "no2.lurk", *area, "--statistic", "q_0.025", "--out", folder / "q.tif")
    with rasterio.open(folder / "q.tif") as tiff, xr.open_dataset(folder / "q.nc") as netcdf:
        assert tiff.read() == pytest.approx(netcdf["lower"].values)
        assert (netcdf["q_0.9"].probability, netcdf["p_exceed_20"].threshold) == (0.9, 20)
        assert netcdf["status"].flag_meanings.split().index("suspect") == 5
    path = write_geojson(folder / "box.json", [shapely.box(-78.9, 35.6, -78.5, 35.9)], fips=[1])
    lurk("polygons", folder / "no2.lurk", path, *DATES, *lists, "--out", folder / "q.csv")
    means = pl.read_csv(folder / "q.csv")
    assert means["q_0.025"].to_list() == pytest.approx(means["lower"].to_list())
    assert (means["p_exceed_10"] > means["p_exceed_20"]).all()
