"""Stores what a user of this version could: a model file of each preset, and each kind of resource."""

import gzip
import json
import sqlite3
import tempfile
from contextlib import closing, suppress
from pathlib import Path
from typing import get_args
from unittest.mock import patch

import numpy as np
import polars as pl
import shapely
from rasterio import Affine

from app.models.spec import PresetName
from app.store import jobs, keys, resources
from benchmarks import service_data as simulated
from benchmarks.service_rig import Deployment
from lurk.client import ServiceError
from tests.app.layers.files import series, write_geojson, write_netcdf, write_raster

STORED = Path(__file__).parent / "stored"
IN_DATABASE = ("lurk", "auto", "layered", "updated", "imported")
"""The models that the database holds. Each has a file too, as has each preset."""
WITH_RESULTS = ("covariate", "prediction", "exposure", "validation")
KEY = "lurk_" + "0" * 64
LAYERS = [
    {"layer": "cover", "radii_km": [5]},
    {"layer": "roads"},
    {"layer": "weather"},
]
_DAYS = {"start_date": "2023-01-03", "end_date": "2023-01-04"}


def rows_of(table):
    return json.loads(table.write_json())


def post(server, path, table=None, file=None, **options):
    """The finished resource, for the routes that the client has no method for."""
    if file is None:
        reply = server.http.post(path, json=options | ({} if table is None else {"points": rows_of(table)}))
    else:
        reply = server.http.post(path, data=options, files={"file": (file.name, file.read_bytes())})
    return server.client.wait(reply.raise_for_status().json())


def _add_layers(server):
    random, folder = np.random.default_rng(0), server.folder
    cover = random.random((12, 14)).astype("f4")
    weather = series(
        random.random((30, 3, 3)), range(30), [35, 36, 37], [-80, -79, -78], "days since 2023-01-01"
    )
    for file in (
        write_raster(folder / "cover.tif", cover, Affine(0.1, 0, -79.7, 0, -0.1, 36.4)),
        write_geojson(folder / "roads.geojson", [shapely.LineString([(-79.6, 35.3), (-78.4, 36.3)])]),
        write_netcdf(folder / "weather.nc", weather),
    ):
        post(server, "/v1/layers", file=file, name=file.stem)


def _with_sensors(client, readings):
    """A dataset with a second kind of instrument, and with a few readings below a detection limit."""
    errors = np.random.default_rng(0).lognormal(0.5, 0.1, readings.height)
    sensors = readings.with_columns(pl.col("lon") + 0.02, pl.col("value") * errors, kind=pl.lit("sensor"))
    both = pl.concat([readings.with_columns(kind=pl.lit("reference")), sensors]).drop("site_id", strict=False)
    return client.upload(both, name="sensors", unit="ppb", detection_limit=readings["value"].quantile(0.05))


def _add_models(server, folder):
    client, readings, earlier = server.client, simulated.readings(), pl.col("time") < simulated.day(28)
    dataset = client.upload(readings, name="simulated", unit="ppb")
    models = [client.fit(dataset, name=name, preset=name, neighbors=8) for name in get_args(PresetName)]
    models.append(client.fit(dataset, name="exact-auto", preset="exact", exact={"model": "auto"}))
    models.append(client.fit(dataset, name="layered", layers=LAYERS, exclude=["traffic"], penalty="none"))
    models.append(client.fit(_with_sensors(client, readings), name="fused", sources={"column": "kind"}))
    first = client.upload(readings.filter(earlier), name="first", unit="ppb")
    appended = client.append(first, readings.filter(~earlier), name="appended")
    models.append(client.update(client.fit(first, name="updated", neighbors=8), appended))
    models.append(
        client.import_model(client.download(models[0], server.folder / "model.zip"), name="imported")
    )
    for model in models:
        client.download(model, folder / f"{model['name']}.zip")
    server.http.put(f"/v1/models/{models[-1]['id']}/publication").raise_for_status()
    return models


def _add_jobs(server, points):
    client, box = server.client, shapely.box(-79.1, 35.7, -78.9, 35.9)
    client.wait(client.start_prediction("lurk", points, name="points"))
    client.wait(client.start_exposure("auto", simulated.residences(3), name="cohort", draws=2))
    client.validate("simulated", name="by-site", preset="lurk", neighbors=8, folds=2)
    post(server, "/v1/covariates", points, layers=LAYERS, name="covariates")
    for name, area in (
        ("grid", {"bbox": box.bounds, "resolution": 0.1}),
        ("polygons", {"geojson": box.__geo_interface__, "points": 9}),
    ):
        post(server, "/v1/predictions", model_id="layered", name=name, **{name: area}, **_DAYS)
    with suppress(ServiceError):
        client.fit("simulated", name="failed", covariates=["no such column"])


def _add_a_key_and_a_waiting_job(server):
    database = server.database()
    with patch("secrets.token_hex", lambda size: "00" * size):
        keys.create(database, "for the tests", scope="admin")
    model = resources.find(database, "default", "model", "lurk")
    dataset = resources.by_id(database, "dataset", model.request["dataset_id"])
    jobs.submit(
        database, jobs.Sender("default"), jobs.Job("model", model.request, True, "waiting", (dataset,))
    )
    database.close()


def write_stored(folder):
    points = simulated.points(8, n_days=30)
    folder.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as scratch, Deployment(Path(scratch)) as server:
        client, predictions = server.client, {}
        _add_layers(server)
        for model in _add_models(server, folder):
            predictions[model["name"]] = {
                method: client.predict(model, points, method=method).select("mu", "sigma", "mean").rows()
                for method in ("pointwise", "rf_full")
            }
            if model["name"] not in IN_DATABASE:
                client.delete(model)
        _add_jobs(server, points)
        shown = [one for kind in get_args(resources.Kind) for one in client.resources(kind)]
        results = {one["id"]: rows_of(client.result(one)) for one in shown if one["kind"] in WITH_RESULTS}
        server.api.stop()
        _add_a_key_and_a_waiting_job(server)
        with closing(sqlite3.connect(server.settings.data_dir / "lurk.db")) as database:
            database.execute("DELETE FROM workers")
            database.commit()
            database.execute("VACUUM INTO ?", [f"{scratch}/copy.db"])
        (folder / "lurk.db.gz").write_bytes(gzip.compress(Path(scratch, "copy.db").read_bytes(), mtime=0))
    expected = {"points": rows_of(points), "predictions": predictions, "resources": shown, "results": results}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")
