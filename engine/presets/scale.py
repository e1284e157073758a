"""Chooses log, square root or no transform, by the likelihood with its Jacobian (Box and Cox 1964)."""

import numpy as np

from engine.data import Data
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.fit import Settings
from engine.estimate.screening import screen
from engine.model.transform import Transform, TransformName
from engine.places import distinct
from engine.presets.auto import inputs_for, starting_terms
from engine.types import Floats

_SAMPLE = 6000
_MOST_FLOORED = 0.1
_NAMES: tuple[TransformName, ...] = ("log", "sqrt", "none")


def choose_transform(
    points: Floats, values: Floats, design: Floats, settings: Settings
) -> tuple[Transform, str]:
    """The transform, and why. The model of `auto` is fitted under each, to the same sample of readings."""
    # What is never measured below zero is never predicted below it.
    untransformed = Transform("none", floor=0.0 if values.min() >= 0 else None)
    if np.mean(values <= 0) > _MOST_FLOORED:
        return untransformed, "Chose no transform, because over a tenth of the readings are zero or negative."
    log = Transform.for_values("log", values)
    floor = log.floor or 0.0
    # Readings at the floor have no density to compare, and wild ones would decide the matter alone.
    usable = (values > floor) & (screen(points, log.forward(values), design).extra == 0)
    usable |= usable.mean() < 0.5
    points, values, design = points[usable], np.maximum(values[usable], floor), design[usable]
    deviances = {}
    for name in _NAMES:
        transform = Transform.for_values(name, values)
        jacobian = transform.log_slope(values)
        # Divided by the slope's geometric mean, all three are in the readings' unit, as are the priors.
        data = Data.merged(points, transform.forward(values) / np.exp(jacobian.mean()), design)
        marginal = Marginal(data, neighbors=settings.neighbors)
        inputs = inputs_for(data, marginal, settings, plain=True)
        start, rows = starting_terms(inputs, marginal, settings), marginal.sample(_SAMPLE)
        found = marginal.estimate(marginal.solver(start, inputs, rows), start, tolerance=0.5)
        by_reading = np.bincount(distinct(points)[1], jacobian - jacobian.mean())
        deviances[name] = found.objective - 2 * by_reading[marginal.data.position[rows]].sum()
    best, second, _ = sorted(_NAMES, key=deviances.__getitem__)
    lead = (deviances[second] - deviances[best]) / 2
    note = (
        f"Chose the transform '{best}': on {len(rows):,} readings its log-likelihood is {lead:,.1f} above "
        f"that of '{second}'."
    )
    return {"log": log, "sqrt": Transform.for_values("sqrt", values), "none": untransformed}[best], note
