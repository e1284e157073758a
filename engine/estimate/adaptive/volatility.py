"""Learns a model's volatility and tails from its errors at training sites that are held out in turn."""

from dataclasses import dataclass, replace

import numpy as np

from engine.compute.networks import weighted_sums
from engine.compute.threads import each
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.adaptive.shaping import Inputs
from engine.estimate.calibrating import COLLOCATED_KM
from engine.estimate.optimize import Derivatives, minimize
from engine.model.covariance import Covariance
from engine.model.law import Law, standard_log_density, tail_scales
from engine.model.transform import Transform
from engine.model.volatility import LEVEL, SIGNS, Volatility
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.monitors import Monitors, PlaceFinder
from engine.parameters import Bounds
from engine.places import SOURCE_AXIS, at_time_zero, source_of
from engine.predict.adaptive.straying import shown_at, straying
from engine.solvers.conditionals import Sets, condition
from engine.solvers.site_gram import SiteColumns
from engine.solvers.solver import Gram
from engine.types import Bools, Floats, Ints

_FOLDS, _NEIGHBORS = 5, 20
_FEWEST_SITES, _FEWEST_READINGS = 8, 150
_SAMPLE, _MOST_SAMPLE = 16_000, 80_000
_MOST_CENSORED = 0.1
_TAILS = (1.0, 2.0, 3.0, 4.5)
_MOST_RAISED = 1.1
"""Under log, tails may raise a mean by no more than this, where the error is as wide as the readings."""
_ERRORS_PER_SITE = 20
"""A site's errors are so alike that they count as no more than this many."""
_PRICE, _PRICE_OF_TAILS = 2.0 * (1 + len(SIGNS)), 4.0


@dataclass(frozen=True, kw_only=True)
class Residuals:
    """Some readings, with what a fitted model made of them."""

    covariance: Covariance
    points: Floats
    """In the field's coordinates."""
    value: Floats
    residual: Floats
    """The value less the trend and the site field."""
    noise: Floats
    sound: Bools
    censored_share: float
    lasting_error: Floats
    lasting_variance: Floats
    """With `lasting_error`: of the site's level, when it is predicted from the other sites."""

    @classmethod
    def of(cls, gram: Gram, inputs: Inputs, marginal: Marginal) -> "Residuals":
        """Of a sample of the readings. Only the reference's count as sound."""
        of_reference = float(np.mean(marginal.data.kind == 0))
        model, rows = gram.model, marginal.sample(min(round(_SAMPLE / of_reference), _MOST_SAMPLE))
        data = marginal.data.take(rows)
        error, variance = np.zeros((2, len(rows)))
        if model.site_fields:
            residual, precision = gram.prior.site_evidence(gram.unknowns.mean, gram.unknowns.covariance)
            knot = SiteColumns.of(model, data).unknown_of[:, 0]
            variance = 1 / np.maximum(np.diag(precision)[knot], 1e-3 / marginal.scale)
            error = residual[knot] * variance
        return cls(
            covariance=model.field,
            points=marginal.coordinates(model, inputs)[rows],
            value=data.value + marginal.center,
            residual=marginal.residual(gram, inputs)[data.position],
            noise=model.observation.variance(data),
            sound=data.exact & (data.kind == 0),
            censored_share=0.0
            if data.censored is None
            else float(data.censored.below[data.kind == 0].mean()),
            lasting_error=error,
            lasting_variance=variance,
        )


@dataclass(frozen=True, kw_only=True)
class _Errors:
    """Those of the sound readings, each predicted with its site held out."""

    error: Floats
    level: Floats
    shown: Floats
    passing: Floats
    lasting: Floats
    """With `passing`: the variances that the model expects."""
    weight: float
    """How many independent errors each counts as."""


@dataclass(frozen=True, kw_only=True)
class Learned:
    volatility: Volatility | None
    tails: float
    gain: float
    """In the mean log score at held-out sites."""

    @property
    def note(self) -> str:
        kept = []
        if self.volatility:
            kept.append("a variance that follows the level and what the monitors nearby show")
        if self.tails > 1:
            kept.append("heavier tails than the normal's")
        if not kept:
            return "Errors are normal, of the covariance's own variance: held-out sites showed nothing else."
        return f"Errors have {' and '.join(kept)}: at held-out sites, the log score rose by {self.gain:.3f}."


