"""`lurk serve` on its own, through crashes, restarts and limits."""

import signal

import pytest
from polars.testing import assert_frame_equal

from benchmarks import service_data as simulated
from benchmarks.service_rig import Deployment, is_running, until
from lurk.client import ServiceError

POINTS = simulated.points(10)
YEARS = {"start_date": "2023-01-01", "end_date": "2029-12-31"}


@pytest.fixture(scope="module")
def fragile(tmp_path_factory, model_file):
    with Deployment(tmp_path_factory.mktemp("fragile"), max_attempts=2, threads=1) as deployment:
        deployment.client.import_model(model_file, name="no2")
        deployment.client.upload(simulated.readings(100, 400), name="large")
        deployment.client.predict("no2", POINTS)  # Compiles the kernels, after which such a job is short.
        yield deployment


def start_long_fit(deployment):
    """A single task of minutes, once it is running."""
    fit = deployment.client.fit("large", preset="lurk", neighbors=200, wait=False)
    until(lambda: deployment.client.get(fit)["stage"], "the fit to begin")
    return fit


def lines(deployment, event, job):
    return [line for line in deployment.api.events(event) if line["job_id"] == job["id"]]


def test_a_short_job_passes_a_long_one_and_cancel_stops_that(fragile):
    fit = start_long_fit(fragile)
    assert fragile.client.predict("no2", POINTS).height == 10
    assert fragile.client.get(fit)["status"] == "running"
    assert fragile.client.cancel(fit)["status"] == "canceled"
    assert until(lambda: lines(fragile, "task ended", fit), "the fit to stop", 30)[0]["ending"] == "dropped"


def test_a_model_cannot_be_deleted_under_a_running_prediction(fragile):
    job = fragile.client.start_prediction("no2", simulated.places(2000), **YEARS)
    assert fragile.http.delete("/v1/models/no2").json()["used_by"] == [job["id"]]
    assert fragile.http.get(f"/v1/predictions/{job['id']}/result").status_code == 409
    until(lambda: 0 < fragile.client.get(job)["progress"] < 1, "progress")
    fragile.client.delete(job)
    assert fragile.http.get(f"/v1/predictions/{job['id']}").status_code == 404


def test_a_job_that_keeps_killing_its_worker_fails_and_the_worker_comes_back(fragile):
    fit = start_long_fit(fragile)

    def kill_until_it_fails():
        found = fragile.client.get(fit)
        if found["status"] == "running":
            fragile.api.kill_children()
        return found["error"]

    assert "lost its worker on each of 2 attempts" in until(kill_until_it_fails, "the fit to fail")["detail"]
    assert fragile.client.predict("no2", POINTS).height == 10


def test_sigterm_hands_work_back(fragile):
    fit = start_long_fit(fragile)
    runners = fragile.api.family()[1:]
    assert fragile.api.stop() == 0
    assert not any(map(is_running, runners))
    assert lines(fragile, "task ended", fit)[0]["ending"] == "handed back"
    fragile.api.start()
    until(lambda: len(lines(fragile, "task started", fit)) == 2, "the fit to begin again")
    fragile.client.delete(fit)


def test_a_killed_server_leaves_no_worker_and_loses_nothing(fragile):
    before = fragile.client.predict("no2", POINTS)
    fit = start_long_fit(fragile)
    accepted = fragile.client.start_prediction("no2", POINTS)
    runners = fragile.api.family()[1:]
    assert runners
    fragile.api.stop(signal.SIGKILL)
    until(lambda: not any(map(is_running, runners)), "the worker to follow its server", 60)
    fragile.api.start()
    assert_frame_equal(fragile.client.result(accepted), before, check_exact=True)
    until(lambda: len(lines(fragile, "task started", fit)) == 2, "the fit to begin again")
    fragile.client.delete(fit)


def test_a_second_server_cannot_take_the_same_directory(fragile):
    second = fragile.run("serve", "--port", "0")
    assert second.returncode == 2
    assert "Another server is using" in second.stderr


def test_each_limit_is_a_setting_that_its_refusal_names(tmp_path, model_file):
    limits = {"max_upload_bytes": 200_000, "max_json_bytes": "5kB", "max_rows": 1000, "max_points": 5}
    with Deployment(tmp_path, memory_limit="1MB", max_result_rows=100, **limits) as small:
        client = small.client
        dataset, model = client.upload(simulated.readings()), client.import_model(model_file)
        refusals = {
            "LURK_MAX_UPLOAD_BYTES": lambda: client.upload(simulated.readings(100, 100).to_dicts()),
            "LURK_MAX_JSON_BYTES": lambda: client.predict_points(model, simulated.points(100).to_dicts()),
            "LURK_MAX_ROWS": lambda: client.upload(simulated.readings(50, 30)),
            "LURK_MAX_POINTS": lambda: client.predict_points(model, POINTS.to_dicts()),
            "LURK_MAX_RESULT_ROWS": lambda: client.predict(model, simulated.places(1), **YEARS),
            "LURK_MEMORY_LIMIT.*Lower `neighbors`": lambda: client.fit(dataset, wait=False),
        }
        for setting, request in refusals.items():
            with pytest.raises(ServiceError, match=setting):
                request()
        with pytest.raises(ServiceError, match="LURK_MEMORY_LIMIT"):
            client.fit(client.upload(simulated.readings(), wait=False))
        of_unstated_length = iter([b" " * 4000] * 2)
        reply = small.http.post(
            "/v1/models", content=of_unstated_length, headers={"Content-Type": "application/json"}
        )
        assert reply.status_code == 413


def test_a_full_disk_is_a_503_that_readyz_explains(tmp_path):
    with Deployment(tmp_path, min_free_disk="1000PB") as full:
        reply = full.http.post("/v1/datasets", files={"file": ("a.csv", POINTS.write_csv())})
        assert (reply.status_code, reply.headers["Retry-After"]) == (503, "5")
        assert "disk is full" in reply.json()["detail"]
        ready = full.http.get("/readyz")
        assert (ready.status_code, ready.json()["disk"], ready.json()["database"]) == (503, "full", "ok")
        assert full.http.get("/v1/datasets").json()["items"] == []
