"""The API and Celery workers on a real Postgres and Redis."""

import signal

from polars.testing import assert_frame_equal

from benchmarks import service_data as simulated
from benchmarks import service_faults
from benchmarks.service_rig import Deployment, until


def test_jobs_wait_for_a_worker_and_give_the_embedded_servers_numbers(
    tmp_path, cluster_settings, server, model
):
    points = simulated.points(40)
    with Deployment(tmp_path, poll_seconds=1000, **cluster_settings) as cluster:
        client = cluster.client
        assert cluster.http.get("/readyz").json() == {
            "database": "ok",
            "queue": "ok",
            "disk": "ok",
            "workers": 0,
        }
        fit = client.fit(
            client.upload(simulated.readings(), unit="ppb", wait=False), **model["spec"], wait=False
        )
        assert client.get(fit)["status"] == "queued"
        assert cluster.api.family()[1:] == []
        worker = cluster.add_worker()
        client.wait(fit)
        # The worker is idle now and does not poll, so only a Celery message can bring it this job.
        assert_frame_equal(
            client.predict(fit, points), server.client.predict(model, points), check_exact=True
        )
        assert cluster.http.get("/readyz").json()["workers"] == 1
        assert cluster.run("worker", "--check").returncode == 0
        assert worker.stop() == 0
        assert cluster.http.get("/readyz").json()["workers"] == 0
        assert not (tmp_path / "data").exists()


def test_readyz_says_which_part_is_down(tmp_path, servers):
    with Deployment(tmp_path, **servers.variables()) as cluster:

        def state():
            reply = cluster.http.get("/readyz")
            return reply.status_code, reply.json()["database"], reply.json()["queue"]

        upload = {"file": ("a.csv", simulated.readings(3, 3).write_csv())}
        servers.redis.send(signal.SIGSTOP)
        try:
            assert state() == (503, "ok", "down")
            assert cluster.http.post("/v1/datasets", files=upload).status_code == 202
        finally:
            servers.redis.send(signal.SIGCONT)
        servers.postgres.stop(signal.SIGINT)
        try:
            assert state() == (503, "down", "ok")
            refused = cluster.http.post("/v1/datasets", files=upload)
            assert (refused.status_code, refused.headers["Retry-After"]) == (503, "5")
            assert "database" in refused.json()["detail"]
            assert cluster.http.get("/healthz").status_code == 200
        finally:
            servers.postgres.start()
        until(lambda: state() == (200, "ok", "ok"), "the database to be back")
        assert len(cluster.http.get("/v1/datasets").json()["items"]) == 1


def test_one_of_each_fault_loses_sticks_doubles_and_changes_nothing(tmp_path, servers):
    n_faults = len(service_faults.Faults.NAMES)
    calm = service_faults.run(servers, tmp_path / "calm", n_faults, n_faults=0, n_workers=1, seed=0)
    rough = service_faults.run(servers, tmp_path / "rough", n_faults, n_faults, n_workers=2, seed=0)
    assert calm.unfinished == []
    assert (rough.stuck, rough.doubled, rough.answers) == (0, 0, calm.answers)
