"""A model given its readings: all that a prediction needs, whichever preset made it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.data import Data, parted, pooled
from engine.model.model import Model
from engine.neighbors.knots import at_sites
from engine.neighbors.monitors import Monitors
from engine.places import SOURCED_WIDTH, with_source
from engine.predict.adaptive.offsets import Offsets, with_inputs
from engine.predict.adaptive.rescaled import RescaledPredictor
from engine.predict.contract import Distribution, Method
from engine.predict.joint import Predictor
from engine.predict.mixture import MixturePredictor, Sample
from engine.predict.rules import PREDICTION_NEIGHBORS, AllReadings, AlongTracks, Nearest, Rule, SameTime
from engine.solvers.exact import EXACT_LIMIT, Exact
from engine.solvers.panel import Panel, check_panel
from engine.solvers.response import Response
from engine.solvers.solver import Unknowns
from engine.types import EngineError, Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior:
    model: Model
    data: Data
    """With only the columns of the design that the model uses."""
    unknowns: Unknowns
    rule: Rule
    sample: Sample | None = None
    """After MCMC: draws of the parameters, over which predictions mix. `model` then has their medians."""
    others: Data | None = None
    """The calibrated readings of the model's sources, with a coordinate of source. `data` has the
    reference's.
    """

    @property
    def _is_parted(self) -> bool:
        return bool(self.model.sources) and self.data.points.shape[1] < SOURCED_WIDTH

    @cached_property
    def whole(self) -> "Posterior":
        """The same, with the readings of all sources `pooled` as its data."""
        if not self._is_parted:
            return self
        return replace(self, data=pooled(self.data, self.others, len(self.model.sources)), others=None)

    def parted(self, width: int) -> "Posterior":
        """The inverse of `whole`. The reference's points get `width` coordinates."""
        if not self.model.sources:
            return self
        data, others = parted(self.data, len(self.model.sources), width)
        return replace(self, data=data, others=others)

    @cached_property
    def monitors(self) -> Monitors:
        return Monitors(self.data.points)

    @cached_property
    def _offsets(self) -> Offsets:
        assert self.model.covariates is not None
        return Offsets(self.data, self.monitors, self.model.covariates.split.columns)

    @cached_property
    def inputs(self) -> Data:
        """The readings with the design that the model's terms take."""
        if self._is_parted:
            reference = self.whole.inputs.subset(np.flatnonzero(self.whole.data.kind == 0))
            return replace(reference, points=self.data.points)
        if self.model.covariates is None:
            return self.data
        return with_inputs(self.data, self.model.covariates, self._offsets.levels)

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self.model, self.inputs, self.unknowns, self.rule, self.monitors)

    @cached_property
    def _outermost(self) -> Predictor | MixturePredictor | RescaledPredictor:
        if self.sample is not None:
            return MixturePredictor(self._predictor, self.sample)
        if self.model.covariates is not None:
            return RescaledPredictor(self._predictor, self.model.covariates, self._offsets)
        return self._predictor

    @property
    def trend(self) -> Unknowns:
        """The distribution of the coefficients alone."""
        of_sites = sum(site_field.width for site_field in self.model.site_fields)
        return self.unknowns.first(len(self.unknowns.mean) - of_sites)

    @property
    def residual(self) -> Floats:
        """The readings less the trend."""
        data = self.inputs
        return data.value - self.model.trend.columns(data.points, data.design) @ self.trend.mean

    @property
    def site_effects(self) -> Floats:
        """What the site fields add to each reading."""
        if self._is_parted:
            return self.whole.site_effects[self.whole.data.kind == 0]
        return self.data.value - self._predictor.less_site_fields

    def at(self, points: Floats, design: Floats, method: Method) -> Distribution:
        """The joint distribution at some rows. `design` has the columns of the readings' own."""
        if self._is_parted:
            design = np.pad(design, ((0, 0), (0, len(self.model.sources))))
            return self.whole.at(with_source(points, 0), design, method)
        return self._outermost.at(points, design, method)

    def given(self, data: Data, model: Model | None = None) -> "Posterior":
        """With its parameters and coefficients kept, and other readings in place of its own.

        The site fields are no parameters, so they are worked out again. `model` may carry the curves further.
        """
        if self._is_parted:
            whole = pooled(data, self.others, len(self.model.sources))
            return replace(self, data=whole, others=None).given(whole, model).parted(data.points.shape[1])
        model, trend = model or self.model, self.trend
        if isinstance(self.rule, AllReadings) and len(data) > EXACT_LIMIT:
            raise EngineError(f"Dense algebra takes at most {EXACT_LIMIT:,} readings. Give 'window_days'.")
        if not model.site_fields:
            return replace(self, model=model, data=data, unknowns=trend)
        monitors = Monitors(data.points)
        most = len(monitors.places) if isinstance(self.rule, SameTime) else None
        model = replace(
            model, site_fields=tuple(at_sites(one, monitors.places, most=most) for one in model.site_fields)
        )
        if isinstance(self.rule, SameTime):
            check_panel(model, monitors)
            unknowns = Panel.of(model.trend, data).whiten(model).given_trend(trend)
        else:
            inputs = replace(self, model=model, data=data).inputs
            ordered = model.located(inputs).take(monitors.time_order)
            size = round(self.rule.size / PREDICTION_NEIGHBORS) if isinstance(self.rule, Nearest) else None
            if size and model.sources:
                size = -(-size // 2)  # since its targets have twice the neighbors
            solver = Exact(ordered) if size is None else Response.by_parts(model, ordered, size)
            unknowns = solver.whiten(model).gram.given_trend(trend)
        return replace(self, model=model, data=data, unknowns=unknowns)

    def ahead(self, horizon_days: float) -> "Posterior":
        """The same, predicting each target from only the readings that are at least so much older."""
        assert isinstance(self.rule, AlongTracks | Nearest)
        rule = self.rule if isinstance(self.rule, AlongTracks) else AlongTracks(self.rule.size)
        return replace(self, rule=replace(rule, horizon_days=horizon_days))

    def between(self, first: Floats, second: Floats) -> Floats:
        """The prior covariance about the trend, between points. Those that have no traits count as alike."""
        model = self.model
        if self._is_parted:
            return self.whole.between(with_source(first, 0), with_source(second, 0))
        if first.shape[1] == self.data.points.shape[1]:
            model = replace(model, field=replace(model.field, traits=0))

        def in_periods(points: Floats) -> Floats:
            return np.column_stack(
                [points[:, :-1], self.model.periods(points[:, -1], self.monitors.times[:1])]
            )

        return model.between(in_periods(first), in_periods(second))
