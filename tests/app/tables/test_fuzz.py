"""Damaged copies of small tables are read or refused, and never crash a reader.

`LURK_FUZZ_RUNS` sets the number of copies for each kind of table.
"""

import io
import json
import os
import random
import zipfile

import numpy as np
import pytest

from app import tables
from app.errors import InputError
from app.tables import ReadOptions, Upload
from tests.app.tables.writing import (
    READINGS,
    SITES,
    Dialect,
    as_geojson,
    as_json,
    as_parquet,
    as_text,
    as_workbook,
    read,
    records_of,
    text,
    zipped,
)

RUNS = int(os.environ.get("LURK_FUZZ_RUNS", "40"))
LAYOUT = read(READINGS).layout
HOMES = [
    row | {"id": row["site_id"], "start_date": "2020-01-01", "end_date": row["time"]} for row in READINGS[::4]
]
WINDOWS = [
    {"id": "001", "window": "a", "index_date": "2020-01-14", "from_day": -3, "to_day": day} for day in (0, 1)
]
HOURS = [
    READINGS[0] | {"time": f"2020-01-01T{hour:02}:00+01:00", "unit": "ppb", "poc": 1} for hour in range(20)
]
EPA = [
    {
        "State Code": "06",
        "County Code": "007",
        "Site Num": "0008",
        "POC": poc,
        "Latitude": 39.5,
        "Longitude": -121.5,
    }
    | {
        "Date Local": "2020-01-01",
        "Sample Duration": "1 HOUR",
        "Event Type": "None",
        "Parameter Name": "Ozone",
    }
    | {"Observation Percent": 100.0, "Arithmetic Mean": 2.5}
    for poc in (1, 2)
]
PIECES = [
    '"',
    ",",
    ";",
    "\n",
    "\r",
    "\t",
    "\x00",
    " ",
    "-",
    ".",
    "e999",
    "9" * 30,
    "é",
    "[",
    "{",
    "}",
    "null",
    "^$",
    "#",
]
CELLS = [
    None,
    "",
    " ",
    "NaN",
    "x",
    "1,234",
    "6/11/20",
    "24:00",
    "2020-01-01T05:00Z",
    "\ud800",
    True,
    [1],
    {"a": 1},
]
CELLS += [
    0,
    -1,
    400,
    43831,
    1e308,
    -1e308,
    1e-320,
    10**30,
    float("inf"),
    float("nan"),
    -999,
    "9999-12-31",
    "ppm",
]
NAMES = [
    "",
    "*",
    "^a$",
    "x",
    "y",
    "lon",
    "time",
    "hour",
    "day",
    "value",
    "unit",
    "id",
    "problem",
    "rank",
    "1",
    "site_id",
]
OPTIONS = [
    *[{}] * 8,
    {"bad_rows": "drop"},
    {"aggregate": "day", "completeness": 0},
    {"aggregate": "day_max_8h", "timezone": "Europe/Rome", "bad_rows": "drop"},
    {"date_format": "%d/%m/%Y %H:%M%z"},
    {"date_format": "%"},
    {"date_format": "unix", "stamps": "end"},
    {"decimal": ",", "missing": [45.4642, "x"]},
    {"header_line": 3},
    {"separator": " ", "encoding": "utf-16"},
    {"crs": "EPSG:32632", "columns": {"x": "lon", "y": "lat"}},
    {"filter": {"kind": "città"}, "categorical": ["elevation"], "unit": "ppm"},
    {"filter": {"lon": [9.1925]}, "file_timezone": "America/New_York"},
    {"columns": {"value": "elevation", "instrument": "kind", "hour": "temperature"}},
]


def _check_readings(source, options, sites=None):
    observations = read(source, sites, **options.model_dump(exclude_defaults=True))
    assert np.isfinite(observations.core.select("x", "y", "value").to_numpy()).all()
    assert observations.core.drop("instrument", strict=False).null_count().sum_horizontal()[0] == 0
    json.dumps(observations.report.model_dump(), allow_nan=False)
    tables.append_observations(tables.from_segments(tables.to_segments(observations)), observations)


