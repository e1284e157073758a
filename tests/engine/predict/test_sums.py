"""Variances of weighted sums of a field, against the dense quadratic form."""

import numpy as np
import pytest
from scipy import sparse

from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.monitors import Monitors
from engine.places import with_traits
from engine.predict import sums
from engine.predict.sums import PlacedPoints, quadratic_forms
from tests.engine import specification as spec
from tests.engine.gneiting_truth import gneiting
from tests.engine.scenes import FIELDS

LONG_MEMORY = (1.0, 150.0, 0.1, 0.15)


@pytest.mark.parametrize("covariance", [field for field in FIELDS.values() if not field.traits])
def test_quadratic_forms(covariance):
    random = np.random.default_rng(0)
    points = spec.panel(random, 20, 40) * [1, 1, 0.7]
    monitors = Monitors(points)
    weights = random.normal(size=(4, len(points))) * (
        random.random((4, len(points))) < [[1], [0.6], [0.02], [0]]
    )
    found = quadratic_forms(
        covariance, PlacedPoints(points, monitors.places, monitors.site_of), sparse.csr_array(weights)
    )
    np.testing.assert_allclose(
        found, np.diag(weights @ spec.covariance_matrix(covariance, points, points) @ weights.T)
    )


@pytest.mark.parametrize("block", [2**20, 500])
def test_sums_by_lags_equal_the_quadratic_form(block, monkeypatch):
    monkeypatch.setattr(sums, "_LAG_ENTRIES", block)
    random, times = np.random.default_rng(6), 100 + np.r_[0:30, 37:50] / 24
    places = np.column_stack([random.uniform(0, 300, (5, 2)), np.zeros(5)])
    time_of, place_of = np.divmod(np.flatnonzero(random.uniform(size=5 * len(times)) < 0.9), 5)
    weights, points = (
        random.normal(size=len(time_of)),
        np.column_stack([places[place_of, :2], times[time_of]]),
    )
    covariance = Covariance.of(Part(*LONG_MEMORY[:3], "gneiting", interaction=LONG_MEMORY[3]))
    found = sums._by_lags(covariance, places, times, place_of, time_of, weights)
    assert found == pytest.approx(weights @ gneiting(points, points, *LONG_MEMORY) @ weights, rel=1e-9)
    times[3] += 0.001
    assert sums._by_lags(covariance, places, times, place_of, time_of, weights) is None


@pytest.mark.parametrize("field", [name for name, field in FIELDS.items() if field.traits])
def test_quadratic_forms_where_a_places_traits_change(field):
    covariance, random = FIELDS[field], np.random.default_rng(0)
    plain = spec.panel(random, 10, 60)
    points = with_traits(plain, np.c_[np.sin(plain[:, 0]), plain[:, 2] % 2])
    monitors = Monitors(points, traits=2)
    weights = random.normal(size=(2, len(points))) * (random.random((2, len(points))) < [[1], [0.1]])
    layout = PlacedPoints(points, monitors.places, monitors.site_of)
    expected = np.diag(weights @ spec.covariance_matrix(covariance, points, points) @ weights.T)
    np.testing.assert_allclose(quadratic_forms(covariance, layout, sparse.csr_array(weights)), expected)
