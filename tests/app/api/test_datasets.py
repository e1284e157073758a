import gzip
import json

import polars as pl
import pytest

from benchmarks import service_data as simulated
from lurk.client import ServiceError

READINGS = simulated.readings(4, 5)
CSV = READINGS.write_csv().encode()
ROWS = json.loads(READINGS.write_json())


def test_an_upload_is_accepted_at_once_and_then_says_how_it_was_read(server):
    reply = server.http.post(
        "/v1/datasets", files={"file": ("no2.csv", CSV)}, data={"options": '{"unit": "ppb"}'}
    )
    assert (reply.status_code, reply.json()["status"]) == (202, "queued")
    server.client.wait(reply.json())
    dataset = server.http.get(reply.headers["Location"]).json()
    assert (dataset["status"], dataset["progress"], dataset["error"]) == ("succeeded", 1, None)
    report = dataset["report"]
    assert (report["n_observations"], report["n_sites"], report["unit"]) == (20, 4, "ppb")
    assert report["value_mean"] == pytest.approx(READINGS["value"].mean())
    assert report["covariates"] == ["traffic"]


def test_every_way_of_sending_the_rows_gives_the_same_dataset(server):
    renamed = READINGS.rename({"value": "Messwert"})
    options = {"columns": {"value": "Messwert"}}
    rows = json.loads(renamed.write_json())
    zipped = {"file": ("a.csv.gz", gzip.compress(renamed.write_csv().encode()))}
    sent = [
        server.http.post("/v1/datasets", json={"observations": rows, **options}).json(),
        server.http.post("/v1/datasets", json={"observations": rows, "options": options}).json(),
        server.http.post("/v1/datasets", files=zipped | {"options": ("o.json", json.dumps(options))}).json(),
        server.client.upload(renamed, **options),
        server.client.upload(renamed.to_dicts(), **options),
    ]
    for dataset in sent:
        report = server.client.wait(dataset)["report"]
        assert (report["n_observations"], report["start"], report["covariates"]) == (
            20,
            "2023-01-01",
            ["traffic"],
        )
        assert report["value_mean"] == pytest.approx(READINGS["value"].mean())


def test_readings_with_no_coordinates_take_them_from_the_sites(server):
    bare = READINGS.select("site_id", "time", "value")
    report = server.client.upload(bare, sites=simulated.places(4, 0))["report"]
    assert (report["n_observations"], report["n_sites"], report["covariates"]) == (20, 4, ["traffic"])


def test_appending_makes_a_new_dataset_in_which_a_corrected_reading_counts_once(server):
    old = server.client.upload(READINGS.head(15), wait=False)
    corrected = READINGS[14].with_columns(value=pl.col("value") + 20)
    new = server.client.append(old, pl.concat([corrected, READINGS.tail(5)]))
    assert (new["extends"], new["report"]["n_observations"]) == (old["id"], 20)
    assert new["report"]["value_mean"] == pytest.approx(READINGS["value"].mean() + 1)
    assert server.client.get(old)["report"]["n_observations"] == 15


def test_a_name_that_is_used_again_never_means_the_old_readings(server):
    server.client.upload(READINGS, name="latest")
    unreadable = server.client.upload(READINGS.drop("lat"), name="latest", wait=False)
    assert server.client.get("latest", "dataset")["id"] == unreadable["id"]


def test_a_table_that_cannot_be_read_names_the_cell_and_keeps_its_upload(server):
    broken = READINGS.with_columns(pl.col("lat").cast(str).replace(str(READINGS["lat"][-1]), "north"))
    content = broken.write_csv().encode()
    accepted = server.http.post("/v1/datasets", files={"file": ("a.csv", content)}).json()
    with pytest.raises(ServiceError) as failure:
        server.client.wait(accepted)
    assert (failure.value.status, failure.value.problem["column"]) == (422, "lat")
    assert failure.value.problem["row"] > 15
    assert server.http.get(f"/v1/datasets/{accepted['id']}/file").content == content
    assert server.http.post("/v1/models", json={"dataset_id": accepted["id"]}).status_code == 409


