"""The fit in two steps: least squares for the trend, then a lagged likelihood for what it leaves.

The field is absent (`X`), in space (`S`), in space and time (`ST`), or in those and the components (`STx`).
"""

import math
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from engine.compute.networks import covariance_of_sums, summing
from engine.data import Data
from engine.estimate.composite.clustered import widened
from engine.estimate.composite.components import inverse_gram
from engine.estimate.fit import Fit, Settings
from engine.estimate.likelihood import Estimate, estimate, usual_limits
from engine.estimate.starts import starting_model
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.trend import Trend
from engine.neighbors.lagged import Reach, lagged_sets
from engine.neighbors.thinned import scattered
from engine.parameters import Limits
from engine.places import at_time_zero, distinct, with_traits, without_traits
from engine.posterior import Posterior
from engine.predict.rules import AlongTracks
from engine.solvers.conditionals import condition_last
from engine.solvers.response import Response
from engine.solvers.solver import Unknowns
from engine.types import Floats, Ints, Progress, Tick

FieldKind = Literal["X", "S", "ST", "STx"]

COVARIATE_RANGES = (0.1, 1000.0)
"""The limits of the range in covariate space, in SDs of a component."""
_START_RANGE = 5.0
_MOST_VARIANCE, _LEAST_NUGGET = 2.0, 1e-4
"""Times the residuals' variance. Near neighbors show only the ratio of variance to range, along which both
can grow a hundredfold. After a pause in the readings, the mean concentration would then be absurd."""
_MOST_TERMS = 100_000
_STRETCH = "field.km_per_trait"


def covariate_range(model: Model) -> float | None:
    """The field's range in SDs of a component, if it has one."""
    return next((part.range_km / part.km_per_trait for part in model.field.parts if part.km_per_trait), None)


