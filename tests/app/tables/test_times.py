"""Dates, the definition of a day, and hours made into days."""

import datetime as dt
import random
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
import pytest

from app.errors import InputError
from tests.app.tables.writing import days, fates, read, text, warned


def stamped(stamps, values=None):
    values = range(len(stamps)) if values is None else values
    return [
        {"lon": 9, "lat": 45, "time": stamp, "value": float(v)}
        for stamp, v in zip(stamps, values, strict=True)
    ]


def times(*stamps, **options):
    return read(stamped(stamps), **options).core["time"].to_list()


def hours(start, count, zone=None):
    first = dt.datetime.fromisoformat(start)
    stamps = (first + dt.timedelta(hours=hour) for hour in range(count))
    return [(stamp.astimezone(ZoneInfo(zone)) if zone else stamp).isoformat() for stamp in stamps]


@pytest.mark.parametrize(
    "written",
    [
        "2020-11-30",
        "2020/11/30",
        "20201130",
        20201130,
        "30/11/2020",
        "11/30/20",
        "30.11.20",
        "30-Nov-20",
        "30NOV2020",
        "November 30th, 2020",
        "Mon, 30 Nov 2020",
        "30 novembre 2020",
        "30 de noviembre de 2020",
        "2020年11月30日",
        44165,
        "44165",
        1606694400,
        1606694400000,
        "2020-11-30T00:00:00+09:00",
        "11/30/2020 12:00:00 AM",
        dt.date(2020, 11, 30),
    ],
)
def test_dates_are_read_however_written(written):
    assert times(written) == days("2020-11-30")


@pytest.mark.parametrize(
    "written",
    [
        "2020-11-30T18:00",
        "2020-11-30 18:00:00.000",
        "2020-11-30T18",
        "30/11/2020 6:00 PM",
        "2020113018",
        "202011301800",
        "20201130T180000",
        "30NOV2020:18:00:00",
        44165.75,
        44165.749999999,
        "2020-11-30T18:00:00Z",
        dt.datetime(2020, 11, 30, 18),
    ],
)
def test_times_of_day_are_kept(written):
    assert times(written) == days("2020-11-30T18")


def test_the_whole_column_settles_the_order():
    assert times("6/11/20", "13/11/20") == days("2020-11-06", "2020-11-13")
    assert times("6/11/20", "6/13/20") == days("2020-06-11", "2020-06-13")
    assert times("1/1/99", "2/2/20") == days("1999-01-01", "2020-02-02")


def test_an_ambiguous_column_is_asked_about():
    with pytest.raises(InputError, match=r"ambiguous.*date_format"):
        times("6/11/20", "7/11/20")
    assert times("6/11/20", date_order="month_first") == days("2020-06-11")
    assert times("6/11/20", date_format="%d/%m/%y") == days("2020-11-06")
    assert times("06/11/2020 05:00", date_format="%d/%m/%Y") == days("2020-11-06T05")
    assert times("20.06.11 05h", date_format="%y.%m.%d %Hh") == days("2020-06-11T05")
    with pytest.raises(InputError, match="others with the month first"):
        times("13/11/20", "11/13/20")


@pytest.mark.parametrize(
    ("written", "options"),
    [
        ("2021-02-29", {}),
        ("2020-01-01 25:00", {}),
        ("0020-01-01", {}),
        ("17", {}),
        ("18262", {}),
        ("6/11/20", {"date_format": "%d/%m/%Y"}),
        ("11/13/2020", {"date_order": "day_first"}),
        ("2020-03-29 02:30", {"file_timezone": "Europe/Rome"}),
    ],
)
def test_what_is_no_date_is_refused_by_row(written, options):
    with pytest.raises(InputError, match=r"At row 1, .* is not a date"):
        times(written, **options)


def test_counts_of_days_work_once_named():
    assert times(0, 17, date_format="days") == [0, 17]
    with pytest.raises(InputError, match="Cannot use the date_format"):
        times("2020-01-01", date_format="dd/mm/yyyy")


def test_a_time_may_be_spread_over_columns():
    apart = read(text("lon,lat,date,time,value", "9,45,2020-01-31,1:30 pm,1", "9,45,2020-01-31,14:00,2"))
    assert apart.core["time"].to_list() == days("2020-01-31T13:30", "2020-01-31T14")
    parts = read(text("lon,lat,Year,Month,Day,Hour,value", "9,45,2020,1,31,5,1", "9,45,2020,2,1,6,2"))
    assert parts.core["time"].to_list() == days("2020-01-31T05", "2020-02-01T06")
    assert apart.report.covariates == parts.report.covariates == []


def test_an_index_named_time_is_not_the_hour():
    observations = read(text("lon,lat,date,time,value", "9,45,2020-01-01,1,5", "9,45,2020-01-02,2,6"))
    assert observations.core["time"].to_list() == days("2020-01-01", "2020-01-02")


def test_daily_stamps_are_dates_across_a_clock_change():
    assert times("2020-03-28T00:00+01:00", "2020-03-30T00:00+02:00") == days("2020-03-28", "2020-03-30")
    assert times("2020-03-28T12:00+01:00", "2020-03-30T12:00+02:00") == days("2020-03-28", "2020-03-30")
    assert times("2020-03-27T23:00Z", "2020-03-29T22:00Z", timezone="Europe/Rome") == days(
        "2020-03-28", "2020-03-30"
    )


