"""Targets and cohorts: every row gets numbers or a status, and no message gives a person away."""

import re

import numpy as np
import pytest

from app.errors import InputError
from app.tables import ReadOptions, from_lonlat, read_cohort, read_targets
from tests.app.tables.writing import READINGS, cells, days, read, text, warned

LAYOUT = read(READINGS).layout
HOMES = text("id,lon,lat,start_date,end_date", "001,9.5,45.5,2020-01-01,2020-01-01")


def test_each_bad_target_gets_a_status_and_the_rest_go_on():
    rows = {
        "9.3141,45.5,2020-01-01,3": None,
        "9.3141,45.5,2020-01-01,": None,
        "east,45.5,2020-01-01,3": "bad_coordinates",
        "9.3141,,2020-01-01,3": "bad_coordinates",
        "45.5,9.3141,2020-01-01,3": "bad_coordinates",
        "0,0,2020-01-01,3": "bad_coordinates",
        "531410,5040000,2020-01-01,3": "bad_coordinates",
        "9.3141,45.5,2020-02-30,3": "bad_time",
        "9.3141,45.5,6/11/20,3": "bad_time",
        "9.3141,45.5,2020-01-01,high": "bad_covariate",
        "9.3141,45.5,2020-01-01,3,4": "malformed_row",
        ",,,": "bad_coordinates",
    }
    source = text("id,lon,lat,time,elevation", *(f"0027{i},{row}" for i, row in enumerate(rows)))
    targets = read_targets(source, LAYOUT, ["elevation"])
    assert targets.core["problem"].to_list() == list(rows.values())
    assert targets.core.row(0) == (9.3141, 45.5, *days("2020-01-01"), None)
    assert targets.core["x"].count() == 2
    assert targets.original["id"].to_list() == [f"0027{i}" for i in range(len(rows))]
    assert warned(targets, "swapped", "line 6")
    assert not re.search("3141|0027|45.5", " ".join(targets.warnings))


def test_only_the_covariates_that_are_needed_must_be_there():
    rows = [{"lon": 9.5, "lat": 45.5, "Kind ": 1, "temperature": "warm"}]
    targets = read_targets(rows, LAYOUT, ["kind"])
    assert cells(targets.covariates) == {"kind": ["1"]}
    assert targets.core.columns == ["x", "y", "problem"]
    assert read_targets(rows, LAYOUT).covariates.shape == (1, 0)
    with pytest.raises(InputError, match="'elevation'") as refusal:
        read_targets(rows, LAYOUT, ["kind", "elevation"])
    assert refusal.value.column == "elevation"


@pytest.mark.parametrize("reader", [read_targets, read_cohort])
def test_a_table_with_no_header_is_not_quoted(reader):
    with pytest.raises(InputError, match="first row must name the columns") as refusal:
        reader(text("P0027,9.3141,45.5,2020-01-01", "P0028,9.4,45.6,2020-01-02"), LAYOUT)
    assert not re.search("0027|3141", str(refusal.value))


def test_a_model_remembers_how_its_table_was_read():
    source = text("Ost;Nord;Datum;Wert;wind", "514000;5034000;06/11/2020;1,5;2")
    columns = {"x": "Ost", "y": "Nord", "time": "Datum", "value": "Wert"}
    layout = read(source, columns=columns, crs="EPSG:32632", date_format="%d/%m/%Y", missing=[-999]).layout
    same = read_targets(text("Ost;Nord;Datum;wind", "514000;5034000;07/11/2020;-999"), layout, ["wind"])
    assert (same.core.row(0), same.covariates.row(0)) == ((514, 5034, *days("2020-11-07"), None), (None,))
    usual = read_targets([{"x_km": 514, "y_km": 5034, "time": "2020-11-07"}], layout)
    assert usual.core.equals(same.core)
    degrees = read_targets([{"lon": 9.2, "lat": 45.5, "time": "11/13/2020"}], layout)
    place = np.ravel(from_lonlat(layout, np.array([9.2]), np.array([45.5])))
    assert degrees.core.row(0)[:3] == (*place, *days("2020-11-13"))
    assert place == pytest.approx([515.6, 5038.5], abs=0.1)


def test_a_swap_that_mended_the_readings_does_not_swap_the_targets():
    layout = read(text("lat,lon,value", "9,45,1"), columns={"lon": "lat", "lat": "lon"}).layout
    assert read_targets([{"lon": 9, "lat": 45}], layout).core.row(0) == (9, 45, None)


def test_degrees_and_a_map_meet_only_through_a_crs():
    plane = read(text("x_km,y_km,value", "514,5034,1")).layout
    with pytest.raises(InputError, match="no crs"):
        read_targets([{"lon": 9, "lat": 45}], plane)
    assert warned(read_targets([{"x": 514_000, "y": 834_000}], plane), "coordinate_unit")
    with pytest.raises(InputError, match="set crs"):
        read_targets([{"x": 500_000, "y": 5e6}], LAYOUT)
    converted = read_targets([{"x": 500_000, "y": 5e6}], LAYOUT, options=ReadOptions(crs="EPSG:32632"))
    assert converted.core.row(0)[:2] == pytest.approx((9, 45.1535), abs=1e-4)


