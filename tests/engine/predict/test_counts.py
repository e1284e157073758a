"""The chance of more than so many days above a limit."""

import numpy as np
import pytest
from scipy import sparse

from engine.predict.counts import chance_of_more_days


def test_days_are_counted_from_each_days_weighted_mean():
    weights = sparse.csr_array([[0.1, 0.3, 0.3, 0.3], [0.5, 0, 0, 0.5]])
    time, values = np.array([0, 0, 1, 2.0]), np.array([[9, 9, 0], [0, 4, 9], [9, 9, 5], [0, 9, 9.0]])
    found = [chance_of_more_days([values[:, :2], values[:, 2:]], weights, time, 5, days) for days in range(4)]
    assert np.array(found) * 3 == pytest.approx(np.array([[3, 3], [2, 1], [1, 0], [0, 0]]))
