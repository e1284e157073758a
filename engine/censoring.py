"""Readings that are known only to lie below a limit, by expectation propagation (Minka 2001).

Given the other readings, such a reading is normal. Cut off at its limit, that normal has a lower mean and a
smaller variance. A *working value* with some *slack* in its noise is the plain reading that would lead to the
same mean and variance, and it stands in for the censored one in the likelihood and in every prediction. Each
depends on the others, so all are worked out again until they settle.
"""

from dataclasses import replace

import numpy as np
from scipy.special import erfcx

from engine.compute.networks import weighted_sums
from engine.data import Data
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.predict.rules import AllReadings
from engine.solvers.conditionals import Sets, condition
from engine.types import Floats

_NEIGHBORS, _MOST_NEIGHBORS = 24, 150
_SWEEPS, _DAMPING, _SETTLED = 12, 0.7, 0.01
_ROUNDS = 4


def working_values(mean: Floats, variance: Floats, limit: Floats) -> tuple[Floats, Floats]:
    """The value and the slack of a reading below a limit, with this distribution given the others."""
    sd = np.sqrt(variance)
    z = np.clip((limit - mean) / sd, -30, 5)
    hazard = np.sqrt(2 / np.pi) / erfcx(-z / np.sqrt(2))
    removed = np.clip(hazard * (z + hazard), 1e-6, 1 - 1e-6)
    return np.minimum(mean - sd * hazard / removed, limit), variance * (1 / removed - 1)


def swept(posterior: Posterior) -> Data:
    """The readings of a whole posterior, with working values that have settled given the trend and the site
    fields.
    """
    data, model, censored = posterior.data, posterior.model, posterior.data.censored
    assert censored is not None
    rows, points = np.flatnonzero(censored.below), model.located(posterior.inputs).points
    monitors, residual = Monitors(points, model.field.traits), posterior.residual - posterior.site_effects
    known, noise = (data.value - residual)[rows], model.observation.variance(data) - censored.slack
    size = _MOST_NEIGHBORS if isinstance(posterior.rule, AllReadings) else _NEIGHBORS
    neighbors = np.full((len(rows), 1), -1, np.int32)
    if model.field.parts:
        targets, which = monitors.locate(points[rows])
        neighbors = PartNeighbors(monitors, model.field).around(targets, min(size + 1, len(data)))[which]
        neighbors[neighbors == rows[:, None]] = -1
    slack = censored.slack.copy()
    for _ in range(_SWEEPS):
        given = condition(model.field, Sets(points[rows], points, neighbors), noise + slack, noise[rows])
        mean = weighted_sums(given, residual[:, None])[:, 0]
        value, own = working_values(mean, given.variance, censored.limit[rows] - known)
        # Damped in the natural parameters, since neighbors that are all censored would overshoot together.
        new, old = _DAMPING / (own + noise[rows]), (1 - _DAMPING) / (slack[rows] + noise[rows])
        change = new / (new + old) * (value - residual[rows])
        residual[rows] += change
        slack[rows] = np.maximum(1 / (new + old) - noise[rows], 0)
        if np.mean(change**2 * (new + old)) < _SETTLED**2:
            break
    values = data.value.copy()
    values[rows] = known + residual[rows]
    return replace(data, value=values, censored=replace(censored, slack=slack))


def settled(posterior: Posterior) -> Posterior:
    """The same parameters and coefficients, with working values and site fields that agree."""
    if posterior.whole.data.censored is None:
        return posterior
    whole = posterior.whole
    for _ in range(_ROUNDS):
        whole = whole.given(swept(whole))
    return whole if posterior.whole is posterior else whole.parted(posterior.data.points.shape[1])
