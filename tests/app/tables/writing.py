"""Small simulated tables, and the many ways in which programs save them."""

import csv
import datetime as dt
import gzip
import io
import json
import zipfile
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import polars as pl
import xlsxwriter

from app.tables import Observations, ReadOptions, Upload, read_observations

Rows = list[dict[str, Any]]

SITES = [
    {"site_id": "001", "lon": 9.1925, "lat": 45.4642, "elevation": 1220.5, "kind": "città"},
    {"site_id": "002", "lon": 9.6773, "lat": 45.6983, "elevation": 249.0, "kind": 'farm; "open", flat'},
    {"site_id": "Süd", "lon": 10.2118, "lat": 45.5416, "elevation": -3.25, "kind": "città"},
]
DAYS = [dt.date(2020, 1, 10) + dt.timedelta(day) for day in range(5)]
READINGS = [
    {**site, "time": day, "no2": 10.25 + 3 * i + 7 * j, "temperature": 1.5 * j - 2.25}
    for i, site in enumerate(SITES)
    for j, day in enumerate(DAYS)
]


@dataclass(frozen=True)
class Dialect:
    encoding: str = "utf-8"
    separator: str = ","
    decimal: str = "."
    thousands: str = ""
    dates: str = "%Y-%m-%d"
    line_end: str = "\n"
    quote_all: bool = False
    header_case: str = "keep"
    padding: str = ""
    title: bool = False
    gaps: bool = False
    footer: bool = False
    packing: str = ""


def _cell(value: Any, dialect: Dialect) -> str:
    if isinstance(value, dt.date):
        serial = (value - dt.date(1899, 12, 30)).days
        return str(serial) if dialect.dates == "excel" else value.strftime(dialect.dates)
    if isinstance(value, float):
        return f"{value:,}".translate({ord(","): dialect.thousands, ord("."): dialect.decimal})
    return "" if value is None else str(value)


def as_text(rows: Rows, dialect: Dialect = Dialect()) -> Upload:
    case = {"keep": str, "upper": str.upper, "title": str.title}[dialect.header_case]
    records = [[f"{dialect.padding}{case(name)}{dialect.padding}" for name in rows[0]]]
    for number, row in enumerate(rows):
        records.append([_cell(row[name], dialect) for name in rows[0]])
        if dialect.gaps and number % 4 == 1:
            records += [[], [""] * len(row)]
    if dialect.title:
        records = [["Regional network, all stations"], ["Exported:", "2021-03-04"], [], *records]
    if dialect.footer:
        records += [[], ["Source: simulated"], ["Provisional until ratified."]]
    quoting = csv.QUOTE_ALL if dialect.quote_all else csv.QUOTE_MINIMAL
    lines: list[str] = []
    csv.writer(SimpleNamespace(write=lines.append), delimiter=dialect.separator, quoting=quoting).writerows(
        records
    )
    content = "".join(line.removesuffix("\r\n") + dialect.line_end for line in lines).encode(dialect.encoding)
    if dialect.packing == "zip":
        return zipped({"table.csv": content})
    return Upload("table", gzip.compress(content, mtime=0) if dialect.packing else content)


def zipped(members: dict[str, bytes]) -> Upload:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return Upload("archive", buffer.getvalue())


def as_workbook(sheets: dict[str, list[list[Any]]], top: int = 0, **options: Any) -> Upload:
    buffer = io.BytesIO()
    with xlsxwriter.Workbook(buffer, {"default_date_format": "dd/mm/yy hh:mm", **options}) as book:
        book.set_properties({"created": dt.datetime(2020, 1, 1)})
        for name, records in sheets.items():
            sheet = book.add_worksheet(name)
            for number, record in enumerate(records):
                sheet.write_row(top + number, top, record)
    return Upload("book", buffer.getvalue())


def records_of(rows: Rows) -> list[list[Any]]:
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def as_parquet(rows: Rows | pl.DataFrame) -> Upload:
    buffer = io.BytesIO()
    pl.DataFrame(rows).write_parquet(buffer)
    return Upload("table", buffer.getvalue())


def as_json(document: Any) -> Upload:
    return Upload("table", json.dumps(document, default=str).encode())


def as_geojson(rows: Rows) -> Upload:
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [row["lon"], row["lat"]]},
            "properties": {name: value for name, value in row.items() if name not in ("lon", "lat")},
        }
        for row in rows
    ]
    return as_json({"type": "FeatureCollection", "features": features})


def text(*lines: str) -> Upload:
    return Upload("table.csv", "".join(line + "\n" for line in lines).encode())


def read(source: Any, sites: Any = None, **options: Any) -> Observations:
    """Read a table of readings, and check that its account adds up."""
    observations = read_observations(source, ReadOptions(**options), sites)
    report = observations.report
    assert sum(count.count for count in report.rows) == report.n_rows
    related = sum(one.n_observations for one in report.co_pollutants.values())
    assert fates(observations)["kept"] == report.n_observations == observations.core.height - related
    assert fates(observations).get("co_pollutant", 0) == related
    assert observations.covariates.height == observations.core.height
    return observations


def fates(observations: Observations) -> dict[str, int]:
    return {count.reason: count.count for count in observations.report.rows}


def cells(*frames: pl.DataFrame) -> dict[str, list[Any]]:
    return {column.name.lower(): column.to_list() for frame in frames for column in frame}


def days(*dates: str) -> list[float]:
    return [(dt.datetime.fromisoformat(date) - dt.datetime(1970, 1, 1)) / dt.timedelta(1) for date in dates]


def warned(result: Any, *words: str) -> bool:
    return any(all(word in warning for word in words) for warning in result.warnings)
