import numpy as np
import pytest
import xarray as xr
from pyproj import CRS, Transformer
from rasterio import Affine

from app.errors import InputError
from app.layers.contents import series as series_module
from app.layers.contents import variable as variable_module
from app.layers.measure import sampling
from app.layers.read.files import read_layer
from app.layers.read.survey import survey
from tests.app.layers.files import (
    cell_shapes,
    compute,
    overlay_mean,
    recipe_of,
    series,
    values_of,
    write_netcdf,
    write_raster,
)

LAT, LON = 35 + 0.25 * np.arange(8), -80 + 0.25 * np.arange(10)
LAMBERT = CRS("+proj=lcc +lat_1=33 +lat_2=45 +lat_0=40 +lon_0=-97 +x_0=2000000 +y_0=1000000 +R=6370000")
NAN = np.nan


@pytest.fixture
def weather():
    return series(np.random.default_rng(0).normal(290, 5, (20, 8, 10)), np.arange(20), LAT, LON)


@pytest.fixture
def asked():
    rng = np.random.default_rng(1)
    dates = np.datetime64("2020-01-01") + rng.integers(0, 20, 60)
    return rng.uniform(-80, -77.75, 60), rng.uniform(35, 36.75, 60), dates


def by_xarray(dataset, lon, lat, dates, method="nearest"):
    points = {"lon": xr.DataArray(lon), "lat": xr.DataArray(lat)}
    days = xr.decode_cf(dataset)["heat"].sel(time=xr.DataArray(dates.astype("M8[ns]")))
    if method == "nearest":
        return days.sel(points, method="nearest").to_numpy()
    return np.array([day.interp(lon=x, lat=y).item() for day, x, y in zip(days, lon, lat, strict=True)])


def steps(tmp_path, times, **attributes):
    """A series whose value is the number of its step."""
    values = np.arange(len(times))[:, None, None] * np.ones((2, 2))
    return write_netcdf(tmp_path / "a.nc", series(values, times, [0, 1], [0, 1], **attributes))


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d,
        lambda d: d.isel(lat=slice(None, None, -1)),
        lambda d: d.assign_coords(lon=("lon", LON + 360, d.lon.attrs)),
        lambda d: d.transpose("lon", "time", "lat"),
        lambda d: d.isel(time=slice(None, None, -1)),
        lambda d: d.rename(lon="i", lat="j", time="day"),
        lambda d: d.assign_coords(time=("time", d.time.data * 24 + 36, {"units": "hours since 2019-12-31"})),
        lambda d: d.expand_dims(height=[2.0]),
    ],
    ids=["plain", "north first", "0-360", "transposed", "backward", "renamed", "noon", "one level"],
)
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_values_match_xarray_however_the_file_is_laid_out(tmp_path, weather, asked, change, engine):
    path = write_netcdf(tmp_path / "a.nc", change(weather), engine)
    assert values_of(path, *asked) == pytest.approx(by_xarray(weather, *asked))


@pytest.mark.parametrize("lat", [LAT, 35 + 1.75 * np.linspace(0, 1, 8) ** 1.5], ids=["even", "uneven"])
def test_nearest_and_bilinear_match_xarray_on_even_and_uneven_axes(tmp_path, weather, asked, lat):
    weather = weather.assign_coords(lat=("lat", lat, weather.lat.attrs))
    path = write_netcdf(tmp_path / "a.nc", weather.isel(lat=slice(None, None, -1)))
    assert values_of(path, *asked) == pytest.approx(by_xarray(weather, *asked))
    assert values_of(path, *asked, interpolation="bilinear") == pytest.approx(
        by_xarray(weather, *asked, "linear")
    )


def test_buffer_means_follow_the_date_also_when_read_in_pieces(tmp_path, weather, monkeypatch):
    path = write_netcdf(tmp_path / "a.nc", weather)
    cells = cell_shapes(Affine(0.25, 0, -80.125, 0, 0.25, 34.875), 8, 10)
    days = np.array([17, 0, 3, 4, 9])
    expected = [overlay_mean(weather["heat"].data[day], cells, -79, 35.9, 50) for day in days]
    whole = values_of(path, -79, 35.9, np.datetime64("2020-01-01") + days, radii_km=[0, 50])
    assert whole[:, 1] == pytest.approx(expected, abs=2e-3)
    for module in (variable_module, sampling, series_module):
        monkeypatch.setattr(module, "CELLS_AT_ONCE", 300)
    assert (values_of(path, -79, 35.9, np.datetime64("2020-01-01") + days, radii_km=[0, 50]) == whole).all()


def test_packed_values_fill_values_and_valid_ranges(tmp_path):
    dataset = series([[[280.5, NAN], [400, 300]]], [0], [0, 1], [0, 1])
    dataset["heat"].attrs["valid_range"] = np.array([0, 200], "int16")
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 200, "_FillValue": -32767}
    path = write_netcdf(tmp_path / "a.nc", dataset, encoding={"heat": packing})
    found = values_of(path, [0, 1, 0, 1], [0, 0, 1, 1], "2020-01-01", fill_reach=0)
    assert found == pytest.approx([280.5, NAN, NAN, 300], nan_ok=True)


