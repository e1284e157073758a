"""Detection limits, related pollutants and sources reach the reader and the spec by every way in."""

import json

import pytest
from typer.testing import CliRunner

from app.errors import InputError
from lurk import api
from lurk.cli import cli

TABLE = (
    "lon,lat,date,pm25,pm10,no2\n9,45,2021-05-01,2,20,30\n10,45,2021-05-01,12,,31\n11,45,2021-05-01,,22,32\n"
)
FLAGS = ["--detection-limit", "5", "--co-pollutants", "pm10,no2"]


class ReachedError(Exception):
    """Stops a command where the modeling would start, with the arguments that it got."""


def stop(*arguments):
    raise ReachedError(*arguments)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text(TABLE)
    return path


def counts(report):
    related = {name: one["n_observations"] for name, one in report["co_pollutants"].items()}
    return report["n_observations"], report["n_censored"], related


def test_inspect_takes_the_flags(table):
    shown = CliRunner().invoke(cli, ["inspect", str(table), *FLAGS, "--json"]).stdout
    assert counts(json.loads(shown)) == (2, 1, {"pm10": 2, "no2": 3})
    shown = CliRunner().invoke(cli, ["inspect", str(table), *FLAGS]).stdout
    assert "1 below a detection limit" in shown
    assert "pm10: 2 at 2 sites" in shown


@pytest.mark.parametrize("command", ["fit", "validate"])
@pytest.mark.parametrize(
    ("flag", "reference"), [("kind", "from the file"), ('{"column": "kind", "reference": "FRM"}', "FRM")]
)
def test_fit_and_validate_take_the_flags(table, monkeypatch, command, flag, reference):
    monkeypatch.setattr(api, "fit_model", stop)
    monkeypatch.setattr(api.validation, "validate", stop)
    spec = table.with_name("spec.json")
    spec.write_text(json.dumps({"sources": {"column": "other", "reference": "from the file"}}))
    line = [command, str(table), *FLAGS, "--spec", str(spec), "--sources", flag]
    with pytest.raises(ReachedError) as reached:
        CliRunner().invoke(cli, [*line, "--out", str(table.with_name("out.csv"))], catch_exceptions=False)
    observations, asked = reached.value.args[:2]
    assert counts(observations.report.model_dump()) == (2, 1, {"pm10": 2, "no2": 3})
    assert (asked.sources.column, asked.sources.reference) == ("kind", reference)


def test_broken_json_in_sources_is_refused(table):
    line = ["fit", str(table), "--sources", "{column: kind}", "--out", str(table.with_name("model"))]
    with pytest.raises(InputError, match="--sources is not valid JSON"):
        CliRunner().invoke(cli, line, catch_exceptions=False)


def test_python_takes_them_as_keywords(table, monkeypatch):
    monkeypatch.setattr(api, "fit_model", stop)
    with pytest.raises(ReachedError) as reached:
        api.fit(table, detection_limit=5, co_pollutants=["pm10", "no2"])
    assert counts(reached.value.args[0].report.model_dump()) == (2, 1, {"pm10": 2, "no2": 3})


def test_a_dataset_keeps_them_for_the_rows_appended_to_it(server, table):
    dataset = server.client.upload(table, detection_limit=5, co_pollutants=["pm10", "no2"])
    assert counts(dataset["report"]) == (2, 1, {"pm10": 2, "no2": 3})
    row = {"lon": 10, "lat": 45, "date": "2021-05-01", "pm25": "ND", "pm10": 25, "no2": None}
    dataset = server.client.append(dataset, [row])
    assert counts(dataset["report"]) == (2, 2, {"pm10": 3, "no2": 3})
    dataset = server.client.append(dataset, [row | {"pm25": 9, "pm10": None}])
    assert counts(dataset["report"]) == (2, 1, {"pm10": 3, "no2": 3})
