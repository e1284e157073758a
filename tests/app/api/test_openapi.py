"""The OpenAPI document is true: its examples run, and no reply falls outside it."""

import shlex

import pytest

from benchmarks.service_rig import Deployment
from benchmarks.service_schema import fuzz, wait_for_demo


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("demo"), "--demo") as deployment:
        wait_for_demo(deployment)
        yield deployment


def test_the_request_that_the_demo_prints_gives_predictions(demo):
    printed = [line for line in demo.api.log.read_text().splitlines() if line.strip().startswith("curl")]
    assert printed
    for command in printed:
        words = shlex.split(command)
        if "-d" in words:
            reply = demo.http.post(words[1], content=words[-1], headers={"Content-Type": "application/json"})
        else:
            reply = demo.http.get(words[1])
        assert reply.json()["predictions"][0]["mean"] > 0


def test_every_example_runs_on_the_demo(demo):
    ran = 0
    for template, operations in demo.http.get("/openapi.json").json()["paths"].items():
        body = (
            operations.get("post", {}).get("requestBody", {}).get("content", {}).get("application/json", {})
        )
        if "example" in body:
            reply = demo.http.post(template.replace("{id}", "demo"), json=body["example"])
            assert reply.is_success, (template, reply.text)
            if reply.status_code == 202:
                demo.client.wait(reply.json())
            ran += 1
    assert ran >= 7


def test_the_reference_page_loads_nothing_from_elsewhere(demo):
    page = demo.http.get("/docs").text
    assert "swagger-ui-bundle.js" in page
    assert "https://" not in page
    assert demo.http.get("/static-offline-docs/swagger-ui-bundle.js").status_code == 200


def test_schemathesis_finds_no_fault_and_no_reply_outside_the_schema(demo):
    run = fuzz(demo, examples=3, phases="fuzzing", seed=0, start_jobs=False)
    assert run.returncode == 0, run.stdout[-6000:] + run.stderr[-2000:]
    assert demo.api.events("request failed") == []