def learn_volatility(readings: Residuals, *, under_log: bool) -> Learned:
    """Each of the two stays only if it is worth its parameters by AIC."""
    covariance = readings.covariance
    monitors = Monitors(readings.points, covariance.traits)
    sites = len(np.unique(monitors.site_of[readings.sound]))
    few = sites < _FEWEST_SITES or readings.sound.sum() < _FEWEST_READINGS
    # Readings that are known to be above a limit are no fair sample of the errors.
    if few or not covariance.parts or readings.censored_share > _MOST_CENSORED:
        return Learned(volatility=None, tails=1.0, gain=0.0)
    errors, value = _held_out(covariance, monitors, readings), readings.value[readings.sound]
    flat = Volatility(
        passing=np.zeros(len(SIGNS)),
        lasting=0.0,
        center=float(value.mean()),
        scale=float(value.std()) or 1.0,
        spread=float(errors.shown[:, -1].mean()) or 1.0,
    )
    signs, volatility = flat.signs(errors.level, errors.shown), flat
    trials: list[tuple[float, float, Volatility | None, float]] = []
    for tails in _TAILS:
        if under_log and _mean_of_exp(flat.scale, tails) > _MOST_RAISED * _mean_of_exp(flat.scale, 1.0):
            break
        price = _PRICE_OF_TAILS if tails > 1 else 0.0
        trials.append((_deviance(errors, errors.passing + errors.lasting, tails), price, None, tails))
        volatility, deviance = _fitted(errors, signs, volatility, tails)
        trials.append((deviance, price + _PRICE, volatility, tails))
    deviance, _, best, tails = min(trials, key=lambda trial: trial[0] + trial[1])
    gain = (trials[0][0] - deviance) / (2 * errors.weight * len(errors.error))
    return Learned(volatility=best, tails=tails, gain=gain)


def _mean_of_exp(sd: float, tails: float) -> float:
    return float(Law(Transform("log"), np.zeros(1), np.array([sd]), tails).mean[0])


def _held_out(covariance: Covariance, monitors: Monitors, readings: Residuals) -> _Errors:
    # A site of the reference is held out with all else that was measured there.
    sites = np.unique(monitors.site_of[readings.sound])
    fold_of_site = np.argsort(monitors.site_order) % _FOLDS
    if source_of(monitors.places, covariance.traits).any():
        ground = at_time_zero(monitors.places[:, :SOURCE_AXIS])
        turn = np.argsort(np.argsort(np.argsort(monitors.site_order)[sites])) % _FOLDS
        near, km = PlaceFinder(ground[sites]).nearest(ground)
        fold_of_site = np.where(km <= COLLOCATED_KM, turn[near], -1)
    fold_of = fold_of_site[monitors.site_of]

    def predict(fold: int) -> tuple[Ints, Floats]:
        held, kept = np.flatnonzero((fold_of == fold) & readings.sound), fold_of != fold
        others = Monitors(readings.points[kept], covariance.traits)
        noise, residual = readings.noise[kept], readings.residual[kept]
        targets, which = others.locate(readings.points[held])
        neighbors = PartNeighbors(others, covariance).around(targets, _NEIGHBORS)
        weights = condition(covariance, Sets(targets.points, others.points, neighbors), noise)
        shown = shown_at(weights, straying(covariance, others, noise, residual))
        return held, np.column_stack([weighted_sums(weights, residual[:, None]), weights.variance, shown])[
            which
        ]

    folds = each(predict, np.unique(fold_of[readings.sound]).tolist())
    rows, found = np.concatenate([fold[0] for fold in folds]), np.vstack([fold[1] for fold in folds])
    error = readings.residual[rows] - found[:, 0] + readings.lasting_error[rows]
    return _Errors(
        error=error,
        level=readings.value[rows] - error,
        shown=found[:, 2:],
        passing=found[:, 1] + readings.noise[rows],
        lasting=readings.lasting_variance[rows],
        weight=min(_ERRORS_PER_SITE * len(sites) / len(rows), 1.0),
    )


def _deviance(errors: _Errors, variance: Floats, tails: float) -> float:
    densities = standard_log_density(errors.error / np.sqrt(variance), tails)
    return errors.weight * float(np.sum(np.log(variance) - 2 * densities))


def _fitted(errors: _Errors, signs: Floats, start: Volatility, tails: float) -> tuple[Volatility, float]:
    """The weights that best explain the errors, under a weak preference for zero; and that deviance."""
    precision = 1 / 0.5**2

    def volatility_at(weights: Floats) -> Volatility:
        return replace(start, passing=weights[:-1], lasting=float(weights[-1]))

    def objective(weights: Floats) -> tuple[float, Derivatives]:
        passing, lasting = volatility_at(weights).factors(signs)
        passing, lasting = passing * errors.passing, lasting * errors.lasting
        variance = passing + lasting

        def derivatives() -> tuple[Floats, Floats]:
            changes = (
                np.column_stack([signs * passing[:, None], signs[:, LEVEL] * lasting]) / variance[:, None]
            )
            by_log = 1 - _expected_squares(errors.error**2 / variance, tails)
            gradient = errors.weight * by_log @ changes + 2 * precision * weights
            return gradient, errors.weight * changes.T @ changes + 2 * precision * np.eye(len(weights))

        return _deviance(errors, variance, tails) + precision * float(weights @ weights), derivatives

    weights = np.r_[start.passing, start.lasting]
    found = minimize(
        objective, weights, Bounds(np.full(len(weights), -2.0), np.full(len(weights), 2.0)), 0.02
    )
    return volatility_at(found.x), found.value


def _expected_squares(squares: Floats, tails: float) -> Floats:
    """Squared z-scores, each over the variance of the normal that it came from, on average over the two."""
    shares, scales = np.array(tail_scales(tails)).T[:, :, None]
    scaled = squares / scales**2
    chances = shares / scales * np.exp((scaled.min(axis=0) - scaled) / 2)
    return np.asarray((chances * scaled).sum(axis=0) / chances.sum(axis=0))
