"""Validation, reports and designs with other sources, and with readings below a limit."""

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

import lurk
from app.errors import InputError
from app.maps.report import report_html
from app.maps.report_scores import own_scores
from app.models.siting.devices import Devices
from app.models.spec import ValidationSpec
from app.models.validate.split import Split
from app.tables import ReadOptions, read_observations
from benchmarks.measuring import quietly
from engine.places import with_source
from engine.predict.siting import Siting
from lurk.cli.views import describe_model, describe_validation

SOURCES = {"column": "kind", "calibrate_with": ["rh"]}
PLANE = {"coordinate_unit": "km"}
KEYS = {"options": PLANE, "warn": quietly}
IS_SENSOR = pl.col("kind") == "sensor"
LIMIT = 9.0


@pytest.fixture(scope="module")
def fused(sensed):
    return lurk.fit(sensed, sources=SOURCES, **KEYS)


@pytest.fixture(scope="module")
def compared(sensed):
    return lurk.validate(sensed, sources=SOURCES, folds=2, compare=["reference_alone", "lur"], **KEYS)


@pytest.fixture(scope="module")
def monitors(sensed):
    return sensed.filter(~IS_SENSOR).drop("kind", "rh")


@pytest.fixture(scope="module")
def censored(monitors):
    value = pl.col("value")
    return monitors.with_columns(value=pl.when(value < LIMIT).then(pl.lit("<9")).otherwise(value.cast(str)))


def test_only_the_reference_is_scored_and_sensors_help(compared, monitors):
    report = compared.report
    auto, alone, _ = report.models
    assert [(one.name, one.reference_alone) for one in report.models] == [
        ("auto", False),
        ("reference_alone", True),
        ("lur", True),
    ]
    assert (report.readings.n, report.readings.n_sites, report.readings.sources) == (240, 10, {"sensor": 720})
    assert auto.daily.concentration.n == 240
    assert auto.daily.concentration.rmse < 0.85 * alone.daily.concentration.rmse
    assert any("reference alone" in one and "'lur'" in one for one in report.warnings)
    plain = lurk.validate(monitors, folds=2, compare=["lur"], **KEYS).predictions
    columns = ["fold", "mu", "sigma", "nearest_monitor_km"]
    held = compared.predictions
    assert_allclose(held.filter(pl.col("model") != "auto").select(columns), plain.select(columns), rtol=1e-6)
    assert_allclose(held["nearest_monitor_km"][:240], plain["nearest_monitor_km"][:240])


def _folds(table, **keys):
    """For each fold, the rows held out and the sensors' rows that train."""
    observations = read_observations(table, ReadOptions(**PLANE))
    split = Split.of(observations, ValidationSpec(sources=SOURCES, folds=3, **keys))
    for fold in range(split.folds.count):
        training = split.training(fold, alone=False)
        rows = training.core.with_columns(training.covariates["kind"])
        yield split.reference.core.filter(split.folds.fold_of == fold), rows.filter(IS_SENSOR)


def test_a_site_takes_what_was_measured_there(sensed):
    for held, sensors in _folds(sensed):
        beside = {f"s{k + 10}" for k in range(4) if f"s{k}" in held["site_id"]}
        assert set(sensors["site_id"]) == {f"s{k}" for k in range(10, 40)} - beside


def test_a_second_monitor_at_a_site_leaves_too(sensed):
    twins = sensed.with_columns(kind=pl.when(site_id="s10").then(pl.lit("reference")).otherwise("kind"))
    split = Split.of(
        read_observations(twins, ReadOptions(**PLANE)), ValidationSpec(sources=SOURCES, folds=11)
    )
    for fold in range(11):
        trained = set(split.training(fold, alone=True).core["site_id"])
        assert ("s0" in trained) == ("s10" in trained)


def test_a_vehicle_takes_its_other_pollutants(monitors):
    car = (pl.col("site_id") < "s5").cast(str)
    table = monitors.with_columns(vehicle=car, pm10="value").with_columns(
        pl.when(site_id="s0").then(None).otherwise("value").alias("value")
    )
    observations = read_observations(table, ReadOptions(**PLANE, co_pollutants=["pm10"]))
    split = Split.of(observations, ValidationSpec(scheme="vehicle"))
    for fold in range(2):
        core = split.training(fold, alone=False).core
        assert (core["instrument"].n_unique(), core["pollutant"].count()) == (1, 120)


