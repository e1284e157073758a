import io
import json

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import lurk
from app.settings import Settings
from app.store import blobs, datasets
from app.store.migrate import open_database
from benchmarks import service_data as simulated
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import drives
from benchmarks.service_rig import Deployment
from lurk.client import ServiceError

READINGS, POINTS = simulated.readings(10, 12), simulated.points(20, n_days=12)
OLDER = READINGS.filter(pl.col("time") < simulated.day(10))
NEWER = READINGS.filter(pl.col("time") >= simulated.day(10))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("updates")) as deployment:
        yield deployment


def mu(server, model):
    return [row["mu"] for row in server.client.predict_points(model, POINTS.to_dicts())["predictions"]]


def test_a_name_follows_updates_that_succeed_and_old_versions_can_be_pruned(server):
    client, corrected = server.client, OLDER.head(1).with_columns(pl.col("value") * 1.5)
    data = client.upload(OLDER, wait=False)
    first = client.fit(data, name="live", preset="lurk", wait=False)
    data = client.append(client.append(data, NEWER, wait=False), pl.concat([NEWER, corrected]), wait=False)
    second = client.update(first, data)
    assert (second["name"], second["updates"]) == ("live", first["id"])
    assert second["summary"]["n_observations"] == READINGS.height
    local = lurk.fit(OLDER, preset="lurk", warn=quietly).update(NEWER, corrected, warn=quietly)
    assert_allclose(mu(server, "live"), local.predict(POINTS, method="pointwise")["mu"], atol=1e-9)

    with pytest.raises(ServiceError, match="traffic"):
        client.update("live", client.upload(NEWER.drop("traffic")))
    assert client.get("live", "model")["id"] == second["id"]

    third = client.update("live", data, refit=True, window_days=8)
    assert third["summary"]["start"] == simulated.day(4).isoformat()
    assert client.prune("live", keep=2) == {"deleted": [first["id"]], "spared": []}
    server.http.put(f"/v1/models/{second['id']}/publication")
    pruned = client.prune("live")
    assert (len(pruned["deleted"]), pruned["spared"]) == (1, [second["id"]])
    assert client.get("live", "model")["id"] == third["id"]
    assert np.isfinite(mu(server, "live")).all()


def test_an_append_stores_only_its_own_rows(server):
    old = server.client.upload(OLDER)
    new = server.client.append(old, pl.concat([OLDER.tail(3), NEWER]))
    database = open_database(Settings(data_dir=server.folder / "data", database_url=None, redis_url=None))
    try:
        stored = blobs.read_under(database, new["id"], "segments/").values()
        assert sum(pl.read_parquet(io.BytesIO(segment)).height for segment in stored) == NEWER.height + 3
        assert sorted(datasets.load_observations(database, new["id"]).core["value"]) == sorted(
            READINGS["value"]
        )
    finally:
        database.close()
    assert server.http.delete(f"/v1/datasets/{old['id']}").status_code == 409


def test_an_imported_model_is_updated_and_gives_a_design(server, tmp_path):
    local = lurk.fit(OLDER, preset="lurk", warn=quietly)
    local.save(tmp_path / "model")
    served = server.client.update(server.client.import_model(tmp_path / "model"), server.client.upload(NEWER))
    local = local.update(NEWER, warn=quietly)
    assert_allclose(mu(server, served), local.predict(POINTS, method="pointwise")["mu"], atol=1e-9)
    candidates = POINTS.select("lon", "lat").to_dicts()
    reply = server.http.post(
        f"/v1/models/{served['id']}/design", json={"next_sites": 2, "candidates": candidates}
    )
    wanted = local.design(next_sites=2, candidates=candidates)
    assert [site["row"] for site in reply.json()["next_sites"]] == [site.row for site in wanted.next_sites]


def test_a_mobile_model_snaps_to_a_registered_layer_and_maps_minutes_ahead(server):
    client, driven = server.client, drives(days=5, hours=2, step_seconds=60)
    table = driven.select("vehicle", "time", "value", lon=10 + pl.col("x") / 100, lat=pl.col("y") / 100)
    lines = [[[10 + k / 400, 0], [10 + k / 400, 0.06]] for k in range(25)]
    roads = {
        "type": "Feature",
        "properties": {},
        "geometry": {"type": "MultiLineString", "coordinates": lines},
    }
    content = json.dumps({"type": "FeatureCollection", "features": [roads]})
    form = {"files": {"file": ("roads.geojson", content)}, "data": {"options": '{"name": "roads"}'}}
    assert server.http.post("/v1/layers", **form).status_code == 202
    options = {"snap_to": "roads", "snap_within_m": 200, "segment_m": 500}
    early = pl.col("time") < table["time"].max()
    data = client.upload(table.filter(early))
    model = client.update(
        client.fit(data, preset="mobile", mobile=options), client.append(data, table.filter(~early))
    )
    assert model["summary"]["n_observations"] == table.height
    assert model["summary"]["n_sites"] <= 25 * 13
    here = table.tail(1).select("lon", "lat").to_dicts()
    ahead = [client.predict_points(model, here, ahead_minutes=h)["predictions"][0] for h in (0, 5, 15, 60)]
    assert [row["time"][11:16] for row in ahead] == ["10:59", "11:04", "11:14", "11:59"]
    assert (np.diff([row["sigma"] for row in ahead]) > 0).all()
    tile = server.http.get(f"/v1/models/{model['id']}/tiles/11/1081/1023.png", params={"ahead_minutes": 15})
    assert tile.content.startswith(b"\x89PNG")
