"""What every solver offers, and the step that they share: integrating the unknowns out.

The unknowns are the trend's coefficients and the site fields' values. With H their columns, L their prior
covariance and UU' the precision of the space-time field plus noise, the Woodbury identity leaves only the
Gram matrix of U'[z H]:

    deviance = log|2 pi (UU')^-1| + z'UU'z - b'Sb + log|L| - log|S|,    S = (H'UU'H + L^-1)^-1,  b = H'UU'z.

A deviance is -2 times a log-likelihood. Coefficients with no ridge are profiled out instead, at their best.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from engine.compute.dense import cholesky, inverse_from, log_determinant
from engine.data import Data
from engine.model.model import Model
from engine.parameters import Score
from engine.solvers.prior import Prior
from engine.types import Floats, Ints


@dataclass(frozen=True)
class Unknowns:
    """The normal distribution of the coefficients and, after them, of each site field's unknowns."""

    mean: Floats
    covariance: Floats

    @cached_property
    def moments(self) -> Floats:
        """The mean of cc', for c = (1, -unknowns)."""
        contrast = np.r_[1.0, -self.mean]
        moments = np.outer(contrast, contrast)
        moments[1:, 1:] += self.covariance
        return moments

    def first(self, count: int) -> "Unknowns":
        return Unknowns(self.mean[:count], np.ascontiguousarray(self.covariance[:count, :count]))


@dataclass(frozen=True, kw_only=True)
class Gram:
    """All that whitened readings say of the unknowns."""

    model: Model
    matrix: Floats
    """Of the whitened value, design and site fields' columns, with the replicates' scatter."""
    constant: float
    """The deviance's terms that hold no reading's value."""

    @cached_property
    def prior(self) -> Prior:
        sites = sum(site_field.width for site_field in self.model.site_fields)
        return Prior(self.model.trend.ridge, self.model.site_fields, len(self.matrix) - 1 - sites)

    @cached_property
    def _factor(self) -> Floats:
        return cholesky(self.matrix[1:, 1:] + self.prior.precision)

    @cached_property
    def _mean(self) -> Floats:
        if len(self.matrix) == 1:
            return np.empty(0)
        return linalg.cho_solve((self._factor, True), self.matrix[1:, 0], check_finite=False)

    @cached_property
    def deviance(self) -> float:
        deviance = self.constant + self.matrix[0, 0] - self._mean @ self.matrix[1:, 0]
        if self.prior.is_proper:
            deviance += self.prior.log_determinant + log_determinant(self._factor)
        elif self.model.site_fields:
            deviance += self.prior.site_log_determinant + log_determinant(self._site_factor)
        return float(deviance)

    @cached_property
    def unknowns(self) -> Unknowns:
        """Given the readings."""
        return Unknowns(self._mean, inverse_from(self._factor))

    @cached_property
    def integrated(self) -> Unknowns:
        """What the deviance's gradient averages over. Coefficients that are profiled out count as known."""
        if self.prior.is_proper:
            return self.unknowns
        p = self.prior.width
        return self.given_trend(Unknowns(self._mean[:p], np.zeros((p, p))))

    def only(self, model: Model, columns: Ints) -> "Gram":
        """For a model that has only some of the unknowns' columns."""
        wanted = np.r_[0, 1 + columns]
        return Gram(model=model, matrix=self.matrix[np.ix_(wanted, wanted)], constant=self.constant)

    @cached_property
    def _site_factor(self) -> Floats:
        """Of the precision of the site fields' values, given the readings and a known trend."""
        start = 1 + self.prior.width
        return cholesky(self.matrix[start:, start:] + self.prior.site_precision)

    @cached_property
    def site_regression(self) -> Floats:
        """(site fields' values, 1 + p): their mean if the value, or a column of the design, were the data."""
        start = 1 + self.prior.width
        return linalg.cho_solve((self._site_factor, True), self.matrix[start:, :start], check_finite=False)

    def deviance_at(self, coefficients: Floats) -> float:
        """With the trend known, and only the site fields integrated out."""
        contrast, start = np.r_[1.0, -coefficients], 1 + self.prior.width
        left = self.matrix[:start, :start] - self.matrix[:start, start:] @ self.site_regression
        determinants = self.prior.site_log_determinant + log_determinant(self._site_factor)
        return float(self.constant + contrast @ left @ contrast + determinants)

    def given_trend(self, trend: Unknowns) -> Unknowns:
        """All unknowns, if the coefficients' distribution is kept from elsewhere."""
        return with_sites(trend, self.site_regression, inverse_from(self._site_factor))


def with_sites(trend: Unknowns, regression: Floats, left_open: Floats) -> Unknowns:
    """The coefficients, then the site fields' values, whose covariance is `left_open` under a known trend.

    An error e in the coefficients moves the values by -G e, with G the design's columns of `regression`. The
    rest of their error is independent of all readings. So the joint uncertainty stays exact although the
    coefficients may be older than some of the readings.
    """
    with_trend = -regression[:, 1:] @ trend.covariance
    among = left_open - with_trend @ regression[:, 1:].T
    mean = np.r_[trend.mean, regression @ np.r_[1.0, -trend.mean]]
    return Unknowns(mean, np.block([[trend.covariance, with_trend.T], [with_trend, among]]))


@dataclass(frozen=True, kw_only=True)
class Whitened:
    """Readings whitened under a model. Each solver adds what it needs for its gradient."""

    data: Data
    gram: Gram


class Solver(Protocol):
    """Computes the likelihood of some readings under any values of a model's parameters."""

    @property
    def data(self) -> Data:
        """In the solver's own order."""

    def whiten(self, model: Model, data: Data | None = None) -> Any:
        """A `Whitened`. `data` may be the solver's own readings with other columns, such as residuals."""

    def gradient(self, whitened: Any) -> Score:
        """Of the deviance, by all parameters but those of the unknowns' prior."""


class WhiteningSolver(Solver, Protocol):
    """A solver on whose whitened rows covariates can be selected."""

    def pseudo_data(self, model: Model) -> list[Floats]:
        """Arrays shaped like the readings' columns, on which least squares is generalized least squares."""


def gram_with_scatter(model: Model, data: Data, matrix: Floats, constant: float) -> Gram:
    """The Gram matrix and constant of the merged readings, with those of the replicates' scatter added."""
    scatter = model.observation.whitened_scatter(data)
    matrix[: 1 + data.width, : 1 + data.width] += scatter.T @ scatter
    return Gram(
        model=model, matrix=matrix, constant=float(constant + model.observation.scatter_constant(data))
    )
