"""`Rescaled` against dense algebra."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import sparse

from engine.predict.adaptive.rescaled import Rescaled
from engine.predict.contract import Streams
from engine.types import Floats

ROWS = 6


@dataclass(frozen=True, kw_only=True)
class Dense:
    """A `Distribution` that is given by its matrix."""

    mean: Floats
    covariance: Floats
    noise: Floats

    @property
    def variance(self):
        return np.diag(self.covariance)

    def variance_of_sums(self, sums):
        return np.diag(sums @ self.covariance @ sums.T)

    def draws(self, streams):
        return streams.own.multivariate_normal(self.mean, self.covariance, streams.count).T


@pytest.fixture
def case():
    """A rescaled distribution, and the covariance that it should have."""
    random = np.random.default_rng(0)
    root, factor, shared = random.normal(size=(ROWS, ROWS)), random.uniform(0.2, 5, ROWS), np.arange(ROWS) / 2
    plain = Dense(mean=random.normal(size=ROWS), covariance=root @ root.T, noise=random.random(ROWS))
    scales = np.diag(np.sqrt(factor))
    expected = scales @ plain.covariance @ scales + np.outer(shared, shared)
    return Rescaled(plain=plain, mean=plain.mean + np.arange(ROWS), factor=factor, shared=shared), expected


def test_variances_and_sums(case):
    found, covariance = case
    sums = np.triu(np.random.default_rng(1).normal(size=(4, ROWS)))
    np.testing.assert_allclose(found.variance, np.diag(covariance))
    np.testing.assert_allclose(found.noise, found.factor * found.plain.noise)
    np.testing.assert_allclose(
        found.variance_of_sums(sparse.csr_array(sums)), np.diag(sums @ covariance @ sums.T)
    )


def test_draws(case):
    """The limits are over four standard errors of 40,000 draws."""
    found, covariance = case
    draws = found.draws(Streams(np.random.default_rng(1), np.random.default_rng(2), 40_000))
    sds = np.sqrt(np.diag(covariance))
    assert np.abs((draws.mean(axis=1) - found.mean) / sds).max() < 0.025
    assert np.abs((np.cov(draws) - covariance) / np.outer(sds, sds)).max() < 0.03
