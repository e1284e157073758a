import json
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from scipy import sparse, stats

from benchmarks.classical_data import campaigns
from engine.geometry.places import on_sphere
from engine.prediction.contract import Streams
from engine.variogram import empirical, networks
from engine.variogram.empirical import Classes, Empirical, empirical_variogram
from engine.variogram.families import Variogram
from engine.variogram.least_squares import fit_family
from engine.variogram.search import Search
from engine.variogram.weights import Global, System

REFERENCE = json.loads((Path(__file__).parent / "reference" / "variograms.json").read_text())
JOINT = {"joint_range_km": 200, "km_per_day": 60}
BOTH = {"space_range_km": 200, "time_range_days": 6}
SUM = JOINT | BOTH | {"space_range_km": 100, "space_sill": 0.5, "time_sill": 0.7, "joint_sill": 3}
PARAMETERS = {
    "separable": BOTH | {"sill": 5, "space_nugget_share": 0.1, "time_nugget_share": 0.2},
    "product_sum": BOTH | {"space_sill": 1, "time_sill": 2, "k": 0.7, "space_nugget": 0, "time_nugget": 0},
    "metric": JOINT | {"joint_sill": 4, "nugget": 1},
    "sum_metric": SUM | {"space_nugget": 0.1, "time_nugget": 0.2, "nugget": 0.6},
    "simple_sum_metric": SUM | {"nugget": 0.9},
}
SHAPES = {"space": "exponential", "time": "spherical", "joint": "exponential"}


def given(family):
    shapes = {} if family == "metric" else {"time": "spherical"}
    return {"family": family, "shapes": shapes, "parameters": PARAMETERS[family]}


def dated(rows):
    time = (pl.col("day") + 18262).cast(pl.Int32).cast(pl.Date)
    return pl.DataFrame(rows).select(pl.col("^value$"), x="x_km", y="y_km", time=time)


def sum_metric(first, second):
    """Noise-free, and written from the formula."""
    h = np.linalg.norm(first[:, None, :2] - second[:, :2], axis=2)
    u = np.abs(first[:, None, 2] - second[:, 2])
    spherical = np.where(u < 6, 1 - 1.5 * u / 6 + 0.5 * (u / 6) ** 3, 0)
    joint = np.exp(-np.hypot(h, 60 * u) / 200)
    return 0.5 * np.exp(-h / 100) + 0.1 * (h == 0) + 0.7 * spherical + 0.2 * (u == 0) + 3 * joint


def panel(random, sites=15, days=12):
    places = random.uniform(0, 400, (sites, 2))
    points = np.array([[*place, day] for day in range(days) for place in places])
    return points[random.random(len(points)) > 0.15]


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


@pytest.mark.parametrize("seed", range(3))
def test_directional_classes_at_uneven_times_equal_a_count_by_hand(seed):
    random = np.random.default_rng(seed)
    points, values = random.uniform(0, [50, 50, 6], (90, 3)), random.standard_normal(90)
    i, j = np.triu_indices(90, 1)
    east, north, lag = (points[j] - points[i]).T
    pairs = pl.DataFrame(
        {
            "azimuth": np.rint(np.degrees(np.arctan2(east, north)) / 45) % 4 * 45,
            "lag": np.rint(np.abs(lag) / 0.5),
            "ring": np.ceil(np.hypot(east, north) / 10),
            "half": (values[i] - values[j]) ** 2 / 2,
        }
    ).filter(pl.col("lag") <= 2, pl.col("ring") <= 3)
    expected = (
        pairs.group_by("azimuth", "lag", "ring").agg(pl.len(), pl.mean("half")).sort("azimuth", "lag", "ring")
    )
    found = empirical_variogram(points, values, Classes(30, 3, 0.5, 2, 4))
    assert found.pairs.tolist() == expected["len"].to_list()
    np.testing.assert_allclose([found.azimuth, found.semivariance], expected["azimuth", "half"].to_numpy().T)


@pytest.mark.parametrize(("east", "north", "azimuth"), [(0, 1, 0), (2, 1, 45), (1, 0, 90), (-2, 1, 135)])
def test_azimuths_on_the_globe_are_from_north(east, north, azimuth):
    space = on_sphere(np.array([179.95, 179.95 + east / 10]), np.array([60, 60 + north / 10]))
    found = empirical_variogram(np.pad(space, ((0, 0), (0, 1))), np.arange(2.0), Classes(50, 1, 1, 0, 4))
    assert found.azimuth.tolist() == [azimuth]