@pytest.mark.parametrize(
    ("sent", "header"),
    [("../../no2.csv", 'filename="no2.csv"'), ("Città;=1.csv", 'filename="Citta_1.csv"')],
)
def test_a_file_name_is_neither_a_path_nor_a_header(server, sent, header):
    dataset = server.client.wait(server.http.post("/v1/datasets", files={"file": (sent, CSV)}).json())
    download = server.http.get(f"/v1/datasets/{dataset['id']}/file")
    assert (download.headers["Content-Disposition"], download.content) == (f"attachment; {header}", CSV)


def as_json(content):
    return {"content": content, "headers": {"Content-Type": "application/json"}}


@pytest.mark.parametrize(
    ("arguments", "status", "says"),
    [
        ({"content": CSV}, 415, "multipart/form-data"),
        ({"json": {}}, 422, "`observations`"),
        ({"json": ROWS}, 422, "one JSON object"),
        ({"json": {"observations": [1]}}, 422, "list of objects"),
        ({"json": {"observations": ROWS, "unti": "ppb"}}, 422, "unknown key 'unti'"),
        ({"json": {"observations": ROWS, "name": "a/b"}}, 422, "slash"),
        ({"json": {"observations": ROWS, "unit": "ppb", "options": {"unit": "ppm"}}}, 422, "Give it once"),
        (as_json('{"observations": ['), 422, "not valid at line 1"),
        (as_json('{"observations": [{"value": 1, "value": 2}]}'), 422, "same key twice"),
        (as_json('{"observations": [], "unit": "\\ud800"}'), 422, "Unicode"),
        (as_json('{"observations": [], "completeness": NaN}'), 422, "completeness"),
        (as_json('{"a":' * 40 + "1" + "}" * 40), 413, "LURK_MAX_JSON_DEPTH"),
        (as_json("[" * 100_000), 413, "LURK_MAX_JSON_DEPTH"),
        ({"files": {"sites": ("a.csv", CSV)}}, 422, "`file`"),
        ({"files": {"file": (None, "a.csv")}}, 422, "as a file"),
        ({"files": {"file": ("a.csv", CSV), "more": ("b.csv", CSV)}}, 422, "no file `more`"),
        ({"files": [("file", ("a.csv", CSV)), ("file", ("b.csv", CSV))]}, 422, "twice"),
        (
            {"files": {"file": ("a.csv", CSV)}, "data": {"options": "unit=ppb"}},
            422,
            "`options` cannot be read",
        ),
        ({"content": CSV, "headers": {"Content-Type": "multipart/form-data"}}, 422, "boundary"),
    ],
)
def test_a_bad_request_gets_a_problem_that_says_what_to_change(server, arguments, status, says):
    reply = server.http.post("/v1/datasets", **arguments)
    assert (reply.status_code, reply.headers["Content-Type"]) == (status, "application/problem+json")
    assert says in reply.json()["detail"]


def test_a_form_that_stops_short_is_not_taken_for_the_whole(server):
    request = server.http.build_request(
        "POST", "/v1/datasets", files={"file": ("a", CSV), "sites": ("b", CSV)}
    )
    headers = {"Content-Type": request.headers["Content-Type"]}
    reply = server.http.post("/v1/datasets", content=request.read()[:-200], headers=headers)
    assert reply.status_code == 422


def test_an_idempotency_key_makes_an_upload_safe_to_repeat(server):
    def send(content):
        return server.http.post(
            "/v1/datasets", files={"file": ("a.csv", content)}, headers={"Idempotency-Key": "k"}
        )

    first, second = send(CSV), send(CSV)
    assert (second.status_code, second.headers["Location"]) == (202, first.headers["Location"])
    assert server.client.wait(second.json())["report"]["n_observations"] == 20
    assert "different request" in send(CSV + b"\n").json()["detail"]


def test_a_list_is_paged_newest_first_and_skips_nothing_when_it_changes(server):
    made = [server.client.upload(READINGS)["id"] for _ in range(5)]
    first = server.http.get("/v1/datasets", params={"limit": 2}).json()
    server.client.delete(made[3])
    server.client.upload(READINGS)
    second = server.http.get(first["next"]).json()
    assert [item["id"] for item in first["items"] + second["items"]] == made[:0:-1]
    assert server.http.get(f"/v1/datasets/{made[3]}").status_code == 404
