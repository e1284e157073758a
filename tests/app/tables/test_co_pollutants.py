"""Related pollutants, read as further rows."""

import pytest

from app.errors import InputError
from app.store.increments import last_rows, stacked
from app.tables import (
    ReadOptions,
    append_observations,
    from_segments,
    options_for_append,
    read_observations,
    read_targets,
    to_segments,
)
from tests.app.tables.writing import fates, read, text, warned

COLUMNS = text(
    "site,lon,lat,date,pm25,PM10 (ug/m3),rh",
    "a,9,45,2021-05-01,10,10,50",
    "a,9,45,2021-05-02,12,,60",
    "b,10,45,2021-05-03,,90,70",
    "b,10,45,2021-05-04,,,80",
)
HEADER = "lon,lat,date,parameter,value,unit"
LONG = text(
    HEADER,
    "9,45,2021-05-01,NO2,0.02,ppm",
    "9,45,2021-05-01,CO,0.02,ppm",
    "9,45,2021-05-01,PM2.5,8,ug/m3",
    "10,45,2021-05-01,PM2.5,0.009,mg/m3",
)


def readings(observations):
    return observations.core.select("pollutant", "value").rows()


def appended(old, table, **options):
    new = read_observations(table, options_for_append(old.layout, ReadOptions(**options)))
    return append_observations(old, new)


def test_a_column_becomes_rows_with_the_covariates_of_their_lines():
    found = read(COLUMNS, co_pollutants=["pm10"])
    assert readings(found) == [(None, 10), ("pm10", 10), (None, 12), ("pm10", 90)]
    assert found.covariates.to_dict(as_series=False) == {"rh": [50, 50, 60, 70]}
    assert fates(found) == {"kept": 2, "co_pollutant": 2, "no_value": 1}
    assert "pollutant" not in read(COLUMNS, columns={"value": "pm25"}).core.columns


def test_the_report_counts_them_apart():
    report = read(COLUMNS, co_pollutants="pm10").report
    assert (report.n_observations, report.n_sites, report.value_max, report.end) == (2, 1, 12, "2021-05-02")
    assert report.unit is None
    assert report.co_pollutants["pm10"].model_dump() == {
        "n_observations": 2,
        "n_sites": 2,
        "n_censored": 0,
        "unit": "ug/m3",
    }


@pytest.mark.parametrize("names", ["pm10, 8", '["pm10", "8"]', ["pm10", 8]])
def test_the_names_may_be_text(names):
    assert ReadOptions(co_pollutants=names).co_pollutants == ["pm10", "8"]


def test_targets_do_not_need_them():
    layout = read(COLUMNS, co_pollutants=["pm10"]).layout
    targets = read_targets(text("lon,lat,date,rh", "9,45,2021-05-01,55"), layout, list(layout.covariates))
    assert targets.core["problem"].to_list() == [None]


def test_values_of_the_parameter_column_keep_their_own_units():
    found = read(LONG, co_pollutants=["pm25", "co"], unit="ppb")
    assert readings(found) == [(None, 20), ("co", 0.02), ("pm25", 8), ("pm25", 9)]
    assert found.layout.co_pollutants == {"pm25": "ug/m3", "co": "ppm"}
    assert found.layout.pollutant == "no2"


def test_a_filter_chooses_the_main_pollutant():
    with pytest.raises(InputError, match="several pollutants: 'CO', 'NO2'"):
        read(LONG, co_pollutants=["pm25"])
    found = read(LONG, co_pollutants=["pm25"], filter={"parameter": "no2"})
    assert readings(found) == [(None, 0.02), ("pm25", 8), ("pm25", 9)]
    assert fates(found)["filtered_out"] == 1


def test_a_column_takes_neither_the_unit_nor_the_limits_of_its_line():
    table = text("lon,lat,no2,co,unit,mdl", "9,45,0.001,0.001,ppm,0.005", "10,45,0.002,<0.5,ppm,")
    found = read(table, co_pollutants=["co"], unit="ppb", columns={"limit": "mdl"}, detection_limit=3)
    assert readings(found) == [(None, 5), ("co", 0.001), (None, 3), ("co", 0.5)]
    assert found.core["below"].to_list() == [True, False, True, True]
    assert (found.report.n_censored, found.report.co_pollutants["co"].n_censored) == (2, 1)


