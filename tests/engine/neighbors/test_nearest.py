"""Ordering and neighbors against brute force, on scattered points and on panels full of ties."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.monitors import Monitors
from engine.neighbors.nearest import nearest, nearest_earlier
from engine.neighbors.tree import build_tree
from tests.engine import specification as spec

quick = settings(max_examples=30, deadline=None, derandomize=True)


@st.composite
def point_sets(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, d = draw(st.integers(1, 400)), draw(st.integers(2, 4))
    kind = draw(st.sampled_from(["scattered", "lattice", "panel"]))
    if kind == "panel":
        return spec.panel(random, 1 + n // 20, 20, missing=0.0) / [100, 100, 20]
    return random.random((n, d)) if kind == "scattered" else random.integers(0, 5, (n, d)) / 4


@quick
@given(point_sets())
def test_maxmin_order(points):
    assert np.array_equal(maxmin_order(points), spec.maxmin_order(points))


@quick
@given(point_sets(), st.integers(1, 30))
def test_nearest_earlier(points, m):
    assert np.array_equal(nearest_earlier(points, m), spec.nearest(points, points, m, earlier=True))


@quick
@given(point_sets(), st.integers(1, 30))
def test_nearest_among_fixed_points_and_earlier_ones(points, m):
    cut = (len(points) + 1) // 2
    assert np.array_equal(nearest(build_tree(points[:cut]), points, m), spec.nearest(points[:cut], points, m))
    if cut < len(points):
        found = nearest_earlier(points[cut:], m, build_tree(points[:cut]))
        assert np.array_equal(found, spec.nearest(points, points, m, earlier=True)[cut:])


def test_targets_are_merged_and_snapped_to_monitors():
    monitors = Monitors(np.array([[0.0, 0, 1], [5, 5, 1], [0, 0, 2]]))
    points = np.array([[9.0, 9, 1], [0.0002, 0, 2], [9, 9, 1], [0, 0, 2], [0, 0, 7], [0.002, 0, 2]])
    targets, which = monitors.locate(points)
    assert len(targets) == 4
    assert monitors.reading_at(targets)[which].tolist() == [-1, 2, -1, 2, -1, -1]
    np.testing.assert_array_equal(targets.points[which][[0, 1, 5]], [[9, 9, 1], [0, 0, 2], [0.002, 0, 2]])
