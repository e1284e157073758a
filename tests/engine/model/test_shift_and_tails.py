"""Laws with a shift, a floor or heavier tails, against evenly spread values of their definition."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from engine.model.law import Law
from engine.model.transform import Transform

MU, SIGMA = np.array([3.0, 1.6, 1.1]), np.array([0.3, 0.5, 0.4])
WAYS_BACK = {
    "shifted": (Transform("log", 0.1, shift=3.0), lambda y: np.maximum(np.exp(y) - 3, 0.1)),
    "plain log": (Transform("log", 0.1), np.exp),
    "floored": (Transform("none", 1.0), lambda y: np.maximum(y, 1.0)),
    "sqrt": (Transform("sqrt", 0.0), lambda y: np.maximum(y, 0) ** 2),
}
every_law = pytest.mark.parametrize(
    ("name", "tails"), [(name, tails) for name in WAYS_BACK for tails in (1, 6)]
)


def spread(tails, count=40_000):
    """Standardized values, of which a tenth come from a normal with `tails` times the variance."""
    narrow, wide = (stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (9 * count, count))
    return np.sort(np.r_[narrow, wide * np.sqrt(tails)]) / np.sqrt(0.9 + 0.1 * tails)


@every_law
def test_a_law_describes_its_values(name, tails):
    transform, back = WAYS_BACK[name]
    law, z = Law(transform, MU, SIGMA, tails), spread(tails)
    values = back(MU[:, None] + SIGMA[:, None] * z)
    np.testing.assert_allclose(law.mean, values.mean(axis=1), rtol=1e-3)
    np.testing.assert_allclose(law.variance, values.var(axis=1), rtol=2e-2)
    np.testing.assert_allclose(law.slope, (values * z).mean(axis=1) / SIGMA, rtol=3e-3)
    np.testing.assert_allclose(law.interval(0.95), np.quantile(values, [0.025, 0.975], axis=1), rtol=1e-3)
    for threshold in (0.05, 1.0, 2.5):
        np.testing.assert_allclose(law.exceedance(threshold), (values > threshold).mean(axis=1), atol=1e-4)
    ranks = 2 * (np.arange(len(z)) + 0.5) / len(z) - 1
    crps = np.abs(values - 2.0).mean(axis=1) - (values * ranks).mean(axis=1)
    np.testing.assert_allclose(law.crps(np.full(3, 2.0)), crps, rtol=3e-3)


@every_law
def test_the_density_integrates_to_the_chance_between_two_limits(name, tails):
    law, values = Law(WAYS_BACK[name][0], MU, SIGMA, tails), np.linspace(1.5, 12, 1001)
    density = np.exp([law.log_density(np.full(3, value)) for value in values])
    expected = law.exceedance(1.5) - law.exceedance(12)
    np.testing.assert_allclose(np.trapezoid(density, values, axis=0), expected, atol=1e-4)


@every_law
@settings(max_examples=25, derandomize=True, deadline=None)
@given(mu=st.floats(1.0, 6.0), sigma=st.floats(0.01, 1.0))
def test_a_law_is_found_again_from_its_moments(name, tails, mu, sigma):
    law = Law(WAYS_BACK[name][0], np.array([mu]), np.array([sigma]), tails)
    found = Law(law.transform, law.mu + 0.3, law.sigma / 2, tails).matching(law.mean, law.variance)
    # A law that lies wholly at the floor has next to no variance to be found by.
    np.testing.assert_allclose([found.mean, found.variance], [law.mean, law.variance], rtol=1e-4, atol=1e-7)


def test_under_a_shift_mu_is_the_log_of_the_median_and_sigma_the_spread_of_the_log():
    law = Law(Transform("log", 0.1, shift=3.0), np.array([3.0, 2.5]), np.array([0.2, 0.1]))
    logs = np.log(np.exp(law.mu[:, None] + law.sigma[:, None] * spread(1)) - 3)
    mu, sigma = law.reported
    np.testing.assert_allclose(np.exp(mu), law.median)
    np.testing.assert_allclose(sigma, logs.std(axis=1), rtol=0.01)
