"""Every kriging rule's joint distribution against dense universal kriging."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from engine.data import Data, canonical_order
from engine.model.covariance import Covariance
from engine.model.law import Law
from engine.model.site_fields import SiteField
from engine.model.transform import Transform
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.predict import network_variance, rf_full
from engine.predict.averages import averages
from engine.predict.contract import streams_for
from engine.predict.rules import AllReadings, Nearest
from engine.solvers.solver import Unknowns
from tests.engine import specification as spec


class Case:
    """Simulated readings, and targets: three new places and a monitor, on days in and beyond them."""

    def __init__(self, model, site_field=None, sites=8, days=8, seed=0):
        random = np.random.default_rng(seed)
        points = spec.panel(random, sites, days)
        self.points = points = points[canonical_order(points, points[:, 0])]
        self.model, self.site_field, nugget = model, site_field, model.observation.nugget
        self.whole = Covariance(model.field.parts + (site_field.parts if site_field else ()))
        self.design = np.column_stack([np.ones(len(points)), random.normal(size=len(points))])
        self.value = self.design @ [2, 0.3] + spec.simulate(random, self.whole, nugget, points)
        places, times = np.vstack([random.uniform(0, 100, (3, 2)), points[:1, :2]]), np.arange(-2.0, days + 2)
        self.targets = np.column_stack([np.repeat(places, len(times), axis=0), np.tile(times, 4)])
        self.target_design = np.column_stack(
            [np.ones(len(self.targets)), random.normal(size=len(self.targets))]
        )
        self.noise = np.full(len(points), nugget)
        self.mean, self.joint = spec.universal_kriging(
            self.whole, points, self.noise, self.value, self.design, self.targets, self.target_design
        )
        self.windows = sparse.csr_array(np.kron(np.eye(4), np.full(len(times), 1 / len(times))))

    def posterior(self, rule, neighbors):
        design, prior = self.design, np.zeros((2, 2))
        if self.site_field:
            monitors = Monitors(self.points)
            design = np.hstack([design, np.eye(len(monitors.places))[monitors.site_of]])
            prior = np.zeros((design.shape[1],) * 2)
            prior[2:, 2:] = np.linalg.inv(
                spec.covariance_matrix(self.site_field, monitors.places, monitors.places)
            )
        precision = np.linalg.inv(
            spec.covariance_matrix(self.model.field, self.points, self.points) + np.diag(self.noise)
        )
        uncertainty = np.linalg.inv(design.T @ precision @ design + prior)
        both = uncertainty @ design.T @ precision @ self.value
        site_fields = (
            (SiteField(covariance=self.site_field, knots=monitors.places),) if self.site_field else ()
        )
        return Posterior(
            model=replace(self.model, site_fields=site_fields),
            data=Data.merged(self.points, self.value, self.design),
            unknowns=Unknowns(both, uncertainty),
            rule=rule(neighbors),
        )

    def predict(self, rule, method, neighbors, rows=slice(None)):
        return self.posterior(rule, neighbors).at(self.targets[rows], self.target_design[rows], method)


def rf_full_rule(neighbors):
    return Nearest(neighbors, rf_full=True)


KINDS = {
    "dense": (spec.ONE_PART, None, lambda _: AllReadings(), "rf_full"),
    "rf_full": (spec.ONE_PART, None, rf_full_rule, "rf_full"),
    "parts": (spec.THREE_PARTS, None, Nearest, "rf_full"),
    "parts and sites": (spec.THREE_PARTS, spec.SITE_FIELD, Nearest, "rf_full"),
    "sites alone": (spec.model_of(nugget=0.1), spec.SITE_FIELD, Nearest, "rf_full"),
    "pointwise": (spec.ONE_PART, None, rf_full_rule, "pointwise"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_full_conditioning_is_exact(kind):
    model, site_field, rule, method = KINDS[kind]
    case = Case(model, site_field)
    joint = case.predict(rule, method, 120)
    np.testing.assert_allclose(joint.mean, case.mean, atol=1e-7)
    np.testing.assert_allclose(joint.variance, np.diag(case.joint), atol=1e-7)
    sums = sparse.vstack(
        [case.windows, sparse.csr_array(np.random.default_rng(0).normal(size=(2, 48)))]
    ).tocsr()
    np.testing.assert_allclose(joint.variance_of_sums(sums), np.diag(sums @ case.joint @ sums.T), atol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "pointwise"])
def test_draws_have_the_joint_distribution(kind):
    model, site_field, rule, method = KINDS[kind]
    case = Case(model, site_field)
    joint = case.predict(rule, method, 120)
    draws = joint.draws(replace(streams_for(1, 0, 0), count=20_000))
    sd = np.sqrt(np.diag(case.joint))
    assert np.abs((draws.mean(axis=1) - case.mean) / sd).max() < 0.035
    assert np.abs((np.cov(draws) - case.joint) / np.outer(sd, sd)).max() < 0.045


@pytest.mark.parametrize("kind", ["dense", "rf_full", "parts and sites"])
def test_parts_of_a_job_share_their_draws_at_the_readings(kind):
    model, site_field, rule, method = KINDS[kind]
    case = Case(model, site_field)
    at_monitor = np.arange(38, 46)
    first = case.predict(rule, method, 120, np.r_[at_monitor, 0:5]).draws(streams_for(1, 0, 0))
    second = case.predict(rule, method, 120, np.r_[at_monitor, 20:30]).draws(streams_for(1, 1, 0))
    observed = [tuple(point) in set(map(tuple, case.points)) for point in case.targets[at_monitor]]
    np.testing.assert_allclose(first[:8][observed], second[:8][observed], atol=1e-4)


@pytest.mark.parametrize(("kind", "neighbors"), [("rf_full", 25), ("parts and sites", 46)])
def test_usual_neighbor_counts_come_close_to_exact(kind, neighbors):
    model, site_field, rule, method = KINDS[kind]
    case = Case(model, site_field, sites=20, days=40)
    joint, sd = case.predict(rule, method, neighbors), np.sqrt(np.diag(case.joint))
    assert np.sqrt(np.mean(((joint.mean - case.mean) / sd) ** 2)) < 0.15
    np.testing.assert_allclose(np.sqrt(joint.variance), sd, rtol=0.06)
    window_sd = np.sqrt(np.diag(case.windows @ case.joint @ case.windows.T))
    np.testing.assert_allclose(np.sqrt(joint.variance_of_sums(case.windows)), window_sd, rtol=0.1)


@pytest.mark.parametrize("kind", ["dense", "pointwise", "parts and sites"])
def test_pointwise_answers_ignore_the_other_rows(kind):
    model, site_field, rule, _ = KINDS[kind]
    case = Case(model, site_field)
    together = case.predict(rule, "pointwise", 20)
    for rows in (slice(7, 8), slice(None, None, -1)):
        apart = case.predict(rule, "pointwise", 20, rows)
        assert np.array_equal(apart.mean, together.mean[rows])
        assert np.array_equal(apart.variance, together.variance[rows])


def test_rf_full_ignores_row_order_and_repeats():
    case = Case(spec.ONE_PART)
    rows = np.random.default_rng(0).permutation(96) % 48
    plain, shuffled = (
        case.predict(rf_full_rule, "rf_full", 10),
        case.predict(rf_full_rule, "rf_full", 10, rows),
    )
    assert np.array_equal(shuffled.mean, plain.mean[rows])
    assert np.array_equal(shuffled.variance, plain.variance[rows])


@pytest.mark.parametrize("spacing_km", [0.2, 3.0])
def test_variances_of_many_targets_are_close_to_the_solved_ones(spacing_km, monkeypatch):
    case = Case(spec.ONE_PART, sites=20, days=30)
    grid = np.stack(np.meshgrid(*[np.arange(20) * spacing_km + 20] * 2, np.arange(10.0, 16)), -1).reshape(
        -1, 3
    )
    posterior = case.posterior(rf_full_rule, 25)
    quick = posterior.at(grid, np.ones((len(grid), 2)), "rf_full").variance
    monkeypatch.setattr(rf_full, "SOLVE_LIMIT", 10**6)
    solved = posterior.at(grid, np.ones((len(grid), 2)), "rf_full").variance
    np.testing.assert_allclose(np.sqrt(quick), np.sqrt(solved), rtol=0.03)


@pytest.mark.parametrize("threads", [2, 5])
def test_variances_of_many_targets_are_the_same_in_strips(threads, monkeypatch):
    posterior = Case(spec.ONE_PART, sites=20, days=30).posterior(rf_full_rule, 25)
    targets = np.random.default_rng(0).uniform(0, [100, 100, 30], (1500, 3))
    monkeypatch.setattr(network_variance, "_STRIP_ROWS", 50)
    found = []
    for count in (1, threads):
        monkeypatch.setenv("LURK_THREADS", str(count))
        # A copy has none of the work that a posterior keeps.
        found.append(replace(posterior).at(targets, np.ones((1500, 2)), "rf_full").variance)
    assert np.array_equal(*found)


@pytest.mark.parametrize("name", ["log", "sqrt", "none"])
@pytest.mark.parametrize("noise", [0.0, 0.03])
def test_window_intervals_match_those_of_exact_draws(name, noise):
    case, transform = Case(spec.THREE_PARTS, spec.SITE_FIELD), Transform(name)
    joint = case.predict(Nearest, "rf_full", 120)
    rows = Law(transform, joint.mean, np.sqrt(joint.variance + noise))
    found = averages(joint, case.windows, rows, np.full(48, noise))
    draws = (
        np.random.default_rng(0).multivariate_normal(case.mean, case.joint + noise * np.eye(48), 200_000).T
    )
    means = case.windows @ transform.back(draws)
    mean, variance = found.law.mean, found.law.variance
    np.testing.assert_allclose(mean, means.mean(axis=1), rtol=0.003)
    np.testing.assert_allclose(np.sqrt(variance), means.std(axis=1), rtol=0.015)
    for z, level in ((-1.96, 0.025), (1.96, 0.975)):
        limit = transform.back(found.law.mu + z * found.law.sigma)
        np.testing.assert_allclose((means < limit[:, None]).mean(axis=1), level, atol=0.01)
    np.testing.assert_allclose(found.sigma, (case.windows @ draws).std(axis=1), rtol=0.01)


def test_sums_over_many_targets_lose_nothing_to_pruning(monkeypatch):
    case, random = Case(spec.ONE_PART, sites=20, days=60), np.random.default_rng(0)
    points = np.column_stack(
        [np.repeat(random.uniform(0, 100, (40, 2)), 60, axis=0), np.tile(np.arange(60.0), 40)]
    )
    joint = case.posterior(rf_full_rule, 25).at(points, np.ones((2400, 2)), "rf_full")
    windows = sparse.csr_array(np.kron(np.eye(40), np.full(60, 1 / 60)))
    pruned = joint.variance_of_sums(windows)
    monkeypatch.setattr(rf_full, "SOLVE_LIMIT", 10**6)
    np.testing.assert_allclose(pruned, joint.variance_of_sums(windows), rtol=2e-3)
