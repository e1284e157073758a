"""The preset `auto` against dense algebra, with the trend and the site field integrated out."""

from dataclasses import replace

import numpy as np
import pytest

from engine.data import Data
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.adaptive.shaping import GROUPS
from engine.estimate.fit import Settings
from engine.model.covariance import Covariance
from engine.model.trend import VAGUE
from engine.neighbors import knots
from engine.presets.auto import fit_auto, inputs_for, starting_terms
from engine.presets.exact import fit_exact_auto
from engine.types import silent
from tests.engine import specification as spec


def rows(seed, sites=8, days=7):
    """The points, the values and the design."""
    random = np.random.default_rng(seed)
    points = spec.panel(random, sites, days)
    points = np.vstack([points, points[:4]])
    design = np.column_stack([np.ones(len(points)), np.sin(points[:, 0]), random.normal(size=len(points))])
    whole = Covariance(spec.THREE_PARTS.field.parts + spec.SITE_FIELD.parts)
    errors = spec.simulate(random, whole, spec.THREE_PARTS.observation.nugget, points)
    return points, design @ [0, 0.3, 0.2] + errors, design


def started(neighbors):
    data = Data.merged(*rows(0))
    marginal = Marginal(data, neighbors=neighbors)
    settings = Settings(unpenalized=np.array([True, False, False]))
    inputs = inputs_for(data, marginal, settings, plain=True)
    return marginal, inputs, starting_terms(inputs, marginal, settings)


def whole_of(model):
    (site_field,) = model.site_fields
    return Covariance(model.field.parts + site_field.covariance.parts)


def test_full_conditioning_gives_the_marginal_likelihood_of_all_rows():
    points, value, design = rows(0)
    marginal, inputs, start = started(100)
    design = design[:, inputs.covariates.column_of]
    ridge = start.trend.ridge
    matrix = (
        spec.covariance_matrix(whole_of(start), points, points) + design * ridge.of_coefficients @ design.T
    )
    matrix += start.observation.nugget * np.eye(len(points))
    assert ridge.group_of.tolist() == [VAGUE, GROUPS.index("varying"), GROUPS.index("static")]
    expected = spec.deviance(matrix, value - marginal.center)
    for whole in (True, False):
        solver = marginal.solver(start, inputs, whole=whole)
        assert solver.data.width == 2 + whole
        assert solver.whiten(start).gram.deviance == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("sited", [True, False])
def test_gradient_with_the_preferences(sited):
    marginal, inputs, start = started(6)
    start = start if sited else replace(start, site_fields=())
    # Far enough out for the preferences that act only above a limit.
    start = start.with_values({"wide.range_km": 5000.0, "wide.variance": 3 * marginal.scale})
    solver, preferences = marginal.solver(start, inputs), marginal.preferences(start)
    whitened = solver.whiten(start)
    unknowns = whitened.gram.unknowns
    score = solver.gradient(whitened) + whitened.gram.prior.score(unknowns.mean, unknowns.covariance)
    score = sum((one.at(start.values)[1] for one in preferences), score)

    def objective(model):
        return solver.whiten(model).gram.deviance + sum(one.at(model.values)[0] for one in preferences)

    differences = spec.differences(objective, start)
    np.testing.assert_allclose(score.by(list(start.values)).gradient, differences, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("fit", [fit_auto, fit_exact_auto])
def test_a_fit_predicts_as_dense_algebra_does_with_its_parameters(fit):
    points, value, design = rows(1, sites=10, days=9)
    settings = Settings(unpenalized=np.ones(3, bool), neighbors=100, screen=False)
    posterior = fit(Data.merged(points, value, design), settings, silent).posterior
    targets, wanted = np.array([[50.0, 50, 3], [50, 50, 4], [*points[0, :2], 12]]), design[:3]
    noise = np.full(len(points), posterior.model.observation.nugget)
    mean, joint = spec.universal_kriging(
        whole_of(posterior.model), points, noise, value, design, targets, wanted
    )
    found = posterior.at(targets, wanted, "rf_full")
    np.testing.assert_allclose(found.mean, mean, atol=1e-4)
    np.testing.assert_allclose(found.variance, np.diag(joint), rtol=1e-3)


@pytest.mark.parametrize("penalty", [None, "lasso"])
def test_exact_finds_the_fit_of_full_conditioning(penalty):
    """The two searches take other steps, so they agree only as closely as they converge."""
    data = Data.merged(*rows(1, sites=10, days=9))
    settings = Settings(unpenalized=np.array([True, False, False]), penalty=penalty, neighbors=100)
    vecchia, exact = (
        fit_auto(data, settings, silent),
        fit_exact_auto(data, replace(settings, neighbors=1), silent),
    )
    assert exact.kept.tolist() == vecchia.kept.tolist()
    assert exact.posterior.model.values.keys() == vecchia.posterior.model.values.keys()
    assert exact.log_likelihood == pytest.approx(vecchia.log_likelihood, abs=0.2)
    targets = np.array([[50.0, 50, 3], [20, 70, 4], [*data.points[0, :2], 12]])
    found, expected = (
        fit.posterior.at(targets, data.design[:3, fit.kept], "pointwise") for fit in (exact, vecchia)
    )
    assert np.abs((found.mean - expected.mean) / np.sqrt(expected.variance)).max() < 0.05
    np.testing.assert_allclose(np.sqrt(found.variance), np.sqrt(expected.variance), rtol=0.03)


def test_knots_stand_in_for_many_sites(monkeypatch):
    points, value, design = rows(2, sites=90, days=10)
    held = points[:, 0] % 1 < 0.2
    settings, errors = Settings(unpenalized=np.array([True, False, False])), []
    for limit in (100, 40):
        monkeypatch.setattr(knots, "EXACT_SITES", limit)
        monkeypatch.setattr(knots, "KNOTS", 40)
        fit = fit_auto(Data.merged(points[~held], value[~held], design[~held]), settings, silent)
        found = fit.posterior.at(points[held], design[held][:, fit.kept], "rf_full")
        errors.append(np.sqrt(np.mean((found.mean - value[held]) ** 2)))
    assert len(fit.posterior.model.site_fields[0].knots) == 40
    assert errors[1] < 1.1 * errors[0]
    assert 0.6 < errors[1] / np.sqrt(np.mean(found.variance + found.noise)) < 1.4
