"""The product whose rows do not depend on each other."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from engine.compute.dense import Multiplier

quick = settings(max_examples=25, deadline=None, derandomize=True)
seeds = st.integers(0, 2**16)


@quick
@given(seeds, st.integers(1, 40), st.integers(1, 40), st.integers(1, 40))
def test_multiplier_ignores_its_batch(seed, n, depth, width):
    random = np.random.default_rng(seed)
    rows, matrix = random.normal(size=(n, depth)), random.normal(size=(depth, width))
    product = Multiplier(matrix)(rows)
    np.testing.assert_allclose(product, rows @ matrix, atol=1e-12)
    assert np.array_equal(Multiplier(matrix)(rows[-1:]), product[-1:])
