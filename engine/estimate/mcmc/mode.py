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

_DIFFERENCE = 0.02
"""The step of the finite differences."""
_WIDEST = 12.0
"""The search keeps a variance's log within so much of that of its prior's scale."""
_SEARCHES, _STEPS, _TOLERANCE = 2, 15, 0.02
_LEAST_CURVATURE = 0.25


@dataclass(frozen=True)
class Mode:
    """The center and the covariance of the normal approximation."""

    position: Floats
    spread: Floats
    """The inverse of the curvature there."""


def find_mode(sampler: MarginalSampler, start: Model, tick: Callable[[], None]) -> Mode:
    """The mode of the marginal posterior, searched for from `start`.

    Neighbors are held still during each search, to keep the density smooth, and are left held. The result is
    rounded, so that rounding errors in the data do not send chains down different paths.
    """
    priors = sampler.target.priors
    low, high = (limits.copy() for limits in priors.limits)
    for name in ("variance", "nugget"):
        low[priors.coordinate[name]] = -_WIDEST
        high[priors.coordinate[name]] = _WIDEST

    def rounded(logs: Floats) -> Floats:
        return np.clip(np.round(logs, 2), low, high)

    def cost(position: Floats) -> float:
        tick()
        return -sampler.at(position)[0]

    def objective(logs: Floats) -> tuple[float, Derivatives]:
        def derivatives() -> tuple[Floats, Floats]:
            return _derivatives(lambda step: cost(priors.sheared(logs + step)), len(logs))

        return cost(priors.sheared(logs)), derivatives

    first = priors.position(np.array([start.values[name] for name in IN_MODEL]))
    logs = rounded(priors.unsheared(first))
    for _ in range(_SEARCHES):
        sampler.network.held = sampler.network.arranged(sampler.target.model(priors.sheared(logs)))
        optimum = minimize(objective, logs, Bounds(low, high), tolerance=_TOLERANCE, steps=_STEPS)
        logs = rounded(optimum.x)
    position = priors.inside(priors.sheared(logs))
    gradient, curvature = _derivatives(lambda step: cost(position + step), len(position))
    # At a limit the gradient says how far the posterior reaches, and between close limits their gap does.
    spread = np.linalg.inv(curvature + np.outer(gradient, gradient) + np.diag(12 / (high - low) ** 2))
    return Mode(position=position, spread=(spread + spread.T) / 2)


def _derivatives(cost: Callable[[Floats], float], size: int) -> tuple[Floats, Floats]:
    """The gradient at zero, and the Hessian made positive. Wide differences keep rounding errors out."""
    steps = _DIFFERENCE * np.eye(size)
    middle = cost(np.zeros(size))

    def along(step: Floats) -> tuple[float, float]:
        """The first and second derivatives in that direction."""
        ahead, behind = cost(step), cost(-step)
        return (ahead - behind) / (2 * _DIFFERENCE), (ahead + behind - 2 * middle) / _DIFFERENCE**2

    gradient, diagonal = np.array([along(step) for step in steps]).T
    matrix = np.diag(diagonal)
    for a, b in zip(*np.triu_indices(size, 1), strict=True):
        matrix[a, b] = matrix[b, a] = (along(steps[a] + steps[b])[1] - diagonal[a] - diagonal[b]) / 2
    values, vectors = np.linalg.eigh(matrix)
    return gradient, vectors * np.maximum(np.abs(values), _LEAST_CURVATURE) @ vectors.T
