"""The search for the most correlated readings, against brute force."""

import numpy as np
import pytest

from engine.estimate.variogram.families import Variogram
from engine.neighbors.strongest import StrongestSearch
from tests.engine.variogram_truth import PARAMETERS, SHAPES, panel, sum_metric


@pytest.mark.parametrize("seed", range(4))
def test_the_search_finds_the_most_correlated_readings(seed):
    random = np.random.default_rng(seed)
    points, targets = panel(random, 30, 20), random.uniform(-5, [450, 450, 25], (40, 3))
    targets[:5] = points[random.integers(len(points), size=5)]
    k = int(random.integers(1, 120))
    covariance = Variogram("sum_metric", SHAPES, PARAMETERS["sum_metric"]).covariance
    found = StrongestSearch(covariance, points).strongest(targets, k)
    covariances = sum_metric(targets, points)
    strongest = np.sort(covariances, axis=1)[:, -k:]
    np.testing.assert_allclose(np.sort(np.take_along_axis(covariances, found, axis=1)), strongest, atol=2e-6)
    assert (np.diff(found, axis=1) > 0).all()


def test_the_search_can_leave_a_site_out():
    points = panel(np.random.default_rng(0), 3, 5)
    site = np.unique(points[:, 0], return_inverse=True)[1]
    covariance = Variogram("metric", SHAPES, PARAMETERS["metric"]).covariance
    found = StrongestSearch(covariance, points).strongest(points, 14, (site, site))
    for own, row in zip(site, found, strict=True):
        assert row[row >= 0].tolist() == np.flatnonzero(site != own).tolist()
