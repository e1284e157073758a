"""Predictions, exposures and validations give over HTTP what they give in Python."""

import io
import json

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import lurk
from benchmarks import service_data as simulated
from lurk.client import ServiceError

POINTS = simulated.points(50)
DAYS = {"start_date": simulated.day(0), "end_date": simulated.day(29)}


@pytest.fixture(scope="module")
def local(model_file):
    return lurk.load(model_file)


@pytest.fixture(scope="module")
def prediction(server, model):
    labeled = POINTS.with_columns(note=pl.lit("=1+1"))
    return server.client.wait(server.client.start_prediction(model, labeled, threshold=15))


def test_a_prediction_equals_the_local_one(server, prediction, local):
    assert (prediction["n_rows"], prediction["unit"], sum(prediction["statuses"].values())) == (50, "ppb", 50)
    assert_frame_equal(server.client.result(prediction).drop("note"), local.predict(POINTS, threshold=15))


def test_a_prediction_in_several_parts_comes_back_whole_and_in_order(server, model, local):
    places, days = simulated.places(400), {"start_date": simulated.day(0), "end_date": simulated.day(699)}
    job = server.client.wait(server.client.start_prediction(model, places, method="pointwise", **days))
    assert job["parts"] == job["parts_done"] > 1
    expected = local.predict(places, method="pointwise", **days)
    assert_frame_equal(server.client.result(job), expected, check_exact=True)
    text = server.http.get(f"/v1/predictions/{job['id']}/result").content
    assert_frame_equal(pl.read_csv(text, schema=expected.schema), expected)


def test_every_format_holds_the_same_numbers_and_csv_holds_no_formula(server, prediction):
    path = f"/v1/predictions/{prediction['id']}/result"
    as_csv = pl.read_csv(server.http.get(path).content, schema_overrides={"site_id": str})
    as_json = server.http.get(path, params={"format": "json"}).json()
    as_parquet = pl.read_parquet(io.BytesIO(server.http.get(path, params={"format": "parquet"}).content))
    for column in ("site_id", "lon", "mean", "p_exceed"):
        assert as_csv[column].to_list() == as_parquet[column].to_list()
        assert [row[column] for row in as_json["predictions"]] == as_parquet[column].to_list()
    assert (as_json["unit"], as_json["predictions"][0]["note"]) == ("ppb", "=1+1")
    assert not as_csv["note"][0].startswith("=")


def test_pages_of_a_result_add_up_to_the_whole(server, prediction):
    path = f"/v1/predictions/{prediction['id']}/result?format=json"
    rows, following = [], f"{path}&limit=20"
    while following:
        reply = server.http.get(following)
        rows += reply.json()["predictions"]
        following = reply.json()["next"]
        assert reply.links.get("next", {}).get("url") == following
    assert rows == server.http.get(path).json()["predictions"]
    assert server.http.get(f"{path}&offset=50").json()["predictions"] == []
    assert server.client.result(prediction, offset=99).columns == list(rows[0])


def test_points_may_come_as_json_and_a_bad_one_is_counted(server, model):
    points = json.loads(POINTS.head(3).write_json())
    points[1]["lat"] = 135
    job = server.client.wait(
        server.http.post("/v1/predictions", json={"model_id": model["id"], "points": points}).json()
    )
    assert job["statuses"]["bad_coordinates"] == 1
    assert any("1 of 3" in warning for warning in job["warnings"])
    assert server.client.result(job)["mean"].is_null().to_list() == [False, True, False]


def test_points_that_lack_a_kept_covariate_fail_by_its_name(server, model):
    job = server.client.start_prediction(model, POINTS.drop("traffic"))
    with pytest.raises(ServiceError, match="traffic"):
        server.client.wait(job)
    reply = server.http.get(f"/v1/predictions/{job['id']}/result")
    assert reply.status_code == 409
    assert "traffic" in reply.json()["detail"]


def test_averages_equal_the_local_ones(server, model, local):
    options = {"average_by": ["site_id"], **DAYS}
    averages = server.client.predict(model, simulated.places(7), **options)
    assert averages["n_rows"].to_list() == [30] * 7
    assert_frame_equal(averages, local.predict(simulated.places(7), **options))


def test_an_exposure_is_the_mean_of_its_daily_series(server, model):
    windows = pl.DataFrame(
        {
            "id": ["002", "000"],
            "window": "week",
            "index_date": simulated.day(10),
            "from_day": -7,
            "to_day": -1,
        }
    )
    job = server.client.start_exposure(model, simulated.residences(3), windows, daily_series=True)
    exposures, daily = server.client.result(job), server.client.result(job, table="daily")
    week = daily.filter(pl.col("id") == "002", pl.col("time").is_between(simulated.day(3), simulated.day(9)))
    assert (exposures["id"].to_list()[:2], week.height) == (["002", "000"], 7)
    assert exposures["mean"][0] == pytest.approx(week["mean"].mean(), rel=0.01)


def test_exposures_equal_the_local_ones(server, model, local):
    homes = simulated.residences(20)
    job = server.client.start_exposure(model, homes, draws=3)
    assert_frame_equal(server.client.result(job), local.exposure(homes, draws=3))
    with pytest.raises(ServiceError, match="daily_series"):
        server.client.result(job, table="daily")


def test_a_validation_holds_each_reading_out_once(server, dataset):
    job = server.client.validate(dataset, preset="lurk", neighbors=10, folds=3)
    held_out = server.client.result(job)
    assert job["parts"] == held_out["fold"].n_unique() == 3
    assert job["n_rows"] == held_out.height == dataset["report"]["n_observations"]
    assert held_out.group_by("site_id").agg(pl.col("fold").n_unique())["fold"].max() == 1
    assert job["report"]["scheme"] == "site"


def test_lists_and_covariate_warnings_reach_every_route(server, model, local):
    keys = {"quantiles": [0.05, 0.95], "thresholds": [15, 35]}
    far, homes = (rows.with_columns(traffic=40.0) for rows in (POINTS[:1], simulated.residences(2)))
    with pytest.warns(UserWarning, match="'traffic' is far outside"):
        expected = local.predict(far, method="pointwise", **keys).row(0, named=True)
    place = far.select("lon", "lat", "traffic").row(0, named=True)
    days = dict.fromkeys(DAYS, far["time"][0])
    series = server.client.series(model, **place, **days, **keys)
    repeated = server.http.get(f"/v1/models/{model['id']}/predict", params=place | days | keys).json()
    job = server.client.wait(server.client.start_prediction(model, far, method="pointwise", **keys))
    rows = [
        series["predictions"][0],
        repeated["predictions"][0],
        server.client.result(job).row(0, named=True),
    ]
    for name in ("q_0.05", "q_0.95", "p_exceed_15", "p_exceed_35", "status_reason"):
        assert [row[name] for row in rows] == pytest.approx([expected[name]] * 3)
    exposure = server.client.wait(server.client.start_exposure(model, homes, **keys))
    assert {"q_0.05", "days_above_35", "status_reason"} < set(server.client.result(exposure).columns)
    for answer in (series, job, exposure):
        assert any("'traffic' is far outside" in warning for warning in answer["warnings"])
    with pytest.raises(ServiceError, match="quantiles"):
        server.client.series(model, **place, **days, quantiles=95)
