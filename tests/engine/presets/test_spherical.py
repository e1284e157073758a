"""The spherical covariance, through the public interface, against its formula."""

import numpy as np
import pytest

import lurk
from benchmarks.measuring import quietly
from benchmarks.simulated import OPTIONS, table

SITES, DAYS = 60, 12


def spherical(points, variance, range_km, range_days):
    d = np.minimum(np.linalg.norm(points[:, None, :2] - points[:, :2], axis=2) / range_km, 1)
    return (
        variance
        * (1 - 1.5 * d + 0.5 * d**3)
        * np.exp(-np.abs(points[:, None, 2] - points[:, 2]) / range_days)
    )


@pytest.fixture(scope="module")
def simulated():
    random = np.random.default_rng(0)
    places = random.uniform(0, 100, (SITES, 2))
    site, day = np.divmod(np.arange(SITES * DAYS), DAYS)
    points = np.column_stack([places[site], day])
    root = np.linalg.cholesky(spherical(points, 1.0, 45.0, 2.0) + 0.05 * np.eye(len(points)))
    return points, table(places, site, day, {"value": 5 + root @ random.standard_normal(len(points))})


def fit(readings, **keys):
    return lurk.fit(
        readings, options=OPTIONS, transform="none", warn=quietly, **{"covariance": "spherical"} | keys
    )


def test_lurk_finds_its_parameters_and_kriges_by_its_formula(simulated):
    points, readings = simulated
    known = (points[:, 0] < 80).nonzero()[0]
    model = fit(readings[known], preset="lurk", neighbors=40)
    (part,) = model.summary.covariance.parts
    assert part.shape == "spherical times exponential"
    assert (part.variance, part.range_km, part.range_days) == pytest.approx((1.0, 45.0, 2.0), rel=0.25)

    matrix = spherical(points, part.variance, part.range_km, part.range_days)
    among = matrix[np.ix_(known, known)] + model.summary.covariance.nugget * np.eye(len(known))
    level = model.summary.intercept
    expected = level + matrix[:, known] @ np.linalg.solve(among, readings["value"].to_numpy()[known] - level)
    found = model.predict(readings, warn=quietly)
    assert np.sqrt(np.mean(((found["mu"] - expected) / found["sigma"]).to_numpy() ** 2)) < 0.15


def test_it_is_refused_where_it_is_not_valid(simulated):
    with pytest.raises(lurk.InputError, match="spherical covariance is not valid"):
        fit(simulated[1], preset="dnngp")