@pytest.mark.parametrize(
    ("times", "attributes", "expected"),
    [
        (
            [0, 1, 3],
            {},
            {"2019-12-31": NAN, "2020-01-02": 1, "2020-01-03": NAN, "2020-01-04": 2, "2020-01-05": NAN},
        ),
        (
            [14, 45, 74],
            {},
            {"2020-01-01": 0, "2020-01-31": 0, "2020-02-01": 1, "2020-03-31": 2, "2020-04-01": NAN},
        ),
        ([0, 31, 91], {}, {"2020-02-29": 1, "2020-03-15": NAN, "2020-04-30": 2}),
        ([182, 547], {}, {"2020-01-01": 0, "2020-12-31": 0, "2021-01-01": 1, "2022-01-01": NAN}),
        ([0, 16, 48, 64], {}, {"2020-01-16": 0, "2020-01-17": 1, "2020-02-02": NAN, "2020-03-21": NAN}),
        ([57, 58, 59], {"calendar": "noleap"}, {"2020-02-28": 1, "2020-02-29": NAN, "2020-03-01": 2}),
        ([0.9999999, 1.9999999], {}, {"2020-01-01": NAN, "2020-01-02": 0}),
        ([0, 1], {"units": "days since 2020-01-01 20:00 -06:00"}, {"2020-01-02": 0}),
    ],
    ids=["daily", "monthly", "a month absent", "yearly", "16-day", "no leap day", "rounded", "offset"],
)
def test_dates_are_matched_to_periods(tmp_path, times, attributes, expected):
    found = values_of(steps(tmp_path, times, **attributes), 0, 0, list(expected), fill_reach=0)
    assert found == pytest.approx(list(expected.values()), nan_ok=True)


def test_bounds_win_over_a_stamp_at_the_end_of_its_period(tmp_path):
    dataset = series(np.arange(2)[:, None, None] * np.ones((2, 2)), [31, 60], [0, 1], [0, 1], bounds="edges")
    dataset["edges"] = (("time", "side"), [[0.0, 31], [31, 60]])
    found = values_of(
        write_netcdf(tmp_path / "a.nc", dataset), 0, 0, ["2020-01-01", "2020-02-01", "2020-03-01"]
    )
    assert found == pytest.approx([0, 1, NAN], nan_ok=True)


def test_hours_become_days_on_the_stated_clock_and_a_part_of_a_day_is_a_gap(tmp_path):
    path = steps(tmp_path, np.arange(72), units="hours since 2020-01-01")
    dates = ["2019-12-31", "2020-01-01", "2020-01-02"]
    assert values_of(path, 0, 0, dates[1:]).tolist() == [11.5, 35.5]
    local = values_of(path, 0, 0, dates, options={"utc_offset_hours": -5, "daily": "max"}, fill_reach=0)
    assert local == pytest.approx([NAN, 28, 52], nan_ok=True)
    assert values_of(path, 0, 0, dates[1], options={"daily": "sum"}) == sum(range(24))


def lambert_series(unit: str, with_mapping: bool, true_arrays: bool):
    x, y = 3.5e6 + 12_000 * np.arange(12), 6e5 + 12_000 * np.arange(9)
    lon, lat = Transformer.from_crs(LAMBERT, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    per_unit = {"m": 1, "km": 1000}[unit]
    mapping = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [33.0, 45.0],
        "latitude_of_projection_origin": 40.0,
        "longitude_of_central_meridian": -97.0,
        "false_easting": 2e6 / per_unit,
        "false_northing": 1e6 / per_unit,
        "earth_radius": 6370000.0,
    }
    values = np.random.default_rng(0).uniform(size=(3, 9, 12))
    dataset = xr.Dataset(
        {"no2": (("time", "y", "x"), values, {"grid_mapping": "lambert"} if with_mapping else {})},
        {
            "time": ("time", [0, 1, 2], {"units": "days since 2020-01-01"}),
            "x": ("x", x / per_unit, {"units": unit}),
            "y": ("y", y / per_unit, {"units": unit}),
            "lon": (("y", "x"), lon + (0 if true_arrays else 0.5), {"units": "degrees_east"}),
            "lat": (("y", "x"), lat, {"units": "degrees_north"}),
        },
    )
    return dataset.assign(lambert=((), 0, mapping)), lon, lat


