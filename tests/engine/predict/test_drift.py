"""Weights that reproduce a drift, against the bordered kriging equations."""

from dataclasses import replace

import numpy as np
import pytest

from engine.estimate.variogram.families import Variogram
from engine.neighbors.monitors import Monitors
from engine.predict.contract import Observed
from engine.predict.dense import DenseKriging
from engine.predict.drift import DriftKriging
from engine.predict.rules import Strongest
from tests.engine.variogram_truth import PARAMETERS, SHAPES, panel, sum_metric


@pytest.mark.parametrize("columns", [0, 1, 3])
@pytest.mark.parametrize("k", [7, 40, None])
def test_weights_solve_the_kriging_equations(columns, k):
    random = np.random.default_rng(columns)
    points, targets = panel(random), random.uniform(0, [400, 400, 12], (6, 3))
    drift, wanted = (
        np.c_[np.ones(len(p)), random.standard_normal((len(p), 2))][:, :columns] for p in (points, targets)
    )
    variogram, noise = (
        Variogram("sum_metric", SHAPES, PARAMETERS["sum_metric"]),
        random.uniform(0.2, 1, len(points)),
    )
    observed = Observed(
        covariance=variogram.covariance,
        monitors=Monitors(points),
        noise=noise,
        columns=np.c_[np.zeros(len(points)), drift],
    )
    kriging = Strongest(k or len(points), drift=columns).kriging(observed)
    assert isinstance(kriging, DriftKriging if k else DenseKriging)
    located, which = observed.monitors.locate(targets)
    found = kriging.weights(replace(located.take(which), drift=wanted))
    for q, rows in enumerate(found.neighbors):
        among = sum_metric(points[rows], points[rows]) + np.diag(noise[rows])
        bordered = np.block([[among, drift[rows]], [drift[rows].T, np.zeros((columns, columns))]])
        right = np.r_[sum_metric(targets[q : q + 1], points[rows])[0], wanted[q]]
        solved = np.linalg.solve(bordered, right)
        np.testing.assert_allclose(found.weights[q], solved[: len(rows)], atol=1e-9)
        assert found.variance[q] == pytest.approx(4.5 - solved @ right, abs=1e-9)
