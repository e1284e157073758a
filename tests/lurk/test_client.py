import subprocess
import sys

import pandas as pd
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from benchmarks import service_data as simulated
from benchmarks.service_rig import free_port
from lurk import Client
from lurk.client import ServiceError

POINTS = simulated.points(5)


def test_the_client_works_beside_a_users_own_app_module(server, model, tmp_path):
    (tmp_path / "app.py").write_text("raise SystemExit('The wrong app was imported.')")
    code = f"import lurk; print(lurk.Client({server.url!r}).get({model['id']!r})['status'])"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    assert (run.stdout, run.stderr) == ("succeeded\n", "")


def test_a_path_a_pandas_frame_and_dicts_are_the_same_table(server, model, tmp_path):
    POINTS.write_csv(tmp_path / "points.csv")
    expected = server.client.predict(model, POINTS).select("site_id", "mean")
    for table in (
        tmp_path / "points.csv",
        pd.DataFrame(POINTS.to_dicts()).set_index("site_id"),
        POINTS.to_dicts(),
    ):
        assert_frame_equal(server.client.predict(model, table).select("site_id", "mean"), expected)


def test_predict_leaves_nothing_on_the_server_even_when_it_fails(server, model):
    before = {each["id"] for each in server.client.resources("prediction")}
    server.client.predict(model, POINTS)
    with pytest.raises(ServiceError, match="traffic"):
        server.client.predict(model, POINTS.drop("traffic"))
    assert {each["id"] for each in server.client.resources("prediction")} <= before


def test_a_download_takes_its_format_from_the_suffix(server, model, tmp_path):
    job = server.client.start_prediction(model, POINTS)
    as_csv, as_parquet = (server.client.download(job, tmp_path / name) for name in ("a.csv", "a.parquet"))
    assert pl.read_csv(as_csv)["mean"].to_list() == pl.read_parquet(as_parquet)["mean"].to_list()
    with pytest.raises(ServiceError, match="format"):
        server.client.download(job, tmp_path / "a.docx")
    assert sorted(tmp_path.iterdir()) == [as_csv, as_parquet]


def test_a_server_that_is_not_there_is_one_clear_error():
    with Client(f"http://127.0.0.1:{free_port()}") as client, pytest.raises(ServiceError, match="lurk serve"):
        client.get("no2", "model")
