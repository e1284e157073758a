"""Minimizes a deviance within bounds, by Fisher scoring with secant corrections.

Each evaluation is a pass over all readings, so the count of them is what matters. The expected Hessian
gets close in a few steps, which scipy's bounded methods cannot make use of; BFGS updates on top of it then
learn where it is wrong, as it is when the model does not quite fit.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.parameters import Bounds
from engine.types import Floats

Derivatives = Callable[[], tuple[Floats, Floats]]
"""Computes the gradient and the expected Hessian at the point just evaluated."""
Objective = Callable[[Floats], tuple[float, Derivatives]]

_LONGEST_STEP = 1.5
_MEMORY = 4


@dataclass(frozen=True)
class Optimum:
    """Where a search ended."""

    x: Floats
    value: float
    converged: bool
    hessian: Floats


def minimize(
    objective: Objective, start: Floats, bounds: Bounds, tolerance: float, steps: int = 60
) -> Optimum:
    """The least value of the objective within the bounds, by steps within a trust region.

    It stops when the next step promises less than `tolerance`, or a step that promised little gained less.
    """
    free = bounds.free
    x = np.clip(start, bounds.low, bounds.high)
    low, high = bounds.low[free], bounds.high[free]
    value, derivatives = objective(x)
    if not free.any():
        return Optimum(x=x, value=value, converged=True, hessian=np.zeros((len(x), len(x))))
    pairs: list[tuple[Floats, Floats]] = []
    last: tuple[Floats, Floats] | None = None
    radius = _LONGEST_STEP
    for _ in range(steps):
        full_gradient, fisher = derivatives()
        here, gradient = x[free], full_gradient[free]
        if last is not None:
            pairs = [*pairs, (here - last[0], gradient - last[1])][-_MEMORY:]
        last = here, gradient
        hessian = _corrected(fisher[np.ix_(free, free)], pairs)
        while True:  # until a step gains something
            step = _step(gradient, hessian, np.maximum(low - here, -radius), np.minimum(high - here, radius))
            promised = -(gradient @ step + step @ hessian @ step / 2)
            if not promised > tolerance:
                return Optimum(x=x, value=value, converged=bool(np.isfinite(promised)), hessian=fisher)
            trial = x.copy()
            trial[free] += step
            trial_value, trial_derivatives = objective(trial)
            gained = value - trial_value
            if not gained > promised / 4:
                radius = np.abs(step).max() / (2 if gained > 0 else 4)
            elif gained > promised * 0.6:
                radius = min(2 * radius, _LONGEST_STEP)
            if gained > 0:
                x, value, derivatives = trial, trial_value, trial_derivatives
                if gained < tolerance and promised < 4 * tolerance:
                    return Optimum(x=x, value=value, converged=True, hessian=fisher)
                break
    return Optimum(x=x, value=value, converged=False, hessian=fisher)


def _corrected(fisher: Floats, pairs: list[tuple[Floats, Floats]]) -> Floats:
    """The expected Hessian after a BFGS update for each pair of a step and the gradient's change over it."""
    hessian = fisher + np.diag(1e-9 * np.abs(np.diag(fisher)) + 1e-6)
    for step, change in pairs:
        expected = hessian @ step
        curvature = step @ expected
        if curvature > 0 and np.abs(step).max() < 0.7 * _LONGEST_STEP:
            # Powell's damping keeps the matrix positive definite.
            seen = step @ change
            trust = 1.0 if seen > 0.2 * curvature else 0.8 * curvature / (curvature - seen)
            change = trust * change + (1 - trust) * expected
            hessian = (
                hessian
                - np.outer(expected, expected) / curvature
                + np.outer(change, change) / (step @ change)
            )
    return hessian


def _step(gradient: Floats, hessian: Floats, low: Floats, high: Floats) -> Floats:
    """The step that minimizes the quadratic model within a box, by an active-set method."""
    step = np.zeros(len(gradient))
    held = np.zeros(len(gradient), bool)
    for _ in range(4 * len(gradient) + 1):
        model_gradient = gradient + hessian @ step
        move = np.zeros(len(step))
        move[~held] = -np.linalg.solve(hessian[np.ix_(~held, ~held)], model_gradient[~held])
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(move == 0, np.inf, (np.where(move > 0, high, low) - step) / move)
        if room.min() < 1:
            step += max(room.min(), 0.0) * move
            held[room.argmin()] = True
            continue
        step += move
        model_gradient = gradient + hessian @ step
        inward = held * np.where(step - low < high - step, -model_gradient, model_gradient)
        if not inward.max() > 0:
            break
        held[inward.argmax()] = False
    return step
