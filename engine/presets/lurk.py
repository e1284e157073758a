"""LURK-Vecchia, algorithm 1 of Messier and Katzfuss (2021), and the same algorithm on the exact likelihood.

It alternates between the covariance, given the trend, and the penalized trend, given the covariance. The
first round uses a sample of the cheaper response form; the estimate and its likelihood are those of SGV.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from engine.covariance import Covariance
from engine.dense import Exact
from engine.estimation import Likelihood, bounds_for, estimate, full_deviance, parameters_at_bounds
from engine.geometry.kdtree import build_tree, leaf_order
from engine.geometry.locality import renumbered
from engine.geometry.maxmin import maxmin_order
from engine.geometry.neighbors import nearest_earlier
from engine.optimize import Bounds
from engine.posterior import Fit, KrigingName
from engine.presets.regression import independent_trend, posterior_from
from engine.presets.settings import Settings
from engine.presets.starts import starting_covariance
from engine.readings import Readings
from engine.trend.selection import Selection, select, with_scatter
from engine.types import EngineError, Ints, Progress, span
from engine.vecchia.response import Thinned
from engine.vecchia.sgv import SparseGeneral

EXACT_LIMIT = 6000
_TOLERANCE, _ROUGH_TOLERANCE = 3e-6, 5e-5
_ROUNDS, _REORDERINGS = 20, 4
_CAUTION = (
    "This model has no site field, so its intervals for long-term means at new places tend to be too narrow. "
    "The preset 'auto' has one."
)


@dataclass(frozen=True)
class _State:
    covariance: Covariance
    trend: Selection
    deviance: float = math.inf
    converged: bool = False


class _Ordering:
    """A maxmin ordering and its neighbors, redone when the ratio of the ranges has moved by a fifth."""

    def __init__(self, readings: Readings, neighbors: int) -> None:
        self.readings, self.size = readings, min(neighbors, len(readings) - 1)
        self.aspect, self.renewals = math.inf, 0
        self.ordered: tuple[Readings, Ints]
        self.made: dict[type, Likelihood] = {}

    def likelihood(self, kind: type[Thinned | SparseGeneral], covariance: Covariance) -> Likelihood:
        domain = self.readings.domain
        aspect = domain.aspect(covariance.parts[0])
        # An ordering changes the estimate a little and the estimate the ordering, so they could cycle.
        if abs(math.log(aspect) - math.log(self.aspect)) > 0.2 and self.renewals <= _REORDERINGS:
            self.made.clear()
            scaled = domain.scaled(self.readings.points, aspect)
            order = maxmin_order(scaled)
            scaled = scaled[order]
            local, neighbors = renumbered(nearest_earlier(scaled, self.size), leaf_order(build_tree(scaled)))
            self.ordered = self.readings.take(order[local]), neighbors
            self.aspect, self.renewals = aspect, self.renewals + 1
        if kind not in self.made:
            self.made = {kind: kind(*self.ordered)}
        return self.made[kind]


def fit_lurk(readings: Readings, settings: Settings, progress: Progress) -> Fit:
    state, bounds = _start(readings, settings, progress)
    ordering = _Ordering(readings, settings.neighbors)
    rough, final = partial(ordering.likelihood, Thinned), partial(ordering.likelihood, SparseGeneral)
    tick = partial(progress, 0.2, "Estimating the covariance roughly")
    tolerance = max(_ROUGH_TOLERANCE * len(readings), 0.03)
    covariance = estimate(
        rough(state.covariance), state.trend.coefficients, state.covariance, bounds, tolerance, tick
    ).covariance
    trend = _selected(rough(covariance), covariance, settings)
    covariance = estimate(
        rough(covariance), trend.coefficients, covariance, bounds, tolerance, tick
    ).covariance
    state = _State(covariance, trend)
    state = _alternate(final, state, bounds, settings, span(progress, 0.45, 1.0))
    return _finish(readings, state, bounds, settings, "vecchia")


def fit_exact(readings: Readings, settings: Settings, progress: Progress) -> Fit:
    if len(readings) > EXACT_LIMIT:
        raise EngineError(
            f"The preset 'exact' takes at most {EXACT_LIMIT:,} readings, and there are {len(readings):,}. "
            "Use 'lurk' or 'auto'."
        )
    state, bounds = _start(readings, settings, progress)
    exact = Exact(readings)
    state = _alternate(lambda _: exact, state, bounds, settings, span(progress, 0.1, 1.0))
    return _finish(readings, state, bounds, settings, "dense")


def _start(readings: Readings, settings: Settings, progress: Progress) -> tuple[_State, Bounds]:
    progress(0.0, "Finding starting values")
    trend, variance = independent_trend(readings, settings.selector)
    if settings.known:
        logs = settings.known.covariance.log_parameters
        return _State(settings.known.covariance, trend), Bounds(logs, logs)
    if settings.start:
        covariance = settings.start.covariance
    else:
        covariance = starting_covariance(readings.less(trend.coefficients), settings)
    # Without the field, covariates explain too much: the limits follow the readings' own variance too.
    scale = math.sqrt(variance * max(float(readings.columns[:, 0].var()), variance))
    return _State(covariance, trend), bounds_for(covariance, readings.domain, scale)


def _selected(likelihood: Likelihood, covariance: Covariance, settings: Settings) -> Selection:
    blocks = with_scatter(likelihood.readings, likelihood.pseudo_data(covariance), covariance.nugget)
    return select(blocks, settings.selector)


def _alternate(
    likelihood_for: Callable[[Covariance], Likelihood],
    state: _State,
    bounds: Bounds,
    settings: Settings,
    progress: Progress,
) -> _State:
    likelihood, previous = likelihood_for(state.covariance), math.inf
    n = len(likelihood.readings)
    for done in range(_ROUNDS):
        tick = partial(progress, 1 - 0.5**done, "Estimating the covariance and selecting covariates")
        tolerance = max(_TOLERANCE * n, 1e-3)
        fitted = estimate(likelihood, state.trend.coefficients, state.covariance, bounds, tolerance, tick)
        covariance = fitted.covariance
        before, likelihood = likelihood, likelihood_for(covariance)
        if likelihood is not before:
            previous = math.inf
        elif covariance == state.covariance and math.isfinite(previous):
            return _State(covariance, state.trend, state.deviance, fitted.converged)
        del before
        tick()
        trend = _selected(likelihood, covariance, settings)
        deviance = full_deviance(likelihood, covariance, likelihood.readings.less(trend.coefficients))[0]
        objective = deviance + trend.penalty
        if objective > previous - _TOLERANCE * max(abs(objective), n):
            return _State(covariance, trend, deviance, fitted.converged)
        state, previous = _State(covariance, trend, deviance), objective
    return state


def _finish(
    readings: Readings, state: _State, bounds: Bounds, settings: Settings, kriging: KrigingName
) -> Fit:
    posterior = posterior_from(readings, state.covariance, state.trend, settings.neighbors, kriging)
    at_bounds = tuple(parameters_at_bounds(state.covariance, bounds))
    return Fit(
        posterior,
        state.trend.kept,
        -state.deviance / 2,
        state.converged,
        state.trend.strength,
        at_bounds,
        (_CAUTION,),
    )