class TwoSteps:
    """The steps take each row on its own, so replicates are taken apart."""

    def __init__(self, data: Data, trend: Trend, kind: FieldKind, reach: Reach, settings: Settings) -> None:
        self.data, self.trend, self.kind, self.reach, self.settings = data, trend, kind, reach, settings
        reading, self.value, self.design = data.unmerged()
        points = data.points[reading]
        self.time, self.columns = points[:, -1], trend.columns(points, self.design)
        self.points = at_time_zero(points[:, :-1]) if kind == "S" else points
        self.gram = self.columns.T @ self.columns
        self.coefficients = inverse_gram(self.gram) @ (self.value @ self.columns)
        self.residual = self.value - self.columns @ self.coefficients
        squares = float(self.residual @ self.residual)
        self.variance = max(squares / (len(self.time) - len(self.gram)), 1e-12 * float(self.value.var()))
        assert trend.components is not None
        self.traits = np.ascontiguousarray(trend.components[:, 1:]) if kind == "STx" else None

    def _merged(self, residual: Floats, rows: Ints | slice = slice(None)) -> Data:
        """Residuals in time order, and scattered within a time. Under `STx` their points have traits."""
        scores = np.empty((len(residual), 0)) if self.traits is None else self.design @ self.traits
        merged = Data.merged(self.points[rows], residual[rows], scores[rows])
        merged = merged.take(np.lexsort((scattered(len(merged)), merged.points[:, -1])))
        data = replace(
            merged.keep(np.arange(0)), points=with_traits(merged.points, merged.design), traits=merged.width
        )
        # Replicates share what fades within the lag, so their scatter would understate the nugget.
        return data if self.kind == "S" else data.without_scatter()

    def _start(self, residuals: Data) -> Model:
        earlier = self.settings.known or self.settings.start
        if earlier and earlier.model.field.parts and earlier.model.field.never_changes == (self.kind == "S"):
            field, observation = earlier.model.field, Observation.of(earlier.model.observation.nugget)
        elif self.reach.lag > 0:
            domain, days = residuals.domain, 2 * (self.reach.lag + self.reach.window)
            part = self.settings.part.started(
                domain, variance=0.5 * self.variance, range_km=0.3 * domain.km, range_days=days
            )
            field, observation = Covariance.of(part), Observation.of(0.5 * self.variance)
        else:
            plain = replace(residuals, points=without_traits(residuals.points, residuals.traits), traits=0)
            found = starting_model(plain, self.settings)
            field, observation = found.field, found.observation
            if self.kind == "S":
                field = field.with_values({"field.range_days": math.inf})
        return Model(field=replace(field, traits=residuals.traits), observation=observation)

    def _limits(self, model: Model, residuals: Data) -> Limits | None:
        if self.settings.known:
            return None
        most, km = _MOST_VARIANCE * self.variance, model.field.parts[0].range_km
        return usual_limits(residuals.domain, self.variance) | {
            "variance": (1e-6 * self.variance, most),
            "nugget": (_LEAST_NUGGET * self.variance, most),
            _STRETCH: (km / COVARIATE_RANGES[1], km / COVARIATE_RANGES[0]),
        }

    def _sets(self, residuals: Data, model: Model) -> tuple[Ints, Ints]:
        """The readings that have a term in the likelihood, and their conditioning sets."""
        n = len(residuals)
        terms = np.arange(n) if residuals.scatter_freedom else np.flatnonzero(scattered(n) < _MOST_TERMS / n)
        return terms, lagged_sets(
            residuals.points, terms, model.field, self.reach, min(self.settings.neighbors, n - 1)
        )

    def _improved(
        self, model: Model, residuals: Data, tick: Tick, sets: tuple[Ints, Ints] | None = None
    ) -> Estimate:
        terms, neighbors = sets or self._sets(residuals, model)
        solver, parameters = (
            Response(residuals, neighbors, terms=terms),
            model.within(self._limits(model, residuals)),
        )
        return estimate(solver, model, parameters, tolerance=max(0.005, 2e-6 * len(terms)), tick=tick)

    def fit(self, tick: Tick) -> Fit:
        """The sets depend on the ranges, so they are chosen again after a first estimate."""
        n, at_bounds, converged = len(self.time), list[str](), True
        model = Model(observation=Observation.of(self.variance))
        deviance = n * math.log(2 * math.pi * self.variance) + n - len(self.gram)
        if self.kind != "X":
            residuals = self._merged(self.residual)
            model = self._start(residuals)
            rounds = 1 if self.settings.known else 2
            for done in range(2 * rounds if self.kind == "STx" and not covariate_range(model) else rounds):
                if done == rounds:
                    (part,) = model.field.parts
                    model = replace(
                        model,
                        field=model.field.alone(replace(part, km_per_trait=part.range_km / _START_RANGE)),
                    )
                found = self._improved(model, residuals, tick)
                model, deviance, converged = found.model, found.objective, found.converged
            at_bounds = [
                name for name in model.within(self._limits(model, residuals)).at_bounds() if name != _STRETCH
            ]
            if (reach := covariate_range(model)) and not 2 * COVARIATE_RANGES[0] < reach < COVARIATE_RANGES[
                1
            ] / 2:
                at_bounds.append("field.range_covariates")
        observation = replace(model.observation, holds_peaks=self.reach.lag > 0)
        posterior = Posterior(
            model=replace(model, trend=self.trend, observation=observation, traits=self.traits),
            data=self.data,
            unknowns=Unknowns(self.coefficients, self._uncertainty(model)),
            rule=AlongTracks(2 * self.settings.neighbors, self.reach.levels, self.reach.dense),
        )
        kept = np.arange(self.data.width)
        return Fit(
            posterior=posterior,
            kept=kept,
            log_likelihood=-deviance / 2,
            converged=converged,
            at_bounds=tuple(at_bounds),
        )

    def _uncertainty(self, model: Model) -> Floats:
        """The sandwich (X'X)^-1 X' Cov(errors) X (X'X)^-1."""
        meat = model.observation.nugget * self.gram
        if model.field.parts:
            residuals = self._merged(self.residual)
            unlagged = replace(self.reach, lag=0.0, dense=0, window=max(residuals.domain.days, 1.0))
            sets = lagged_sets(
                residuals.points, np.arange(len(residuals)), model.field, unlagged, self.settings.neighbors
            )
            loads = summing(distinct(self.points)[1], np.ones(len(self.points))) @ self.columns
            meat += covariance_of_sums(
                condition_last(model.field, residuals.points, sets), loads[residuals.position]
            )
        bread = inverse_gram(self.gram)
        return bread @ widened(meat, self.columns, self.residual, self.time) @ bread

    def bootstrap(self, fitted: Model, count: int, progress: Progress) -> list[Model]:
        """Both steps again, on days drawn with replacement.

        A reading keeps its conditioning set, so that the correlation from one day to the next survives.
        """
        model = Model(field=fitted.field, observation=fitted.observation)
        days, day_of = np.unique(np.floor(self.time), return_inverse=True)
        columns = np.column_stack([self.value, self.columns])
        grams = np.array([some.T @ some for some in np.split(columns, 1 + np.flatnonzero(np.diff(day_of)))])
        random, replicates = np.random.default_rng(self.settings.seed), []
        whole = self._sets(self._merged(self.residual), model) if self.kind in ("ST", "STx") else None
        for done in range(count):
            tick = partial(progress, done / count, "Resampling the days")
            counts = np.bincount(random.integers(len(days), size=len(days)), minlength=len(days))
            gram: Floats = np.einsum("d,dij", counts, grams)
            residual = self.value - self.columns @ (inverse_gram(gram[1:, 1:]) @ gram[1:, 0])
            drawn = np.repeat(np.arange(len(day_of)), counts[day_of])
            if self.kind == "X":
                replicates.append(Model(observation=Observation.of(float(np.mean(residual[drawn] ** 2)))))
            elif whole is None:
                replicates.append(self._improved(model, self._merged(residual, drawn), tick).model)
            else:
                residuals, (terms, neighbors) = self._merged(residual), whole
                day = np.searchsorted(days, np.floor(residuals.points[terms, -1]))
                again = np.repeat(np.arange(len(terms)), counts[day])
                replicates.append(
                    self._improved(model, residuals, tick, (terms[again], neighbors[again])).model
                )
        return replicates
