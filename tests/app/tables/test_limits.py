"""Past a limit, the refusal names it, and comes before the memory is spent."""

import gzip
import io
import tracemalloc

import polars as pl
import pytest
import xlsxwriter

from app.errors import InputError
from app.tables import LimitError, TableLimits, Upload, parse_json, read_observations, read_targets
from tests.app.tables.writing import (
    READINGS,
    Dialect,
    as_json,
    as_parquet,
    as_text,
    as_workbook,
    read,
    records_of,
    zipped,
)

SOURCES = {
    "csv": as_text(READINGS),
    "odd csv": as_text(READINGS, Dialect(line_end="\r")),
    "parquet": as_parquet(READINGS),
    "json": as_json(READINGS),
    "excel": as_workbook({"data": records_of(READINGS)}),
    "archive": zipped({"a.csv": as_text(READINGS[:8]).content, "b.csv": as_text(READINGS[8:]).content}),
    "rows": READINGS,
    "frame": pl.DataFrame(READINGS),
}


@pytest.mark.parametrize("format", SOURCES)
@pytest.mark.parametrize(("name", "size"), [("rows", 15), ("columns", 8)])
def test_a_table_at_a_limit_is_read_and_one_past_it_refused(format, name, size):
    assert read_observations(SOURCES[format], limits=TableLimits(**{name: size})).core.height == 15
    with pytest.raises(LimitError, match=f"{size - 1} {name}.*LURK_MAX_{name.upper()}"):
        read_observations(SOURCES[format], limits=TableLimits(**{name: size - 1}))


@pytest.mark.parametrize(
    ("name", "format"),
    [
        ("upload_bytes", "csv"),
        ("unpacked_bytes", "archive"),
        ("unpacked_bytes", "excel"),
        ("document_bytes", "json"),
        ("cells", "parquet"),
        ("archive_members", "archive"),
        ("json_depth", "json"),
    ],
)
def test_each_limit_is_set_by_its_variable(monkeypatch, name, format):
    layout = read(READINGS).layout
    monkeypatch.setenv(f"LURK_MAX_{name.upper()}", "1")
    with pytest.raises(LimitError, match=f"LURK_MAX_{name.upper()}"):
        read_targets(SOURCES[format], layout)


def test_a_bad_variable_is_named(monkeypatch):
    monkeypatch.setenv("LURK_MAX_ROWS", "many")
    with pytest.raises(InputError, match=r"LURK_MAX_.*rows"):
        TableLimits.from_environment()


@pytest.mark.parametrize(
    ("start", "filler", "cause"),
    [
        (b"lon,lat,value\n", b"9,45,1\n", "LURK_MAX_UNPACKED_BYTES"),
        (b"lon,lat,value\n9,45,1\n", b"9", "A line passes the limit"),
        (b'[{"lon": 9}', b" ", "LURK_MAX_UNPACKED_BYTES"),
    ],
)
def test_a_small_file_that_unpacks_hugely_is_never_held(start, filler, cause):
    content = gzip.compress(start) + gzip.compress(filler * (2**20 // len(filler))) * 2000
    tracemalloc.start()
    try:
        with pytest.raises(LimitError, match=cause):
            read_observations(Upload("", content), limits=TableLimits(unpacked_bytes=100 * 2**20, rows=10**9))
        assert tracemalloc.get_traced_memory()[1] < 64 * 2**20
    finally:
        tracemalloc.stop()


def test_depth_counts_brackets_outside_strings_only():
    assert parse_json(b'[["[[[[\\"[[[["]]', TableLimits(json_depth=2)) == [['[[[["[[[[']]
    with pytest.raises(LimitError, match="nesting"):
        parse_json(b"[" * 1_000_000)


def test_a_table_of_nearly_nothing_but_absent_cells_is_refused():
    book = io.BytesIO()
    with xlsxwriter.Workbook(book) as workbook:
        sheet = workbook.add_worksheet()
        sheet.write_row(0, 0, ["lon", "lat", "value"])
        sheet.write(90_000, 4_000, 1)
    header = ",".join(["lon", "lat", "value", *(f"c{number}" for number in range(300))])
    short_rows = Upload("", (header + "\n" + "9,45\n" * 50_000).encode())
    own_keys = [{f"c{number}": 1} for number in range(3000)]
    for source in (Upload("", book.getvalue()), short_rows, own_keys):
        with pytest.raises(LimitError, match="absent cells"):
            read_observations(source)
