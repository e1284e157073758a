"""The distribution of a concentration, against numerical integration."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from engine.model.law import Law
from engine.model.transform import Transform

pytestmark = pytest.mark.parametrize("name", ["log", "sqrt", "none"])

MU, SIGMA = np.array([3.0, 0.4, -0.5]), np.array([0.5, 1.0, 0.8])
BACK = {"log": np.exp, "sqrt": lambda y: np.maximum(y, 0) ** 2, "none": lambda y: y}


def law_of(name):
    return Law(Transform.for_values(name, np.array([1e-6])), MU, SIGMA)


def chance_below(name, mu, sigma, value):
    forward = {"log": np.log, "sqrt": np.sqrt, "none": float}[name]
    return stats.norm.cdf(forward(value), mu, sigma)


def test_back_transforms(name):
    transform, z = Transform(name), np.linspace(-12, 12, 200_001)
    mu, sigma = np.array([3.0, 0.4, -0.5, 20.0]), np.array([0.5, 1.0, 0.8, 0.1])
    density = np.exp(-(z**2) / 2) / np.exp(-(z**2) / 2).sum()
    values = BACK[name](mu[:, None] + sigma[:, None] * z)
    law = Law(transform, mu, sigma)
    mean, variance = law.mean, law.variance
    np.testing.assert_allclose(mean, values @ density, rtol=1e-6)
    np.testing.assert_allclose(variance, (values - mean[:, None]) ** 2 @ density, rtol=1e-6)
    np.testing.assert_allclose(law.exceedance(1.5), (values > 1.5) @ density, atol=1e-4)
    matched = Law(transform, mu + 1, sigma).matching(mean, variance)
    np.testing.assert_allclose([matched.mu, matched.sigma], [mu, sigma], rtol=1e-5)


def test_the_slope_is_that_of_the_best_line(name):
    z = np.linspace(-12, 12, 200_001)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    covariance = BACK[name](MU[:, None] + SIGMA[:, None] * z) @ (z * weights)
    np.testing.assert_allclose(law_of(name).slope, covariance / SIGMA, rtol=1e-6)


def test_quantiles_are_those_of_evenly_spread_values(name):
    z = stats.norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    expected = np.quantile(BACK[name](MU[:, None] + SIGMA[:, None] * z), [0.05, 0.95, 0.5], axis=1)
    law = law_of(name)
    np.testing.assert_allclose([*law.interval(0.9), law.median], expected, rtol=1e-3, atol=1e-6)


def test_the_density_integrates_to_the_chance_between_two_limits(name):
    law, values = law_of(name), np.linspace(0.5, 12, 2001)
    density = np.exp([law.log_density(np.full(3, value)) for value in values])
    expected = chance_below(name, MU, SIGMA, 12) - chance_below(name, MU, SIGMA, 0.5)
    np.testing.assert_allclose(np.trapezoid(density, values, axis=0), expected, atol=1e-4)
    np.testing.assert_allclose(law.exceedance(0.5) - law.exceedance(12), expected, atol=1e-12)


@pytest.mark.parametrize("observed", [0.2, 9.0])
def test_the_crps_is_the_integral_of_the_brier_score(name, observed):
    def crps(mu, sigma):
        least = -20 if name == "none" else 0
        below = quad(lambda x: chance_below(name, mu, sigma, x) ** 2, least, observed)[0]
        return below + quad(lambda x: (1 - chance_below(name, mu, sigma, x)) ** 2, observed, np.inf)[0]

    expected = [crps(mu, sigma) for mu, sigma in zip(MU, SIGMA, strict=True)]
    np.testing.assert_allclose(law_of(name).crps(np.full(3, observed)), expected, rtol=1e-3)