def test_a_row_of_its_own_takes_its_own_limit():
    table = text("lon,lat,parameter,value,mdl", "9,45,no2,9,", "9,45,co,ND,0.5", "10,45,co,1,")
    found = read(table, co_pollutants=["co"], columns={"limit": "mdl"}, detection_limit=3)
    assert found.core.select("value", "below").rows() == [(9, False), (0.5, True), (1, False)]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (COLUMNS, {"co_pollutants": ["so2"]}, "Cannot find the column 'so2'"),
        (text("lon,lat,pm10,rh", "9,45,8,50"), {"co_pollutants": ["pm10"]}, "the column of readings"),
        (LONG, {"co_pollutants": ["so2"]}, "'so2' in co_pollutants is neither.*'NO2'"),
        (COLUMNS, {"co_pollutants": ["pm25"], "columns": {"value": "pm25"}}, "both value and a related"),
        (COLUMNS, {"co_pollutants": ["pm10"], "ignore": ["PM10 (ug/m3)"]}, "also in ignore"),
        (LONG, {"co_pollutants": ["no2", "co", "pm25"]}, "Choose the main one"),
        (LONG, {"co_pollutants": ["co", "pm25"], "filter": {"unit": "ppm"}}, "No usable reading of 'pm25'"),
        (
            text("lon,lat,no2,co", "9,45,8,high"),
            {"co_pollutants": ["co"]},
            "line 2, 'high' in the column 'co'",
        ),
        (
            text("lon,lat,no2,co", "9,45,8,ND"),
            {"co_pollutants": ["co"], "detection_limit": 2},
            "'ND' in the column 'co'.*does not apply to 'co'",
        ),
    ],
)
def test_refusals_say_what_to_change(table, options, message):
    with pytest.raises(InputError, match=message):
        read(table, **options)


def test_a_bad_cell_costs_only_its_own_reading():
    table = text("lon,lat,no2,co", "9,45,8,high", "10,45,low,2", "11,45,7,-999")
    found = read(table, co_pollutants=["co"], bad_rows="drop")
    assert readings(found) == [(None, 8), ("co", 2), (None, 7)]
    assert warned(found, "'co' holds -999")


def test_each_pollutant_makes_its_own_days_on_its_own_schedule():
    lines = [f"9,45,2021-05-01 {hour:02}:00,{hour},{'' if hour % 2 else 100 + hour}" for hour in range(24)]
    found = read(text("lon,lat,time,pm25,pm10", *lines), co_pollutants=["pm10"], aggregate="day")
    assert readings(found) == [(None, 11.5), ("pm10", 111)]


def test_an_agencys_instruments_are_averaged_within_a_pollutant():
    header = "Latitude,Longitude,POC,Date Local,Arithmetic Mean"
    rows = ("35,-78,1,2021-05-01,8,PM2.5", "35,-78,2,2021-05-01,10,PM2.5", "35,-78,1,2021-05-01,30,PM10")
    found = read(text(f"{header},Parameter Name", *rows), co_pollutants=["pm10"])
    assert readings(found) == [(None, 9), ("pm10", 30)]
    rows = ("35,-78,1,2021-05-01,8,", "35,-78,2,2021-05-01,10,30")
    found = read(text(f"{header},pm10", *rows), co_pollutants=["pm10"])
    assert readings(found) == [(None, 9), ("pm10", 30)]
    assert fates(found)["same_site_day"] == 1


def test_their_monitors_are_not_checked_for_faults():
    lines = [
        f"{9 + site / 8},45,2021-05-{day + 1:02},{5 + site + day * 1.01},{40 + site * (day - 9.5) * 0.7}"
        for site in range(4)
        for day in range(20)
    ]
    table = text("lon,lat,date,pm25,pm10", *lines)
    assert warned(read(table, co_pollutants=["pm25"]), "stuck")
    assert not read(table, co_pollutants=["pm10"]).warnings


def test_a_new_row_replaces_only_its_own_pollutant():
    old = read(LONG, co_pollutants=["pm25"], filter={"parameter": "no2"})
    both = appended(old, text(HEADER, "9,45,2021-05-01,PM2.5,0.011,mg/m3"))
    assert readings(both) == [(None, 0.02), ("pm25", 9), ("pm25", 11)]
    assert (both.report.n_observations, both.report.value_mean) == (1, 0.02)
    stored = [from_segments(to_segments(part)) for part in (old, last_rows(both, 1))]
    assert stacked(stored).core.equals(both.core)
    later = appended(both, text(HEADER, "9,45,2021-05-01,NO2,30,ppb"))
    assert readings(later) == [("pm25", 9), ("pm25", 11), (None, 0.03)]


def test_appending_may_add_a_pollutant_or_lack_one():
    old = read(text("lon,lat,pm25", "9,45,10"))
    both = appended(old, text("lon,lat,pm25,pm10", "9,45,,20"), co_pollutants=["pm10"])
    assert readings(both) == [(None, 10), ("pm10", 20)]
    assert warned(both, "no reading of the main pollutant")
    assert readings(appended(both, text("lon,lat,pm25,pm10", "9,45,11,"))) == [("pm10", 20), (None, 11)]
    assert readings(appended(both, text("lon,lat,pm25", "9,45,11"))) == [("pm10", 20), (None, 11)]
    renamed = appended(both, text("lon,lat,pm25,PM10", "9,45,,21"), co_pollutants=["PM10"])
    assert readings(renamed) == [(None, 10), ("pm10", 21)]
