"""Readings below a detection limit."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pydantic import ValidationError

from app.errors import InputError
from app.store.increments import last_rows, stacked
from app.tables import (
    ReadOptions,
    append_observations,
    from_frame,
    from_segments,
    options_for_append,
    read_observations,
    to_segments,
)
from tests.app.tables.writing import as_json, as_parquet, as_workbook, fates, read, text, warned


def rows_of(*values, **columns):
    """One reading at each of as many sites."""
    return [
        {"lon": 9 + i / 8, "lat": 45.5, "value": value, **{name: cells[i] for name, cells in columns.items()}}
        for i, value in enumerate(values)
    ]


def readings(observations):
    """Each value, as text after < if it is censored."""
    core = observations.core
    below = core["below"] if "below" in core.columns else [False] * core.height
    return [
        f"<{value:g}" if is_below else value for value, is_below in zip(core["value"], below, strict=True)
    ]


def hours(*values):
    return [{"lon": 9, "lat": 45, "time": f"2021-05-01 {h:02}:00", "value": v} for h, v in enumerate(values)]


@pytest.mark.parametrize("cell", ["<7", "< 7", "≤7", "<=7", " <7.0 ", "\uff1c7", "<\u00a07", "<7e0"])
def test_a_cell_gives_its_limit(cell):
    found = read(text("lon,lat,value", "9,45,12.5", f"9.1,45,{cell}", "9.2,45,3"))
    assert readings(found) == [12.5, "<7", 3]
    assert found.core["below"].to_list() == [False, True, False]
    assert found.report.n_censored == 1


def test_a_limit_has_the_decimal_mark_of_its_column():
    assert readings(read(text("lon;lat;value", "9;45;12", "10;45;< 0,5"))) == [12, "<0.5"]
    assert readings(read(text("lon;lat;value", "9;45;1,25", "10;45;<1.000"))) == [1.25, "<1000"]


@pytest.mark.parametrize(
    "write",
    [
        as_json,
        lambda rows: from_frame(pd.DataFrame(rows)),
        lambda rows: as_workbook({"data": [list(rows[0]), *(list(row.values()) for row in rows)]}),
        lambda rows: as_parquet([row | {"value": str(row["value"])} for row in rows]),
    ],
)
def test_every_format_holds_censored_cells(write):
    found = read(write(rows_of(1.125, "<0.5", "ND", 9)), detection_limit=1)
    assert readings(found) == [1.125, "<0.5", "<1", 9]


def test_a_censored_cell_far_down_a_file_is_found():
    lines = [f"{9 + i / 1000},45.5,{10 + i % 7}.5" for i in range(3000)]
    assert readings(read(text("lon,lat,value", *lines, "8.5,45.5,<2")))[-2:] == [13.5, "<2"]


def test_a_wide_table_holds_censored_cells():
    sites = text("site_id,lon,lat", "a,9,45", "b,10,45")
    found = read(text("date,a,b", "2021-05-01,5,<2", "2021-05-02,6,ND"), sites, detection_limit=3)
    assert readings(found) == [5, "<2", 6, "<3"]


def test_nothing_censored_gives_no_column():
    assert "below" not in read(rows_of(8, 9), detection_limit=7).core.columns
    assert "below" not in read(rows_of(8, "<7")).take(pl.Series([0])).core.columns


def test_the_limit_is_the_cells_then_the_rows_then_the_one_for_all():
    rows = rows_of("<9", 4, 4, "BDL", "<LOD", 5, 0, -1, -999, mdl=[5, 5, None, 5, 0, 5, 5, 5, 5])
    found = read(rows, columns={"limit": "mdl"}, detection_limit=2)
    assert readings(found) == ["<9", "<5", 4, "<5", "<2", 5, "<5", "<5"]
    assert fates(found)["suspected_code"] == 1
    assert found.report.covariates == []


def test_a_column_of_limits_is_never_guessed():
    found = read(rows_of(3, 9, limit=[5, 6]))
    assert readings(found) == [3, 9]
    assert found.report.covariates == ["limit"]


@pytest.mark.parametrize("limit", ["high", -5])
def test_a_bad_limit_is_refused(limit):
    with pytest.raises(InputError, match=r"row 2.*'mdl' is not a detection limit"):
        read(rows_of(3, 9, mdl=[5, limit]), columns={"limit": "mdl"})
    with pytest.raises(ValidationError):
        ReadOptions(detection_limit=limit)


@pytest.mark.parametrize("word", ["ND", "n.d.", "BDL", "<LOD", "< loq", "Not detected"])
@pytest.mark.parametrize("bad_rows", ["refuse", "drop"])
def test_a_word_needs_a_limit(word, bad_rows):
    with pytest.raises(InputError, match=r"row 2.*detection_limit.*limit"):
        read(rows_of(8, word), bad_rows=bad_rows)
    assert readings(read(rows_of(8, word), bad_rows=bad_rows, detection_limit=3)) == [8, "<3"]


def test_a_word_listed_as_missing_is_dropped_with_a_warning():
    found = read(rows_of(8, "ND", "<2"), missing=["ND"], detection_limit=3)
    assert readings(found) == [8, "<2"]
    assert warned(found, "'ND'", "too high")
    assert not warned(read(rows_of(8, 9), missing=["ND"]), "too high")


def test_limits_are_converted_with_their_readings():
    rows = rows_of(
        "<0.004", 0.001, "ND", 0.002, 6, unit=["ppm"] * 4 + ["ppb"], mdl=[None, 0.005, 0.006, None, 7]
    )
    found = read(rows, columns={"limit": "mdl"}, unit="ppb", detection_limit=3)
    assert readings(found) == ["<4", "<5", "<6", "<3", "<7"]
    assert warned(found, "detection_limit", "'ppb'")


def test_a_column_of_limits_may_have_its_own_unit():
    table = text("lon,lat,no2 (ppm),mdl (ppb)", "9,45,0.002,5", "10,45,0.02,5")
    assert readings(read(table, columns={"limit": "mdl (ppb)"})) == ["<0.005", 0.02]


def test_repeats_are_told_by_what_was_written():
    rows = [{"lon": 9, "lat": 45, "value": value} for value in (3, 4, "<7", 7, "<7")]
    found = read(rows, detection_limit=7)
    assert readings(found) == ["<7", "<7", "<7", 7]
    assert fates(found)["repeat"] == 1


@pytest.mark.parametrize(
    ("aggregate", "n_censored", "day"),
    [
        ("day", 24, "<4"),
        ("day", 18, "<5"),
        ("day", 6, 6.5),
        ("day_max", 24, "<4"),
        ("day_max", 23, 8),
        ("day_max_8h", 18, 6.5),
        ("day_max_8h", 23, "<4.5"),
    ],
)
def test_a_day_of_censored_hours(aggregate, n_censored, day):
    found = read(hours(*["<4"] * n_censored, *[8] * (24 - n_censored)), aggregate=aggregate)
    assert readings(found) == [day]
    assert any("half its limit" in note for note in found.report.notes)


def test_an_agencys_instruments_are_merged_by_the_same_rule():
    table = text(
        "Latitude,Longitude,POC,Date Local,Arithmetic Mean",
        *("35,-78,1,2021-05-01,<4", "35,-78,2,2021-05-01,<2"),
        *("35,-78,1,2021-05-02,<4", "35,-78,2,2021-05-02,10"),
    )
    assert readings(read(table)) == ["<3", 6]


@pytest.mark.parametrize(("written", "digits"), [(0, 1), (3.5, 1), (7, 1), (0, 0), (3.5, 0)])
def test_a_pile_names_the_option_that_ends_the_warning(written, digits):
    values = np.random.default_rng(1).lognormal(2.4, 0.4, 200).round(digits)
    rows = rows_of(*np.where(values < 7, written, values).tolist())
    assert warned(read(rows), f"exactly {written:g}", "detection_limit")
    assert not warned(read(rows, detection_limit=7.01), "exactly")


@pytest.mark.parametrize("digits", [0, 1])
@pytest.mark.parametrize("size", [50, 600])
def test_rounding_alone_is_no_pile(digits, size):
    for seed in range(10):
        values = np.random.default_rng(seed).lognormal(1.8, 0.7, size).round(digits)
        assert not warned(read(rows_of(*values.tolist())), "exactly")


def test_a_run_of_censored_readings_is_not_stuck_but_a_silent_site_is_named():
    values = np.random.default_rng(2).uniform(1, 30, (5, 30)).round(2).astype(object)
    values[0, 5:25] = "<9"
    values[1] = "<9"
    rows = [
        {"site_id": f"s{i}", "lon": 9 + i / 8, "lat": 45, "time": f"2021-05-{j + 1:02}", "value": value}
        for (i, j), value in np.ndenumerate(values)
    ]
    found = read(rows)
    assert not warned(found, "stuck")
    assert warned(found, "Every reading of 's1' is below")


def test_a_limit_above_every_reading_is_named():
    assert warned(read(rows_of(0.02, 0.03), detection_limit=7), "Every reading", "unit")


def appended(old, rows, **options):
    new = read_observations(rows, options_for_append(old.layout, ReadOptions(**options)))
    return append_observations(old, new)


def test_appending_and_storage_carry_censoring():
    old = read(rows_of(8, 9), detection_limit=7, unit="ppb")
    both = appended(old, rows_of(0.002), unit="ppm")
    assert readings(both) == [9, "<7"]
    assert both.report.n_censored == 1
    stored = [from_segments(to_segments(part)) for part in (old, last_rows(both, 1))]
    assert stacked(stored).core.equals(both.core)
    corrected = appended(both, rows_of(12))
    assert "below" not in corrected.core.columns
    assert stacked([*stored, last_rows(corrected, 1)]).core.equals(corrected.core)


def test_appended_rows_without_the_column_of_limits_get_a_warning():
    old = read(rows_of(8, 9, mdl=[5, 5]), columns={"limit": "mdl"})
    assert readings(appended(old, rows_of(2, mdl=[4]))) == [9, "<4"]
    assert warned(appended(old, rows_of(2)), "'mdl'", "detection_limit")
