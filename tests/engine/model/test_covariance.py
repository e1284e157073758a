"""Covariances and their derivatives on the compiled kernels, against their formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import gamma, kv

from engine.model.covariance import Covariance
from engine.model.part import Part
from tests.engine import specification as spec
from tests.engine.scenes import FIELDS, Scene
from tests.engine.strategies import models, seeds

quick = settings(max_examples=25, deadline=None, derandomize=True)


covariances = models.map(lambda model: model.field)


@quick
@given(covariances | st.just(spec.THREE_PARTS.field) | st.just(spec.SITE_FIELD), seeds)
def test_covariance_matrix(covariance, seed):
    random = np.random.default_rng(seed)
    points = random.permutation(spec.panel(random, 9, 6))
    expected = spec.covariance_matrix(covariance, points[:11], points)
    np.testing.assert_allclose(covariance.between(points[:11], points), expected, rtol=1e-12, atol=1e-25)


@pytest.mark.parametrize("field", FIELDS)
def test_every_kind_of_part_and_its_derivatives_follow_the_formula(field):
    scene = Scene.small()
    model = scene.model(FIELDS[field])
    points = model.located(scene.data).points

    def matrix(model):
        return spec.covariance_matrix(model.field, points[:11], points)

    np.testing.assert_allclose(model.field.between(points[:11], points), matrix(model), atol=1e-13)
    expected = dict(zip(model.values, spec.differences(matrix, model), strict=True))
    found = dict(model.field.derivatives(points[:11], points))
    assert found.keys() == expected.keys() - set(model.observation.names)
    for name, change in found.items():
        assert np.abs(change).max() > 1e-3
        np.testing.assert_allclose(change, expected[name], atol=1e-8, err_msg=name)


def test_a_range_that_is_zero_or_infinite_is_no_parameter():
    assert [parameter.name for parameter in FIELDS["constants and nuggets"].parameters] == [
        *("space.variance", "space.range_km", "time.variance", "time.range_days"),
        *(
            "space_each_time.variance",
            "space_each_time.range_km",
            "space_nugget.variance",
            "time_nugget.variance",
        ),
    ]


def published(h, u, variance, a, c, kappa, nu):
    """Equation 5.2 of Datta et al. (2016), with alpha = 1 and delta = 0."""
    psi = a * u**2 + 1
    x = np.maximum(c * h / psi ** (kappa / 2), 1e-30)
    return variance / (2 ** (nu - 1) * gamma(nu) * psi**kappa) * x**nu * kv(nu, x)


@pytest.mark.parametrize(("nu", "shape"), [(0.5, "exponential"), (1.5, "matern15"), (2.5, "matern25")])
def test_gneitings_form_is_the_published_formula(nu, shape):
    random = np.random.default_rng(1)
    for _ in range(30):
        variance, a, c = np.exp(random.uniform(-6, 6, 3))
        kappa = random.uniform()
        h, u = np.exp(random.uniform(-8, 8, (2, 201))) * (random.uniform(size=(2, 201)) > 0.1)
        part = Part(variance, np.sqrt(2 * nu) / c, a**-0.5, "gneiting", shape, interaction=kappa)
        expected = published(h, u, variance, a, c, kappa, nu)
        assert Covariance.of(part).at_lags(h, u) == pytest.approx(expected, rel=1e-11, abs=1e-25)
