"""Seasonal curves where they are not known."""

import numpy as np

from engine.model.curves import Seasons


def test_an_unknown_curve_is_a_conditioned_autoregression():
    times = np.r_[0:20, 45:60].astype(float)
    seasons, wanted = Seasons(times, np.sin(times / 4)[:, None]), np.array([-9, -2, 21, 30, 44, 60.5, 80])
    assert seasons.unknown(wanted).all()
    assert not seasons.unknown(np.array([0, 3.5, 19, 45, 59])).any()
    prior = np.exp(-np.abs(np.subtract.outer(*[np.r_[wanted, times]] * 2)) / seasons.memory_days)
    weights = np.linalg.solve(prior[7:, 7:], prior[7:, :7])
    truth, mean = prior[:7, :7] - prior[:7, 7:] @ weights, seasons.values.mean()
    np.testing.assert_allclose(
        seasons.at(wanted)[:, 1], mean + (seasons.values[:, 0] - mean) @ weights, atol=1e-9
    )
    variance, kept = seasons.error_chain(wanted)
    np.testing.assert_allclose(variance, np.diag(truth), atol=1e-9)
    np.testing.assert_allclose(kept[1:] * variance[:-1], np.diag(truth, 1), atol=1e-9)
