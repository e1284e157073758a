"""A normal approximation to the posterior, from which the chains and their proposals start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.estimate.mcmc.marginal import MarginalSampler
from engine.estimate.mcmc.priors import IN_MODEL
from engine.estimate.optimize import Derivatives, minimize
from engine.model.model import Model
from engine.parameters import Bounds
from engine.types import Floats

_DIFFERENCE, _WIDEST = 0.02, 12.0
_SEARCHES, _STEPS, _TOLERANCE = 2, 15, 0.02
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True)
class Mode:
    position: Floats
    spread: Floats
    """The inverse of the curvature there."""


def find_mode(sampler: MarginalSampler, start: Model, tick: Callable[[], None]) -> Mode:
    """Neighbors are held still during each search, to keep the density smooth, and are left held.

    The result is rounded, so that rounding errors in the data do not send chains down different paths.
    """
    priors = sampler.target.priors
    low, high = np.clip(priors.limits[0], -_WIDEST, None), priors.limits[1].copy()
    high[[0, -1]] = _WIDEST
    logs = np.clip(
        np.round(priors.sheared(priors.position(np.array([start.values[name] for name in IN_MODEL])), -1), 2),
        low,
        high,
    )

    def cost(position: Floats) -> float:
        tick()
        return -sampler.at(position)[0]

    def objective(logs: Floats) -> tuple[float, Derivatives]:
        return cost(priors.sheared(logs)), lambda: _derivatives(
            lambda step: cost(priors.sheared(logs + step)), len(logs)
        )

    for _ in range(_SEARCHES):
        sampler.network.held = sampler.network.arranged(sampler.target.model(priors.sheared(logs)))
        logs = np.clip(
            np.round(minimize(objective, logs, Bounds(low, high), _TOLERANCE, _STEPS).x, 2), low, high
        )
    position = priors.inside(priors.sheared(logs))
    slope, curvature = _derivatives(lambda step: cost(position + step), len(position))
    # At a limit it is the slope, and between close limits their gap, that says how far the posterior reaches.
    spread = np.linalg.inv(curvature + np.outer(slope, slope) + np.diag(12 / (high - low) ** 2))
    return Mode(position, (spread + spread.T) / 2)


def _derivatives(cost: Callable[[Floats], float], size: int) -> tuple[Floats, Floats]:
    """The slope at zero, and the curvature made positive. Wide differences keep rounding errors out."""
    steps, middle = _DIFFERENCE * np.eye(size), cost(np.zeros(size))

    def along(step: Floats) -> tuple[float, float]:
        ahead, behind = cost(step), cost(-step)
        return (ahead - behind) / (2 * _DIFFERENCE), (ahead + behind - 2 * middle) / _DIFFERENCE**2

    slope, diagonal = np.array([along(step) for step in steps]).T
    matrix = np.diag(diagonal)
    for a, b in zip(*np.triu_indices(size, 1), strict=True):
        matrix[a, b] = matrix[b, a] = (along(steps[a] + steps[b])[1] - diagonal[a] - diagonal[b]) / 2
    values, vectors = np.linalg.eigh(matrix)
    return slope, vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
