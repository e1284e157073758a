"""Every predictor's joint distribution against dense universal kriging."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from engine.covariance import Covariance
from engine.geometry.monitors import Monitors
from engine.posterior import Posterior, SiteField
from engine.prediction import network_variance, rf_full
from engine.prediction.averages import averages
from engine.prediction.predictor import Predictor, streams_for
from engine.prediction.quadratic import PlacedPoints, quadratic_forms
from engine.readings import Readings
from engine.transforms import Transform
from tests.engine import specification as spec


class Case:
    """Simulated readings, and targets: three new places and a monitor, on days in and beyond them."""

    def __init__(self, covariance, site_field=None, sites=8, days=8, seed=0):
        random = np.random.default_rng(seed)
        points = spec.panel(random, sites, days)
        self.points = points = Readings.merged(points, points).points
        self.covariance, self.site_field = covariance, site_field
        self.whole = Covariance(
            covariance.parts + (site_field.parts if site_field else ()), covariance.nugget
        )
        self.design = np.column_stack([np.ones(len(points)), random.normal(size=len(points))])
        self.value = self.design @ [2, 0.3] + spec.simulate(random, self.whole, points)
        places, times = np.vstack([random.uniform(0, 100, (3, 2)), points[:1, :2]]), np.arange(-2.0, days + 2)
        self.targets = np.column_stack([np.repeat(places, len(times), axis=0), np.tile(times, 4)])
        self.target_design = np.column_stack(
            [np.ones(len(self.targets)), random.normal(size=len(self.targets))]
        )
        self.noise = np.full(len(points), covariance.nugget)
        self.mean, self.joint = spec.universal_kriging(
            self.whole, points, self.noise, self.value, self.design, self.targets, self.target_design
        )
        self.windows = sparse.csr_array(np.kron(np.eye(4), np.full(len(times), 1 / len(times))))

    def posterior(self, kriging, neighbors):
        design, prior, sites = self.design, np.zeros((2, 2)), None
        if self.site_field:
            monitors = Monitors(self.points)
            design = np.hstack([design, np.eye(len(monitors.places))[monitors.site_of]])
            prior = np.zeros((design.shape[1],) * 2)
            prior[2:, 2:] = np.linalg.inv(
                spec.covariance_matrix(self.site_field, monitors.places, monitors.places)
            )
        precision = np.linalg.inv(
            spec.covariance_matrix(self.covariance, self.points, self.points) + np.diag(self.noise)
        )
        uncertainty = np.linalg.inv(design.T @ precision @ design + prior)
        both = uncertainty @ design.T @ precision @ self.value
        if self.site_field:
            sites = SiteField(self.site_field, monitors.places, 0.0, both[2:], monitors.site_of)
        residual = self.value - design @ both
        arrays = self.points, self.noise, residual, self.design, both[:2], uncertainty
        return Posterior(self.covariance, *arrays, neighbors, kriging, sites)

    def predict(self, kriging, method, neighbors, rows=slice(None)):
        return Predictor(self.posterior(kriging, neighbors)).at(
            self.targets[rows], self.target_design[rows], method
        )


KINDS = {
    "dense": (spec.ONE_PART, None, "dense", "rf_full"),
    "rf_full": (spec.ONE_PART, None, "vecchia", "rf_full"),
    "parts": (spec.THREE_PARTS, None, "parts", "rf_full"),
    "parts and sites": (spec.THREE_PARTS, spec.SITE_FIELD, "parts", "rf_full"),
    "sites alone": (Covariance((), 0.1), spec.SITE_FIELD, "parts", "rf_full"),
    "pointwise": (spec.ONE_PART, None, "vecchia", "pointwise"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_full_conditioning_is_exact(kind):
    covariance, site_field, kriging, method = KINDS[kind]
    case = Case(covariance, site_field)
    joint = case.predict(kriging, method, 120)
    np.testing.assert_allclose(joint.mean, case.mean, atol=1e-7)
    np.testing.assert_allclose(joint.variance, np.diag(case.joint), atol=1e-7)
    sums = sparse.vstack(
        [case.windows, sparse.csr_array(np.random.default_rng(0).normal(size=(2, 48)))]
    ).tocsr()
    np.testing.assert_allclose(
        joint.combination_variance(sums), np.diag(sums @ case.joint @ sums.T), atol=1e-6
    )


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "pointwise"])
def test_draws_have_the_joint_distribution(kind):
    covariance, site_field, kriging, method = KINDS[kind]
    case = Case(covariance, site_field)
    joint = case.predict(kriging, method, 120)
    draws = joint.draws(replace(streams_for(1, 0, 0), count=20_000))
    sd = np.sqrt(np.diag(case.joint))
    assert np.abs((draws.mean(axis=1) - case.mean) / sd).max() < 0.035
    assert np.abs((np.cov(draws) - case.joint) / np.outer(sd, sd)).max() < 0.045


@pytest.mark.parametrize("kind", ["dense", "rf_full", "parts and sites"])
def test_parts_of_a_job_share_their_draws_at_the_readings(kind):
    covariance, site_field, kriging, method = KINDS[kind]
    case = Case(covariance, site_field)
    at_monitor = np.arange(38, 46)
    first = case.predict(kriging, method, 120, np.r_[at_monitor, 0:5]).draws(streams_for(1, 0, 0))
    second = case.predict(kriging, method, 120, np.r_[at_monitor, 20:30]).draws(streams_for(1, 1, 0))
    observed = [tuple(point) in set(map(tuple, case.points)) for point in case.targets[at_monitor]]
    np.testing.assert_allclose(first[:8][observed], second[:8][observed], atol=1e-4)


@pytest.mark.parametrize(("kind", "neighbors"), [("rf_full", 25), ("parts and sites", 46)])
def test_usual_neighbor_counts_come_close_to_exact(kind, neighbors):
    covariance, site_field, kriging, method = KINDS[kind]
    case = Case(covariance, site_field, sites=20, days=40)
    joint, sd = case.predict(kriging, method, neighbors), np.sqrt(np.diag(case.joint))
    assert np.sqrt(np.mean(((joint.mean - case.mean) / sd) ** 2)) < 0.15
    np.testing.assert_allclose(np.sqrt(joint.variance), sd, rtol=0.06)
    window_sd = np.sqrt(np.diag(case.windows @ case.joint @ case.windows.T))
    np.testing.assert_allclose(np.sqrt(joint.combination_variance(case.windows)), window_sd, rtol=0.1)


@pytest.mark.parametrize("kind", ["dense", "pointwise", "parts and sites"])
def test_pointwise_answers_ignore_the_other_rows(kind):
    covariance, site_field, kriging, _ = KINDS[kind]
    case = Case(covariance, site_field)
    together = case.predict(kriging, "pointwise", 20)
    for rows in (slice(7, 8), slice(None, None, -1)):
        apart = case.predict(kriging, "pointwise", 20, rows)
        assert np.array_equal(apart.mean, together.mean[rows])
        assert np.array_equal(apart.variance, together.variance[rows])


def test_rf_full_ignores_row_order_and_repeats():
    case = Case(spec.ONE_PART)
    rows = np.random.default_rng(0).permutation(96) % 48
    plain, shuffled = case.predict("vecchia", "rf_full", 10), case.predict("vecchia", "rf_full", 10, rows)
    assert np.array_equal(shuffled.mean, plain.mean[rows])
    assert np.array_equal(shuffled.variance, plain.variance[rows])


@pytest.mark.parametrize("spacing_km", [0.2, 3.0])
def test_variances_of_many_targets_are_close_to_the_solved_ones(spacing_km, monkeypatch):
    case = Case(spec.ONE_PART, sites=20, days=30)
    grid = np.stack(np.meshgrid(*[np.arange(20) * spacing_km + 20] * 2, np.arange(10.0, 16)), -1).reshape(
        -1, 3
    )
    predictor = Predictor(case.posterior("vecchia", 25))
    quick = predictor.at(grid, np.ones((len(grid), 2)), "rf_full").variance
    monkeypatch.setattr(rf_full, "SOLVE_LIMIT", 10**6)
    solved = predictor.at(grid, np.ones((len(grid), 2)), "rf_full").variance
    np.testing.assert_allclose(np.sqrt(quick), np.sqrt(solved), rtol=0.03)


@pytest.mark.parametrize("threads", [2, 5])
def test_variances_of_many_targets_are_the_same_in_strips(threads, monkeypatch):
    posterior = Case(spec.ONE_PART, sites=20, days=30).posterior("vecchia", 25)
    targets = np.random.default_rng(0).uniform(0, [100, 100, 30], (1500, 3))
    monkeypatch.setattr(network_variance, "_STRIP_ROWS", 50)
    found = []
    for count in (1, threads):
        monkeypatch.setenv("LURK_THREADS", str(count))
        found.append(Predictor(posterior).at(targets, np.ones((1500, 2)), "rf_full").variance)
    assert np.array_equal(*found)


@pytest.mark.parametrize("covariance", [spec.ONE_PART, spec.THREE_PARTS])
def test_quadratic_forms(covariance):
    random = np.random.default_rng(0)
    points = spec.panel(random, 20, 40) * [1, 1, 0.7]
    monitors = Monitors(points)
    weights = random.normal(size=(4, len(points))) * (
        random.random((4, len(points))) < [[1], [0.6], [0.02], [0]]
    )
    found = quadratic_forms(
        covariance, PlacedPoints(points, monitors.places, monitors.site_of), sparse.csr_array(weights)
    )
    np.testing.assert_allclose(
        found, np.diag(weights @ spec.covariance_matrix(covariance, points, points) @ weights.T)
    )


@pytest.mark.parametrize("name", ["log", "sqrt", "none"])
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_window_intervals_match_those_of_exact_draws(name, noise):
    case, transform = Case(spec.THREE_PARTS, spec.SITE_FIELD), Transform(name)
    found = averages(case.predict("parts", "joint", 120), case.windows, transform, np.full(48, noise))
    draws = (
        np.random.default_rng(0).multivariate_normal(case.mean, case.joint + noise * np.eye(48), 200_000).T
    )
    means = case.windows @ transform.back(draws)
    mean, variance, _ = transform.moments(found.matched_mu, found.matched_sigma)
    np.testing.assert_allclose(mean, means.mean(axis=1), rtol=0.003)
    np.testing.assert_allclose(np.sqrt(variance), means.std(axis=1), rtol=0.015)
    for z, level in ((-1.96, 0.025), (1.96, 0.975)):
        limit = transform.back(found.matched_mu + z * found.matched_sigma)
        np.testing.assert_allclose((means < limit[:, None]).mean(axis=1), level, atol=0.01)
    np.testing.assert_allclose(found.sigma, (case.windows @ draws).std(axis=1), rtol=0.01)


@pytest.mark.parametrize("name", ["log", "sqrt", "none"])
def test_back_transforms(name):
    transform, z = Transform(name), np.linspace(-12, 12, 200_001)
    mu, sigma = np.array([3.0, 0.4, -0.5, 20.0]), np.array([0.5, 1.0, 0.8, 0.1])
    density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    values = transform.back(mu[:, None] + sigma[:, None] * z)
    mean, variance, _ = transform.moments(mu, sigma)
    np.testing.assert_allclose(mean, values @ density, rtol=1e-6)
    np.testing.assert_allclose(variance, (values - mean[:, None]) ** 2 @ density, rtol=1e-6)
    np.testing.assert_allclose(transform.exceedance(mu, sigma, 1.5), (values > 1.5) @ density, atol=1e-4)
    np.testing.assert_allclose(transform.matching(mean, variance), [mu, sigma], rtol=1e-5)


def test_sums_over_many_targets_lose_nothing_to_pruning(monkeypatch):
    case, random = Case(spec.ONE_PART, sites=20, days=60), np.random.default_rng(0)
    points = np.column_stack(
        [np.repeat(random.uniform(0, 100, (40, 2)), 60, axis=0), np.tile(np.arange(60.0), 40)]
    )
    joint = Predictor(case.posterior("vecchia", 25)).at(points, np.ones((2400, 2)), "joint")
    windows = sparse.csr_array(np.kron(np.eye(40), np.full(60, 1 / 60)))
    pruned = joint.combination_variance(windows)
    monkeypatch.setattr(rf_full, "SOLVE_LIMIT", 10**6)
    np.testing.assert_allclose(pruned, joint.combination_variance(windows), rtol=2e-3)
