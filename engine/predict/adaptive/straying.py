"""How far the readings stray from their neighbors, and what that shows at targets.

See `engine.model.volatility`. A target sees the readings by the sizes of its kriging weights.
"""

from dataclasses import replace

import numpy as np

from engine.compute.networks import Conditionals, weighted_sums
from engine.model.covariance import Covariance
from engine.neighbors.monitors import Monitors
from engine.neighbors.other_sites import other_sites
from engine.places import without_traits
from engine.solvers.conditionals import Sets, condition
from engine.types import Floats

_NEIGHBORS, _STEPS_AROUND = 10, 7
_MOST_SQUARE = 50.0


def straying(covariance: Covariance, monitors: Monitors, noise: Floats, residual: Floats) -> Floats:
    """(readings, 5): each one's squared z-score given the other sites, and the means of those over its own
    fortnight and over the network at its time; then its residual, and the square of that.
    """
    points = monitors.points
    others = other_sites(without_traits(points, covariance.traits), monitors.site_of, _NEIGHBORS)
    given = condition(covariance, Sets(points, points, others), noise, noise)
    errors = residual - weighted_sums(given, residual[:, None])[:, 0]
    squares = np.minimum(errors**2 / given.variance, _MOST_SQUARE)
    network = (np.bincount(monitors.time_of, squares) + 1) / (np.bincount(monitors.time_of) + 1)
    fortnight = _means_along_records(monitors, squares)
    return np.column_stack([squares, fortnight, network[monitors.time_of], residual, residual**2])


def _means_along_records(monitors: Monitors, values: Floats) -> Floats:
    """For each reading: the mean over it and the few before and after it at its site."""
    order = np.lexsort((monitors.time_of, monitors.site_of))
    site, at = monitors.site_of[order], np.arange(len(order))
    first = np.maximum(at - _STEPS_AROUND, np.searchsorted(site, site))
    end = np.minimum(at + _STEPS_AROUND + 1, np.searchsorted(site, site, side="right"))
    sums, means = np.r_[0.0, np.cumsum(values[order])], np.empty(len(order))
    means[order] = (sums[end] - sums[first]) / (end - first)
    return means


def shown_at(weights: Conditionals, strays: Floats) -> Floats:
    """(targets, 4): what `Volatility.signs` takes."""
    sizes = np.abs(weights.weights) * (weights.neighbors >= 0)
    sizes /= np.maximum(sizes.sum(axis=1, keepdims=True), 1e-300)
    means = weighted_sums(replace(weights, weights=sizes), strays)
    return np.column_stack([means[:, :3], np.maximum(means[:, 4] - means[:, 3] ** 2, 0)])
