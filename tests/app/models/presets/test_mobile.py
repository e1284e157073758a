import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import lurk
from app.models.extent import points_of
from app.models.fit.snapping import on_roads
from app.models.presets.tracks import block_medians
from app.models.spec import ModelSpec
from app.tables import ReadOptions, read_observations, read_targets
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import READING, SLOW, Field, drives
from engine.estimate.composite.components import principal_components, supported_periods
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.lagged import MINUTE, Reach, lagged_sets
from engine.predict.contract import Streams

MODELS = ["X", "S", "ST", "STx"]


def numbers(model, targets, **keys):
    return model.predict(targets, warn=quietly, **keys).select("mu", "sigma").to_numpy()


@pytest.fixture(scope="module")
def models(fit_mobile, driven):
    return {name: fit_mobile(driven, mobile={"model": name}) for name in MODELS}


@pytest.fixture(scope="module")
def targets(driven):
    return driven.gather_every(41).with_columns(pl.col("x") + 0.1, pl.col("time") + timedelta(seconds=90))


@pytest.mark.parametrize("lag", [0, 7])
@pytest.mark.parametrize("size", [10, 200])
def test_conditioning_sets_lie_between_the_lag_and_the_window_and_are_full(lag, size):
    random = np.random.default_rng(lag)
    minutes = np.sort(random.integers(0, 300, 600))
    points = np.column_stack([random.uniform(0, 5, (600, 2)), 19_000 + minutes * MINUTE])
    reach, covariance = Reach(lag * MINUTE, 30 * MINUTE, 3, int(lag > 0)), Covariance.of(Part(1, 2, 0.1))
    for i, members in enumerate(lagged_sets(points, np.arange(600), covariance, reach, size)):
        allowed = {j for j in range(i) if lag <= minutes[i] - minutes[j] <= lag + 30}
        chosen = members[members >= 0].tolist()
        assert set(chosen) <= allowed
        assert len(set(chosen)) == len(chosen) == min(size, len(allowed))


def test_the_lag_adapts_to_the_record():
    def lag(minutes, asked=None):
        return Reach.of(19_000 + np.asarray(minutes) * MINUTE, asked, None).lag / MINUTE

    assert lag(np.arange(0, 600, 0.25)) == pytest.approx(15)
    assert lag(np.linspace(0, 50, 3001)) == pytest.approx(5)
    assert lag(np.linspace(0, 50, 3001), 60 * MINUTE) == pytest.approx(15)
    assert lag(np.add.outer(1440 * np.arange(9), np.arange(0, 10, 0.1)).ravel()) == pytest.approx(3.75)
    assert lag(60.0 * np.arange(500)) == 0


def test_a_harmonic_needs_half_its_period_on_several_days():
    def periods(days, hours):
        return supported_periods(np.add.outer(np.arange(days), np.arange(0, hours, 0.25) / 24).ravel())

    assert [periods(9, 4), periods(9, 7), periods(9, 13), periods(2, 24)] == [(), (12,), (24, 12), ()]


def test_components_are_those_of_a_singular_value_decomposition():
    random = np.random.default_rng(0)
    design = random.normal(size=(500, 4)) @ random.normal(size=(4, 20)) + 0.1 * random.normal(size=(500, 20))
    design = (design - design.mean(axis=0)) / design.std(axis=0)
    own = np.arange(21) < 1
    loadings, explained = principal_components(np.column_stack([np.ones(500), design]), own, 3)
    left, values, _ = np.linalg.svd(design, full_matrices=False)
    assert_allclose(np.abs(design @ loadings[1:, 1:]), np.abs(left[:, :3]) * np.sqrt(500), atol=1e-8)
    assert explained == pytest.approx((values[:3] ** 2).sum() / (values**2).sum())


def test_the_trend_is_least_squares_on_covariates_harmonics_and_their_products(fit_mobile):
    table = drives(days=3, vehicles=1, hours=13, step_seconds=300)
    hours = table["time"].cast(pl.Int64).to_numpy() / 3.6e6
    waves = [np.ones(table.height), *(f(2 * np.pi * hours / p) for f in (np.sin, np.cos) for p in (12, 24))]
    design = np.column_stack([*waves, *(table["traffic"].to_numpy() * wave for wave in waves)])
    fitted = design @ np.linalg.lstsq(design, np.log(table["value"].to_numpy()))[0]
    assert_allclose(numbers(fit_mobile(table, mobile={"model": "X"}), table)[:, 0], fitted, atol=1e-8)


