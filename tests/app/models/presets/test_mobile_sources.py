"""Vehicles beside fixed reference monitors, on simulated drives whose calibration is known."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lurk
from app.models.extent import points_of
from app.models.fit.fitting import prepared
from app.models.spec import ModelSpec
from app.tables import ReadOptions, read_observations, read_targets
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import READING, Field
from benchmarks.mobile_sources import FIELDS, GAIN, SOURCES, calibration_errors, campaign, scores
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.lagged import MINUTE, Reach, lagged_sets
from engine.neighbors.thinned import Thinned
from engine.places import source_of, with_source
from engine.predict.contract import Streams

MODELS = ["X", "S", "ST", "STx"]
IS_CAR = pl.col("kind") == "car"


def fitted(readings, sources=SOURCES, **keys):
    keys = {"transform": "log", "neighbors": 12, "covariates": ["traffic"], **READING} | keys
    return lurk.fit(readings, preset="mobile", sources=sources, warn=quietly, **keys)


def numbers(model, targets, **keys):
    return model.predict(targets, warn=quietly, **keys).select("mu", "sigma").to_numpy()


@pytest.fixture(scope="module")
def simulated():
    """With one monitor, which reports hourly."""
    return campaign(monitors=1, seed=1)


@pytest.fixture(scope="module")
def models(simulated):
    return {name: fitted(simulated.readings, mobile={"model": name}) for name in MODELS}


@pytest.fixture(scope="module")
def targets(simulated):
    return simulated.held_out.drop("value").head(30)


def test_predictions_are_on_the_scale_of_the_reference(simulated, models):
    own = scores(models["ST"], simulated.held_out)
    assert abs(own["bias"]) < 0.03
    assert 0.92 < own["coverage"] < 0.98
    assert scores(fitted(simulated.readings, sources=None), simulated.held_out)["bias"] > 0.3


@pytest.mark.parametrize("name", MODELS)
def test_the_intervals_of_the_calibration_hold_the_truth(name, models):
    errors = calibration_errors(models[name])
    assert errors.keys() == {"gain", "offset", "rh"}
    assert max(map(abs, errors.values())) < 1.96
    (source,) = models[name].summary.sources
    assert source.gain.standard_error < 0.2
    assert (source.n_readings, source.n_suspect_readings, source.suspect_devices) == (8640, 0, [])


def test_the_gain_is_not_flattened_by_the_distance_to_the_monitor():
    local = campaign(days=20, monitors=1, monitor_minutes=10, fields=(Field(0.2, 4.0, 240.0),))
    gain = fitted(local.readings, mobile={"model": "X"}).summary.sources[0].gain
    assert abs(gain.value - GAIN) < min(2 * gain.standard_error, 0.2)


def test_what_sets_the_place_of_the_monitor_apart_is_no_offset():
    simulated = campaign(monitors=1, monitor_minutes=10, seed=1)
    km = ((pl.col("x") - 2.1) ** 2 + (pl.col("y") - 2.6) ** 2).sqrt()
    hill = 0.4 * (-((km / 2) ** 2)).exp()
    readings = simulated.readings.with_columns(
        pl.col("value") * (pl.when(IS_CAR).then(GAIN).otherwise(1.0) * hill).exp()
    )
    held_out = simulated.held_out.with_columns(pl.col("value") * hill.exp())
    assert abs(scores(fitted(readings), held_out)["bias"]) < 0.05


def test_a_sensor_that_reads_in_proportion_has_that_ratio():
    readings = campaign(seed=2).readings
    truth = ((pl.col("value").log() + 1.7 - 0.01 * (pl.col("rh") - 60)) / GAIN).exp()
    readings = readings.with_columns(value=pl.when(IS_CAR).then(1.7 * truth).otherwise("value"))
    model = fitted(readings, transform="auto", mobile={"model": "X"})
    (source,) = model.summary.sources
    assert model.summary.transform == "log"
    assert abs(source.ratio.value - 1.7) < 2 * source.ratio.standard_error < 0.25


def test_the_trend_is_from_all_sources_and_the_offset_is_one_plain_term(models):
    summary, posterior = models["STx"].summary, models["STx"]._model.posterior
    (effect,) = summary.effects
    assert abs(effect.coefficient - 0.3) < 2 * effect.standard_error
    # The gain's error is the effect's too.
    assert effect.standard_error > 0.9 * 0.3 * summary.sources[0].gain.standard_error / GAIN
    assert effect.vif == pytest.approx(1)
    assert summary.variance_shares["trend"] > 0.15
    assert (summary.details["components"], summary.details["harmonics"]) == (1, [24, 12])
    assert not summary.details["interactions"]
    assert not [warning for warning in summary.warnings if "monitors" in warning]
    trend = posterior.model.trend
    assert trend.components[-1].tolist() == trend.components[:, -1].tolist() == [0, 0, 1]
    assert trend.products.curve_of[trend.products.input_of == 2].tolist() == [0]
    assert posterior.model.traits.shape == (3, 1)


def test_each_source_has_its_own_noise_and_a_measurement_has_that_of_the_reference():
    simulated = campaign(days=8, hours=4, monitor_minutes=5, fields=FIELDS[:1])
    model = fitted(simulated.readings, mobile={"lag_minutes": 0})
    (source,) = model.summary.sources
    assert source.variances["noise"] * source.gain.value**2 == pytest.approx((0.15 * GAIN) ** 2, rel=0.15)
    assert model.summary.covariance.nugget == pytest.approx(0.05**2, rel=0.3)
    on_track = simulated.readings.filter(IS_CAR).gather_every(500).select("x", "y", "time", "traffic")
    with_noise, without = (numbers(model, on_track, target=one) for one in ("measurement", "concentration"))
    assert_allclose(with_noise[:, 1] ** 2 - without[:, 1] ** 2, model.summary.covariance.nugget)


def test_predictions_agree_with_dense_algebra(models, targets):
    inner = models["ST"]._model
    data, others, model = inner.posterior.data, inner.posterior.others, inner.posterior.model
    data, others = data.subset(np.arange(9, 12)), others.subset(np.arange(0, 360, 12))
    rule = replace(inner.posterior.rule, size=400, levels=1, dense=0)
    posterior = replace(inner.posterior, data=data, others=others, rule=rule)
    points = others.points[:5, [0, 1, 4]] + 0.01
    design = np.column_stack([np.ones(5), np.linspace(-1, 1, 5)])

    known = np.vstack([data.points, others.points[:, [0, 1, 4]]])
    is_car = np.arange(len(known)) >= len(data)
    columns = model.trend.columns(known, np.column_stack([np.vstack([data.design, others.design]), is_car]))
    own = model.trend.columns(points, np.column_stack([design, np.zeros(5)]))
    noise = model.observation.by_kind[is_car.astype(int)] / np.r_[data.count, others.count]
    cross = model.field.between(known, points)
    weights = np.linalg.solve(model.field.between(known, known) + np.diag(noise), cross).T
    loads, trend = own - weights @ columns, posterior.trend
    variance = model.field.variance - (weights * cross.T).sum(axis=1) + model.observation.by_kind[0]

    joint = posterior.at(points, design, "pointwise")
    assert_allclose(joint.mean, weights @ np.r_[data.value, others.value] + loads @ trend.mean)
    assert_allclose(joint.variance, variance + (loads @ trend.covariance * loads).sum(axis=1))


@pytest.mark.parametrize("name", MODELS)
def test_a_saved_model_gives_the_same_numbers(name, models, targets, tmp_path):
    models[name].save(tmp_path / "model.lurk")
    loaded = lurk.load(tmp_path / "model.lurk")
    assert np.array_equal(numbers(loaded, targets), numbers(models[name], targets))
    assert loaded.summary.sources == models[name].summary.sources


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_stated_variances_and_those_of_their_means(name, models, targets):
    inner = models[name]._model
    rows = read_targets(targets.head(8), inner.layout, ["traffic"])
    points = points_of(rows.core, inner.layout)
    design = inner.encoding.design(rows.covariates, points[:, -1]).matrix
    joint = inner.posterior.at(points, design, "rf_full")
    draws = joint.draws(Streams(np.random.default_rng(0), np.random.default_rng(1), 1500))
    assert_allclose(draws.var(axis=1), joint.variance, rtol=0.15)
    mean = sparse.csr_array(np.full((1, 8), 1 / 8))
    assert draws.mean(axis=0).var() == pytest.approx(joint.variance_of_sums(mean)[0], rel=0.15)


def test_an_average_is_the_mean_of_its_rows(models, targets):
    grouped = targets.with_columns(group=pl.int_range(pl.len()) % 3)
    rows, groups = (models["ST"].predict(grouped, warn=quietly, average_by=by) for by in (None, ["group"]))
    assert_allclose(groups["mean"], rows.group_by("group", maintain_order=True).agg(pl.mean("mean"))["mean"])


def test_an_update_uses_new_drives_and_forgets_those_before_its_window(simulated, tmp_path):
    # As with a real receiver, few places come twice.
    jitter = np.random.default_rng(0).normal(0, 0.005, simulated.readings.height)
    readings = simulated.readings.with_columns(x=pl.col("x") + IS_CAR * pl.Series(jitter))
    last = readings.filter(IS_CAR)["time"].max()
    is_new = pl.col("time") > last - timedelta(hours=7)
    old = fitted(readings.filter(~is_new))
    new = old.update(readings.filter(is_new, IS_CAR), window_days=3, warn=quietly)
    new.save(tmp_path / "model.lurk")
    new = lurk.load(tmp_path / "model.lurk")

    held_out = simulated.held_out.filter(is_new)
    assert scores(new, held_out)["rmse"] < 0.8 * scores(old, held_out)["rmse"]
    recent = readings.filter(IS_CAR, pl.col("time") > last - timedelta(days=3))
    (source,) = new.summary.sources
    assert (source.n_readings, source.gain) == (recent.height, old.summary.sources[0].gain)
    assert len(new._model.devices) == source.n_devices <= recent.height
    # "Now" is the vehicles' last reading, which is later than the monitor's.
    places = held_out.select("x", "y", "traffic")
    assert_allclose(numbers(new, places, ahead_minutes=0), numbers(new, places.with_columns(time=last)))
    assert old.update(readings, refit=True, warn=quietly).summary.sources[0].n_readings == 8640


def test_block_medians_keep_the_sources_apart():
    readings = campaign(days=1, hours=1, monitor_minutes=1).readings.filter(pl.col("vehicle") != "car 2")
    observations = read_observations(readings.drop("vehicle"), ReadOptions(**READING))
    spec = ModelSpec(preset="mobile", sources=SOURCES, mobile={"block_seconds": 300})
    blocks = prepared(observations, spec)
    wanted = readings.group_by("vehicle", pl.col("time").dt.truncate("5m")).agg(
        pl.col("kind").first(), pl.col("value").median()
    )
    found = blocks.core.hstack(blocks.covariates).sort("value")
    assert found["kind"].to_list() == wanted.sort("value")["kind"].to_list()
    assert_allclose(found["value"], wanted["value"].sort())
    assert prepared(blocks, spec).core.equals(blocks.core)


def test_a_vehicle_parked_at_the_monitor_and_a_bootstrap(simulated, targets):
    monitor = simulated.readings.filter(~IS_CAR, pl.col("time").dt.hour() < 6)
    noise = pl.Series(np.random.default_rng(0).normal(0, 0.1, monitor.height))
    logarithm = -1.7 + GAIN * pl.col("value").log() + 0.01 * (pl.col("rh") - 60) + noise
    parked = monitor.with_columns(vehicle=pl.lit("car 1"), kind=pl.lit("car"), value=logarithm.exp())
    model = fitted(pl.concat([simulated.readings, parked]), mobile={"bootstrap": 3})
    # The monitor's first reading has none before it to serve as its instrumental variable.
    assert model.summary.sources[0].n_collocated == parked.height - 1
    assert max(map(abs, calibration_errors(model).values())) < 1.96
    assert np.isfinite(numbers(model, pl.concat([targets, parked.select(targets.columns)]))).all()
    assert model.summary.details["intervals"].keys() == model.summary.details["parameters"].keys()


def test_vehicles_that_cannot_be_calibrated_are_refused(simulated):
    noise = pl.Series(np.random.default_rng(0).lognormal(3, 0.5, simulated.readings.height))
    readings = simulated.readings.with_columns(value=pl.when(IS_CAR).then(noise).otherwise("value"))
    with pytest.raises(lurk.InputError, match=r"do not clearly follow.*pass or park near"):
        fitted(readings)
    with pytest.raises(lurk.InputError, match=r"too few of them.*pass or park near"):
        fitted(simulated.readings.filter(IS_CAR | (pl.col("time").dt.hour() < 6)))


def test_a_monitor_that_is_far_off_or_reports_seldom_earns_a_warning(simulated):
    far = simulated.readings.filter(~IS_CAR | ((pl.col("x") - 2.1).abs() > 1.2))
    seldom = campaign(days=20, fields=FIELDS[:1], monitor_minutes=120).readings
    for readings, words in ((far, "seldom comes within 1 km"), (seldom, "reports every 2 hours")):
        assert words in " ".join(fitted(readings, mobile={"model": "X"}).summary.warnings)


def test_a_design_is_for_the_area_that_was_driven(models):
    report = models["ST"].design(next_sites=2, warn=quietly)
    assert report.n_places == 1000
    assert [(one.network, one.count) for one in report.networks] == [("none", 0), ("existing", 1)]
    with pytest.raises(lurk.InputError, match="Fit the model 'ST'"):
        models["STx"].design(warn=quietly)


def test_vehicles_do_not_crowd_the_reference_out_of_a_set():
    minutes = np.arange(0, 1800, 0.1)
    source = (np.arange(len(minutes)) % 600 > 0).astype(int)
    points = with_source(np.column_stack([3.0 * (source == 0), 0 * minutes, minutes * MINUTE]), source)
    covariance, rows = Covariance.of(Part(1, 2, 0.1)), np.arange(len(points) - 50, len(points))
    assert not source_of(points)[Thinned(points, covariance, 3).candidates(points[rows], 12)[:, 0]].any()
    sets = lagged_sets(points, rows, covariance, Reach(15 * MINUTE, 60 * MINUTE, 3), 12)
    ages = np.where(source[sets] == 0, minutes[rows, None] - minutes[sets], np.nan)
    assert (np.nanmin(ages, axis=1) >= 15).all()
    assert (np.nanmin(ages, axis=1) <= 75).all()
    assert (np.nanmax(ages, axis=1) > 12 * 60).all()