def _check_targets(source, options):
    targets = tables.read_targets(source, LAYOUT, ["elevation", "kind"], options)
    assert targets.original.height == targets.core.height == targets.covariates.height
    answered = targets.core.filter(targets.core["problem"].is_null()).drop("problem")
    assert np.isfinite(answered.to_numpy()).all()
    tables.encode_table(targets.original, "parquet")
    tables.encode_table(targets.original, "csv")
    json.dumps(tables.json_rows(targets.original), allow_nan=False)


KINDS = {
    "readings": (READINGS[::2], _check_readings),
    "hours": (HOURS, _check_readings),
    "agency": (EPA, _check_readings),
    "sites": (SITES, lambda s, o: _check_readings(text("date,001,002", "2020-01-01,1,2"), o, s)),
    "targets": (READINGS[::4], _check_targets),
    "residences": (HOMES, lambda s, o: tables.read_cohort(s, LAYOUT, ["kind"], options=o)),
    "windows": (WINDOWS, lambda s, o: tables.read_cohort(HOMES, LAYOUT, windows=s, options=o)),
    "daily": (HOMES, lambda s, o: tables.read_cohort(HOMES, LAYOUT, ["temperature"], daily=s, options=o)),
}


def _odd_cells(rows, chance):
    rows = [dict(row) for row in rows[: chance.choice([1, 2, 99, 99])]]
    for _ in range(chance.randint(1, 3)):
        name, cell, action = chance.choice(list(rows[0])), chance.choice(CELLS), chance.random()
        if action < 0.25:
            other = chance.choice(NAMES)
            rows = [{other if key == name else key: value for key, value in row.items()} for row in rows]
        else:
            for row in rows if action < 0.5 else [chance.choice(rows)]:
                row[name] = cell
    return rows


def _odd_bytes(content, chance):
    content = bytearray(content)
    for _ in range(chance.randint(1, 3)):
        at, action = chance.randrange(len(content) + 1), chance.random()
        if action < 0.4:
            content[at : at + 1] = chance.randbytes(1)
        elif action < 0.8:
            content[at:at] = chance.choice(PIECES).encode()
        else:
            del content[at : at + chance.choice([1, 8, 10**6])]
    return bytes(content)


def damaged(rows, chance):
    """A source in which some cells, some bytes, or some bytes of a workbook's XML are wrong."""
    action = chance.random()
    if action < 0.5:
        rows = _odd_cells(rows, chance)
        csv = as_text([{k: "?" if v == "\ud800" else v for k, v in row.items()} for row in rows])
        return chance.choice([rows, as_json(rows), csv])
    if action < 0.6:
        book = zipfile.ZipFile(io.BytesIO(as_workbook({"data": records_of(rows)}).content))
        members = {name: book.read(name) for name in book.namelist()}
        name = chance.choice(["xl/worksheets/sheet1.xml"] * 3 + ["xl/sharedStrings.xml", "xl/workbook.xml"])
        return zipped(members | {name: _odd_bytes(members[name], chance)})
    dialects = [
        Dialect(),
        Dialect(packing="gzip"),
        Dialect(packing="zip"),
        Dialect("utf-16", "\t", ",", title=True),
    ]
    writers = [as_json, as_parquet, *([as_geojson] if "lon" in rows[0] else []), as_text]
    source = as_text(rows, chance.choice(dialects)) if action < 0.8 else chance.choice(writers)(rows)
    return Upload("table", _odd_bytes(source.content, chance))


def test_a_parquet_file_that_makes_its_decoder_abort_is_refused():
    with pytest.raises(InputError, match="Parquet file is damaged"):
        read(damaged(KINDS["readings"][0], random.Random("readings 705")))


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_table_is_read_or_refused(kind):
    rows, check = KINDS[kind]
    refused = 0
    for seed in range(RUNS):
        chance = random.Random(f"{kind} {seed}")
        source, options = damaged(rows, chance), ReadOptions(**chance.choice(OPTIONS))
        try:
            check(source, options)
        except InputError as error:
            refused += 1
            str(error).encode()
        except BaseException as error:
            error.add_note(f"{kind}, seed {seed}")
            raise
    assert 0 < refused < RUNS