@pytest.mark.parametrize("name", ["S", "ST", "STx"])
def test_with_every_reading_as_a_neighbor_predictions_are_dense_kriging(name, fit_mobile):
    table = drives(days=1, hours=0.5, step_seconds=40).with_columns(pl.col("x", "y").round(1))
    model = fit_mobile(table, mobile={"model": name}, neighbors=100)
    found, targets = (
        model.summary.details["parameters"],
        table.gather_every(7).with_columns(pl.col("x") + 0.03),
    )

    def scaled(rows):
        traffic = rows["traffic"] / table["traffic"].std(ddof=0) / found.get("range_covariates", np.inf)
        days = (
            (rows["time"] - table["time"].min()).dt.total_seconds() / 86400 / found.get("range_days", np.inf)
        )
        return np.column_stack([rows["x"] / found["range_km"], rows["y"] / found["range_km"], days, traffic])

    def between(first, second):
        return found["variance"] * np.exp(-np.linalg.norm(scaled(first)[:, None] - scaled(second), axis=2))

    def trend(rows):
        return model.summary.intercept + model.coefficients["traffic"] * rows["traffic"].to_numpy()

    noisy = between(table, table) + found["nugget"] * np.eye(table.height)
    solved = np.linalg.solve(noisy, np.log(table["value"].to_numpy()) - trend(table))
    assert_allclose(
        numbers(model, targets)[:, 0], trend(targets) + between(targets, table) @ solved, atol=1e-5
    )


def test_the_true_parameters_lie_in_the_bootstrap_intervals_of_a_model_that_holds(fit_mobile):
    table = drives(
        days=24, vehicles=3, hours=1, step_seconds=120, fields=(Field(0.2, 2.0, 40.0),), noise_sd=0.2
    )
    summary = fit_mobile(table, mobile={"lag_minutes": 0, "bootstrap": 40}, neighbors=15).summary
    truth = {"variance": 0.2, "range_km": 2.0, "range_days": 40 * MINUTE, "nugget": 0.04}
    for name, (low, high) in summary.details["intervals"].items():
        assert 0.9 * low < truth[name] < 1.1 * high < 2.5 * low, name


def test_standard_errors_allow_for_the_correlation_along_a_track(fit_mobile):
    tables = [drives(days=1, hours=2, step_seconds=30, seed=seed) for seed in range(16)]
    effects = [fit_mobile(table, neighbors=10).summary.effects[0] for table in tables]
    assert (
        0.6 < np.sqrt(np.mean([((one.coefficient - 0.3) / one.standard_error) ** 2 for one in effects])) < 1.4
    )


def test_stx_finds_the_range_in_covariate_space(fit_mobile):
    table = drives(days=6, vehicles=3, hours=1, fields=(replace(SLOW, range_traffic=3.0),))
    found = fit_mobile(table, mobile={"model": "STx", "lag_minutes": 0}).summary.details["parameters"]
    # In a small area, only the ratios of the ranges and the variance can be told.
    assert found["range_covariates"] / found["range_km"] == pytest.approx(3.0 / SLOW.range_km, rel=0.35)


def test_a_smooth_record_does_not_inflate_the_mean_long_after_it(fit_mobile, panel):
    hours = pl.DataFrame({"hour": np.arange(150)})
    table = panel.select("x", "y").unique(maintain_order=True).join(hours, how="cross")
    table = table.select(
        "x",
        "y",
        time=pl.datetime(2024, 1, 1) + pl.duration(hours="hour"),
        value=(3 + (pl.col("hour") / 25 + pl.col("x") / 200).sin()).exp(),
    )
    later = table.tail(1).with_columns(pl.col("time") + timedelta(days=300))
    assert fit_mobile(table).predict(later)["mean"][0] < table["value"].max()


@pytest.mark.parametrize("name", MODELS)
def test_answers_ignore_the_batch_the_file_the_row_order_and_the_unit(
    name, models, fit_mobile, driven, targets, tmp_path
):
    model = models[name]
    whole = numbers(model, targets, method="pointwise")
    model.save(tmp_path / "model")
    assert (numbers(lurk.load(tmp_path / "model"), targets[3], method="pointwise") == whole[3]).all()
    shuffled = driven.sample(fraction=1, shuffle=True, seed=1).with_columns(
        pl.col("x", "y", "traffic") * 1000
    )
    other = fit_mobile(shuffled, mobile={"model": name}, coordinate_unit="m")
    again = numbers(other, targets.with_columns(pl.col("x", "y", "traffic") * 1000))
    assert np.abs((again - whole) / whole[:, 1:]).max() < 0.01


@pytest.mark.parametrize("name", MODELS)
def test_draws_have_the_stated_variances_and_those_of_their_means(name, models, driven, targets):
    inner = models[name]._model
    rows = read_targets(pl.concat([targets.tail(5), driven.tail(3)]), inner.layout, ["traffic"])
    points = points_of(rows.core, inner.layout)
    joint = inner.posterior.at(
        points, inner.encoding.design(rows.covariates, points[:, -1]).matrix, "rf_full"
    )
    draws = joint.draws(Streams(np.random.default_rng(0), np.random.default_rng(1), 3000))
    assert_allclose(draws.var(axis=1), joint.variance, rtol=0.12)
    mean = sparse.csr_array(np.full((1, 8), 1 / 8))
    assert draws.mean(axis=0).var() == pytest.approx(joint.variance_of_sums(mean)[0], rel=0.12)


