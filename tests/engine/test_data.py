"""Rows merge into readings, and come apart again."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.data import Data, Flag, canonical_order

quick = settings(max_examples=30, deadline=None, derandomize=True)


@st.composite
def tables(draw):
    """Points, values, a design and extra noise. On so small a lattice, many rows are replicates."""
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    n, width, side = draw(st.integers(1, 60)), draw(st.integers(0, 3)), draw(st.sampled_from([1, 3, 50]))
    extra = random.uniform(1, 2, n) * (random.random(n) < draw(st.sampled_from([0, 0.4, 1])))
    return (
        random.integers(0, side, (n, 3)).astype(float),
        random.normal(size=n),
        random.normal(size=(n, width)),
        extra,
    )


def in_order(points, value, design):
    return np.column_stack([points, value, design])[canonical_order(points, value)]


def rows_of(data):
    reading, value, design = data.unmerged()
    return in_order(data.points[reading], value, design)


@quick
@given(tables())
def test_each_reading_is_the_mean_of_its_sound_rows_or_else_of_all(table):
    points, value, design, extra = table
    data = Data.merged(points, value, design, extra=extra, flags=(extra > 0) * int(Flag.WILD))
    assert np.array_equal(data.points, np.unique(points[:, ::-1], axis=0)[:, ::-1])
    for k, point in enumerate(data.points):
        here = (points == point).all(axis=1)
        sound = here & (extra == 0)
        used = sound if sound.any() else here
        assert data.count[k] == used.sum()
        assert data.flags[k] == (0 if sound.any() else Flag.WILD)
        assert data.extra[k] == pytest.approx(extra[used].mean())
        np.testing.assert_allclose(data.columns[k], np.c_[value, design][used].mean(axis=0), atol=1e-12)


@quick
@given(tables())
def test_every_row_comes_back_even_if_it_gave_way(table):
    *rows, extra = table
    np.testing.assert_allclose(rows_of(Data.merged(*rows, extra=extra)), in_order(*rows), atol=1e-12)


@quick
@given(tables(), st.integers(0, 2**16))
def test_rows_come_back_from_some_readings_some_columns_and_residuals(table, seed):
    points, value, design, extra = table
    random, data = np.random.default_rng(seed), Data.merged(points, value, design, extra=extra)
    some = data.take(random.permutation(len(data))[: 1 + len(data) // 2])
    wanted = (points[:, None] == some.points).all(axis=2).any(axis=1)
    points, value, design = points[wanted], value[wanted], design[wanted]
    columns, beta = np.arange(data.width)[::2], random.normal(size=data.width)
    np.testing.assert_allclose(rows_of(some), in_order(points, value, design), atol=1e-12)
    np.testing.assert_allclose(
        rows_of(some.keep(columns)), in_order(points, value, design[:, columns]), atol=1e-12
    )
    np.testing.assert_allclose(
        rows_of(some.less(beta)), in_order(points, value - design @ beta, design[:, :0]), atol=1e-12
    )


@quick
@given(tables())
def test_merging_the_rows_again_gives_the_same_readings(table):
    data = Data.merged(*table[:3])
    reading, value, design = data.unmerged()
    again = Data.merged(data.points[reading], value, design)
    assert np.array_equal(again.points, data.points)
    assert np.array_equal(again.count, data.count)
    assert again.scatter_freedom == data.scatter_freedom == len(table[0]) - len(data)
    np.testing.assert_allclose(again.columns, data.columns, atol=1e-12)
