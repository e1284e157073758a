"""The joint predictive distribution of trend, site fields and space-time field, on the model's scale.

With A the kriging weights and X the readings' columns of the trend, a row's load on the error in the
coefficients is x - AX: what the kriged residuals do not make up for. That error, the kriging error, and what
the site fields and the curves leave open are independent.
"""

import threading
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.dense import Multiplier, square_root
from engine.compute.networks import summing
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.curves import Seasons
from engine.model.model import Model
from engine.neighbors.monitors import SAME_SITE_KM, Monitors, Targets
from engine.places import distinct, without_traits
from engine.predict.contract import Kriged, Kriging, Method, Observed, Streams
from engine.predict.local import Weighted
from engine.predict.rf_full import RfFullKriging
from engine.predict.rules import Nearest, Rule
from engine.predict.sites import SiteLoads, SiteTerms
from engine.predict.sums import merged_columns
from engine.predict.unknown_curves import CurveErrors
from engine.solvers.solver import Unknowns
from engine.types import Floats, Ints

_SUMS, _ROWS = 2048, 8192


@dataclass(frozen=True)
class Rows:
    """Rows to predict. Those at one place and time are one target, and share all but their covariates."""

    points: Floats
    design: Floats
    columns: Floats
    """Of the trend."""
    targets: Targets
    which: Ints
    """Each row's target."""


class Predictor:
    """What can be worked out once from a posterior. It may be called from several threads at once."""

    def __init__(self, model: Model, data: Data, unknowns: Unknowns, rule: Rule, monitors: Monitors) -> None:
        self.model, self.data, self.unknowns, self.rule, self.monitors = model, data, unknowns, rule, monitors
        self.trend = unknowns.first(len(unknowns.mean) - sum(one.width for one in model.site_fields))
        self.times_trend_covariance = Multiplier(self.trend.covariance)
        self.sites = SiteLoads(model, data, monitors, unknowns) if model.site_fields else None
        self._krigings: dict[bool, Kriging] = {}
        self._lock = threading.Lock()

    @cached_property
    def root(self) -> Floats:
        """Of the unknowns' covariance."""
        return square_root(self.unknowns.covariance)

    @cached_property
    def less_site_fields(self) -> Floats:
        """The readings less the site fields' means."""
        if self.sites is None:
            return self.data.value
        return self.data.value - self.sites.at_readings(self.unknowns.mean[self.sites.p :, None])[:, 0]

    @cached_property
    def observed(self) -> Observed:
        model, data, monitors = self.model, self.data, self.monitors
        stacked = [self.less_site_fields, model.trend.columns(data.points, data.design)]
        if self.sites and self.sites.is_plain:
            stacked.append(self.sites.at_readings(self.unknowns.covariance[self.sites.p :, : self.sites.p]))
        columns, noise = np.column_stack(stacked), model.observation.variance(data)
        points = model.coordinates(data.points, data.design)
        if model.field.never_changes:
            # The field has one value at a place, and the readings there matter only through their mean.
            first, place_of = distinct(points)
            merged_noise = 1 / np.bincount(place_of, 1 / noise)
            columns = summing(place_of, merged_noise[place_of] / noise) @ columns
            points, noise = points[first], merged_noise
        if points is not data.points:
            monitors = Monitors(points, model.field.traits)
        return Observed(covariance=model.field, monitors=monitors, noise=noise, columns=columns)

    def residual_of(self, columns: Floats) -> Floats:
        """The value less the trend and the site fields, from rows of the observed or the kriged columns."""
        return np.asarray(
            columns[:, 0] - (columns[:, 1 : 1 + len(self.trend.mean)] * self.trend.mean).sum(axis=1)
        )

    def kriging(self, method: Method) -> Kriging:
        joint = self.rule.is_joint(self.model.field, method)
        with self._lock:
            if joint not in self._krigings:
                rule = self.rule
                self._krigings[joint] = (
                    RfFullKriging(self.observed, rule.size)
                    if joint and isinstance(rule, Nearest)
                    else rule.kriging(self.observed)
                )
            return self._krigings[joint]

    def locate(self, points: Floats, design: Floats) -> Rows:
        """Finds the rows' targets among the readings' sites and periods."""
        model, drift = self.model, self.rule.drift_columns
        if model.period_days:
            points = np.column_stack([points[:, :-1], model.periods(points[:, -1], self.monitors.times)])
        targets, which = self.observed.monitors.locate(model.coordinates(points, design))
        columns = model.trend.columns(targets.points[which] if model.trend.plane else points, design)
        if drift > 1:
            # Its weights then depend on a row's covariates, so each row is a target of its own.
            order = np.argsort(which, kind="stable")
            targets, which = (
                replace(targets.take(which[order]), drift=columns[order, :drift]),
                np.argsort(order),
            )
        elif drift:
            targets = replace(targets, drift=np.ones((len(targets), 1)))
        return Rows(points, design, columns, targets, which)

    def at(self, points: Floats, design: Floats, method: Method) -> "Joint":
        kriging, rows = self.kriging(method), self.locate(points, design)
        return Joint(self, rows, kriging.at(rows.targets))


