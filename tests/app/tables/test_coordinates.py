"""Coordinates, sites, repeats, and tables of sites."""

import numpy as np
import pytest

from app.errors import InputError
from app.tables import to_lonlat
from tests.app.tables.writing import cells, days, fates, read, text, warned

METER = 1 / 111_195
SITES = text("station,longitude,latitude,height", "007,9.5,45.5,120", "B,10.5,46.5,300", "unused,11,47,5")


def at(*places, names=("lon", "lat")):
    return [dict(zip(names, place, strict=True)) | {"value": float(i)} for i, place in enumerate(places)]


def test_two_instruments_on_one_day_are_replicates():
    observations = read(
        text("lon,lat,time,poc,value", "9,45,2020-01-01,1,5", "9,45,2020-01-01,2,5", "9,45,2020-01-01,2,6")
    )
    assert observations.core["instrument"].to_list() == ["1", "2", "2"]
    assert observations.report.n_sites == 1


def test_a_row_repeated_100_times_counts_once():
    observations = read(text("lon,lat,time,value", *["9,45,2020-01-01,5"] * 100, "9,45,2020-01-02,5"))
    assert fates(observations) == {"kept": 2, "repeat": 99}


def test_places_within_a_meter_are_one_site_in_any_order():
    rows = at((9, 45), (9, 45 + METER / 100), (9, 45 + 2 * METER))
    for ordered in (rows, rows[::-1]):
        observations = read(ordered)
        assert observations.core.sort("value")["y"].to_list() == [45, 45, 45 + 2 * METER]
        assert observations.report.n_sites == observations.core["site_id"].n_unique() == 2


def test_a_slow_drive_is_not_chained_into_one_site():
    rows = at(*((9, 45 + 0.6 * METER * step) for step in range(100)))
    observations = read(rows)
    assert observations.report.n_sites == 50
    assert np.abs(observations.core["y"].to_numpy() - [row["lat"] for row in rows]).max() < METER


def test_ids_stay_text_and_a_site_is_its_place():
    observations = read(text("site_id,lon,lat,value", "001,9,45,1", "002,9,45,2", "NA,10,45,3", "NA,11,45,4"))
    assert observations.core["site_id"].to_list() == ["001", "001", "NA", "NA"]
    assert observations.report.n_sites == 3
    assert warned(observations, "joins '001', '002'")
    assert warned(observations, "several: 'NA'")


def test_longitudes_past_180_wrap():
    observations = read(at((190, 60), (-170, 60), (179.9, 60), (-179.9, 60), (180, 60), (-180, 60)))
    assert observations.core["x"].to_list() == [-170, -170, 179.9, -179.9, -180, -180]


def test_zero_zero_is_dropped_unless_the_network_is_there():
    observations = read(at((9, 45), (0, 0)))
    assert fates(observations) == {"kept": 1, "zero_coordinates": 1}
    assert warned(observations, "(0, 0)")
    assert read(at((0, 0), (0, 1), (1, 0))).report.n_sites == 3
    with pytest.raises(InputError, match=r"\(0, 0\)"):
        read(at((0, 0)))


def test_swapped_coordinates_are_refused_or_flagged():
    with pytest.raises(InputError, match="swapped"):
        read(at((34.1, -118.2), (34.2, -118.3)))
    assert warned(read(at((42.6, -73.7), (43.1, -75.2))), "swapped")
    assert warned(read(at((9, 45), (9.5, 45.2), (10, 45.6), (9.7, 46), (45.3, 9.4))), "swapped at row 5")


def test_meters_given_as_degrees_are_refused():
    with pytest.raises(InputError, match="look like meters"):
        read(at((514_000, 5_034_000), (520_000, 5_040_000)))