def test_sensors_leave_with_their_region(sensed, monitors):
    pairs = sensed.filter(IS_SENSOR).unique("site_id").join(monitors.unique("site_id"), how="cross")
    square = (pl.col("x") - pl.col("x_right")) ** 2 + (pl.col("y") - pl.col("y_right")) ** 2
    nearest = dict(pairs.sort(square, descending=True).select("site_id", "site_id_right").rows())
    for held, sensors in _folds(sensed, scheme="spatial_block"):
        assert set(sensors["site_id"]) == {one for one in nearest if nearest[one] not in held["site_id"]}


def test_sensors_leave_with_their_times(sensed):
    for held, sensors in _folds(sensed, scheme="time_block"):
        assert not set(held["time"]) & set(sensors["time"])
        assert sensors.height == 30 * 16
    for held, sensors in _folds(sensed, scheme="forecast", window_days=5):
        assert set(sensors["time"]) == set(held["time"].min() - np.arange(1, 6))
    for held, sensors in _folds(sensed, scheme="random"):
        assert sensors.height == 720 - held["site_id"].is_in(["s0", "s1", "s2", "s3"]).sum()


def test_a_horizon_sees_no_sensor_that_is_too_new(sensed):
    slow = (pl.col("time").dt.day() / 5 + pl.col("x") / 10).sin().exp()
    sensed = sensed.with_columns(value=pl.col("value") ** 0.2 * slow)

    def last_day(table):
        keys = {
            "preset": "mobile",
            "scheme": "horizon",
            "horizon_minutes": [2880],
            "folds": 2,
        }
        held = lurk.validate(table, sources=SOURCES, **keys, **KEYS).predictions
        return held.filter(pl.col("time") == pl.col("time").max())["mu"].to_numpy()

    def raised(days):
        factor = pl.when(IS_SENSOR & pl.col("time").dt.day().is_in(days)).then(1.5).otherwise(1)
        return sensed.with_columns(pl.col("value") * factor)

    plain = last_day(sensed)
    assert_allclose(last_day(raised([23, 24])), plain, atol=1e-9)
    assert np.abs(last_day(raised([22])) - plain).max() > 1e-6


def test_a_related_pollutant_is_held_out_with_its_site(sensed):
    table = sensed.select(
        "site_id", "x", "y", "time", pm25=pl.when(~IS_SENSOR).then("value"), pm10=pl.col("value") * 2
    ).with_columns(pm10=pl.when(pl.col("pm25").is_null()).then("pm10").otherwise(pl.col("pm10") * 1.7))
    keys = {"value": "pm25", "options": PLANE | {"co_pollutants": ["pm10"]}, "warn": quietly, "folds": 2}
    report = lurk.validate(table, compare=["reference_alone", "lur"], reuse_covariance=True, **keys).report
    auto, alone, _ = (one.daily.concentration for one in report.models)
    assert (auto.n, report.readings.sources) == (240, {"pm10": 960})
    # Its own PM10 would give a site's PM2.5 exactly.
    assert 0.3 * alone.rmse < auto.rmse < 0.9 * alone.rmse


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"compare": ["reference_alone"]}, "there are none"),
        ({"compare": [{"sources": SOURCES}]}, "one reference"),
        ({"sources": SOURCES | {"reference": "frm"}}, "No reading has 'frm'"),
        ({"sources": SOURCES, "preset": "lur"}, "cannot take 'sources'"),
    ],
)
def test_refusals(sensed, keys, words):
    with pytest.raises(InputError, match=words):
        lurk.validate(sensed, **keys, **KEYS)


def test_a_limit_is_never_scored_as_a_value(censored, monitors):
    found = lurk.validate(censored, folds=2, thresholds=[5, 12], **KEYS)
    held, (scores,) = found.predictions, found.report.models
    count = (monitors["value"] < LIMIT).sum()
    assert held["observed"].null_count() == held["crps"].null_count() == held["below"].sum() == count
    known = held.drop_nulls("observed")
    assert scores.daily.concentration.n == known.height == 240 - count
    assert scores.daily.concentration.rmse == pytest.approx(
        ((known["mean"] - known["observed"]) ** 2).mean() ** 0.5
    )
    assert known["crps"].mean() == pytest.approx(scores.daily.concentration.crps)
    sites = known.group_by("site_id").agg(pl.col("mean", "observed").mean())
    assert scores.site_means.concentration.bias == pytest.approx((sites["mean"] - sites["observed"]).mean())
    assert (scores.below_limit.n_censored, scores.below_limit.observed) == (count, count / 240)
    assert scores.below_limit.predicted == pytest.approx(count / 240, abs=0.06)
    assert ((held["p_below"] > 0.5) == (held["median"] < LIMIT)).all()
    assert [one.n for one in scores.reliability] == [240 - count, 240]
    assert any(one.startswith(f"{count} of the 240") for one in found.report.warnings)
    assert f"{count / 240:.1%}" in describe_validation(found.report)

    model = lurk.fit(censored, **KEYS)
    page = report_html(model._model, "Limits", found.report)
    assert f"<dt>Below a detection limit</dt><dd>{count}</dd>" in page
    assert f"leave out {count} readings below a detection limit" in page
    assert f"Below a detection limit: {count}." in describe_model(model.summary)
    assert model.variogram().n_readings == 240 - count
    assert model.design(next_sites=1).next_sites
    at_limit = lurk.fit(monitors.with_columns(pl.col("value").clip(LIMIT)), **KEYS)
    with pytest.raises(InputError, match="other readings"):
        own_scores(at_limit._model, found.report)


