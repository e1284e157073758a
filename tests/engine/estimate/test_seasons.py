"""Seasonal curves from a table with blanks."""

import numpy as np
import pytest

from engine.estimate.seasons import singular_vectors


@pytest.mark.parametrize("seed", range(3))
def test_singular_vectors_see_through_blanks(seed):
    random = np.random.default_rng(seed)
    left = np.linalg.qr(random.standard_normal((80, 2)))[0]
    table = 9 * left @ random.standard_normal((2, 15))
    table[random.random(table.shape) < 0.25] = np.nan
    assert np.linalg.svd(left.T @ singular_vectors(table, 2))[1].min() > 0.999
