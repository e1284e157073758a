"""`BySite` against the solver that whitens every column, and against differences of its own deviance."""

import numpy as np
import pytest

from engine.data import Data
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.fit import Settings
from engine.presets.auto import inputs_for, starting_terms
from engine.solvers.by_site import BySite
from tests.engine import specification as spec


@pytest.fixture(scope="module")
def case():
    """The model, and its two solvers. It has replicates, and more fixed inputs than sites."""
    random = np.random.default_rng(0)
    points = spec.panel(random, 9, 8)
    points = np.vstack([points, points[:5]])
    static = np.sin(points[:, :1] * np.arange(1, 7))
    design = np.column_stack([np.ones(len(points)), static, random.normal(size=(len(points), 2))])
    data = Data.merged(points, design[:, 1:].sum(axis=1) + random.normal(size=len(points)), design)
    marginal, settings = Marginal(data, neighbors=6), Settings(unpenalized=np.arange(design.shape[1]) == 0)
    inputs = inputs_for(data, marginal, settings, plain=False)
    model = starting_terms(inputs, marginal, settings)
    by_site, whole = (marginal.solver(model, inputs, whole=whole) for whole in (False, True))
    assert isinstance(by_site, BySite)
    assert by_site.table.shape[1] > 9
    return model, by_site, whole


def test_its_products_are_those_of_the_whole_design(case):
    model, by_site, whole = case
    np.testing.assert_allclose(by_site.whiten(model).gram.matrix, whole.whiten(model).gram.matrix, atol=1e-8)


def test_its_gradient(case):
    model, by_site, _ = case
    whitened = by_site.whiten(model)
    unknowns = whitened.gram.unknowns
    score = by_site.gradient(whitened) + whitened.gram.prior.score(unknowns.mean, unknowns.covariance)
    differences = spec.differences(lambda other: by_site.whiten(other).gram.deviance, model)
    np.testing.assert_allclose(score.by(list(model.values)).gradient, differences, rtol=1e-4, atol=1e-4)
