"""Nobody sees what is not theirs."""

import json
import re
import socket

import httpx
import pytest

from app.store import keys
from benchmarks import service_data as simulated
from benchmarks.service_rig import Deployment
from lurk.client import Client

OPEN_TO_ALL = {"/healthz", "/readyz"}
POINTS = json.loads(simulated.points(2).write_json())
DASHBOARD = "https://dashboard.example"


class Locked:
    """A server with keys, on which the workspace `ours` has one resource of each kind."""

    def __init__(self, deployment, model_file):
        self.deployment, self.http, self.database = deployment, deployment.http, deployment.database()
        self.owner = deployment.run(
            "keys", "create", "--workspace", "ours", "--scope", "admin"
        ).stdout.strip()
        with Client(deployment.url, self.owner) as client:
            dataset = client.upload(simulated.readings(), name="secret")
            model = client.import_model(model_file, name="secret")
            jobs = [
                client.start_prediction(model, POINTS, name="secret"),
                client.start_exposure(model, simulated.residences(2), name="secret"),
                client.validate(dataset, preset="lur", folds=2, name="secret"),
            ]
            self.ids = {f"{each['kind']}s": client.wait(each)["id"] for each in (dataset, model, *jobs)}
        self.ids["keys"] = keys.find(self.database, self.owner).id

    def key(self, workspace="ours", scope="admin", **limits):
        return keys.create(self.database, "", workspace, scope, **limits)[1]

    def send(self, method, path, key, **arguments):
        return self.http.request(
            method, path, headers={"Authorization": f"Bearer {key}"} if key else {}, **arguments
        )

    def walk(self, key, reference=None):
        """Every guarded route, pointed at our resources with a request that is otherwise good."""
        replies = {}
        for template, operations in self.http.get("/openapi.json").json()["paths"].items():
            if template in OPEN_TO_ALL:
                continue
            own = self.ids.get([*template.split("/"), ""][2], "layer_" + "0" * 24)
            path = re.sub(r"\{\w+\}", "0", template.replace("{id}", reference or own))
            for method, operation in operations.items():
                required = [
                    each
                    for each in operation.get("parameters", [])
                    if each["in"] == "query" and each["required"]
                ]
                query = {each["name"]: "2023-01-01" for each in required}
                content = operation.get("requestBody", {}).get("content", {})
                body = self.body(template) or content.get("application/json", {}).get("example")
                replies[method.upper(), template] = self.send(method, path, key, params=query, json=body)
        assert len(replies) > 35
        return replies

    def body(self, template):
        rows = {"points": POINTS}
        return {
            "/v1/datasets/{id}/observations": {"observations": POINTS},
            "/v1/models": {"dataset_id": self.ids["datasets"]},
            "/v1/validations": {"dataset_id": self.ids["datasets"]},
            "/v1/models/{id}/updates": {"dataset_id": self.ids["datasets"]},
            "/v1/models/{id}/predict": rows,
            "/v1/predictions": {"model_id": self.ids["models"], **rows},
            "/v1/exposures": {"model_id": self.ids["models"], "residences": POINTS},
        }.get(template)


@pytest.fixture(scope="module")
def locked(tmp_path_factory, model_file):
    with Deployment(tmp_path_factory.mktemp("locked"), cors_origins=DASHBOARD) as deployment:
        yield Locked(deployment, model_file)


def test_every_route_refuses_no_key_a_made_up_key_and_a_revoked_key(locked):
    revoked = locked.key()
    assert locked.send("GET", "/v1/models", revoked).status_code == 200
    assert locked.deployment.run("keys", "revoke", keys.find(locked.database, revoked).id).returncode == 0
    for key in (None, "lurk_" + "0" * 64, revoked):
        for route, reply in locked.walk(key).items():
            assert (reply.status_code, reply.headers["WWW-Authenticate"]) == (401, "Bearer"), route
    assert all(locked.http.get(path).status_code == 200 for path in OPEN_TO_ALL)


def test_another_workspace_cannot_tell_our_resources_from_none(locked):
    theirs = locked.key("theirs")
    by_id, by_name, unknown = (locked.walk(theirs, reference) for reference in (None, "secret", "nothing"))
    for route, reply in by_id.items():
        if "{id}" in route[1] or (route[0] == "POST" and locked.body(route[1])):
            assert reply.status_code == 404, route
            assert reply.content == by_name[route].content == unknown[route].content
        assert not any(own in reply.text for own in locked.ids.values()), route
    for kind in locked.ids.keys() - {"keys"}:
        assert locked.send("GET", f"/v1/{kind}/secret", locked.owner).json()["id"] == locked.ids[kind]


def test_a_read_key_changes_nothing_and_a_write_key_makes_no_keys(locked):
    for (method, template), reply in locked.walk(locked.key(scope="read")).items():
        reads = (method == "GET" and template != "/v1/keys") or template.endswith("/predict")
        assert (reply.status_code == 403) != reads, (method, template)
    writer = locked.key(scope="write")
    assert locked.send("POST", "/v1/keys", writer, json={}).status_code == 403
    assert locked.send("PUT", f"/v1/models/{locked.ids['models']}/publication", writer).status_code == 403


