"""The fit in two steps: least squares for the trend, then a lagged likelihood for what it leaves."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from engine.covariance import Covariance, Part
from engine.estimation import bounds_for, parameters_at_bounds
from engine.geometry.places import at_time_zero, distinct
from engine.mobile.field import Kind, Mobile, latent_network, summing
from engine.mobile.lagged import COVARIATE_RANGES, Composite, Found, Reach, lagged_sets, with_scores
from engine.mobile.thinned import scattered
from engine.mobile.trend import Basis, inverse_gram
from engine.mobile.uncertainty import through_field, widened
from engine.optimize import Bounds
from engine.posterior import Posterior
from engine.presets.settings import Settings
from engine.presets.starts import starting_covariance
from engine.readings import Readings
from engine.types import Floats, Ints, Progress

_START_RANGE = 5.0
"""In covariate space."""
_MOST_VARIANCE, _LEAST_NUGGET = 2.0, 1e-4
"""Times the residuals' variance. Near neighbors show only the ratio of variance to range, along which both
can grow a hundredfold. After a pause in the readings, the mean concentration would then be absurd."""


@dataclass(frozen=True)
class Rows:
    """In time order. `design` has the intercept first."""

    points: Floats
    value: Floats
    design: Floats


class TwoSteps:
    def __init__(self, rows: Rows, basis: Basis, kind: Kind, reach: Reach, settings: Settings) -> None:
        self.rows, self.basis, self.kind, self.reach, self.settings = rows, basis, kind, reach, settings
        self.time = rows.points[:, -1]
        self.expanded = basis.expand(rows.design, self.time)
        self.gram = self.expanded.T @ self.expanded
        self.coefficients = inverse_gram(self.gram) @ (rows.value @ self.expanded)
        self.residual = rows.value - self.expanded @ self.coefficients
        squares = float(self.residual @ self.residual)
        self.variance = max(squares / (len(self.time) - basis.width), 1e-12 * float(rows.value.var()))
        self.at = at_time_zero(rows.points[:, :-1]) if kind == "S" else rows.points
        self.found = Found(Covariance((), self.variance))
        self.bounds = Bounds(self.found.covariance.log_parameters, self.found.covariance.log_parameters)

    def _merged(self, residual: Floats, rows: Ints | slice = slice(None)) -> tuple[Readings, Floats]:
        """Residuals in time order, and scattered within a time; and their scores."""
        scores = self.basis.scores(self.rows.design[rows])[:, 1:]
        merged = Readings.merged(self.at[rows], np.column_stack([residual[rows], scores]))
        merged = merged.take(np.lexsort((scattered(len(merged)), merged.points[:, -1])))
        readings = merged.keep(np.arange(0))
        if self.kind != "S":
            # Replicates share what fades within the lag, so their scatter would understate the nugget.
            readings = replace(readings, scatter=readings.scatter[:0], scatter_rows=readings.scatter_rows[:0])
        return readings, merged.columns[:, 1:]

    def _start(self, readings: Readings) -> Found:
        earlier = self.settings.known or self.settings.start
        if earlier and isinstance(earlier.extension, Mobile) and earlier.extension.kind == self.kind:
            return Found(earlier.covariance, earlier.extension.stretch)
        if self.reach.lag > 0:
            ranges = 0.3 * readings.domain.km, 2 * (self.reach.lag + self.reach.window)
            part = Part(0.5 * self.variance, *ranges, smoothness=self.settings.smoothness)
            return Found(Covariance((part,), 0.5 * self.variance))
        covariance = starting_covariance(readings, self.settings)
        if self.kind == "S":
            covariance = replace(covariance, parts=(replace(covariance.parts[0], range_days=math.inf),))
        return Found(covariance)

    def estimate(self, tick: Callable[[], None]) -> None:
        """The sets depend on the ranges, so they are chosen again after a first estimate."""
        if self.kind == "X":
            n = len(self.time)
            deviance = n * math.log(2 * math.pi * self.variance) + n - self.basis.width
            self.found = replace(self.found, deviance=deviance)
            return
        readings, scores = self._merged(self.residual)
        found, size = self._start(readings), self.settings.neighbors
        self.bounds = bounds_for(found.covariance, readings.domain, self.variance)
        self.bounds.high[0::3] = math.log(_MOST_VARIANCE * self.variance)
        self.bounds.low[-1] = math.log(_LEAST_NUGGET * self.variance)
        if self.settings.known:
            self.bounds = Bounds(found.covariance.log_parameters, found.covariance.log_parameters)
        for _ in range(1 if self.settings.known else 2):
            found = Composite.of(readings, scores, found, self.reach, size).estimate(found, self.bounds, tick)
        if self.kind == "STx" and not (self.settings.known and found.stretch):
            found = replace(found, stretch=found.stretch or found.covariance.parts[0].range_km / _START_RANGE)
            for factor in (1e9, 4.0):
                composite = Composite.of(readings, scores, found, self.reach, size)
                found = composite.profile(found, self.bounds, tick, factor)
        self.found = found

    @property
    def at_bounds(self) -> tuple[str, ...]:
        names = parameters_at_bounds(self.found.covariance, self.bounds)
        low, high = COVARIATE_RANGES
        if self.found.stretch and not 2 * low < self.found.covariate_range < high / 2:
            names.append("field.range_covariates")
        return tuple(names)

    def _uncertainty(self) -> Floats:
        """The sandwich (X'X)^-1 X' Cov(errors) X (X'X)^-1."""
        covariance = self.found.covariance
        meat = covariance.nugget * self.gram
        if covariance.parts:
            readings, scores = self._merged(self.residual)
            points = with_scores(readings.points, scores, self.found.stretch)
            unlagged = replace(self.reach, lag=0.0, dense=0, window=max(readings.domain.days, 1.0))
            sets = lagged_sets(points, np.arange(len(points)), covariance, unlagged, self.settings.neighbors)
            loads = summing(distinct(self.at)[1], np.ones(len(self.at))) @ self.expanded
            meat += through_field(latent_network(covariance, points, sets), loads[readings.rows])
        bread = inverse_gram(self.gram)
        return bread @ widened(meat, self.expanded, self.residual, self.time) @ bread

    def posterior(self) -> Posterior:
        uncertainty, loadings, covariance = self._uncertainty(), self.basis.loadings, self.found.covariance
        reach = self.reach.levels, self.reach.dense, self.reach.lag > 0
        mobile = Mobile(self.kind, self.basis, self.coefficients, uncertainty, self.found.stretch, *reach)
        readings = Readings.merged(self.rows.points, np.column_stack([self.rows.value, self.rows.design]))
        k = loadings.shape[1]
        average = loadings @ self.coefficients[:k], loadings @ uncertainty[:k, :k] @ loadings.T
        return Posterior.of(readings, covariance, *average, 2 * self.settings.neighbors, extension=mobile)

    def bootstrap(self, count: int, progress: Progress) -> list[Found]:
        """Both steps again, on days drawn with replacement.

        A reading keeps its conditioning set, so that the correlation from one day to the next survives.
        """
        days, day_of = np.unique(np.floor(self.time), return_inverse=True)
        columns = np.column_stack([self.rows.value, self.expanded])
        grams = np.array([some.T @ some for some in np.split(columns, 1 + np.flatnonzero(np.diff(day_of)))])
        random, replicates = np.random.default_rng(self.settings.seed), []
        compose = partial(Composite.of, at=self.found, reach=self.reach, size=self.settings.neighbors)
        whole = compose(*self._merged(self.residual)) if self.kind in ("ST", "STx") else None
        for done in range(count):
            tick = partial(progress, done / count, "Resampling the days")
            counts = np.bincount(random.integers(len(days), size=len(days)), minlength=len(days))
            gram: Floats = np.einsum("d,dij", counts, grams)
            residual = self.rows.value - self.expanded @ (inverse_gram(gram[1:, 1:]) @ gram[1:, 0])
            drawn = np.repeat(np.arange(len(day_of)), counts[day_of])
            if self.kind == "X":
                replicates.append(Found(Covariance((), float(np.mean(residual[drawn] ** 2)))))
            elif whole is None:
                replicates.append(
                    compose(*self._merged(residual, drawn)).estimate(self.found, self.bounds, tick)
                )
            else:
                readings = self._merged(residual)[0]
                day = np.searchsorted(days, np.floor(readings.points[:, -1]))
                composite = replace(whole, readings=readings).repeated(counts[day])
                again = partial(composite.profile, factor=10.0) if self.found.stretch else composite.estimate
                replicates.append(again(self.found, self.bounds, tick))
        return replicates
