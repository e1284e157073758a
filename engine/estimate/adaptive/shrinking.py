"""Chooses among the inputs that `auto` tries, given the covariance.

Thousands of days show which of the covariates that change in time matter, so those are pruned one by one. The
others have only as many values as there are sites. Pruning those does worse at new sites than shrinking them
all, so they stay or go in groups, unless the sites clearly show that one does nothing.
"""

from dataclasses import replace

import numpy as np

from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.adaptive.shaping import BETWEEN_SITES, Group, Inputs
from engine.estimate.likelihood import Estimate
from engine.estimate.selection.pruning import prune
from engine.model.model import Model
from engine.model.trend import Trend
from engine.solvers.solver import Gram
from engine.types import Bools, Ints

_PRICES: dict[Group, float] = {"varying": 2.0, "local": 4.0, "varying_curved": 20.0}
"""The squared z-score that an input must have. A curve must be beyond doubt, as errors are never quite
normal.
"""
_GROUP_PRICES: dict[Group, float] = {
    "static_curved": 4.0,
    "tamed": 4.0,
    "skewed": 4.0,
    "offsets": 0.0,
    "static": 4.0,
}
"""How much a group must lower the deviance, with its coefficients integrated out.

Among a few dozen sites, one of several static covariates often fits by chance. The offsets only make up for
what the split took from slopes that the days have shown, and so need not pay.
"""
_MANY_SITES = 200
"""From so many, a straight or tamed group pays no price."""
_SUPPORT = 1.5
"""The log of the Bayes factor by which the sites must favor one slope, within them and between them."""


def with_only(gram: Gram, kept: Ints) -> Gram:
    """For the model that has only some of the inputs."""
    count = gram.prior.width
    return gram.only(_model_with(gram.model, kept), np.r_[kept, count : len(gram.matrix) - 1])


def _model_with(model: Model, kept: Ints) -> Model:
    ridge = model.trend.ridge
    assert ridge is not None
    return replace(
        model,
        trend=Trend(ridge=replace(ridge, group_of=ridge.group_of[kept])),
        traits=None if model.traits is None else model.traits[kept],
    )


def shrink(marginal: Marginal, found: Estimate, inputs: Inputs, *, ridge_only: bool) -> tuple[Model, Inputs]:
    """The model with only the inputs that stay, and those inputs. Any that a trait is made of stay."""

    def only(wanted: Bools) -> tuple[Estimate, Inputs]:
        if wanted.all():
            return found, inputs
        kept = np.flatnonzero(wanted)
        return marginal.estimate_prior(with_only(found.gram, kept), ridge_only=ridge_only), inputs.only(kept)

    found, inputs = only(_worth_their_price(found.gram, inputs, marginal.scale))
    joined = _supported(found.gram, inputs)
    if len(joined):
        gram, inputs = _with_one_slope(found.gram, inputs, joined)
        found = marginal.estimate_prior(gram, ridge_only=ridge_only)
    for group, price in _GROUP_PRICES.items():
        if group == "skewed" and inputs.are("tamed").any():
            price = 0.0  # since these covariates have paid already
        if group in BETWEEN_SITES and len(marginal.monitors.places) >= _MANY_SITES:
            price = 0.0
        traits = found.model.traits
        without, fewer = only(~inputs.are(group) | (False if traits is None else traits.any(axis=1)))
        if without.gram.deviance - found.gram.deviance < price:
            found, inputs = without, fewer
    return found.model, inputs


def _worth_their_price(gram: Gram, inputs: Inputs, scale: float) -> Bools:
    ridge, price = gram.model.trend.ridge, np.zeros(len(inputs.group_of))
    assert ridge is not None
    for group, own in _PRICES.items():
        price[inputs.are(group)] = own
    trend = gram.unknowns.first(len(price))
    # By its Bayes factor, one of the others goes only if the sites pin it down, and pin it near zero.
    narrowed = np.log(ridge.of_coefficients / np.maximum(np.diag(trend.covariance), 1e-300))
    between = inputs.are(*BETWEEN_SITES)
    price[between] = np.clip(narrowed[between] - 1, 0, _PRICES["varying"])
    if gram.model.traits is not None:
        price[gram.model.traits.any(axis=1)] = 0
    kept = prune(trend.mean, trend.covariance, ridge.of_coefficients, price, scale)
    return np.isin(np.arange(len(price)), kept)


def _pairs(inputs: Inputs) -> Ints:
    """(pairs, 2): the straight input and the offset of each split covariate that has no local slope."""
    column_of = inputs.covariates.column_of
    straight = inputs.are("varying") & ~np.isin(column_of, column_of[inputs.are("local", "varying_curved")])
    return np.argwhere(straight[:, None] & inputs.are("offsets") & (column_of[:, None] == column_of))


def _supported(gram: Gram, inputs: Inputs) -> Ints:
    """Those `_pairs` whose slope between sites is better taken as that within them than left to the ridge.

    The Bayes factor is the offset's posterior density at that slope, over its prior density (Dickey 1971).
    """
    ridge, pairs, chords = gram.model.trend.ridge, _pairs(inputs), inputs.covariates.chords
    assert ridge is not None
    trend = gram.unknowns.first(len(chords))
    mean, covariance, chosen = trend.mean.copy(), trend.covariance.copy(), list[int]()
    within, offset = pairs.T
    wanted, prior = mean[within] / chords[offset], ridge.of_coefficients[offset]
    while len(chosen) < len(pairs):
        variance = np.maximum(np.diag(covariance)[offset], 1e-300)
        support = (wanted**2 / prior - (wanted - mean[offset]) ** 2 / variance + np.log(prior / variance)) / 2
        support[chosen] = -np.inf
        if support.max() < _SUPPORT:
            break
        chosen.append(k := int(support.argmax()))
        moved = covariance[:, offset[k]] / variance[k]
        mean += moved * (wanted[k] - mean[offset[k]])
        covariance -= np.outer(moved, covariance[offset[k]])
    return pairs[chosen]


def _with_one_slope(gram: Gram, inputs: Inputs, pairs: Ints) -> tuple[Gram, Inputs]:
    """With each pair's offset added back to its straight input, which is then the covariate itself."""
    within, offset = pairs.T
    matrix, scales = gram.matrix.copy(), 1 / inputs.covariates.chords[offset]
    matrix[:, 1 + within] += matrix[:, 1 + offset] * scales
    matrix[1 + within] += matrix[1 + offset] * scales[:, None]
    kept = np.setdiff1d(np.arange(len(inputs.group_of)), offset)
    return with_only(replace(gram, matrix=matrix), kept), inputs.only(kept).unsplit(
        inputs.covariates.column_of[within]
    )
