"""Every solver's likelihood and its gradient by named parameters, with two kinds of noise and replicates."""

from dataclasses import replace

import numpy as np
import pytest

from engine.model.covariance import Covariance
from engine.model.curves import Seasons
from engine.model.model import Model
from engine.model.part import Part
from engine.model.site_fields import SiteField, lasting_part
from engine.model.trend import Trend
from engine.neighbors.monitors import Monitors
from engine.neighbors.nearest import nearest_earlier
from engine.solvers import panel
from engine.solvers.exact import Exact
from engine.solvers.panel import Panel
from engine.solvers.response import Response
from engine.solvers.sgv import SparseGeneral
from tests.engine import specification as spec
from tests.engine.scenes import FIELDS, NOISE, RIDGE, Scene

SCENE = Scene.small()
TERMS = {
    "a free trend": {},
    "a free trend and two site fields": {"site_fields": True},
    "a ridge": {"ridge": RIDGE},
    "a ridge and two site fields": {"ridge": RIDGE, "site_fields": True},
}


def solver_for(kind, data, neighbors):
    if kind is Exact:
        return Exact(data)
    data = data.take(np.random.default_rng(0).permutation(len(data)))
    return kind(data, nearest_earlier(data.points, neighbors))


def score_of(solver, model):
    """With the derivatives by the parameters of the unknowns' prior."""
    whitened = solver.whiten(model)
    unknowns = whitened.gram.integrated
    score = solver.gradient(whitened) + whitened.gram.prior.score(unknowns.mean, unknowns.covariance)
    assert {"nugget (reference)", "nugget (sensor)"} <= model.values.keys() <= set(score.names)
    return score.by(list(model.values))


def assert_is_dense(solver, model, deviance):
    assert solver.whiten(model).gram.deviance == pytest.approx(deviance(model), abs=1e-5)
    np.testing.assert_allclose(score_of(solver, model).gradient, spec.differences(deviance, model), atol=1e-5)


@pytest.mark.parametrize("kind", [Exact, Response])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("field", FIELDS)
def test_full_conditioning_gives_the_dense_likelihood_and_its_gradient(field, terms, kind):
    model = SCENE.model(FIELDS[field], **TERMS[terms])
    solver = solver_for(kind, model.located(SCENE.data), len(SCENE.data) - 1)
    assert_is_dense(solver, model, SCENE.deviance)
    found = solver.whiten(model).gram.unknowns.first(4)
    mean, covariance = SCENE.trend(model)
    np.testing.assert_allclose(found.mean, mean, atol=1e-7)
    np.testing.assert_allclose(found.covariance, covariance, atol=1e-7)


@pytest.mark.parametrize("field", FIELDS)
def test_sgv_with_full_conditioning_gives_the_dense_likelihood_and_its_gradient(field):
    model, beta = SCENE.model(FIELDS[field]), np.array([0.8, 0.2, 0.0, 0.3])
    solver = solver_for(SparseGeneral, model.located(SCENE.data).less(beta), len(SCENE.data) - 1)
    assert_is_dense(
        solver, model, lambda one: spec.deviance(SCENE.among(one), SCENE.value - SCENE.design @ beta)
    )


@pytest.mark.parametrize("kind", [Response, SparseGeneral])
@pytest.mark.parametrize("field", FIELDS)
def test_with_few_neighbors_the_gradient_is_that_of_the_approximation(field, kind):
    if kind is Response:
        model = SCENE.model(FIELDS[field], site_fields=True, ridge=RIDGE)
        data = model.located(SCENE.data)
    else:
        model = SCENE.model(FIELDS[field])
        data = model.located(SCENE.data).less(np.array([0.8, 0.2, 0.0, 0.3]))
    solver = solver_for(kind, data, 6)
    differences = spec.differences(lambda moved: solver.whiten(moved).gram.deviance, model)
    np.testing.assert_allclose(score_of(solver, model).gradient, differences, atol=1e-5)


@pytest.mark.parametrize("wide_entries", [2**25, 0])
def test_the_panel_gives_the_dense_likelihood_and_its_gradient(wide_entries, monkeypatch):
    monkeypatch.setattr(panel, "_WIDE_ENTRIES", wide_entries)
    sites, days = Monitors(SCENE.data.points).places, np.arange(6.0)
    seasonal = Covariance.of(lasting_part("seasonal", variance=0.1, range_km=60.0))
    model = Model(
        trend=Trend(curves=Seasons(days, np.sin(days)[:, None])),
        site_fields=(
            SiteField(covariance=spec.SITE_FIELD, knots=sites),
            SiteField(covariance=seasonal, knots=sites, curve=1),
        ),
        field=Covariance.of(Part(0.3, 40.0, 0.0, "separable")),
        observation=NOISE,
    )

    def deviance(model):
        points, design, curve = SCENE.points, SCENE.design, np.sin(SCENE.points[:, 2])
        among = SCENE.among(replace(model, site_fields=model.site_fields[:1]))
        among += np.outer(curve, curve) * spec.covariance_matrix(
            model.site_fields[1].covariance, points, points
        )
        weighted = np.linalg.solve(among, design)
        beta = np.linalg.solve(design.T @ weighted, weighted.T @ SCENE.value)
        return spec.deviance(among, SCENE.value - design @ beta)

    assert_is_dense(Panel.of(model.trend, SCENE.data), model, deviance)
