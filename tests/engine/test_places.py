"""Distances on the globe, and ranks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.places import on_sphere, ranked

quick = settings(max_examples=30, deadline=None, derandomize=True)


@pytest.mark.parametrize(
    ("first", "second", "km"),
    [
        ((0, 60), (1, 60), 55.6),
        ((0, 60), (0, 60.5), 55.6),
        ((179.9, 0), (-179.9, 0), 22.24),
        ((190, 5), (-170, 5), 0),
    ],
)
def test_distances_on_the_globe(first, second, km):
    a, b = on_sphere(*np.array([first, second], float).T)
    assert np.linalg.norm(a - b) == pytest.approx(km, abs=0.01)


@quick
@given(st.lists(st.integers(-20, 20), max_size=30), st.sampled_from([1, 1.0, 0.1, 1e9]), st.booleans())
def test_ranks_are_those_of_a_sort(steps, unit, in_order):
    values = np.array(sorted(set(steps)) if in_order else steps) * unit
    for found, expected in zip(ranked(values), np.unique(values, return_inverse=True), strict=True):
        assert np.array_equal(found, expected)
