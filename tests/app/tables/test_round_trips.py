"""Each kind of table, saved in any way, gives what the clean one gives."""

import datetime as dt
import json

import pandas as pd
import polars as pl
import pytest
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st

from app.errors import InputError
from app.tables import Upload, date_to_days, from_frame, read_cohort, read_targets
from tests.app.tables.writing import (
    DAYS,
    READINGS,
    SITES,
    Dialect,
    as_geojson,
    as_json,
    as_parquet,
    as_text,
    as_workbook,
    cells,
    read,
    records_of,
)

SEEDED = settings(derandomize=True, deadline=None, database=None, phases=[Phase.generate])
LAYOUT = read(READINGS).layout
BARE = [{name: row[name] for name in ("site_id", "time", "no2")} for row in READINGS]
HOMES = [
    {
        "id": site["site_id"],
        "lon": site["lon"],
        "lat": site["lat"],
        "start_date": DAYS[0],
        "end_date": DAYS[4],
    }
    | {"elevation": site["elevation"]}
    for site in SITES
]
WINDOWS = [{"id": "001", "window": "week; 1", "index_date": DAYS[4], "from_day": -3, "to_day": 0}] * 3
DAILY = [{"id": row["site_id"], "date": row["time"], "temperature": row["temperature"]} for row in READINGS]


def _observations(source, sites=None):
    observations = read(source, sites)
    return cells(observations.core, observations.covariates)


def _targets(source):
    targets = read_targets(source, LAYOUT, ["elevation", "kind"])
    return cells(targets.core, targets.covariates)


def _residences(source):
    cohort = read_cohort(source, LAYOUT, ["elevation"])
    return cells(cohort.residences, cohort.static)


def _daily(source):
    cohort = read_cohort(HOMES, LAYOUT, ["temperature"], daily=source)
    return cells(cohort.daily, cohort.daily_covariates)


KINDS = {
    "observations": (READINGS, _observations),
    "sites": (SITES, lambda source: _observations(BARE, source)),
    "targets": (READINGS, _targets),
    "residences": (HOMES, _residences),
    "windows": (WINDOWS, lambda source: cells(read_cohort(HOMES, LAYOUT, windows=source).windows)),
    "daily": (DAILY, _daily),
}
CLEAN = {kind: reader(rows) for kind, (rows, reader) in KINDS.items()}
FORMATS = {
    "csv": as_text,
    "excel": lambda rows: as_workbook({"data": records_of(rows)}),
    "excel below a title": lambda rows: as_workbook(
        {"about": [["Simulated"]], "data": [["A title"], [], *records_of(rows), [], ["Source: none"]]}, top=2
    ),
    "excel from 1904": lambda rows: as_workbook({"data": records_of(rows)}, date_1904=True),
    "parquet": as_parquet,
    "json": as_json,
    "json under a key": lambda rows: as_json({"note": "x", "observations": rows}),
    "json lines": lambda rows: Upload("", "\n".join(json.dumps(row, default=str) for row in rows).encode()),
    "json columns": lambda rows: as_json(pl.DataFrame(rows).to_dict(as_series=False)),
    "json arrays": lambda rows: as_json(records_of(rows)),
    "json from pandas": lambda rows: Upload("", pd.DataFrame(rows).to_json(date_format="iso").encode()),
    "polars": pl.DataFrame,
    "pandas": lambda rows: from_frame(pd.DataFrame(rows)),
}


def test_the_clean_table_is_read_as_written():
    assert CLEAN["observations"] == {
        "x": [row["lon"] for row in READINGS],
        "y": [row["lat"] for row in READINGS],
        "time": [date_to_days(row["time"]) for row in READINGS],
        "value": [row["no2"] for row in READINGS],
        **{name: [row[name] for row in READINGS] for name in ("site_id", "elevation", "kind", "temperature")},
    }


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("format", FORMATS)
def test_every_format_gives_the_clean_result(kind, format):
    rows, reader = KINDS[kind]
    assert reader(FORMATS[format](rows)) == CLEAN[kind]


@pytest.mark.parametrize("kind", ["observations", "sites", "targets", "residences"])
def test_geojson_points_give_the_clean_result(kind):
    rows, reader = KINDS[kind]
    assert reader(as_geojson(rows)) == CLEAN[kind]


@st.composite
def dialects(draw):
    decimal, thousands = draw(
        st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\u00a0")])
    )
    dates = ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%y", "%d %B %Y"]
    return Dialect(
        encoding=draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])),
        separator=draw(st.sampled_from(",;\t|")),
        decimal=decimal,
        thousands=thousands,
        dates=draw(st.sampled_from([*dates, "%b %d, %Y", "%Y-%m-%d 00:00:00", "%A, %B %d, %Y", "excel"])),
        line_end=draw(st.sampled_from(["\n", "\r\n", "\r"])),
        quote_all=draw(st.booleans()),
        header_case=draw(st.sampled_from(["keep", "upper", "title"])),
        padding=draw(st.sampled_from(["", " "])),
        title=draw(st.booleans()),
        gaps=draw(st.booleans()),
        footer=draw(st.booleans()),
        packing=draw(st.sampled_from(["", "gzip", "zip"])),
    )


@pytest.mark.parametrize("kind", KINDS)
@settings(SEEDED, max_examples=20)
@given(dialect=dialects())
def test_every_dialect_gives_the_clean_result(kind, dialect):
    rows, reader = KINDS[kind]
    assert reader(as_text(rows, dialect)) == CLEAN[kind]


def _decimals(low, high):
    return st.builds(round, st.floats(low, high), st.integers(0, 5))


@settings(SEEDED, max_examples=100)
@given(
    dialect=dialects(),
    rows=st.lists(
        st.fixed_dictionaries(
            {
                "lon": _decimals(5, 170),
                "lat": _decimals(5, 60),
                "time": st.dates(dt.date(1985, 1, 1), dt.date(2040, 1, 1)),
                "value": _decimals(-5, 5000),
                "traffic": st.none() | _decimals(-1e7, 1e7),
                "land": st.text('abé ,;"\n\t', max_size=6).map(lambda middle: f"k{middle}k"),
            }
        ),
        min_size=1,
        max_size=6,
        unique_by=lambda row: round(row["lon"], 2),
    ),
)
def test_a_random_table_is_read_rightly_or_asked_about(dialect, rows):
    source = as_text(rows, dialect)
    note(source)
    try:
        found = _observations(source)
    except InputError as error:
        found = str(error)
    if isinstance(found, str):
        assert "day first or the month first" in found or "decimals or thousands" in found
        return
    assert found["time"] == [date_to_days(row["time"]) for row in rows]
    for name, column in (("lon", "x"), ("lat", "y"), *((n, n) for n in ("value", "traffic", "land"))):
        assert found[column] == [row[name] for row in rows]
