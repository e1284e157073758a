"""Readings below a limit, against truncated normals and a dense Gibbs sampler."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

from engine.censoring import settled, working_values
from engine.data import Censored, Data
from engine.estimate.fit import Settings
from engine.posterior import Posterior
from engine.predict.rules import AllReadings, Nearest
from engine.presets.auto import fit_auto
from engine.solvers.solver import Unknowns
from engine.types import silent
from tests.engine import specification as spec


@pytest.mark.parametrize("z", [-12.0, -2.0, 0.0, 1.5, 4.0])
def test_a_working_value_leads_to_the_moments_of_the_cut_normal(z):
    mean, variance, limit = np.array([3.0]), np.array([0.25]), np.array([3.0 + 0.5 * z])
    value, slack = working_values(mean, variance, limit)
    cut = stats.truncnorm(-np.inf, z, loc=3.0, scale=0.5)
    weight = variance / (variance + slack)
    np.testing.assert_allclose(mean + weight * (value - mean), cut.mean(), rtol=1e-6)
    np.testing.assert_allclose(variance * (1 - weight), cut.var(), rtol=1e-4)


def censored_data(points, value, limit):
    below = value < limit
    censored = Censored.of(below, np.full(len(value), limit))
    return Data.merged(
        points, np.where(below, limit - 0.3, value), np.ones((len(value), 1)), censored=censored
    )


def sampled(matrix, value, below, limit, random, chains=4000, sweeps=60):
    """(readings, chains): draws of all readings, given the others' values and that these are below."""
    precision, draws = np.linalg.inv(matrix), np.tile(np.where(below, limit - 0.3, value)[:, None], chains)
    for i in np.tile(np.flatnonzero(below), sweeps):
        sd = precision[i, i] ** -0.5
        mean = draws[i] - precision[i] @ draws * sd**2
        draws[i] = mean + sd * ndtri(random.random(chains) * ndtr((limit - mean) / sd))
    return draws


@pytest.mark.parametrize("rule", [AllReadings(), Nearest(46)])
def test_predictions_agree_with_a_dense_sampler(rule):
    random, model = np.random.default_rng(0), spec.THREE_PARTS
    points = spec.panel(random, 7, 7)
    value = spec.simulate(random, model.field, model.observation.nugget, points)
    limit = float(np.median(value))
    data = censored_data(points, value, limit)
    known_level = Unknowns(np.zeros(1), np.zeros((1, 1)))
    posterior = settled(Posterior(model=model, data=data, unknowns=known_level, rule=rule))
    targets = np.vstack([points[value < limit][::3], [[50.0, 50, day] for day in range(7)]])
    found = posterior.at(targets, np.ones((len(targets), 1)), "pointwise")

    matrix = spec.covariance_matrix(model.field, points, points) + model.observation.nugget * np.eye(
        len(points)
    )
    cross = spec.covariance_matrix(model.field, targets, points)
    weights = np.linalg.solve(matrix, cross.T).T
    means = weights @ sampled(matrix, value, value < limit, limit, random)
    if_known = model.field.variance - (weights * cross).sum(axis=1)
    sd = np.sqrt(if_known + means.var(axis=1))
    assert np.abs((found.mean - means.mean(axis=1)) / sd).max() < 0.08
    np.testing.assert_allclose(np.sqrt(found.variance), sd, rtol=0.08)
    assert (sd / np.sqrt(if_known)).max() > 1.5


def test_a_fit_finds_the_variance_that_a_substitute_misses():
    random = np.random.default_rng(1)
    points = spec.panel(random, 15, 60)
    value = 2 + spec.simulate(random, spec.THREE_PARTS.field, 0.03, points)
    settings, data = (
        Settings(unpenalized=np.ones(1, bool), screen=False),
        censored_data(points, value, np.median(value)),
    )
    whole, censored, substituted = (
        fit_auto(one, settings, silent).posterior
        for one in (Data.merged(points, value, data.design), data, replace(data, censored=None))
    )

    def variance(posterior):
        return posterior.model.field.variance + posterior.model.observation.nugget

    truth = spec.THREE_PARTS.field.variance + 0.03
    assert variance(censored) == pytest.approx(truth, rel=0.2)
    assert variance(substituted) < 0.7 * truth
    # Days on which every site is censored are lost in part, which moves the level by a share of its error.
    assert censored.trend.mean[0] == pytest.approx(
        whole.trend.mean[0], abs=0.6 * whole.trend.covariance[0, 0] ** 0.5
    )


def test_a_measured_replicate_takes_the_place_of_a_censored_one():
    points = np.array([[0.0, 0, 0], [0, 0, 0], [1, 0, 0], [1, 0, 0], [2, 0, 0]])
    censored = Censored.of(np.array([True, False, True, True, False]), np.array([5.0, 0, 4, 3, 0]))
    data = Data.merged(points, np.array([3.0, 6, 2, 2, 9]), np.ones((5, 1)), censored=censored)
    assert data.value.tolist() == [6, 2, 9]
    assert (data.censored.below.tolist(), data.censored.limit[1]) == ([False, True, False], 3)
    assert not data.replicates.informative.any()
