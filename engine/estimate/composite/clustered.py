"""The covariance of least-squares coefficients, when the errors are far from independent."""

import numpy as np

from engine.compute.dense import square_root
from engine.compute.networks import summing
from engine.types import Floats

_FEWEST_DAYS, _RUNS = 10, 20


def widened(meat: Floats, design: Floats, residual: Floats, time: Floats) -> Floats:
    """The covariance of X'e under the model, raised in each direction where the days differ by more.

    The model takes its noise for independent, which after a lagged fit it is not. A short record is cut
    into runs of time, in place of days.
    """
    cluster = np.unique(np.floor(time), return_inverse=True)[1]
    if cluster.max() + 1 < _FEWEST_DAYS:
        times, step = np.unique(time, return_inverse=True)
        if len(times) < _RUNS:
            return meat
        cluster = step * _RUNS // len(times)
    root = square_root(meat)
    sums = summing(cluster, residual) @ design @ np.linalg.pinv(root).T
    values, vectors = np.linalg.eigh(sums.T @ sums * len(sums) / (len(sums) - 1))
    root = root @ vectors * np.sqrt(np.maximum(values, 1))
    return root @ root.T