@pytest.mark.parametrize(
    ("unit", "with_mapping", "true_arrays"),
    [("m", True, False), ("km", True, False), ("m", False, True)],
    ids=["the mapping wins over wrong arrays", "in km", "arrays alone"],
)
def test_projected_grids(tmp_path, unit, with_mapping, true_arrays):
    dataset, lon, lat = lambert_series(unit, with_mapping, true_arrays)
    path = write_netcdf(tmp_path / "a.nc", dataset)
    values = dataset["no2"].data[1]
    assert (
        values_of(path, lon.ravel() + 0.02, lat.ravel() - 0.02, "2020-01-02").tolist()
        == values.ravel().tolist()
    )
    cells = cell_shapes(Affine(12_000, 0, 3.5e6 - 6000, 0, 12_000, 6e5 - 6000), 9, 12)
    expected = overlay_mean(values, cells, lon[4, 6] + 0.03, lat[4, 6], 30, LAMBERT)
    found = values_of(path, lon[4, 6] + 0.03, lat[4, 6], "2020-01-02", radii_km=[30])
    assert found == pytest.approx(expected, rel=1e-3)
    outside = values_of(path, [lon[0, 0] - 0.2, lon[4, 6] + 180], [lat[0, 0], -lat[4, 6]], "2020-01-02")
    assert np.isnan(outside).all()


def test_a_projection_in_doubt_is_warned_of(tmp_path):
    dataset, *_ = lambert_series("m", True, True)
    assert survey(read_layer(write_netcdf(tmp_path / "a.nc", dataset))).warnings == []
    del dataset["lambert"].attrs["earth_radius"]
    shape, arrays = survey(read_layer(write_netcdf(tmp_path / "b.nc", dataset))).warnings
    assert "WGS 84 is assumed" in shape
    assert "km off the projection" in arrays


def test_a_file_with_no_time_axis_is_static_and_one_with_it_needs_dates(tmp_path, weather):
    static = write_netcdf(tmp_path / "a.nc", weather.isel(time=3))
    assert (
        values_of(static, -80, 35)
        == values_of(static, -80, 35, "1999-01-01")
        == weather["heat"].data[3, 0, 0]
    )
    single = write_netcdf(tmp_path / "b.nc", weather.isel(time=[3]))
    assert (recipe_of(static).dated, recipe_of(single).dated) == ([], ["b"])
    assert "one time step" in survey(read_layer(single)).warnings[0]
    with pytest.raises(InputError, match="no time column"):
        values_of(single, -80, 35)
    assert values_of(single, -80, 35, options={"period": "always"}) == weather["heat"].data[3, 0, 0]


def test_gaps_take_the_second_layer_then_the_nearest_cells_and_are_counted(tmp_path, weather):
    heat = weather["heat"].data
    heat[5, 4, 4] = heat[6, 1, 1] = heat[12:] = NAN
    path = write_netcdf(tmp_path / "a.nc", weather)
    second = write_raster(tmp_path / "b.tif", [[7.0]], Affine(0.5, 0, -80, 0, -0.5, 35.5))
    lon, lat = LON[[4, 1, 8, 8]], LAT[[4, 1, 6, 6]]
    computed = compute(
        path, lon, lat, ["2020-01-06", "2020-01-07", "2020-01-01", "2020-01-20"], fill_from=str(second)
    )
    # The 6 cells at distance 1 are too few, so all 12 at the next distance count too.
    within = ((np.indices(heat.shape).T - [5, 4, 4]) ** 2).sum(axis=-1).T <= 2
    assert computed.covariates["a"].to_list() == [
        pytest.approx(np.nanmean(heat[within])),
        7,
        heat[0, 6, 8],
        None,
    ]
    assert computed.filled.tolist() == [True, True, False, False]
    assert computed.warnings == (
        "Layer 'a': 1 of 4 rows fell in a gap, and were filled from 'b'.",
        "Layer 'a': 1 of 4 rows fell in a gap, and were filled from the nearest cells.",
        "Layer 'a': 1 of 4 rows lie off the layer or where it has no data, and are blank.",
    )


def test_variables_and_levels_must_be_chosen(tmp_path, weather):
    levels = xr.concat([weather, weather + 100], xr.DataArray([1000, 850], dims="level", name="level"))
    path = write_netcdf(tmp_path / "a.nc", levels.assign(wind=levels["heat"] * 2))
    with pytest.raises(InputError, match="heat, wind"):
        recipe_of(path)
    with pytest.raises(InputError, match="1000, 850"):
        values_of(path, -80, 35, "2020-01-01", variable="wind")
    computed = compute(path, -80, 35, "2020-01-01", variable="wind", options={"select": {"level": 850}})
    assert computed.covariates["a_wind"].item() == 2 * (weather["heat"].data[0, 0, 0] + 100)


@pytest.mark.parametrize(
    ("times", "attributes", "message"),
    [
        ([0, 0], {}, "same time twice"),
        ([0, 1], {"calendar": "360_day"}, "days that do not exist"),
        ([0, 1], {"units": "months since 2020-01-01"}, "Cannot read the times"),
    ],
)
def test_times_that_cannot_be_dates_are_refused(tmp_path, times, attributes, message):
    with pytest.raises(InputError, match=message):
        survey(read_layer(steps(tmp_path, times, **attributes)))
