"""Sensors beside monitors: readings of different kinds at one place and time."""

from app.tables import append_observations, options_for_append, read_observations
from tests.app.tables.writing import read, text, warned

AS_INSTRUMENT = {"columns": {"instrument": "kind"}}
ADVICE = '{"columns": {"instrument": "kind"}}'


def hourly(sensor_site):
    lines = [
        f"{site},9,45,2021-05-01 {hour:02}:00,{kind},{value}"
        for hour in range(24)
        for site, kind, value in (("a", "reference", 10), (sensor_site, "sensor", 20))
    ]
    return text("site,lon,lat,time,kind,value", *lines)


def test_equal_readings_of_two_kinds_are_no_repeats():
    found = read(text("lon,lat,kind,value", "9,45,reference,10", "9,45,sensor,10"))
    assert found.covariates["kind"].to_list() == ["reference", "sensor"]


def test_kinds_with_ids_of_their_own_make_their_own_days():
    found = read(hourly("b"), aggregate="day")
    assert list(zip(found.covariates["kind"], found.core["value"], strict=True)) == [
        ("reference", 10),
        ("sensor", 20),
    ]
    assert found.layout.blended == []


def test_kinds_under_one_id_need_the_role_to_make_their_own_days():
    merged = read(hourly("a"), aggregate="day")
    assert warned(merged, "merged", ADVICE)
    assert merged.layout.blended == ["kind"]
    apart = read(hourly("a"), aggregate="day", **AS_INSTRUMENT)
    assert apart.core.select("instrument", "value").rows() == [("reference", 10), ("sensor", 20)]


def test_a_label_that_changes_within_a_day_is_no_kind():
    lines = [f"9,45,2021-05-01 {hour:02}:00,{'wet' if hour < 5 else 'dry'},{hour}" for hour in range(24)]
    assert not read(text("lon,lat,time,sky,value", *lines), aggregate="day").warnings


def test_an_agencys_daily_file_keeps_named_kinds_apart():
    table = text(
        "Latitude,Longitude,POC,Date Local,Arithmetic Mean,kind",
        *("35,-78,1,2021-05-01,8,reference", "35,-78,2,2021-05-01,10,reference"),
        "35,-78,3,2021-05-01,30,sensor",
    )
    assert warned(read(table), "merged", ADVICE)
    apart = read(table, **AS_INSTRUMENT)
    assert apart.core.select("instrument", "value").rows() == [("reference", 9), ("sensor", 30)]


def test_appending_needs_the_role_to_keep_the_other_kind():
    def appended(kind, **options):
        old = read(text("lon,lat,kind,value", "9,45,reference,10"), **options)
        new = read_observations(text("lon,lat,kind,value", f"9,45,{kind},20"), options_for_append(old.layout))
        return append_observations(old, new)

    assert warned(appended("sensor"), "replaced", ADVICE)
    assert not warned(appended("reference"), ADVICE)
    assert appended("sensor", **AS_INSTRUMENT).core["value"].to_list() == [10, 20]