class Joint:
    """The joint normal distribution of the noise-free values at some rows."""

    def __init__(self, predictor: Predictor, rows: Rows, kriged: Kriged) -> None:
        self.predictor, self.rows, self.kriged, self.which = predictor, rows, kriged, rows.which
        model, coefficients = predictor.model, predictor.trend.mean
        self.loads, self.mean = np.empty(rows.columns.shape), np.empty(len(self.which))

        def work(some: slice) -> None:
            columns = kriged.columns.take(self.which[some], axis=0)
            loads = np.subtract(
                rows.columns[some], columns[:, 1 : 1 + len(coefficients)], out=self.loads[some]
            )
            self.mean[some] = columns[:, 0] + (loads * coefficients).sum(axis=1)

        in_chunks(work, len(self.which), _ROWS)
        self.sites = None
        if predictor.sites is not None:
            assert isinstance(kriged, Weighted)
            self.sites = SiteTerms(
                predictor.sites, kriged, self.which, model.loadings(rows.points, rows.design)
            )
            self.mean += (self.sites.values * self.sites.loadings).sum(axis=1)
        nuggets = self._nuggets()
        self.noise = np.zeros(len(self.which)) if model.noise_is_real else nuggets[self.which]
        self.peaks = nuggets if model.noise_is_real else None
        """For each target: the variance of noise that counts as concentration."""

    def _nuggets(self) -> Floats:
        """For each target: that of the monitor at its place, or else a typical one."""
        predictor, targets = self.predictor, self.rows.targets
        observation, data = predictor.model.observation, predictor.data
        if len(observation.nuggets) == 1:
            return np.full(len(targets), observation.nugget)
        monitors = predictor.monitors
        by_site = np.empty(len(monitors.places))
        by_site[monitors.site_of] = observation.by_kind[data.kind]
        site, km = monitors.finder.nearest(without_traits(targets.places, predictor.model.field.traits))
        return np.where(km <= SAME_SITE_KM, by_site[site], observation.usual(data))[targets.place_of]

    @cached_property
    def _curves(self) -> CurveErrors | None:
        model, rows = self.predictor.model, self.rows
        seasons, time = model.trend.curves, rows.points[:, -1]
        if not isinstance(seasons, Seasons) or not seasons.unknown(time).any():
            return None
        inputs, products = (
            model.trend.inputs(rows.points, rows.design),
            model.trend.products_for(rows.design.shape[1]),
        )
        by_curve = np.zeros((len(time), 1 + seasons.count))
        for source, curve, coefficient in zip(
            products.input_of, products.curve_of, self.predictor.trend.mean, strict=True
        ):
            by_curve[:, curve] += coefficient * inputs[:, source]
        if self.sites is not None:
            for site_field, values in zip(model.site_fields, self.sites.values.T, strict=True):
                by_curve[:, site_field.curve] += values * inputs[:, site_field.input]
        return CurveErrors(seasons, time, by_curve[:, 1:] * seasons.spread)

    @cached_property
    def variance(self) -> Floats:
        def of_trend(some: slice) -> Floats:
            loads = self.loads[some]
            return (self.predictor.times_trend_covariance(loads) * loads).sum(axis=1)

        of_target = self.kriged.variance if self.peaks is None else self.kriged.variance + self.peaks
        if self.sites is None:
            variance = np.concatenate(in_chunks(of_trend, len(self.which), _ROWS))
        else:
            variance = self.sites.variance(self.loads)
        if self._curves is not None:
            variance += self._curves.variance
        return np.maximum(variance + of_target[self.which], 0)

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        on_targets = merged_columns(sums, self.which[sums.indices], len(self.rows.targets))
        covariance, sites = self.predictor.unknowns.covariance, self.sites

        def of_unknowns(some: sparse.csr_array, on_readings: sparse.csr_array | None) -> Floats:
            loads, left_open = some @ self.loads, np.zeros(some.shape[0])
            if sites is not None and on_readings is not None:
                on_sites, left_open = sites.summed(some, on_readings)
                loads = np.hstack([loads, on_sites])
            return left_open + (loads @ covariance * loads).sum(axis=1)

        def with_site_fields(some: slice, on_readings: sparse.csr_array) -> Floats:
            assert sites is not None
            runs = (slice(at, at + _SUMS) for at in range(0, some.stop - some.start, _SUMS))
            of_runs = [of_unknowns(sums[some][run], on_readings[run]) for run in runs]
            return sites.kriged.variance_given(on_targets[some], on_readings) + np.concatenate(of_runs)

        if sites is None:
            variance = self.kriged.variance_of_sums(on_targets) + of_unknowns(sums, None)
        else:
            variance = sites.kriged.for_sums(on_targets, with_site_fields)
        if self.peaks is not None:
            variance += on_targets.power(2) @ self.peaks
        if self._curves is not None:
            variance += self._curves.variance_of_sums(sums)
        return np.maximum(variance, 0)

    def draws(self, streams: Streams) -> Floats:
        """(rows, count). The unknowns and the field at the readings come from the shared stream."""
        p, root = len(self.predictor.trend.mean), self.predictor.root
        unknowns = root @ streams.shared.standard_normal((len(root), streams.count))
        errors = self.kriged.errors(streams)
        if self.peaks is not None:
            errors += np.sqrt(self.peaks)[:, None] * streams.own.standard_normal(errors.shape)
        drawn = self.mean[:, None] + self.loads @ unknowns[:p] + errors[self.which]
        if self.sites is not None:
            drawn += self.sites.errors(unknowns[p:], streams)
        if self._curves is not None:
            drawn += self._curves.errors(streams)
        return drawn