def test_a_published_model_predicts_for_anyone_and_gives_away_nothing_else(locked):
    path = f"/v1/models/{locked.ids['models']}"
    assert locked.send("PUT", f"{path}/publication", locked.owner).json()["published"]
    try:
        for key in (None, locked.key("theirs")):
            assert (
                len(
                    locked.send("POST", f"{path}/predict", key, json={"points": POINTS}).json()["predictions"]
                )
                == 2
            )
            replies = locked.walk(key)
            assert replies["GET", "/v1/models/{id}"].status_code == 200
            for (method, template), reply in replies.items():
                if "{id}" in template and (method != "GET" or template.endswith(("file", "result"))):
                    assert reply.status_code in (401, 404) or template.endswith("/predict"), (
                        method,
                        template,
                    )
            assert not replies["POST", "/v1/predictions"].is_success
            assert not locked.send("GET", "/v1/models/secret", key).is_success
    finally:
        locked.send("DELETE", f"{path}/publication", locked.owner)
    assert locked.send("GET", path, None).status_code == 401


def test_an_admin_makes_and_revokes_keys_and_only_hashes_are_stored(locked):
    made = locked.send("POST", "/v1/keys", locked.owner, json={"name": "dashboard"}).json()
    assert (made["workspace"], made["scope"]) == ("ours", "read")
    assert locked.send("GET", "/v1/models/secret", made["key"]).status_code == 200
    listed = locked.deployment.run("keys", "list").stdout
    assert made["id"] in listed
    kept = b"".join(file.read_bytes() for file in locked.deployment.folder.rglob("*") if file.is_file())
    assert made["key"].encode() not in kept + listed.encode()
    assert locked.send("DELETE", f"/v1/keys/{made['id']}", locked.owner).status_code == 204
    assert locked.send("GET", "/v1/models/secret", made["key"]).status_code == 401


def test_a_key_past_its_rate_is_told_when_to_return(locked):
    slow = locked.key(requests_per_minute=1)
    first, second = (locked.send("GET", "/v1/models", slow) for _ in range(2))
    assert (first.status_code, second.status_code) == (200, 429)
    assert 1 <= int(second.headers["Retry-After"]) <= 60
    assert locked.send("GET", "/v1/models", locked.owner).status_code == 200


def test_a_key_with_too_many_open_jobs_waits_for_one_to_end(locked):
    key = locked.key(max_queued_jobs=1)
    body = {"model_id": "secret", "points": POINTS}
    with Client(locked.deployment.url, key) as client:
        long = client.start_prediction(
            "secret", simulated.places(2000), start_date="2023-01-01", end_date="2029-12-31"
        )
        refused = locked.send("POST", "/v1/predictions", key, json=body)
        assert (refused.status_code, refused.headers["Retry-After"]) == (429, "5")
        client.delete(long)
    assert locked.send("POST", "/v1/predictions", key, json=body).status_code == 202


def test_an_upload_with_no_key_is_refused_before_its_body_comes(locked):
    with socket.create_connection(
        ("127.0.0.1", httpx.URL(locked.deployment.url).port), timeout=60
    ) as connection:
        connection.sendall(
            b"POST /v1/datasets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000000000\r\n"
            b"Content-Type: multipart/form-data; boundary=x\r\n\r\n"
        )
        assert connection.recv(100).startswith(b"HTTP/1.1 401")


def test_cors_is_off_until_an_origin_is_named(server, locked):
    def allowed(http, origin):
        asking = {"Origin": origin, "Access-Control-Request-Method": "GET"}
        return http.options("/v1/models", headers=asking).headers.get("Access-Control-Allow-Origin")

    assert allowed(locked.http, DASHBOARD) == DASHBOARD
    assert allowed(locked.http, "https://other.example") is None
    assert allowed(server.http, DASHBOARD) is None


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:8000", "Origin": "http://localhost:8000"}, 200),
        ({"Host": "[::1]:8000"}, 200),
        ({"Host": "rebound.example"}, 403),
        ({"Host": "127.0.0.1.rebound.example"}, 403),
        ({"Origin": DASHBOARD}, 403),
        ({"Origin": "http://localhost:3000"}, 403),
        ({"Origin": "null"}, 403),
        ({"X-Forwarded-For": "192.0.2.1"}, 403),
    ],
)
def test_with_no_key_only_this_machines_own_pages_are_served(server, headers, status):
    assert server.http.get("/v1/models", headers=headers).status_code == status


def test_with_no_key_the_server_will_not_leave_loopback_or_make_a_key(server, tmp_path):
    refused = server.run("serve", "--host", "0.0.0.0", "--port", "0", "--data-dir", str(tmp_path))
    assert refused.returncode == 2
    assert "lurk keys create" in refused.stderr
    assert server.http.post("/v1/keys", json={}).status_code == 403