def test_too_many_pairs_are_sampled(monkeypatch):
    random = np.random.default_rng(0)
    points, values = random.uniform(0, [50, 50, 0], (2000, 3)), random.standard_normal(2000)
    monkeypatch.setattr(empirical, "MOST_PAIRS", 500_000)
    found = empirical_variogram(points, values, Classes(80, 1, 1, 0))
    assert found.stride == 4
    assert found.pairs.sum() == pytest.approx(500_000, rel=0.1)
    assert found.semivariance[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("family", PARAMETERS)
def test_least_squares_recovers_a_variogram_from_its_own_values(family):
    truth = Variogram(family, SHAPES, PARAMETERS[family])
    km, days = (axis.ravel()[1:] for axis in np.meshgrid(np.arange(0, 401, 40.0), np.arange(8.0)))
    values = truth.semivariance(km, days)
    found = Empirical(0 * km, days.astype(int), km, days, np.full(len(km), 100), values, 1)
    fitted = fit_family(family, ["exponential", "spherical"], found, Classes(400, 10, 1, 7))
    assert fitted.converged
    assert fitted.variogram.shapes.items() <= SHAPES.items()
    np.testing.assert_allclose(fitted.variogram.semivariance(km, days), values, rtol=2e-3)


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


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_most_correlated_readings(seed):
    random = np.random.default_rng(seed)
    points, targets = panel(random, 30, 20), random.uniform(-5, [450, 450, 25], (40, 3))
    targets[:5] = points[random.integers(len(points), size=5)]
    k = int(random.integers(1, 120))
    found = Search(Variogram("sum_metric", SHAPES, PARAMETERS["sum_metric"]), points).strongest(targets, k)
    covariances = sum_metric(targets, points)
    strongest = np.sort(covariances, axis=1)[:, -k:]
    np.testing.assert_allclose(np.sort(np.take_along_axis(covariances, found, axis=1)), strongest, atol=2e-6)
    assert (np.diff(found, axis=1) > 0).all()


def test_the_search_can_leave_a_site_out():
    points = panel(np.random.default_rng(0), 3, 5)
    site = np.unique(points[:, 0], return_inverse=True)[1]
    found = Search(Variogram("metric", SHAPES, PARAMETERS["metric"]), points).strongest(
        points, 14, (site, site)
    )
    for own, row in zip(site, found, strict=True):
        assert row[row >= 0].tolist() == np.flatnonzero(site != own).tolist()


@pytest.mark.parametrize("columns", [0, 1, 3])
@pytest.mark.parametrize("k", [7, 40, None])
def test_weights_solve_the_kriging_equations(columns, k):
    random = np.random.default_rng(columns)
    points, targets = panel(random), random.uniform(0, [400, 400, 12], (6, 3))
    drift, wanted = (
        np.c_[np.ones(len(p)), random.standard_normal((len(p), 2))][:, :columns] for p in (points, targets)
    )
    variogram, noise = (
        Variogram("sum_metric", SHAPES, PARAMETERS["sum_metric"]),
        random.uniform(0.2, 1, len(points)),
    )
    system = System(variogram.table, points, noise, drift)
    if k is None:
        found = Global(system).at(targets, wanted)
    else:
        found = system.local(targets, wanted, Search(variogram, points).strongest(targets, k))
    for q, rows in enumerate(found.neighbors):
        among = sum_metric(points[rows], points[rows]) + np.diag(noise[rows])
        bordered = np.block([[among, drift[rows]], [drift[rows].T, np.zeros((columns, columns))]])
        right = np.r_[sum_metric(targets[q : q + 1], points[rows])[0], wanted[q]]
        solved = np.linalg.solve(bordered, right)
        np.testing.assert_allclose(found.weights[q], solved[: len(rows)], atol=1e-9)
        assert found.variance[q] == pytest.approx(4.5 - solved @ right, abs=1e-9)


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
    model = fit("variogram", covariates=[], variogram=options)._model
    points, places = model.posterior.points, [(20, 30), (22, 31), tuple(model.posterior.points[0, :2])]
    targets = np.array([[*place, points[0, 2] + day] for place in places for day in range(-2, 64)])
    ones = np.ones((len(targets), 1))
    joint, found = model.predictor.at(targets, ones, "joint"), model.predictor.weights(targets, ones)
    errors = np.hstack([np.zeros((len(targets), len(points))), np.eye(len(targets))])
    np.put_along_axis(errors, found.neighbors, -found.weights, axis=1)
    both = np.vstack([points, targets])
    truth = errors @ (sum_metric(both, both) + np.diag(0.6 * (np.arange(len(both)) < len(points)))) @ errors.T
    np.testing.assert_allclose(joint.variance, np.diag(truth), rtol=1e-8)
    weights = np.random.default_rng(0).random((4, len(targets))) * (
        np.arange(len(targets)) < [[3], [20], [66], [999]]
    )
    expected = (weights @ truth * weights).sum(axis=1)
    np.testing.assert_allclose(joint.combination_variance(sparse.csr_array(weights)), expected, rtol=1e-8)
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
    values, system = truth.rvs(), System(variogram.table, points, np.full(len(points), 0.6), points[:, :0])
    monkeypatch.setattr(networks, "_EXACT_READINGS", 0)
    monkeypatch.setattr(networks, "_NEIGHBORS", len(points))
    found = networks.log_likelihood(system, values, variogram.pieces)
    assert found == pytest.approx(truth.logpdf(values), abs=1e-8)
