"""The preset `variogram` against gstat's numbers and dense algebra."""

import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import sparse, stats

from benchmarks.classical_data import campaigns
from engine.data import Data
from engine.estimate.variogram.families import Variogram
from engine.model.model import Model
from engine.model.observation import Observation
from engine.predict.contract import Streams
from engine.presets import variogram as preset
from tests.engine.variogram_truth import PARAMETERS, SHAPES, panel, sum_metric

REFERENCE = json.loads((Path(__file__).parents[1] / "reference" / "variograms.json").read_text())


def given(family):
    shapes = {} if family == "metric" else {"time": "spherical"}
    return {"family": family, "shapes": shapes, "parameters": PARAMETERS[family]}


def dated(rows):
    time = (pl.col("day") + 18262).cast(pl.Int32).cast(pl.Date)
    return pl.DataFrame(rows).select(pl.col("^value$"), x="x_km", y="y_km", time=time)


def test_the_empirical_variogram_is_gstats(fit):
    model = fit("variogram", dated(REFERENCE["observations"]), variogram={"given": given("metric")})
    found = model.variogram(max_km=300, bins=6, max_lag_days=3).classes
    for key in ("lag_days", "mean_km", "pairs", "semivariance"):
        expected = [row[key] for row in REFERENCE["empirical"]]
        np.testing.assert_allclose([getattr(one, key) for one in found], expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize("family", PARAMETERS)
def test_each_family_and_its_kriging_are_gstats(fit, family):
    expected, variogram = REFERENCE["models"][family], Variogram(family, SHAPES, PARAMETERS[family])
    km, days = pl.DataFrame(REFERENCE["lags"]).to_numpy().T[:, 1:].astype(float)
    np.testing.assert_allclose(
        variogram.semivariance(km, days), expected["semivariance"][1:], rtol=0, atol=1e-8
    )
    options = {"given": given(family), "kriging": "ordinary"}
    model = fit("variogram", dated(REFERENCE["observations"]), variogram=options)
    found = model.predict(dated(REFERENCE["targets"]), target="measurement")
    np.testing.assert_allclose(found["mu"], expected["ordinary_kriging_mean"], rtol=0, atol=1e-8)
    np.testing.assert_allclose(found["sigma"] ** 2, expected["ordinary_kriging_variance"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("seed", [5, 7, 11])
def test_no_familys_parameters_hang_on_the_last_bits(fit, seed):
    """In these networks, the classes cannot tell some parameters of the larger families."""
    readings = campaigns(seed).readings
    factors = 1 + 1e-15 * np.random.default_rng(0).standard_normal(readings.height)
    expected, found = (
        fit("variogram", table).summary.details["candidates"]
        for table in (readings, readings.with_columns(pl.col("value") * factors))
    )
    for one, other in zip(found, expected, strict=True):
        assert (one["shapes"], one["chosen"]) == (other["shapes"], other["chosen"])
        assert one["parameters"] == pytest.approx(other["parameters"], rel=1e-3)


@pytest.mark.parametrize("kriging", ["simple", "universal", "external_drift", "residual"])
def test_global_kriging_equals_dense_algebra(fit, study, kriging):
    readings, targets = study.readings.sort("time").head(150), study.everything[::211]
    options = {"given": given("sum_metric"), "kriging": kriging}
    model = fit("variogram", readings, covariates=["traffic"], penalty="none", variogram=options)
    names = ["traffic", "x", "y"][: 3 if kriging == "universal" else 1]
    at, to = (t.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy() for t in (readings, targets))
    design, wanted = (np.c_[np.ones(t.height), t.select(names).to_numpy()] for t in (readings, targets))
    among, cross, value = (
        sum_metric(at, at) + 0.6 * np.eye(150),
        sum_metric(at, to),
        readings["value"].to_numpy(),
    )
    size = {"simple": 0, "residual": 1}.get(kriging, design.shape[1])
    bordered = np.block([[among, design[:, :size]], [design[:, :size].T, np.zeros((size, size))]])
    weights = np.linalg.solve(bordered, np.vstack([cross, wanted[:, :size].T]))[:150]
    weights += np.linalg.pinv(design).T @ (wanted.T - design.T @ weights)
    variance = 4.5 - 2 * (weights * cross).sum(axis=0) + (weights * (among @ weights)).sum(axis=0)
    found = model.predict(targets)
    np.testing.assert_allclose(found["mu"], value @ weights, atol=1e-8)
    np.testing.assert_allclose(found["sigma"] ** 2, variance, rtol=2e-3)
    trend = design @ np.linalg.lstsq(design, value)[0]
    assert model.summary.log_likelihood == pytest.approx(
        stats.multivariate_normal(trend, among).logpdf(value), abs=1e-6
    )


def test_simple_kriging_returns_to_a_known_mean(fit):
    options = {"given": given("metric"), "kriging": "simple", "mean": 7.0}
    model = fit("variogram", dated(REFERENCE["observations"]), variogram=options)
    far = model.predict(dated([{"x_km": 0, "y_km": 0, "day": 900}]))
    assert far.select("mu", "sigma").row(0) == pytest.approx((7.0, 2.0))


def test_sums_and_draws_have_the_errors_joint_distribution(fit, study):
    options = {"given": given("sum_metric"), "neighbors": 12, "kriging": "ordinary"}
    posterior = fit("variogram", covariates=[], variogram=options)._model.posterior
    points, places = posterior.data.points, [(20, 30), (22, 31), tuple(posterior.data.points[0, :2])]
    targets = np.array([[*place, points[0, 2] + day] for place in places for day in range(-2, 64)])
    ones = np.ones((len(targets), 1))
    joint = posterior.at(targets, ones, "rf_full")
    found = joint.kriged.weights(joint.which)
    errors = np.hstack([np.zeros((len(targets), len(points))), np.eye(len(targets))])
    np.put_along_axis(errors, found.neighbors, -found.weights, axis=1)
    both = np.vstack([points, targets])
    truth = errors @ (sum_metric(both, both) + np.diag(0.6 * (np.arange(len(both)) < len(points)))) @ errors.T
    np.testing.assert_allclose(joint.variance, np.diag(truth), rtol=1e-8)
    weights = np.random.default_rng(0).random((4, len(targets))) * (
        np.arange(len(targets)) < [[3], [20], [66], [999]]
    )
    expected = (weights @ truth * weights).sum(axis=1)
    np.testing.assert_allclose(joint.variance_of_sums(sparse.csr_array(weights)), expected, rtol=1e-8)
    draws = joint.draws(Streams(*np.random.default_rng(0).spawn(2), 2400))
    np.testing.assert_allclose((weights @ draws).var(axis=1), expected, rtol=0.12)
    assert np.median(draws.var(axis=1) / joint.variance) == pytest.approx(1, abs=0.04)


def test_the_family_and_the_neighbors_are_chosen_at_left_out_sites(fit):
    options = {"neighbors": [2, 30], "families": ["metric", "product_sum"], "shapes": "exponential"}
    table = fit("variogram", variogram=options).summary.details["candidates"]
    assert len(table) == 4
    assert [row for row in table if row["chosen"]] == [min(table, key=lambda row: row["site_rmse"])]
    by_fit = fit("variogram", variogram=options | {"choose_by": "fit"}).summary.details
    assert by_fit["family"] == min(table, key=lambda row: row["weighted_error"])["family"]


def test_a_thousand_neighbors_come_close_to_all(fit, study):
    table, targets = study.everything.sort("time").head(1000).drop("truth"), study.everything[:3]
    more = study.everything.sort("time").head(1008).drop("truth")
    options = {"given": given("metric"), "kriging": "ordinary"}
    everyone = fit("variogram", table, covariates=[], variogram=options).predict(targets)
    local = fit("variogram", more, covariates=[], variogram=options | {"neighbors": 1000}).predict(targets)
    np.testing.assert_allclose(local["mu"], everyone["mu"], atol=2e-3)


def test_the_approximate_likelihood_is_exact_with_every_neighbor(monkeypatch):
    random, variogram = np.random.default_rng(0), Variogram("sum_metric", SHAPES, PARAMETERS["sum_metric"])
    points = panel(random, 10, 9)
    truth = stats.multivariate_normal(cov=sum_metric(points, points) + 0.6 * np.eye(len(points)), seed=0)
    values, model = truth.rvs(), Model(field=variogram.covariance, observation=Observation.of(0.6))
    monkeypatch.setattr(preset, "_EXACT_READINGS", 0)
    monkeypatch.setattr(preset, "_LIKELIHOOD_NEIGHBORS", len(points))
    found = -preset._deviance(model, Data.merged(points, values, points[:, :0])) / 2
    assert found == pytest.approx(truth.logpdf(values), abs=1e-8)
