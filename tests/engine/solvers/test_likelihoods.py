"""Conditionals, likelihoods and their gradients against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.data import Data
from engine.model.part import Part
from engine.neighbors.locality import renumbered
from engine.neighbors.nearest import nearest_earlier
from engine.solvers.conditionals import Sets, condition
from engine.solvers.exact import Exact
from engine.solvers.response import Response
from engine.solvers.sgv import SparseGeneral, latent_rule
from tests.engine import specification as spec
from tests.engine.strategies import models, seeds

quick = settings(max_examples=25, deadline=None, derandomize=True)


def problem(seed, sites=9, days=6):
    random = np.random.default_rng(seed)
    points = spec.panel(random, sites, days)
    value, covariate = random.normal(size=(2, len(points)))
    design = np.column_stack([np.ones(len(points)), covariate])
    data = Data.merged(points, value, design, extra=random.random(len(points)) * 0.1)
    return data.take(random.permutation(len(points)))


def noise_of(model, data):
    return model.observation.nugget + data.extra


def noisy_matrix(model, data):
    return spec.covariance_matrix(model.field, data.points, data.points) + np.diag(noise_of(model, data))


def whitened(solver, model):
    """The values, as residuals from a trend of zero."""
    return solver.whiten(model, solver.data.less(np.zeros(solver.data.width)))


def score_of(solver, model):
    return solver.gradient(whitened(solver, model)).by(list(model.values))


@quick
@given(models, seeds, st.integers(1, 12))
def test_conditionals(model, seed, m):
    data = problem(seed)
    points, noise = data.points, noise_of(model, data)
    neighbors = nearest_earlier(points, m)
    found = condition(model.field, Sets(points, points, neighbors), noise)
    weights, variance = spec.conditionals(model.field, points, points, neighbors, noise)
    np.testing.assert_allclose(found.weights, weights, atol=1e-7)
    np.testing.assert_allclose(found.variance, variance, atol=1e-7)


@quick
@given(seeds, st.integers(1, 12))
def test_sgv_is_the_density_that_its_conditionals_imply(seed, m):
    data, model = problem(seed), spec.ONE_PART
    neighbors = nearest_earlier(data.points, m)
    latent = spec.latent_rule(neighbors)
    assert np.array_equal(latent_rule(neighbors), latent)
    implied = spec.sgv_covariance(model.field, data.points, neighbors, latent, noise_of(model, data))
    sgv, columns = SparseGeneral(data, neighbors), data.columns
    assert whitened(sgv, model).gram.deviance == pytest.approx(spec.deviance(implied, data.value))
    pseudo = np.vstack(sgv.pseudo_data(model))
    np.testing.assert_allclose(pseudo.T @ pseudo, columns.T @ np.linalg.solve(implied, columns), atol=1e-8)


@pytest.mark.parametrize("kind", [Response, SparseGeneral])
@pytest.mark.parametrize("model", [spec.ONE_PART, spec.THREE_PARTS])
def test_full_conditioning_is_exact(kind, model):
    data = problem(1)
    solver = kind(data, nearest_earlier(data.points, len(data) - 1))
    matrix, columns = noisy_matrix(model, data), data.columns
    assert whitened(solver, model).gram.deviance == pytest.approx(spec.deviance(matrix, data.value), abs=1e-7)
    pseudo = np.vstack(solver.pseudo_data(model))
    np.testing.assert_allclose(pseudo.T @ pseudo, columns.T @ np.linalg.solve(matrix, columns), atol=1e-7)


@quick
@given(models, seeds, st.sampled_from([Exact, Response, SparseGeneral]))
def test_gradient(model, seed, kind):
    data = problem(seed)
    solver = Exact(data) if kind is Exact else kind(data, nearest_earlier(data.points, 7))
    differences = spec.differences(lambda moved: whitened(solver, moved).gram.deviance, model)
    np.testing.assert_allclose(score_of(solver, model).gradient, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", [Exact, Response, SparseGeneral])
@pytest.mark.parametrize("shape", ["exponential", "matern15", "matern25"])
def test_gradient_of_gneitings_form(kind, shape):
    model = spec.model_of(
        Part(1.0, 3.0, 2.0, "gneiting", shape, "first", interaction=0.6),
        Part(0.3, 8.0, 5.0, "separable", name="second"),
        Part(0.5, 1.0, 0.4, "gneiting", name="third", interaction=0.2),
        nugget=0.2,
    )
    random = np.random.default_rng(2)
    points = random.uniform(0, 10, (70, 3))
    data = Data.merged(points, spec.simulate(random, model.field, 0.2, points), np.ones((70, 1)))
    solver = Exact(data) if kind is Exact else kind(data, nearest_earlier(data.points, 9))
    differences = spec.differences(lambda moved: whitened(solver, moved).gram.deviance, model)
    assert len(differences) == 12
    assert score_of(solver, model).gradient == pytest.approx(differences, abs=2e-3)


def test_renumbering_changes_no_likelihood():
    data = problem(5, sites=30, days=12)
    neighbors = nearest_earlier(data.points, 8)
    order, renamed = renumbered(neighbors, np.argsort(data.points[:, 0]))
    assert (renamed < np.arange(len(order))[:, None]).all()
    assert not np.array_equal(order, np.arange(len(order)))
    before, after = SparseGeneral(data, neighbors), SparseGeneral(data.take(order), renamed)
    values = [whitened(sgv, spec.ONE_PART).gram.deviance for sgv in (before, after)]
    assert values[0] == pytest.approx(values[1], rel=1e-12)


def test_fisher_information_with_full_conditioning():
    data, model = problem(2), spec.ONE_PART
    response = Response(data, nearest_earlier(data.points, len(data) - 1))
    precision = np.linalg.inv(noisy_matrix(model, data))
    changes = precision @ spec.differences(lambda moved: noisy_matrix(moved, data), model, step=1e-6)
    expected = [[np.trace(a @ b) for a in changes] for b in changes]
    np.testing.assert_allclose(score_of(response, model).hessian, expected, rtol=1e-6)


def test_replicates_keep_the_likelihood_of_all_rows():
    random = np.random.default_rng(3)
    points = spec.panel(random, 6, 4)
    points = np.vstack([points, points[:5], points[:2]])
    value = random.normal(size=len(points))
    data = Data.merged(points, value, np.empty((len(points), 0)))
    matrix = spec.covariance_matrix(spec.ONE_PART.field, points, points) + 0.2 * np.eye(len(points))
    assert Exact(data).whiten(spec.ONE_PART).gram.deviance == pytest.approx(spec.deviance(matrix, value))


@pytest.mark.parametrize("kind", [Response, SparseGeneral])
def test_numbers_do_not_depend_on_the_thread_count(kind, monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("LURK_THREADS", threads)
        # A solver keeps its last factorization and its first information, so each count needs a new one.
        data = problem(4, sites=100, days=100)
        solver = kind(data, nearest_earlier(data.points, 10))
        found = solver.whiten(spec.ONE_PART) if kind is Response else whitened(solver, spec.ONE_PART)
        score = solver.gradient(found)
        results.append([found.gram.deviance, *found.gram.matrix.flat, *score.gradient, *score.hessian.flat])
    assert results[0] == results[1]