def test_horizons_leave_out_censored_readings(censored):
    found = lurk.validate(censored, preset="lurk", scheme="horizon", folds=2, **KEYS)
    assert found.predictions["below"].any()
    assert {one.n for one in found.report.horizons} == {found.predictions["observed"].count()}


def test_the_report_and_the_text_give_the_calibration(fused, compared, sensed):
    gain = fused.summary.sources[0].gain
    page = report_html(fused._model, "Fused", compared.report)
    assert f"sensor: gain</th><td>{gain.value:#.3g}</td><td>{gain.standard_error:#.2g}</td>" in page
    assert "720 readings of sensor from 30 devices" in page
    lines = [line.split() for line in describe_model(fused.summary).splitlines()]
    assert ["sensor,", "gain", f"{gain.value:.3g}", f"{gain.standard_error:.3g}"] in lines
    assert fused.variogram().n_readings == 240

    marked = sensed.with_columns(
        kind=pl.col("kind").replace("sensor", "<b>"),
        value=pl.when(site_id="s20").then(31.0).otherwise("value"),
        site_id=pl.col("site_id").replace("s20", "<i>"),
    )
    stuck = lurk.fit(marked, sources=SOURCES, **KEYS)
    assert "Device <code>&lt;i&gt;</code> of &lt;b&gt; got less" in report_html(stuck._model, "Stuck")
    assert "<b>, <i>" in describe_model(stuck.summary)


def test_a_model_takes_only_the_scores_of_its_own_sources(fused, compared, sensed):
    assert own_scores(fused._model, compared.report).scores.name == "auto"
    alone = lurk.fit(sensed.filter(~IS_SENSOR), sources=SOURCES, **KEYS)
    assert own_scores(alone._model, compared.report).scores.name == "reference_alone"
    fewer = lurk.fit(sensed.filter(pl.col("site_id") != "s30"), sources=SOURCES, **KEYS)
    with pytest.raises(InputError, match="other readings"):
        own_scores(fewer._model, compared.report)


def test_a_design_counts_the_devices(fused):
    report = fused.design(next_sites=1, warn=quietly)
    assert (report.networks[1].network, report.networks[1].count) == ("existing", 40)
    assert report.next_sites[0].mspe < report.networks[1].mspe
    posterior = fused._model.posterior
    whole, times = posterior.whole, posterior.monitors.times[-2:]
    targets = np.column_stack([np.random.default_rng(0).uniform(0, 50, (30, 2)), np.full(30, times[0])])
    readings = posterior.data.points[-10:]
    nuggets = whole.model.observation.by_kind
    plain = Siting(prior=posterior.between, nugget=nuggets[0], targets=targets)
    devices = Devices.of(posterior, times, times[0], known=len(posterior.monitors.times))
    points = np.vstack([with_source(readings, 0), devices.points])
    cross = whole.between(points, with_source(targets, 0))
    matrix = whole.between(points, points) + np.diag(np.repeat(nuggets, [10, 60]))
    dense = plain.variance - np.sum(cross * np.linalg.solve(matrix, cross)) / 30
    assert devices.informing(plain).error(readings) == pytest.approx(dense, rel=1e-5)
    assert dense < 0.8 * plain.error(readings)
    assert report.networks[1].mspe == pytest.approx(dense, rel=0.3)


def test_over_http(server, sensed):
    table = sensed.select(
        pl.exclude("x", "y"), lon=pl.col("x") / 111 + (pl.col("site_id") == "s39"), lat=pl.col("y") / 111
    )
    data = server.client.upload(table)
    keys = {"sources": SOURCES, "folds": 2, "compare": ["reference_alone", "lur"]}
    report = server.client.validate(data, **keys)["report"]
    assert [one["reference_alone"] for one in report["models"]] == [False, True, True]
    model = server.client.fit(data, sources=SOURCES)
    found = server.http.get(f"/v1/models/{model['id']}/monitors").json()
    assert (len(found["features"]), len(found["devices"]), found["n_devices"]) == (10, 30, 30)
    assert found["bbox"][2] > table["lon"].max()
