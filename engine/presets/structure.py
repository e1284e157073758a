"""The model of the preset `auto` on one set of readings, and the estimation of its parameters."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from engine.covariance import Covariance, Part
from engine.estimation import bounds_for
from engine.geometry.by_parts import PartNeighbors
from engine.geometry.maxmin import maxmin_order
from engine.geometry.monitors import Monitors, PlaceFinder
from engine.optimize import Bounds, Slopes, minimize
from engine.presets.settings import Settings
from engine.readings import Readings
from engine.trend.prior import STATIC, UNPENALIZED, VARYING, Prior
from engine.types import Floats, Ints
from engine.vecchia.marginal import Marginal, Unknowns, Whitened, integrate

EXACT_SITES = 2500
KNOTS = 1000
_BLOCKS = 6
_FAR_KM = 20


@dataclass(frozen=True)
class Parameters:
    covariance: Covariance
    prior: Prior

    @property
    def logs(self) -> Floats:
        return np.r_[self.covariance.log_parameters, self.prior.log_parameters]

    def with_logs(self, logs: Floats) -> "Parameters":
        cut = len(self.covariance.log_parameters)
        return Parameters(
            self.covariance.with_log_parameters(logs[:cut]), self.prior.with_log_parameters(logs[cut:])
        )


@dataclass(frozen=True)
class Estimate:
    parameters: Parameters
    gram: Floats
    constant: float
    unknowns: Unknowns
    objective: float
    hessian: Floats
    converged: bool


class Structure:
    """Readings in time order, and in maxmin order within a time; and the knot of the site field for each."""

    def __init__(self, readings: Readings, settings: Settings) -> None:
        self.settings, self.domain = settings, readings.domain
        monitors = Monitors(readings.points)
        places, counts = monitors.places, np.bincount(monitors.site_of)
        spread = maxmin_order(self.domain.scaled(places))
        order = np.lexsort((np.argsort(spread)[monitors.site_of], monitors.time_of))
        self.readings, self.site_of, self.places = readings.take(order), monitors.site_of[order], places
        self.repeated = counts[counts > 1].sum() >= len(readings) / 2 and len(places) > 2
        self.knots, self.knot_of, self.reach_km = places, self.site_of, 0.0
        if self.repeated and len(places) > EXACT_SITES:
            self.knots = places[np.sort(spread[:KNOTS])]
            knot, km = PlaceFinder(self.knots).nearest(places)
            self.knot_of, self.reach_km = knot[self.site_of], float(km.max()) * (1 + 1e-9)
        gaps = np.diff(monitors.times)
        self.step_days = (
            max(float(np.median(gaps)), 10 * self.domain.days / len(readings)) if len(gaps) else 1.0
        )
        value = self.readings.columns[:, 0]
        sound = value[self.readings.extra == 0] if (self.readings.extra == 0).sum() > 2 else value
        self.center, self.scale = float(sound.mean()), float(sound.var()) or float(value.var()) or 1.0
        value -= self.center

    def start(self) -> Parameters:
        """Parts far apart from each other, since the likelihood has several optima."""
        scale, km, step = self.scale, self.domain.km, self.step_days

        def part(name: str, share: float, range_km: float, range_days: float) -> Part:
            return Part(share * scale, range_km, range_days, "separable", self.settings.smoothness, name)

        parts = [part("wide", 0.4, 2 * km, 3 * step), part("middle", 0.1, 0.1 * km, step)]
        if self.settings.gneiting:
            parts[1] = replace(parts[1], form="gneiting", interaction=0.5)
        sites = None
        if self.repeated:
            parts.append(part("site_alone", 0.05, 0.0, 30 * step))
            lasting = part("site_field", 0.08, 0.1 * km, math.inf), part("site_nugget", 0.08, 0.0, math.inf)
            sites = Covariance(lasting, 0.0)
        elif self.domain.days > 0:
            parts.append(part("lasting", 0.1, 0.03 * km, self.domain.days))
        ridge = 0.3 * scale / self.readings.columns.shape[1]
        prior = Prior(self._kinds(), (ridge, ridge), scale, km, self.knots, sites)
        return Parameters(Covariance(tuple(parts), 0.05 * scale), prior)

    def _kinds(self) -> Ints:
        kinds = np.where(self.readings.barely_changing(self.site_of), STATIC, VARYING)
        return np.where(self.settings.unpenalized, UNPENALIZED, kinds)

    def sample(self, size: int) -> Ints:
        """About so many readings: whole runs of time, spread over the record; or with one time, a patch."""
        n = len(self.readings)
        if size > 0.6 * n:
            return np.arange(n)
        if self.domain.days == 0:
            return np.arange(size)
        starts = np.linspace(0, n - size // _BLOCKS, _BLOCKS).astype(int)
        return (starts[:, None] + np.arange(size // _BLOCKS)).ravel()

    def marginal(self, parameters: Parameters, rows: Ints) -> Marginal:
        """The likelihood of some readings, with neighbors chosen for these parameters."""
        readings = self.readings if len(rows) == len(self.readings) else self.readings.take(rows)
        neighbors = np.empty((len(rows), 0), np.int32)
        if parameters.covariance.parts:
            chooser = PartNeighbors(Monitors(readings.points), parameters.covariance)
            neighbors = chooser.earlier(max(min(self.settings.neighbors, len(rows) - 1), 1))
        return Marginal(
            readings, neighbors, self.knot_of[rows], len(self.knots) if parameters.prior.sites else 0
        )

    def covariance_bounds(self, covariance: Covariance) -> Bounds:
        return bounds_for(covariance, self.domain, self.scale)

    def _excess(self, covariance: Covariance) -> Floats:
        """How far, in logs, each range is beyond what the data can show. Its square is a weak penalty.

        Out there only the ratio of variance to range matters, and both would drift up together without end.
        """
        logs, count = covariance.log_parameters, 3 * len(covariance.parts)
        limits = np.full(len(logs), np.inf)
        limits[1:count:3], limits[2:count:3] = _FAR_KM * self.domain.km, self.domain.days or np.inf
        return np.maximum(logs - np.log(limits), 0)

    def estimate(
        self,
        marginal: Marginal,
        start: Parameters,
        tolerance: float,
        tick: Callable[[], None],
        fixed: bool = False,
    ) -> Estimate:
        """With `fixed`, only the ridge variances are estimated."""
        bounds = self.covariance_bounds(start.covariance).then(start.prior.bounds)
        if fixed:
            held = ~np.isin(np.arange(len(start.logs)) - len(start.covariance.log_parameters), (0, 1))
            bounds = Bounds(np.where(held, start.logs, bounds.low), np.where(held, start.logs, bounds.high))
        best: list[Estimate] = []
        same = marginal.whiten(start.covariance) if fixed else None

        def objective(logs: Floats) -> tuple[float, Slopes]:
            tick()
            parameters = start.with_logs(logs)
            whitened, prior = same or marginal.whiten(parameters.covariance), parameters.prior
            try:
                unknowns = integrate(whitened.gram, whitened.constant, prior.precision, prior.determinant)
            except np.linalg.LinAlgError:
                if not best:
                    raise
                return math.inf, lambda: (logs, logs)
            value = (
                unknowns.deviance + prior.penalty + float(np.sum(self._excess(parameters.covariance) ** 2))
            )
            if not best or value < best[0].objective:
                best[:] = [
                    Estimate(parameters, whitened.gram, whitened.constant, unknowns, value, logs, False)
                ]
            return value, lambda: slopes(whitened, prior, unknowns)

        def slopes(whitened: Whitened, prior: Prior, unknowns: Unknowns) -> tuple[Floats, Floats]:
            mean, uncertainty, count = (
                unknowns.mean,
                unknowns.covariance,
                len(start.covariance.log_parameters),
            )
            field = (
                (np.zeros(count), np.eye(count)) if fixed else marginal.slopes(whitened, mean, uncertainty)
            )
            gradient, hessian = prior.slopes(mean, uncertainty)
            excess = self._excess(whitened.covariance)
            return np.r_[field[0] + 2 * excess, gradient], block_diag(
                field[1] + np.diag(2.0 * (excess > 0)), hessian
            )

        optimum = minimize(objective, start.logs, bounds, tolerance)
        return replace(best[0], hessian=optimum.hessian, converged=optimum.converged)
