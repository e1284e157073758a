"""Adding newer readings to older ones."""

import pytest

from app.errors import InputError
from app.tables import ReadOptions, append_observations, options_for_append, read_observations
from tests.app.tables.writing import days, fates, read, text

HEADER = "site,lon,lat,time,instrument,no2,land"
OLD = read(
    text(HEADER, "A,9,45,2020-01-01,1,10,farm", "A,9,45,2020-01-01,1,11,farm", "A,9,45,2020-01-01,2,12,farm"),
    unit="ppb",
)


def append(old, source, **options):
    return append_observations(
        old, read_observations(source, options_for_append(old.layout, ReadOptions(**options)))
    )


def test_a_new_row_replaces_those_of_its_site_time_and_instrument():
    new = text(HEADER, "Z,8.99999999,45,2020-01-01,1,20,01", "B,10,45,2020-01-02,1,30,02")
    both = append(OLD, new)
    assert both.core.select("site_id", "x", "instrument", "value").rows() == [
        ("A", 9, "2", 12),
        ("A", 9, "1", 20),
        ("B", 10, "1", 30),
    ]
    assert both.covariates["land"].to_list() == ["farm", "01", "02"]
    assert fates(both) == {"kept": 2, "earlier": 1, "replaced": 2}
    assert (both.report.n_sites, both.report.end, both.layout.extent) == (2, "2020-01-02", (9, 45, 10, 45))
    assert append(both, new).core.equals(both.core)


def test_new_rows_take_the_old_unit():
    row = {
        "lon": 9,
        "lat": 45,
        "time": "2020-01-02",
        "value": 0.04,
        "unit": "ppm",
        "land": None,
        "instrument": 1,
    }
    assert append(OLD, [row]).core["value"][-1] == 40
    assert append(OLD, [row], unit="ppm").core["value"][-1] == 40


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (["lon,lat,time,no2", "9,45,2020-01-02,1"], "'land'"),
        (["lon,lat,time,pm25,land", "9,45,2020-01-02,1,a"], "holds no2, and the new rows hold pm25"),
        (["lon,lat,no2,land", "9,45,1,a"], "no times"),
        (["lon,lat,time,no2,land", "9,45,2020-01-02T05:00,1,a"], "finer times"),
        (["lon,lat,time,no2,land,unit", "9,45,2020-01-02,1,a,ug/m3"], "converted"),
        (["x_km,y_km,time,no2,land", "9,45,2020-01-02,1,a"], "crs"),
    ],
)
def test_rows_of_another_kind_are_refused(lines, cause):
    with pytest.raises(InputError, match=cause):
        append(OLD, text(*lines))


def test_new_hours_are_put_on_the_old_clock():
    rows = [{"lon": 9, "lat": 45, "time": f"2020-01-01T{hour:02}:00+01:00", "value": 1} for hour in range(24)]
    both = append(read(rows), [rows[0] | {"time": "2020-01-01T00:00Z", "value": 2}])
    assert both.core.height == 24
    assert both.core.select("time", "value").row(-1) == (*days("2020-01-01T01"), 2)
    assert both.covariates.shape == (24, 0)
    with pytest.raises(InputError, match="fewer than 18"):
        append(read(rows, aggregate="day"), rows[:1])
