"""The one model. On a transformed scale, the concentration at place s and time t is

    y(s, t) = trend(s, t) + sum_j f_j(s, t) a_j(s) + w(s, t)

where the a_j are site fields with loadings f_j, and w is the space-time field. A reading is y plus noise.

Each term is a frozen dataclass, which `engine.state` can store.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from engine.compute.dense import Multiplier
from engine.data import Data
from engine.model.calibration import Calibration
from engine.model.covariance import Covariance
from engine.model.covariates import Covariates
from engine.model.curves import Seasons
from engine.model.observation import Observation
from engine.model.part import PartDescription
from engine.model.site_fields import SiteField
from engine.model.trend import Trend
from engine.model.volatility import Volatility
from engine.parameters import Limits, Parameter, Parameters
from engine.places import at_time_zero, with_traits, without_traits
from engine.types import Floats


class Term(Protocol):
    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    def with_values(self, values: Mapping[str, float]) -> Self:
        """The same term with other values of its parameters. One that is not named keeps its own."""


@dataclass(frozen=True, kw_only=True)
class Model:
    covariates: Covariates | None = None
    """If set, the other terms take its inputs in place of a row's design."""
    trend: Trend = Trend()  # noqa: RUF009  (it is frozen)
    site_fields: tuple[SiteField, ...] = ()
    field: Covariance = Covariance()  # noqa: RUF009
    observation: Observation
    traits: Floats | None = None
    """(design's columns, k): takes a row's design to the traits that are further coordinates of the field."""
    period_days: float | None = None
    """Set if each reading is the mean of a period of this length, about its time."""
    sources: tuple[Calibration, ...] = ()
    """Those beyond the reference. Their offsets are the design's last columns."""
    under_log: bool = False
    """Whether its scale is a log, so that a wider error raises the mean of a concentration."""
    volatility: Volatility | None = None
    tails: float = 1.0
    """How heavy the tails of a prediction's error are: see `engine.model.law`."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        terms: tuple[Term, ...] = (self.field, self.observation, self.trend, *self.site_fields)
        return tuple(parameter for term in terms for parameter in term.parameters)

    @property
    def values(self) -> dict[str, float]:
        return {parameter.name: parameter.value for parameter in self.parameters}

    def within(self, limits: Limits | None) -> Parameters:
        """Its parameters, for an estimator that sets them these limits. With None, it may move none."""
        return Parameters((), {}) if limits is None else Parameters(self.parameters, limits)

    def with_values(self, values: Mapping[str, float]) -> "Model":
        """The same terms. A parameter that is not named keeps its value."""
        return replace(
            self,
            trend=self.trend.with_values(values),
            site_fields=tuple(site_field.with_values(values) for site_field in self.site_fields),
            field=self.field.with_values(values),
            observation=self.observation.with_values(values),
        )

    def same_errors_as(self, other: "Model") -> bool:
        """Whether the space-time field and the noise are the same in both."""
        return self.field == other.field and self.observation == other.observation

    @property
    def has_field(self) -> bool:
        """Whether a reading says anything of other places, beyond the trend."""
        return bool(self.field.parts or self.site_fields)

    @property
    def noise_is_real(self) -> bool:
        """Whether the noise counts as concentration, because it cannot be told from real variation."""
        return self.observation.holds_peaks or not self.has_field

    def coordinates(self, points: Floats, design: Floats) -> Floats:
        """The rows' points as the space-time field sees them."""
        if self.field.never_changes:
            points = at_time_zero(points[:, :-1])
        return points if self.traits is None else with_traits(points, Multiplier(self.traits)(design))

    def located(self, data: Data) -> Data:
        """The readings with any traits among their coordinates, as a solver needs them."""
        if self.traits is None:
            return data
        return replace(data, points=self.coordinates(data.points, data.design), traits=self.field.traits)

    def loadings(self, points: Floats, design: Floats) -> Floats:
        """(rows, site fields): the f_j."""
        loadings = self.trend.curves_at(points[:, -1])[:, [one.curve for one in self.site_fields]]
        if any(one.input for one in self.site_fields):
            loadings *= self.trend.inputs(points, design)[:, [one.input for one in self.site_fields]]
        return loadings

    def periods(self, time: Floats, known: Floats) -> Floats:
        """The time of the period that holds each time, given the readings' distinct times."""
        if not self.period_days:
            return time
        steps = np.floor((time - known[0]) / self.period_days + 0.5)
        known_steps = np.rint((known - known[0]) / self.period_days)
        at = np.minimum(np.searchsorted(known_steps, steps), len(known) - 1)
        return np.where(known_steps[at] == steps, known[at], known[0] + steps * self.period_days)

    def between(self, first: Floats, second: Floats) -> Floats:
        """The prior covariance about the trend, between points in the field's coordinates.

        Covariates are at their means, so a site field that is loaded by one adds nothing.
        """
        total = self.field.between(first, second)
        curves = [self.trend.curves_at(points[:, -1]) for points in (first, second)]
        places = [without_traits(points, self.field.traits) for points in (first, second)]
        for one in self.site_fields:
            if one.input == 0:
                total += np.outer(curves[0][:, one.curve], curves[1][:, one.curve]) * one.between(*places)
        return total

    def describe(self) -> list[PartDescription]:
        """The parts of all its fields. Where seasons carry the time, the site fields lead."""
        lasting = [part for site_field in self.site_fields for part in site_field.describe()]
        if isinstance(self.trend.curves, Seasons):
            return lasting + self.field.describe()
        return self.field.describe() + lasting