def test_a_time_of_day_that_was_never_driven_is_extrapolated(models, driven):
    row = driven[60]
    rows = pl.concat(row.with_columns(pl.col("time") + timedelta(hours=hours)) for hours in (0, 1.5, 12))
    assert models["ST"].predict(rows)["status"].to_list() == ["ok", "ok", "extrapolated"]


def test_under_a_lag_intervals_cover_the_concentration_with_its_brief_peaks(fit_mobile):
    keys = {"days": 8, "vehicles": 3, "hours": 1, "step_seconds": 10, "seed": 1}
    third = pl.col("vehicle") == "car 3"
    model = fit_mobile(drives(**keys).filter(~third), neighbors=12)
    rows = model.predict(drives(noise_sd=0, **keys).filter(third).gather_every(5))
    assert 0.91 < rows["value"].is_between(rows["lower"], rows["upper"]).mean() < 0.98
    assert rows["mean"].mean() == pytest.approx(rows["value"].mean(), rel=0.1)


def test_an_average_is_the_mean_of_its_rows(models, targets):
    rows, groups = (models["ST"].predict(targets, average_by=by) for by in (None, ["vehicle"]))
    assert_allclose(
        groups["mean"], rows.group_by("vehicle", maintain_order=True).agg(pl.mean("mean"))["mean"]
    )


def test_defaults_fit_daily_monitors_and_a_table_with_no_time(fit_mobile, panel):
    held = panel["x"] == panel["x"][0]
    errors = {
        preset: numbers(fit_mobile(panel.filter(~held), preset), panel.filter(held))[:, 0]
        - np.log(panel.filter(held)["value"])
        for preset in ("mobile", "lurk")
    }
    assert np.std(errors["mobile"].to_numpy()) < 1.3 * np.std(errors["lurk"].to_numpy())
    summary = fit_mobile(panel.drop("time", "wind")).summary
    assert (summary.details["model"], summary.needs) == ("S", [])


def test_block_medians_are_within_each_vehicle_at_its_middle_reading(driven):
    observations = read_observations(driven, ReadOptions(**READING))
    blocks = block_medians(observations, 300)
    wanted = driven.group_by(
        "vehicle", pl.col("time").dt.truncate("5m").alias("block"), maintain_order=True
    ).agg(pl.col("value").median(), pl.col("x", "traffic").get(2))
    found = blocks.core.hstack(blocks.covariates).select("value", "x", "traffic").sort("value")
    assert_allclose(found.to_numpy(), wanted.select(found.columns).sort("value").to_numpy(), atol=1e-3)
    assert block_medians(blocks, 300).core.equals(blocks.core)


def test_block_medians_of_fixed_monitors_are_within_each_site(panel):
    hourly = panel.with_columns(time=pl.datetime(2024, 1, 1, pl.col("time").dt.day() - 1))
    blocks = block_medians(read_observations(hourly, ReadOptions(**READING)), 4 * 3600)
    assert sorted(blocks.core["value"]) == pytest.approx(
        sorted(np.median(panel["value"].to_numpy().reshape(-1, 4), 1))
    )


def test_readings_snap_to_the_middle_of_the_segment_that_passes_closest(tmp_path):
    meter = 1 / 111_195
    lines = [[[10, 0], [10 + 90 * meter, 0]], [[10 + 31 * meter, 5 * meter], [10 + 31 * meter, 11 * meter]]]
    features = [
        {"type": "Feature", "geometry": {"type": "LineString", "coordinates": line}} for line in lines
    ]
    (tmp_path / "roads.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    east, north = np.array([[4, 33, 58, 88, 32, 40], [8, 1, -9, 0, 10, 300]]) * meter
    table = pl.DataFrame({"lon": 10 + east, "lat": north, "value": np.arange(6.0) + 1})
    options = ModelSpec(mobile={"snap_to": str(tmp_path / "roads.geojson")}).mobile
    snapped = on_roads(read_observations(table), options)
    found = (snapped.core.sort("value").select("x", "y").to_numpy() - [10, 0]) / meter
    assert_allclose(found, [[15, 0], [45, 0], [45, 0], [75, 0], [31, 8], [40, 300]], atol=0.01)
    assert "over 50 m from any road" in snapped.warnings[-1]


@pytest.mark.parametrize(
    ("change", "keys", "message"),
    [
        (lambda rows: rows.drop("vehicle"), {"mobile": {"block_seconds": 120}}, "mix several"),
        (lambda rows: rows.drop("traffic"), {"mobile": {"model": "STx"}}, "needs covariates"),
        (lambda rows: rows.drop("time"), {"mobile": {"lag_minutes": 5}}, "needs a time column"),
        (lambda rows: rows.head(300), {"mobile": {"bootstrap": 10}}, "resamples days"),
        (lambda rows: rows, {"penalty": "lasso"}, "no 'penalty'"),
        (lambda rows: rows, {"mobile": {"snap_to": "roads.gpkg"}}, "crs"),
    ],
)
def test_what_the_preset_cannot_do_is_refused(change, keys, message, fit_mobile, driven):
    with pytest.raises(lurk.InputError, match=message):
        fit_mobile(change(driven), **keys)