def test_stamps_with_offsets_are_days_of_standard_time():
    observations = read(stamped(hours("2020-10-23T23:00Z", 72, "Europe/Rome")), aggregate="day")
    assert observations.core["value"].to_list() == [11.5, 35.5, 59.5]
    assert (observations.report.start, observations.layout.timezone) == ("2020-10-24", "+01:00")
    assert observations.report.day_definition == "midnight to midnight in UTC+01:00"


@pytest.mark.parametrize("written_in", ["UTC", "Europe/Rome", "Asia/Kolkata"])
def test_a_named_zone_has_a_day_of_25_hours_however_the_stamps_are_written(written_in):
    rows = stamped(hours("2020-10-23T22:00Z", 73, written_in))
    assert read(rows, aggregate="day", timezone="Europe/Rome").core["value"].to_list() == [11.5, 36, 60.5]


def test_a_typed_zoned_column_equals_its_text():
    rows = stamped(hours("2020-10-23T23:00Z", 72, "Europe/Rome"))
    typed = pl.DataFrame(rows).with_columns(pl.col("time").str.to_datetime(time_zone="Europe/Rome"))
    assert read(typed).core.equals(read(rows).core)
    assert np.diff(read(rows).core["time"]) * 24 == pytest.approx(1)


def test_sites_in_several_zones_each_keep_their_own_day():
    east = stamped(hours("2020-01-01T05:00Z", 24, "America/New_York"))
    west = [row | {"lon": 10} for row in stamped(hours("2020-01-01T08:00Z", 24, "America/Los_Angeles"))]
    daily = read(east + west, aggregate="day")
    assert daily.core.select("time", "value").rows() == [(*days("2020-01-01"), 11.5)] * 2
    assert read(east + west).layout.timezone == "UTC"


def test_stamps_in_utc_can_make_local_days():
    rows = stamped(hours("2020-01-01T05:00", 24))
    assert read(rows, aggregate="day", file_timezone="UTC", timezone="-05:00").core["value"].to_list() == [
        11.5
    ]


def test_stamps_at_the_end_of_the_hour_belong_to_the_hour_before():
    named = read(stamped(hours("2020-01-01T01:00", 24)), aggregate="day", stamps="end")
    shown = read(stamped([f"2020-01-01 {hour:02}:00" for hour in range(1, 25)]), aggregate="day")
    assert named.core.equals(shown.core)
    assert named.core.select("time", "value").rows() == [(*days("2020-01-01"), 11.5)]


def test_a_day_needs_three_quarters_of_its_hours():
    rows = stamped(hours("2020-01-01", 18) + hours("2020-01-02", 17))
    assert fates(read(rows, aggregate="day")) == {"kept": 1, "into_day": 17, "incomplete_day": 17}
    assert read(rows, aggregate="day", completeness=0.5).report.n_observations == 2
    with pytest.raises(InputError, match="fewer than 18 of its 24 hours"):
        read(rows[18:], aggregate="day")


def test_many_readings_in_one_hour_count_as_one_hour():
    burst = [f"2020-01-01T00:{minute:02}" for minute in range(1, 60)]
    rows = stamped(hours("2020-01-01", 24) + burst, [24] + [0] * 23 + [24] * 59)
    assert read(rows, aggregate="day").core["value"].to_list() == [1]
    with pytest.raises(InputError, match="fewer than 18"):
        read(stamped(burst), aggregate="day")


def test_three_hourly_readings_fill_a_day():
    assert read(stamped(hours("2020-01-01", 24)[::3]), aggregate="day").core["value"].to_list() == [3.5]


@pytest.mark.parametrize("statistic", ["day", "day_max", "day_max_8h"])
def test_daily_statistics_equal_plain_loops(statistic):
    chance = random.Random(1)
    rows, expected = [], {}
    for lon, instrument, day in ((lon, i, d) for lon in (9, 10) for i in "ab" for d in range(1, 9)):
        held = {hour: chance.uniform(0, 80) for hour in range(24) if chance.random() < 0.8}
        for hour, value in held.items():
            stamp = f"2020-01-0{day}T{hour:02}:00"
            rows.append(
                {"lon": lon, "lat": 45, "instrument": instrument, "time": stamp, "value": value, "h": hour}
            )
        windows = [[held[h] for h in range(start, start + 8) if h in held] for start in range(17)]
        if len(held) >= 18:
            value = {
                "day": np.mean(list(held.values())),
                "day_max": max(held.values()),
                "day_max_8h": max(np.mean(window) for window in windows if len(window) >= 6),
            }[statistic]
            expected[lon, instrument, *days(f"2020-01-0{day}")] = pytest.approx((value, np.mean(list(held))))
    chance.shuffle(rows)
    observations = read(rows, aggregate=statistic)
    found = observations.core.hstack(observations.covariates).select("x", "instrument", "time", "value", "h")
    assert {row[:3]: row[3:] for row in found.rows()} == expected
    assert 10 < len(expected) < 32


def test_finer_times_are_kept_unless_days_are_asked_for():
    observations = read(stamped(hours("2020-01-01", 30)))
    assert (observations.report.n_observations, observations.report.end) == (30, "2020-01-02T05:00:00")
    assert not observations.layout.daily
    assert warned(observations, "aggregate")


def test_daily_rows_pass_through_a_daily_mean_but_have_no_maximum():
    assert times("2020-01-01", "2020-01-02", aggregate="day") == days("2020-01-01", "2020-01-02")
    with pytest.raises(InputError, match="needs hourly readings"):
        times("2020-01-01", "2020-01-02", aggregate="day_max")
