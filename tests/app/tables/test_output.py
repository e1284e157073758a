"""Tables going out, and typed rows going into storage."""

import csv
import datetime as dt
import gzip
import io
import json
import subprocess
import sys

import polars as pl
import pytest

from app import tables
from app.errors import InputError
from app.tables import encode_table, json_rows, safe_filename, storage, write_table
from tests.app.tables.writing import READINGS, Dialect, as_text, read

FRAME = pl.DataFrame(
    {
        "id": ["001", None],
        "time": [dt.date(2020, 1, 2), None],
        "mean": [-1.5, float("nan")],
        "sd": [float("inf"), 2.0],
    }
)
ROWS = [
    {"id": "001", "time": "2020-01-02", "mean": -1.5, "sd": None},
    {"id": None, "time": None, "mean": None, "sd": 2.0},
]


def test_text_cannot_run_as_a_formula_and_numbers_stay_numbers():
    formulas = ["=1+1", "+A1", "-A1", "@SUM(1)", "\t=1", "\r=1", " =1", "-1+A1"]
    harmless = ["-73.5", "-73,5", "+1e-3", "001", 'a,"=b"\n=c']
    frame = pl.DataFrame({"=name": formulas + harmless, "mean": -2.5})
    header, *rows = csv.reader(io.StringIO(encode_table(frame, "csv").decode(), newline=""))
    assert header == ["'=name", "mean"]
    assert rows == [[cell, "-2.5"] for cell in [f"'{formula}" for formula in formulas] + harmless]


def test_pages_of_csv_join_into_the_whole():
    pages = encode_table(FRAME[:1], "csv") + encode_table(FRAME[1:], "csv", header=False)
    assert pages == encode_table(FRAME, "csv") == b"id,time,mean,sd\n001,2020-01-02,-1.5,\n,,,2.0\n"


def test_json_has_iso_dates_and_no_nan():
    assert json_rows(FRAME) == json.loads(encode_table(FRAME, "json")) == ROWS


def test_the_suffix_chooses_the_format(tmp_path):
    for name in ("a.parquet", "a.CSV.gz", "a.json"):
        write_table(FRAME, tmp_path / name)
    assert pl.read_parquet(tmp_path / "a.parquet").equals(FRAME)
    assert gzip.decompress((tmp_path / "a.CSV.gz").read_bytes()) == encode_table(FRAME, "csv")
    assert json.loads((tmp_path / "a.json").read_text()) == ROWS
    for name, cause in (("a.xlsx", "End it in"), ("absent/a.csv", "Cannot write")):
        with pytest.raises(InputError, match=cause):
            write_table(FRAME, tmp_path / name)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("name", "safe"),
    [
        ('a"\r\nSet-Cookie: b.csv', "a_Set-Cookie_b.csv"),
        ("..\\..\\città.csv", "citta.csv"),
        ("数据", "table"),
    ],
)
def test_a_file_name_cannot_split_a_header(name, safe):
    assert safe_filename(name) == safe


@pytest.mark.parametrize("covariates", [["elevation", "kind"], []])
def test_typed_rows_come_back_from_bytes_unchanged(monkeypatch, covariates):
    monkeypatch.setattr(storage, "SEGMENT_CELLS", 40)
    ignored = [name for name in ("elevation", "kind", "temperature") if name not in covariates]
    observations = read(READINGS, ignore=ignored, unit="ppb")
    segments = tables.to_segments(observations)
    assert len(segments) > 1
    after = tables.from_segments(segments)
    assert (after.layout, after.report) == (observations.layout, observations.report)
    for one, other in ((observations.core, after.core), (observations.covariates, after.covariates)):
        assert (other.shape, other.schema, other.rows()) == (one.shape, one.schema, one.rows())


def test_the_inspect_command(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_bytes(as_text([*READINGS, READINGS[0]], Dialect(separator=";", decimal=",")).content)

    def run(*flags):
        command = [sys.executable, "-c", "from lurk.cli import main; main()", "inspect", path, *flags]
        return subprocess.run(command, capture_output=True, text=True)

    report = json.loads(run("--json", "--value", "temperature").stdout)
    assert (report["n_observations"], report["n_sites"], report["value_mean"]) == (15, 3, 0.75)
    assert (report["start"], report["end"]) == ("2020-01-10", "2020-01-14")
    assert report["covariates"] == ["elevation", "kind", "no2"]
    shown = run().stdout
    assert "semicolons" in shown
    assert "1  dropped: the row repeats an earlier one (line 17)" in shown
    refused = run("--value", "ozone")
    assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
    assert "'ozone'" in refused.stderr
