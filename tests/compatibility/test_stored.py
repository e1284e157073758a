"""The second promise: what any earlier version stored still opens, and predicts the same numbers."""

import gzip
import json
from importlib.metadata import version
from typing import get_args

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from sqlalchemy import MetaData, create_engine

import lurk
from app.models.spec import PresetName
from app.store.database import Database
from app.store.migrate import migrate
from app.store.resources import Kind
from benchmarks.service_rig import Deployment
from tests.compatibility.storing import IN_DATABASE, KEY, LAYERS, STORED, post, rows_of

every_version = pytest.mark.parametrize("folder", sorted(STORED.iterdir()), ids=lambda folder: folder.name)


def check_predictions(folder, predict, names=None):
    expected = json.loads((folder / "expected.json").read_text())
    points = pl.DataFrame(expected["points"])
    for name in names or expected["predictions"]:
        for method, numbers in expected["predictions"][name].items():
            found = predict(name, points, method).select("mu", "sigma", "mean").to_numpy()
            np.testing.assert_allclose(found, numbers, rtol=1e-7, err_msg=f"{name} by {method}")
    return expected


def holds(found, stored):
    """Whether all that was stored is still there. Later versions may add keys."""
    if isinstance(stored, dict):
        return all(key in found and holds(found[key], value) for key, value in stored.items())
    if isinstance(stored, list):
        return len(found) == len(stored) and all(map(holds, found, stored))
    return found == stored


def test_this_version_has_stored_every_preset_and_every_kind_of_resource():
    expected = json.loads((STORED / version("lurk-air") / "expected.json").read_text())
    assert set(expected["predictions"]) >= set(get_args(PresetName))
    assert {resource["kind"] for resource in expected["resources"]} == set(get_args(Kind))


@every_version
def test_stored_model_files_predict_the_same_numbers(folder):
    check_predictions(
        folder, lambda name, points, method: lurk.load(folder / f"{name}.zip").predict(points, method=method)
    )


def copy_to_postgres(sqlite_file, database):
    """The same rows at the same revision, so that the server has to migrate them."""
    source, tables = create_engine(f"sqlite:///{sqlite_file}"), MetaData()
    tables.reflect(source)
    with source.connect() as reader:
        migrate(database, reader.execute(tables.tables["alembic_version"].select()).scalar_one())
        with database.write() as writer:
            for table in tables.sorted_tables:
                for row in (
                    reader.execute(table.select()).mappings() if table.name != "alembic_version" else ()
                ):
                    writer.execute(
                        table.insert(), {name: value for name, value in row.items() if value is not None}
                    )
    source.dispose()
    database.close()


@every_version
@pytest.mark.parametrize("engine", ["sqlite", "postgres"])
def test_a_stored_database_opens_finishes_its_jobs_and_predicts_the_same_numbers(
    folder, engine, tmp_path, request
):
    file = tmp_path / "data" / "lurk.db"
    file.parent.mkdir()
    file.write_bytes(gzip.decompress((folder / "lurk.db.gz").read_bytes()))
    settings = (
        {"database_url": request.getfixturevalue("cluster_settings")["database_url"]}
        if engine == "postgres"
        else {}
    )
    deployment = Deployment(tmp_path, **settings)
    if settings:
        copy_to_postgres(file, Database(deployment.settings))
    with deployment, lurk.Client(deployment.url, KEY) as client:
        assert deployment.http.get("/v1/models").status_code == 401
        deployment.client.close()
        deployment.client, deployment.http.headers["Authorization"] = client, f"Bearer {KEY}"
        expected = check_predictions(
            folder, lambda name, points, method: client.predict(name, points, method=method), IN_DATABASE
        )
        for resource in expected["resources"]:
            assert holds(client.get(resource), resource), resource["name"]
        for job, rows in expected["results"].items():
            assert holds(rows_of(client.result(job)), rows), job
        stored = client.result(client.get("covariates", "covariate"))
        again = client.result(
            post(deployment, "/v1/covariates", pl.DataFrame(expected["points"]), layers=LAYERS)
        )
        assert_frame_equal(again.select(stored.columns), stored)
        assert client.fit("appended", preset="lur")["summary"]["n_observations"] == 450
        refitted = client.wait(client.get("waiting", "model"))
        assert refitted["summary"]["coefficients"]["traffic"] == pytest.approx(0.4, abs=0.15)
