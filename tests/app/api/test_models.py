import io
import json
import zipfile

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import lurk
from benchmarks import service_data as simulated
from lurk.client import ServiceError

POINTS = simulated.points(30)
NUMBERS = ["mean", "median", "sd", "lower", "upper", "mu", "sigma"]
HOME = {"lat": 35.8, "lon": -79.0, "traffic": 1.0}


def instant(server, model, points=POINTS, **options):
    return pl.DataFrame(server.client.predict_points(model, points.to_dicts(), **options)["predictions"])


def test_a_served_model_finds_the_simulated_effect_and_equals_a_local_fit(server, model):
    assert model["summary"]["coefficients"]["traffic"] == pytest.approx(0.4, abs=0.1)
    local = lurk.fit(simulated.readings(), preset="lurk", neighbors=10).predict(POINTS, method="pointwise")
    assert_frame_equal(instant(server, model).select(NUMBERS), local.select(NUMBERS), rel_tol=1e-9)


def test_an_instant_answer_keeps_the_callers_rows_and_names_its_unit(server, model):
    points = [
        {"id": "001", "time": "2023-01-05", **HOME},
        {"id": "002", "time": "2023-01-05", **HOME, "lat": None},
    ]
    answer = server.client.predict_points(model, points, threshold=15)
    good, bad = answer["predictions"]
    assert (answer["unit"], answer["model_id"]) == ("ppb", model["id"])
    assert (good["id"], good["status"]) == ("001", "ok")
    assert good["lower"] < good["median"] < good["mean"] < good["upper"]
    assert 0 < good["p_exceed"] < 1
    assert (bad["id"], bad["status"], bad["mean"]) == ("002", "bad_coordinates", None)


def test_a_series_by_get_equals_its_days_one_by_one(server, model):
    series = server.client.series(model, **HOME, start_date="2023-01-03", end_date="2023-01-07")[
        "predictions"
    ]
    days = pl.DataFrame([{**HOME, "time": simulated.day(number)} for number in range(2, 7)])
    assert_frame_equal(
        pl.DataFrame(series).select("time", *NUMBERS), instant(server, model, days).select("time", *NUMBERS)
    )


@pytest.mark.parametrize(
    ("changes", "status", "says"),
    [
        ({"traffic": None}, 422, "traffic"),
        ({"lon": None}, 422, "`lat` and `lon`"),
        ({"lat": "nan"}, 422, "lat"),
        ({"levle": 0.9}, 422, "Unknown parameter 'levle'"),
        ({"end_date": "2022-01-01"}, 422, "before start_date"),
        ({"end_date": "9999-01-01"}, 413, "LURK_MAX_POINTS"),
    ],
)
def test_a_bad_series_says_what_to_change(server, model, changes, status, says):
    with pytest.raises(ServiceError, match=says) as refusal:
        server.client.series(
            model, **{**HOME, "start_date": "2023-01-01", "end_date": "2023-01-02", **changes}
        )
    assert refusal.value.status == status


def test_a_name_means_the_newest_model_that_succeeded(server, dataset, model_file):
    server.client.import_model(model_file, name="no2 daily")
    newer = server.client.import_model(model_file, name="no2 daily")
    with pytest.raises(ServiceError):
        server.client.import_model(simulated.points(1), name="no2 daily")
    assert server.client.predict_points("no2 daily", POINTS.to_dicts())["model_id"] == newer["id"]


def test_a_spec_that_cannot_suit_the_dataset_is_refused_before_any_job(server, dataset):
    for spec, says in [({"covariates": ["trafic"]}, "trafic"), ({"neighbours": 5}, "neighbours")]:
        reply = server.http.post("/v1/models", json={"dataset_id": dataset["id"], **spec})
        assert reply.status_code == 422
        assert says in reply.json()["detail"]


def test_a_failed_fit_says_why_and_keeps_its_dataset(server):
    constant = server.client.upload(simulated.readings().with_columns(value=7.0), wait=False)
    fit = server.client.fit(constant, wait=False)
    with pytest.raises(ServiceError) as failure:
        server.client.wait(fit)
    assert failure.value.status == 422
    assert server.client.get(constant)["status"] == "succeeded"
    assert server.http.get(f"/v1/models/{fit['id']}/file").status_code == 409


def test_a_dataset_cannot_be_deleted_under_its_model(server, dataset, model):
    reply = server.http.delete(f"/v1/datasets/{dataset['id']}")
    assert reply.status_code == 409
    assert model["id"] in reply.json()["used_by"]


def test_a_model_file_gives_the_same_numbers_once_imported_and_none_once_deleted(server, model, model_file):
    imported = server.client.import_model(model_file)
    assert_frame_equal(instant(server, imported), instant(server, model), check_exact=True)
    server.client.delete(imported)
    with pytest.raises(ServiceError, match="no such model"):
        instant(server, imported)


def test_a_model_file_with_any_array_cut_short_is_refused(server, model_file):
    with zipfile.ZipFile(model_file) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    arrays = {name: np.load(io.BytesIO(data)) for name, data in members.items() if name.endswith(".npy")}
    long = [name for name, array in arrays.items() if array.ndim and len(array) > 100]
    assert long
    for name in long:
        shorter, damaged = io.BytesIO(), io.BytesIO()
        np.save(shorter, arrays[name][:-7])
        with zipfile.ZipFile(damaged, "w") as archive:
            for member, data in (members | {name: shorter.getvalue()}).items():
                archive.writestr(member, data)
        accepted = server.http.post(
            "/v1/models/import", files={"file": ("m.lurk", damaged.getvalue())}
        ).json()
        with pytest.raises(ServiceError) as failure:
            server.client.wait(accepted)
        assert failure.value.status == 422, json.dumps(failure.value.problem)