def test_meters_and_kilometers_give_the_same_places():
    km = read(at((514, 5034), (520.5, 5040), names=("x_km", "y_km")))
    meters = at((514_000, 5_034_000), (520_500, 5_040_000), names=("x", "y"))
    for options in ({"coordinate_unit": "meters"}, {"crs": "EPSG:32632"}, {}):
        observations = read(meters, **options)
        assert observations.core.equals(km.core)
        assert warned(observations, "coordinate_unit") == (not options)


def test_a_crs_places_the_map_on_the_globe():
    observations = read(at((500, 0), names=("x", "y")), crs="EPSG:32632", coordinate_unit="km")
    assert np.ravel(to_lonlat(observations.layout, np.array([500.0]), np.array([0.0]))) == pytest.approx(
        [9, 0]
    )
    assert read(at((9, 45), names=("x", "y")), crs="EPSG:4326").layout.geographic
    assert warned(read(at((1e6, 5.7e6), names=("x", "y")), crs="EPSG:3857"), "distances in that crs are off")
    for crs in ("EPSG:0", "+proj=utm +zone=32 +nadgrids=grid.gsb"):
        with pytest.raises(InputError, match="Cannot use the crs"):
            read(at((9, 45), names=("x", "y")), crs=crs)


def test_degrees_win_unless_the_options_say_otherwise():
    source = text("lon,lat,x,y,value", "9,45,500,4983,1")
    assert read(source).core.row(0)[:2] == (9, 45)
    projected = read(source, columns={"x": "x", "y": "y"}, coordinate_unit="km")
    assert (projected.core.row(0)[:2], projected.report.covariates) == ((500, 4983), [])


def test_a_table_of_sites_gives_places_and_covariates():
    source = text("site,date,value", "7,2020-01-01,1", "b,2020-01-01,2")
    observations = read(source, SITES)
    assert observations.core.select("x", "y").rows() == [(9.5, 45.5), (10.5, 46.5)]
    assert cells(observations.covariates) == {"height": [120, 300]}
    with pytest.raises(InputError, match="table of sites"):
        read(source)


def test_readings_with_places_take_only_covariates_from_the_sites():
    observations = read(text("site,lon,lat,value", "B,1.5,50,1"), text("site,height", "B,300"))
    assert (observations.core.row(0)[:2], observations.covariates.row(0)) == ((1.5, 50), (300,))


@pytest.mark.parametrize(
    ("sites", "cause"),
    [
        (["site,lon,lat", "A,9,45"], "line 3, 'B' .* not in the table of sites"),
        (["site,lon,lat", "A,9,45", "B,9,46", "B,9,47"], "'B' more than one place"),
        (["site,height", "A,1", "B,2"], "Neither"),
        (["site,lon,lat", "A,9,45", "B,9,north"], "In the table of sites: At line 3"),
    ],
)
def test_a_faulty_table_of_sites_is_refused(sites, cause):
    with pytest.raises(InputError, match=cause):
        read(text("site,value", "A,1", "B,2"), text(*sites))


def test_a_wide_table_equals_the_long_one():
    observations = read(text("date;007;B", "2020-01-01;1,5;2", "2020-01-02;;4"), SITES)
    assert observations.core.select("site_id", "time", "value", "x").rows() == [
        ("007", *days("2020-01-01"), 1.5, 9.5),
        ("B", *days("2020-01-01"), 2, 10.5),
        ("B", *days("2020-01-02"), 4, 10.5),
    ]
    assert fates(observations) == {"kept": 3, "no_value": 1}


def test_a_wide_column_that_is_no_site_is_never_a_covariate():
    source = text("date,007,C", "2020-01-01,1,2")
    with pytest.raises(InputError, match="lacks 'C'"):
        read(source, SITES)
    assert read(source, SITES, ignore=["C"]).report.n_observations == 1


def test_one_series_belongs_to_the_one_site():
    observations = read(text("date,no2,wind", "2020-01-01,1,3"), text("site,lon,lat", "A,9,45"))
    assert (observations.core.row(0), observations.report.covariates) == ((9, 45, 18262, 1, "A"), ["wind"])
