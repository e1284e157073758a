"""The predictions of a model with bounded covariates: its plain joint distribution, with each row's error
rescaled by the volatility, with forecasts that follow the last weeks, and wider where a covariate is out of
range.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.networks import Conditionals, weighted_sums
from engine.compute.threads import in_chunks
from engine.model.covariates import Covariates
from engine.model.volatility import Volatility
from engine.predict.adaptive.offsets import Offsets
from engine.predict.adaptive.recent import Recent, recent
from engine.predict.adaptive.straying import shown_at, straying
from engine.predict.contract import Distribution, Method, Streams
from engine.predict.joint import Joint, Predictor
from engine.predict.local import Weighted
from engine.types import Floats, Ints

_ROWS = 8192
_BEYOND_SDS = 0.7
"""The most that covariates beyond their range add to an error, in SDs of the readings."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Rescaled:
    """A `Distribution` whose errors are another's, each times a factor, plus one that all rows share."""

    plain: Distribution
    mean: Floats
    factor: Floats
    """What each row's variance is multiplied by, and its noise too."""
    shared: Floats
    """Each row's load on one more standard normal error."""

    @cached_property
    def variance(self) -> Floats:
        return self.factor * self.plain.variance + self.shared**2

    @cached_property
    def noise(self) -> Floats:
        return self.factor * self.plain.noise

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        entries = sums.data * np.sqrt(self.factor)[sums.indices], sums.indices, sums.indptr
        return self.plain.variance_of_sums(sparse.csr_array(entries, sums.shape)) + (sums @ self.shared) ** 2

    def draws(self, streams: Streams) -> Floats:
        more = self.shared[:, None] * streams.shared.standard_normal(streams.count)
        errors = self.plain.draws(streams) - self.plain.mean[:, None]
        return self.mean[:, None] + np.sqrt(self.factor)[:, None] * errors + more


class RescaledPredictor:
    """`plain` takes the inputs that `covariates` make of a design."""

    def __init__(self, plain: Predictor, covariates: Covariates, offsets: Offsets) -> None:
        self.plain, self.covariates, self.offsets = plain, covariates, offsets
        data = plain.data
        self.most_beyond = _BEYOND_SDS * float(data.value[data.extra == data.extra.min()].std()) or 1.0

    def at(self, points: Floats, design: Floats, method: Method) -> Rescaled:
        model, (inputs, beyond) = self.plain.model, self._inputs(points, design)
        joint = self.plain.at(points, inputs, method)
        mean = joint.mean
        factor = self._factors(joint, model.volatility) if model.volatility else np.ones(len(points))
        ahead = np.flatnonzero(points[:, -1] > self.plain.monitors.times[-1])
        if len(ahead) and model.field.parts and model.site_fields and not self._recent.changes_nothing:
            time, whole = points[:, -1], joint.variance + joint.noise
            passing = joint.kriged.variance[joint.which] + joint.noise
            more = factor * (self._recent.factors(time) - 1) * passing
            mean, factor = mean.copy(), factor + more / np.maximum(whole, 1e-300)
            mean[ahead] += self._recent.shares(time[ahead]) * self._way_back(joint, ahead)
            if model.under_log:
                # The recent errors say that a forecast is less sure, and not that its mean is higher.
                mean -= more / 2
        return Rescaled(plain=joint, mean=mean, factor=factor, shared=beyond)

    def _inputs(self, points: Floats, design: Floats) -> tuple[Floats, Floats]:
        """The rows' inputs, and the SD of the effect that their covariates may have beyond the knots.

        That is the effect which the lines would have there if they went on, but it levels off.
        """
        covariates, trend = self.covariates, self.plain.trend
        levels = self.offsets.at(points, design, covariates.split.shares)
        squares = covariates.chords**2 * (trend.mean**2 + np.diag(trend.covariance))
        inputs, beyond = covariates.inputs(design, levels, squares)
        return inputs, self.most_beyond * np.tanh(np.sqrt(beyond) / self.most_beyond)

    @cached_property
    def _residual(self) -> Floats:
        return self.plain.residual_of(self.plain.observed.columns)

    @cached_property
    def _strays(self) -> Floats:
        observed = self.plain.observed
        return straying(observed.covariance, observed.monitors, observed.noise, self._residual)

    @cached_property
    def _recent(self) -> Recent:
        return recent(self.plain.observed, self._residual, self._variance_of_readings)

    def _variance_of_readings(self, rows: Ints, weights: Conditionals) -> Floats:
        """A `ForecastVariance`."""
        plain, volatility = self.plain, self.plain.model.volatility
        variance = weights.variance + plain.observed.noise[rows]
        if volatility is None:
            return variance
        error = self._residual[rows] - weighted_sums(weights, self._residual[:, None])[:, 0]
        signs = volatility.signs(plain.data.value[rows] - error, shown_at(weights, self._strays))
        explained = 1 - weights.variance / plain.model.field.variance
        return variance * volatility.overall(signs, whole=variance, passing=variance, explained=explained)

    def _factors(self, joint: Joint, volatility: Volatility) -> Floats:
        kriged, strays = joint.kriged, self._strays
        assert isinstance(kriged, Weighted)
        shown = in_chunks(lambda some: shown_at(kriged.weights(some), strays), len(kriged.variance), _ROWS)
        left_open = kriged.variance[joint.which]
        return volatility.overall(
            volatility.signs(joint.mean, np.vstack(shown)[joint.which]),
            whole=joint.variance + joint.noise,
            passing=left_open + joint.noise,
            explained=1 - left_open / self.plain.model.field.variance,
        )

    def _way_back(self, joint: Joint, rows: Ints) -> Floats:
        """From the field as it is forecast at some rows, to the field there at the last readings' time."""
        plain, target = self.plain, joint.which[rows]
        points = joint.rows.targets.points[target]
        points[:, -1] = self._recent.last
        targets, which = plain.observed.monitors.locate(points)
        state = plain.residual_of(plain.kriging("pointwise").at(targets).columns)
        return np.asarray(state[which] - plain.residual_of(joint.kriged.columns[target]))
