"""Empirical variograms against a count by hand, and their fit by least squares."""

import numpy as np
import polars as pl
import pytest

from engine.estimate.variogram import empirical
from engine.estimate.variogram.empirical import Classes, Empirical, empirical_variogram
from engine.estimate.variogram.families import Variogram
from engine.estimate.variogram.least_squares import fit_family
from engine.places import on_sphere
from tests.engine.variogram_truth import PARAMETERS, SHAPES


@pytest.mark.parametrize("seed", range(3))
def test_directional_classes_at_uneven_times_equal_a_count_by_hand(seed):
    random = np.random.default_rng(seed)
    points, values = random.uniform(0, [50, 50, 6], (90, 3)), random.standard_normal(90)
    i, j = np.triu_indices(90, 1)
    east, north, lag = (points[j] - points[i]).T
    pairs = pl.DataFrame(
        {
            "azimuth": np.rint(np.degrees(np.arctan2(east, north)) / 45) % 4 * 45,
            "lag": np.rint(np.abs(lag) / 0.5),
            "ring": np.ceil(np.hypot(east, north) / 10),
            "half": (values[i] - values[j]) ** 2 / 2,
        }
    ).filter(pl.col("lag") <= 2, pl.col("ring") <= 3)
    expected = (
        pairs.group_by("azimuth", "lag", "ring").agg(pl.len(), pl.mean("half")).sort("azimuth", "lag", "ring")
    )
    found = empirical_variogram(points, values, Classes(30, 3, 0.5, 2, 4))
    assert found.pairs.tolist() == expected["len"].to_list()
    np.testing.assert_allclose([found.azimuth, found.semivariance], expected["azimuth", "half"].to_numpy().T)


@pytest.mark.parametrize(("east", "north", "azimuth"), [(0, 1, 0), (2, 1, 45), (1, 0, 90), (-2, 1, 135)])
def test_azimuths_on_the_globe_are_from_north(east, north, azimuth):
    space = on_sphere(np.array([179.95, 179.95 + east / 10]), np.array([60, 60 + north / 10]))
    found = empirical_variogram(np.pad(space, ((0, 0), (0, 1))), np.arange(2.0), Classes(50, 1, 1, 0, 4))
    assert found.azimuth.tolist() == [azimuth]


def test_too_many_pairs_are_sampled(monkeypatch):
    random = np.random.default_rng(0)
    points, values = random.uniform(0, [50, 50, 0], (2000, 3)), random.standard_normal(2000)
    monkeypatch.setattr(empirical, "MOST_PAIRS", 500_000)
    found = empirical_variogram(points, values, Classes(80, 1, 1, 0))
    assert found.stride == 4
    assert found.pairs.sum() == pytest.approx(500_000, rel=0.1)
    assert found.semivariance[0] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("family", PARAMETERS)
def test_least_squares_recovers_a_variogram_from_its_own_values(family):
    truth = Variogram(family, SHAPES, PARAMETERS[family])
    km, days = (axis.ravel()[1:] for axis in np.meshgrid(np.arange(0, 401, 40.0), np.arange(8.0)))
    values = truth.semivariance(km, days)
    found = Empirical(0 * km, days.astype(int), km, days, np.full(len(km), 100), values, 1)
    fitted = fit_family(family, ["exponential", "spherical"], found, Classes(400, 10, 1, 7))
    assert fitted.converged
    assert fitted.variogram.shapes.items() <= SHAPES.items()
    np.testing.assert_allclose(fitted.variogram.semivariance(km, days), values, rtol=2e-3)
