"""The fit in two steps: least squares for the trend, then a lagged likelihood for what it leaves.

The field is absent (`X`), in space (`S`), in space and time (`ST`), or in those and the components (`STx`).

With sources the readings are pooled, and each source has a nugget of its own. The first step then solves
Z'(y - Xb) = 0, where Z is X but for two things. An offset's column compares its source with the reference
where the two are close, since least squares would take all that sets a monitor's place and hours apart for an
offset. And a monitor that reports all day counts for only so much.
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
from engine.estimate.composite.drive_bys import offset_contrasts
from engine.estimate.fit import Fit, Settings
from engine.estimate.likelihood import Estimate, estimate, usual_limits
from engine.estimate.starts import starting_model
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import EVERY_KIND, Observation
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
_MOST_OF_A_MONITOR = 0.05
"""Its weight in the trend, as a share of that of the other sources."""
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
        self.source, self.offsets = data.kind[reading], len(settings.sources)
        self.instruments, self.pair_km = self.columns, list[float | None]()
        if self.offsets:
            self.instruments, self.pair_km = self._instruments(points)
        self.gram = self.instruments.T @ self.columns
        self.coefficients = self._inverse(self.gram) @ (self.value @ self.instruments)
        self.residual = self.value - self.columns @ self.coefficients
        squares = float(self.residual @ self.residual)
        self.variance = max(squares / (len(self.time) - len(self.gram)), 1e-12 * float(self.value.var()))
        assert trend.components is not None
        of_covariates = trend.components[:, 1 : trend.components.shape[1] - self.offsets]
        self.traits = np.ascontiguousarray(of_covariates) if kind == "STx" else None

    def _instruments(self, points: Floats) -> tuple[Floats, list[float | None]]:
        """Z, and for each source the mean distance over which it is compared with the reference."""
        site = distinct(points[:, :-1])[1]
        most = max(_MOST_OF_A_MONITOR * np.count_nonzero(self.source), 1.0)
        weights = np.where(self.source == 0, np.minimum(most / np.bincount(site)[site], 1.0), 1.0)
        contrasts, pair_km = offset_contrasts(points, self.offsets)
        return np.hstack([self.columns[:, : -self.offsets] * weights[:, None], contrasts]), pair_km

    def _inverse(self, gram: Floats) -> Floats:
        return inverse_gram(gram, symmetric=not self.offsets)

    def _noise(self, nuggets: float | Floats) -> Observation:
        """With these nuggets for the reference and each other source, or with one for all."""
        names = [EVERY_KIND, *(f"source {number}" for number in range(1, 1 + self.offsets))]
        return Observation(dict(zip(names, np.broadcast_to(nuggets, len(names)).tolist(), strict=True)))

    def _noise_alone(self, residual: Floats, source: Ints, variance: float) -> Observation:
        """With no field. A monitor or two do not show how places differ, so the reference has at least the
        `variance` of all residuals.
        """
        if not self.offsets:
            return self._noise(variance)
        kinds = 1 + self.offsets
        counts = np.maximum(np.bincount(source, minlength=kinds), 1)
        nuggets = np.maximum(np.bincount(source, residual**2, kinds) / counts, _LEAST_NUGGET * variance)
        nuggets[0] = max(nuggets[0], variance)
        return self._noise(nuggets)

    def _merged(self, residual: Floats, rows: Ints | slice = slice(None)) -> Data:
        """Residuals in time order, and scattered within a time. Under `STx` their points have traits."""
        scores = np.empty((len(residual), 0)) if self.traits is None else self.design @ self.traits
        merged = Data.merged(self.points[rows], residual[rows], scores[rows], kind=self.source[rows])
        merged = merged.take(np.lexsort((scattered(len(merged)), merged.points[:, -1])))
        data = replace(
            merged.keep(np.arange(0)), points=with_traits(merged.points, merged.design), traits=merged.width
        )
        # Replicates share what fades within the lag, so their scatter would understate the nugget.
        return data if self.kind == "S" else data.without_scatter()

    def _start(self, residuals: Data) -> Model:
        earlier = self.settings.known or self.settings.start
        if earlier and earlier.model.field.parts and earlier.model.field.never_changes == (self.kind == "S"):
            nuggets = earlier.model.observation.by_kind
            field = earlier.model.field
            observation = self._noise(nuggets if len(nuggets) == 1 + self.offsets else nuggets[0])
        elif self.reach.lag > 0:
            domain, days = residuals.domain, 2 * (self.reach.lag + self.reach.window)
            part = self.settings.part.started(
                domain, variance=0.5 * self.variance, range_km=0.3 * domain.km, range_days=days
            )
            field, observation = Covariance.of(part), self._noise(0.5 * self.variance)
        else:
            plain = replace(residuals, points=without_traits(residuals.points, residuals.traits), traits=0)
            found = starting_model(replace(plain, kind=np.zeros_like(plain.kind)), self.settings)
            field, observation = found.field, self._noise(found.observation.nugget)
            if self.kind == "S":
                field = field.with_values({"field.range_days": math.inf})
        return Model(field=replace(field, traits=residuals.traits), observation=observation)

    def _limits(self, model: Model, residuals: Data) -> Limits | None:
        if self.settings.known:
            return None
        most, km = _MOST_VARIANCE * self.variance, model.field.parts[0].range_km
        return usual_limits(residuals.domain, self.variance) | {
            "variance": (1e-6 * self.variance, most),
            **dict.fromkeys(model.observation.names, (_LEAST_NUGGET * self.variance, most)),
            _STRETCH: (km / COVARIATE_RANGES[1], km / COVARIATE_RANGES[0]),
        }

    def _sets(self, residuals: Data, model: Model) -> tuple[Ints, Ints]:
        """The readings that have a term in the likelihood, and their conditioning sets."""
        n = len(residuals)
        of_its_source = np.bincount(residuals.kind)[residuals.kind]
        sampled = scattered(n) < _MOST_TERMS / of_its_source
        terms = np.arange(n) if residuals.scatter_freedom else np.flatnonzero(sampled)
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
        model = Model(observation=self._noise_alone(self.residual, self.source, self.variance))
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
            model=replace(
                model,
                trend=self.trend,
                observation=observation,
                traits=self.traits,
                sources=self.settings.sources,
            ),
            data=self.data,
            unknowns=Unknowns(self.coefficients, self._uncertainty(model) + self._of_gains()),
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
        """The sandwich (Z'X)^-1 Z' Cov(errors) Z (X'Z)^-1."""
        if self.offsets:
            meat = self.instruments.T @ (self.instruments * model.observation.by_kind[self.source, None])
        else:
            meat = model.observation.nugget * self.gram
        if model.field.parts:
            residuals = self._merged(self.residual)
            unlagged = replace(self.reach, lag=0.0, dense=0, window=max(residuals.domain.days, 1.0))
            sets = lagged_sets(
                residuals.points, np.arange(len(residuals)), model.field, unlagged, self.settings.neighbors
            )
            loads = summing(distinct(self.points)[1], np.ones(len(self.points))) @ self.instruments
            meat += covariance_of_sums(
                condition_last(model.field, residuals.points, sets), loads[residuals.position]
            )
        bread = self._inverse(self.gram)
        meat = widened(meat, self.instruments, self.residual, self.time)
        return bread @ meat @ (bread.T if self.offsets else bread)

    def _of_gains(self) -> Floats:
        """What the errors of the sources' gains add to the coefficients' covariance.

        A gain that is off by some share stretches its source's readings about their level by that share.
        """
        covariance = np.zeros(self.gram.shape)
        for number, source in enumerate(self.settings.sources, 1):
            stretched = (self.value - source.level) * (self.source == number)
            move = self._inverse(self.gram) @ (stretched @ self.instruments)
            covariance += np.outer(move, move) * source.covariance[0, 0] / source.gain**2
        return covariance

    def bootstrap(self, fitted: Model, count: int, progress: Progress) -> list[Model]:
        """Both steps again, on days drawn with replacement.

        A reading keeps its conditioning set, so that the correlation from one day to the next survives.
        """
        model = Model(field=fitted.field, observation=fitted.observation)
        days, day_of = np.unique(np.floor(self.time), return_inverse=True)
        columns = np.column_stack([self.value, self.columns])
        instruments = np.column_stack([self.value, self.instruments]) if self.offsets else columns
        cuts = 1 + np.flatnonzero(np.diff(day_of))
        by_day = zip(np.split(instruments, cuts), np.split(columns, cuts), strict=True)
        grams = np.array([left.T @ right for left, right in by_day])
        random, replicates = np.random.default_rng(self.settings.seed), []
        whole = self._sets(self._merged(self.residual), model) if self.kind in ("ST", "STx") else None
        for done in range(count):
            tick = partial(progress, done / count, "Resampling the days")
            counts = np.bincount(random.integers(len(days), size=len(days)), minlength=len(days))
            gram: Floats = np.einsum("d,dij", counts, grams)
            residual = self.value - self.columns @ (self._inverse(gram[1:, 1:]) @ gram[1:, 0])
            drawn = np.repeat(np.arange(len(day_of)), counts[day_of])
            if self.kind == "X":
                variance = float(np.mean(residual[drawn] ** 2))
                noise = self._noise_alone(residual[drawn], self.source[drawn], variance)
                replicates.append(Model(observation=noise))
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
