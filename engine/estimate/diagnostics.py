"""Checks on a fitted model."""

import numpy as np

from engine.neighbors.nearest import nearest
from engine.neighbors.tree import build_tree
from engine.posterior import Posterior
from engine.solvers.conditionals import Sets, condition

_SAMPLE, _NEIGHBORS = 200, 10


def explained_share(posterior: Posterior) -> float:
    """The share of a reading's variance about the trend that its nearest neighbors explain."""
    model, data = posterior.model, posterior.model.located(posterior.inputs)
    covariance, points = model.field, data.points
    whole = covariance.variance + model.observation.usual(data)
    if len(covariance.parts) != 1 or covariance.parts[0].range_km == 0:
        return covariance.variance / whole
    scaled = covariance.parts[0].scaled(points, data.domain)
    rows = np.linspace(0, len(points) - 1, _SAMPLE).astype(int)
    others = np.ascontiguousarray(nearest(build_tree(scaled), scaled[rows], 1 + _NEIGHBORS)[:, 1:])
    given = condition(covariance, Sets(points[rows], points, others), model.observation.variance(data))
    return float(covariance.variance - given.variance.mean()) / whole
