"""Sums and draws of a field that is not separable, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from engine.data import Data
from engine.estimate.fit import Settings
from engine.estimate.mcmc.chains import Schedule
from engine.estimate.mcmc.priors import Priors
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.monitors import Monitors
from engine.predict import mixture
from engine.predict.contract import Streams, streams_for
from engine.predict.simulate.circle import Circle, CircularSimulation
from engine.presets.dnngp import DnngpChoices, infer
from engine.types import silent
from tests.engine.gneiting_truth import Dense, panel, simulated

LONG_MEMORY = (1.0, 150.0, 0.1, 0.15)
DAYS = 24


@pytest.fixture(scope="module")
def fitted():
    points, columns = simulated(5, 16, DAYS, parameters=LONG_MEMORY, nugget=0.05)
    data, vague = Data.merged(points, columns[:, 0], columns[:, 1:]), np.array([True, False])
    priors = Priors.scaled_to(data, Monitors(data.points), vague)
    choices = DnngpChoices(priors=priors, schedule=Schedule(1, 60, 120, 120, 0))
    found = infer(data, Settings(unpenalized=vague), choices, silent)
    return (
        found,
        found.posterior,
        Dense(points, columns, priors.center, priors.coefficient_sd),
    )


def homes(posterior):
    """Two neighbors, a monitor, and weights for the long mean of each and for a difference."""
    targets = panel([(40, 60), (42, 61), posterior.monitors.places[0, :2]], range(DAYS + 3))
    means = np.tile(np.eye(3), DAYS + 3) / (DAYS + 3)
    return targets, np.tile([1.0, 0.3], (len(targets), 1)), np.vstack([means, means[0] - means[1]])


def test_the_mixture_is_close_to_dense_kriging_for_days_and_for_long_means(fitted):
    found, posterior, dense = fitted
    targets, design, weights = homes(posterior)
    joint = posterior.at(targets, design, "rf_full")
    mean, covariance = dense.mixture(found.sample.parameters, targets, design)
    assert np.sqrt(np.mean((joint.mean - mean) ** 2 / np.diag(covariance))) < 0.2
    assert np.sqrt(joint.variance) == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.06)
    sums = joint.variance_of_sums(sparse.csr_array(weights))
    assert np.sqrt(sums) == pytest.approx(np.sqrt(np.diag(weights @ covariance @ weights.T)), rel=0.1)
    assert sums[0] > 4 * (weights[0] ** 2 @ joint.variance)
    alone = joint.variance_of_sums(sparse.eye_array(len(targets), format="csr"))
    assert alone == pytest.approx(joint.variance, rel=1e-6)


def test_draws_have_the_stated_variances(fitted):
    targets, design, weights = homes(fitted[1])
    joint = fitted[1].at(targets, design, "rf_full")
    draws = joint.draws(Streams(np.random.default_rng(0), np.random.default_rng(1), 2500))
    assert np.abs((draws.mean(axis=1) - joint.mean) / np.sqrt(joint.variance)).max() < 0.08
    assert draws.std(axis=1) == pytest.approx(np.sqrt(joint.variance), rel=0.06)
    sums = joint.variance_of_sums(sparse.csr_array(weights))
    assert (weights @ draws).std(axis=1) == pytest.approx(np.sqrt(sums), rel=0.06)


def test_parts_of_a_job_share_the_parameters_the_trend_and_the_readings(fitted):
    place = fitted[1].monitors.points[:1]
    first = fitted[1].at(place, np.array([[1.0, 9.0]]), "rf_full").draws(streams_for(0, 0, 0))
    both = np.vstack([place, place + np.array([30, 0, 0])])
    second = fitted[1].at(both, np.array([[1.0, 9.0]] * 2), "rf_full").draws(streams_for(0, 1, 0))
    assert second[0] == pytest.approx(first[0], rel=1e-12)


def test_large_jobs_give_nearly_the_same_sums(fitted, monkeypatch):
    targets, design, weights = homes(fitted[1])
    weights = weights[:3]
    expected = fitted[1].at(targets, design, "rf_full").variance_of_sums(sparse.csr_array(weights))
    monkeypatch.setattr(mixture, "HELD_TARGETS", 0)
    monkeypatch.setattr(mixture, "_LARGE_SUM", 10)
    found = fitted[1].at(targets, design, "rf_full").variance_of_sums(sparse.csr_array(weights))
    assert np.sqrt(found) == pytest.approx(np.sqrt(expected), rel=0.04)


def test_a_sum_of_forms_is_simulated_with_its_covariance():
    random = np.random.default_rng(7)
    parts = (
        Part(*LONG_MEMORY[:3], "gneiting", interaction=LONG_MEMORY[3]),
        Part(0.5, 30.0, 2.0, "separable", name="brief"),
    )
    covariance, monitors = Covariance(parts), Monitors(panel(random.uniform(0, 100, (8, 2)), range(12)))
    targets = monitors.locate(panel([(50, 50), monitors.places[0, :2]], range(8, 15)))[0]
    simulation = CircularSimulation(covariance, Circle(monitors, targets))
    values = np.vstack(simulation.draw(Streams(*random.spawn(2), 3000)))
    points = np.vstack([monitors.points, targets.points])
    expected = covariance.between(points, points)
    errors = (np.cov(values) - expected) / np.sqrt((covariance.variance**2 + expected**2) / 3000)
    assert np.abs(errors).max() < 5
    assert errors.std() < 1.3
