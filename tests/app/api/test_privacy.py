"""People's ids and coordinates reach no log or metric, and go from the disk when they are deleted."""

import json
import logging
from contextlib import suppress
from io import StringIO

import polars as pl
from prometheus_client.parser import text_string_to_metric_families

from app import logs
from benchmarks import service_data as simulated
from benchmarks.service_rig import until
from lurk.client import ServiceError

PERSON, LON, LAT = "participant-7f3k", "-78.918273", "35.746352"
HOME = {"id": PERSON, "lon": LON, "lat": LAT, "traffic": "1"}
DAYS = {"start_date": "2023-01-01", "end_date": "2023-01-05"}


def traces(content: bytes) -> list[str]:
    return [secret for secret in (PERSON, LON[1:], LAT) if secret.encode() in content]


def test_no_log_line_or_metric_holds_a_home(server, model):
    client, http = server.client, server.http
    client.series(model, lon=LON, lat=LAT, traffic=1, **DAYS)
    client.predict_points(model, [HOME], **DAYS)
    client.predict(model, [HOME], **DAYS)
    client.exposure(model, [HOME | DAYS])
    with suppress(ServiceError):
        client.upload([HOME | {"time": PERSON, "value": LAT}])
    for path in (
        f"/{PERSON}?lat={LAT}",
        f"/v1/models/{PERSON}",
        f"/v1/models/{model['id']}/predict?lat={LAT}x",
    ):
        assert http.get(path).is_client_error
    metrics = http.get("/metrics").content
    assert b"/v1/models/{id}/predict" in metrics
    assert traces(metrics + server.api.log.read_bytes()) == []


def test_a_fault_is_logged_without_its_message():
    stream = StringIO()
    handlers = logging.root.handlers[:]
    logs.configure("info", stream)
    try:
        float(f"{LAT} N")
    except ValueError as error:
        logs.log("task failed", level=logging.ERROR, error=error)
        logging.getLogger("library").warning("Cannot place %s", LON, exc_info=error)
    finally:
        logging.root.handlers[:] = handlers
        logging.captureWarnings(False)
    assert [json.loads(line)["error"][0]["type"] for line in stream.getvalue().splitlines()] == [
        "ValueError"
    ] * 2
    assert traces(stream.getvalue().encode()) == []


def test_a_requests_id_follows_its_job_into_the_workers_log(server):
    reply = server.http.post("/v1/datasets", files={"file": ("a.csv", simulated.readings(3, 3).write_csv())})
    job = server.client.wait(reply.json())
    ended = until(
        lambda: [line for line in server.api.events("task ended") if line["job_id"] == job["id"]], "the log"
    )
    assert ended[0]["request_id"] == reply.headers["X-Request-Id"]


def test_metrics_count_requests_and_jobs(server):
    def read():
        families = text_string_to_metric_families(server.http.get("/metrics").text)
        samples = [sample for family in families for sample in family.samples]
        return {
            (each.name, *(value for _, value in sorted(each.labels.items()))): each.value for each in samples
        }

    server.client.upload(simulated.readings(3, 3))
    before = read()
    server.client.delete(server.client.upload(simulated.readings(3, 3)))
    after = read()
    for name in [
        ("lurk_requests_total", "POST", "/v1/datasets", "202"),
        ("lurk_job_seconds_count", "dataset", "succeeded"),
    ]:
        assert after[name] == before[name] + 1
    assert after["lurk_workers",] == 1
    assert ("lurk_queue_depth",) in after


def test_deleting_takes_an_upload_off_the_disk(server):
    def on_disk():
        return b"site-to-forget" in b"".join(file.read_bytes() for file in server.settings.data_dir.iterdir())

    labeled = simulated.readings(3, 3).with_columns(site_id="site-to-forget" + pl.col("site_id"))
    dataset = server.client.upload(labeled.to_dicts())
    assert on_disk()
    server.client.delete(dataset)
    assert not on_disk()


def test_a_result_expires(server, model):
    job = server.client.start_prediction(model, [HOME], keep_hours=1e-4, **DAYS)
    until(lambda: server.http.get(f"/v1/predictions/{job['id']}").status_code == 404, "the result to expire")
    expired = until(lambda: server.api.events("result expired"), "the log")
    assert job["id"] in [line["job_id"] for line in expired]
