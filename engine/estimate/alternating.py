"""Algorithm 1 of Messier and Katzfuss (2021), on any solver.

It alternates between the covariance, given the trend, and the penalized trend, given the covariance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from engine.data import Data
from engine.estimate.fit import Fit, Settings, selected_fit
from engine.estimate.likelihood import Estimate, estimate, usual_limits
from engine.estimate.selection.regression import independent_trend
from engine.estimate.selection.select import Selection, Selector, select_whitened
from engine.estimate.starts import starting_model
from engine.model.model import Model
from engine.parameters import Limits
from engine.predict.rules import Rule
from engine.solvers.solver import Solver, WhiteningSolver
from engine.types import Progress, Tick

_TOLERANCE = 3e-6
_ROUNDS = 20


@dataclass(frozen=True, kw_only=True)
class Round:
    """Where the alternation stands."""

    model: Model
    trend: Selection
    deviance: float = math.inf
    converged: bool = False


def first_round(data: Data, settings: Settings) -> tuple[Round, Limits | None]:
    """The start, and the limits of the parameters. There are none if the covariance is known."""
    trend, variance = independent_trend(data, settings.selector)
    if settings.known:
        return Round(model=settings.known.model, trend=trend), None
    model = (
        settings.start.model if settings.start else starting_model(data.less(trend.coefficients), settings)
    )
    # Without the field, covariates explain too much: the limits follow the readings' own variance too.
    scale = math.sqrt(variance * max(float(data.value.var()), variance))
    return Round(model=model, trend=trend), usual_limits(data.domain, scale)


def given_trend(
    solver: Solver, state: Round, limits: Limits | None, *, tolerance: float, tick: Tick
) -> Estimate:
    """The covariance that best explains the residuals from a round's trend."""
    residuals = solver.data.less(state.trend.coefficients)
    return estimate(
        solver, state.model, state.model.within(limits), data=residuals, tolerance=tolerance, tick=tick
    )


def alternate(
    solver_for: Callable[[Model], WhiteningSolver],
    state: Round,
    limits: Limits | None,
    selector: Selector,
    progress: Progress,
) -> Round:
    """Until the penalized deviance stops falling. `solver_for` may give a new solver as the ranges move."""
    solver, previous = solver_for(state.model), math.inf
    n = len(solver.data)
    for done in range(_ROUNDS):
        tick = partial(progress, 1 - 0.5**done, "Estimating the covariance and selecting covariates")
        found = given_trend(solver, state, limits, tolerance=max(_TOLERANCE * n, 1e-3), tick=tick)
        model, before = found.model, solver
        solver = solver_for(model)
        if solver is not before:
            previous = math.inf
        elif model.same_errors_as(state.model) and math.isfinite(previous):
            return replace(state, converged=found.converged)
        del before
        tick()
        trend = select_whitened(solver, model, selector)
        deviance = solver.whiten(model, solver.data.less(trend.coefficients)).gram.deviance
        state, objective = Round(model=model, trend=trend, deviance=deviance), deviance + trend.penalty
        if objective > previous - _TOLERANCE * max(abs(objective), n):
            return replace(state, converged=found.converged)
        previous = objective
    return state


def finished(data: Data, state: Round, limits: Limits | None, rule: Rule) -> Fit:
    fit = selected_fit(data, state.model, state.trend, rule, deviance=state.deviance)
    return replace(fit, converged=state.converged, at_bounds=state.model.within(limits).at_bounds())