def test_ambiguous_target_dates_follow_the_readings_or_are_asked_about():
    point = [{"lon": 9.5, "lat": 45.5, "time": "6/11/20"}]
    with pytest.raises(InputError, match="ambiguous"):
        read_targets(point, LAYOUT)
    layout = read([point[0] | {"time": "13/11/20", "value": 1}]).layout
    targets = read_targets(point, layout)
    assert targets.core["time"].to_list() == days("2020-11-06")
    assert warned(targets, "day first")


def test_target_times_are_put_on_the_clock_of_the_model():
    rows = [{"lon": 9, "lat": 45, "time": f"2020-01-01T{hour:02}:00+01:00", "value": 1} for hour in range(24)]
    points = [
        {"lon": 9, "lat": 45, "time": time}
        for time in ("2020-01-01T23:30Z", "2020-01-01T18:00", "2020-01-01")
    ]
    daily = read_targets(points, read(rows, aggregate="day").layout)
    assert daily.core["time"].to_list() == days("2020-01-02", "2020-01-01", "2020-01-01")
    hourly = read(rows).layout
    assert read_targets(points, hourly).core["time"].to_list() == days(
        "2020-01-02T00:30", "2020-01-01T18", "2020-01-01"
    )
    assert warned(read_targets(points[2:], hourly), "midnight")


def test_residences_keep_their_ids_and_get_a_status():
    source = text(
        "id,lon,lat,start_date,end_date,elevation",
        "0027,9.5,45.5,6/11/20,6/11/20,1",
        "0027,9.6,45.5,7/11/20,30/11/20,2",
        "0028,9.5,45.5,7/11/20,6/11/20,3",
        "0029,9.5,45.5,7/11/20,,4",
        ",9.5,45.5,7/11/20,8/11/20,5",
        "0030,,45.5,7/11/20,8/11/20,6",
    )
    cohort = read_cohort(source, LAYOUT, ["elevation"])
    assert cohort.residences.row(0) == ("0027", 9.5, 45.5, *days("2020-11-06", "2020-11-06"), None)
    assert cohort.residences["problem"].to_list() == [
        None,
        None,
        "bad_dates",
        "bad_dates",
        "no_id",
        "bad_coordinates",
    ]
    assert cohort.static["elevation"].to_list() == [1, 2, 3, 4, 5, 6]
    assert not re.search("002|003", " ".join(cohort.warnings))


def test_a_cohort_does_not_borrow_the_order_seen_in_the_readings():
    layout = read([{"lon": 9, "lat": 45, "time": "11/13/20", "value": 1}]).layout
    with pytest.raises(InputError, match=r"In the residences: .*ambiguous"):
        read_cohort(text("id,lon,lat,start_date,end_date", "a,9,45,6/11/20,7/11/20"), layout)


def test_windows_are_dates_or_offsets_or_an_index_date_alone():
    windows = text(
        "id,window,start_date,end_date,index_date,from_day,to_day",
        "001,dates,2020-01-01,2020-01-31,,,",
        "001,lag,,,2020-03-01,-99,-1",
        "001,birth,,,2020-03-01,,",
        "001,backwards,,,2020-03-01,0,-1",
        "001,half,,,2020-03-01,-1.5,0",
        "001,open,,,2020-03-01,-1,",
        "001,typo,,,2020-13-01,,",
        "001,both,2020-01-01,2020-01-31,2020-03-01,-1,0",
        "1,stranger,2020-01-01,2020-01-31,,,",
    )
    cohort = read_cohort(HOMES, LAYOUT, windows=windows, options=ReadOptions(missing=[-99]))
    assert cohort.windows.rows()[:3] == [
        ("001", "dates", *days("2020-01-01", "2020-01-31"), None, None),
        ("001", "lag", *days("2019-11-23", "2020-02-29", "2020-03-01"), None),
        ("001", "birth", None, None, *days("2020-03-01"), None),
    ]
    assert cohort.windows["problem"].to_list()[3:] == [*["bad_dates"] * 5, None]
    assert warned(cohort, "no residence", "line 10")


def test_unnamed_windows_are_numbered_for_each_person():
    windows = [{"id": person, "index_date": "2020-01-01"} for person in ("001", "002", "001")]
    assert read_cohort(HOMES, LAYOUT, windows=windows).windows["window"].to_list() == ["1", "1", "2"]
    with pytest.raises(InputError, match="to_day"):
        read_cohort(HOMES, LAYOUT, windows=[windows[0] | {"from_day": -1}])


def test_covariates_come_from_the_daily_table_first():
    homes = text(
        "id,lon,lat,start_date,end_date,elevation,temperature", "a,9.5,45.5,2020-01-01,2020-01-02,7,0"
    )
    lines = ["id,date,temperature", "a,2020-01-01,3", "a,2020-01-01,3", "a,2020-01-02,", "a,never,5"]
    cohort = read_cohort(homes, LAYOUT, ["elevation", "temperature"], daily=text(*lines))
    assert cells(cohort.static) == {"elevation": [7]}
    assert cells(cohort.daily, cohort.daily_covariates) == {
        "id": ["a", "a"],
        "time": days("2020-01-01", "2020-01-02"),
        "temperature": [3, None],
    }
    assert warned(cohort, "line 5")
    with pytest.raises(InputError, match=r"different values \(line 2, line 6\)"):
        read_cohort(homes, LAYOUT, ["temperature"], daily=text(*lines, "a,2020-01-01,4"))
    with pytest.raises(InputError, match="'kind'"):
        read_cohort(homes, LAYOUT, ["kind"], daily=text(*lines))
