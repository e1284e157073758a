"""Finds the traits by which sites move alike, among covariates that never change at a site.

The residuals of a panel of sites are taken as independent between times. Their covariance at one time is a
wide part, a near one, a nugget, and a part with the correlation exp(-sqrt(h^2 / a^2 + sum_k w_k^2 d_k^2)),
where d_k is two sites' difference in trait k. Traits enter one at a time. Gaps are filled by EM.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from engine.compute.dense import cholesky, inverse_from, log_determinant
from engine.estimate.adaptive.shaping import Inputs
from engine.estimate.optimize import Derivatives, minimize
from engine.model.part import Part
from engine.neighbors.monitors import Monitors
from engine.parameters import Bounds
from engine.types import Bools, Floats

MOST_TRAITS = 6
_MOST_SITES, _MOST_TIMES = 250, 400
_FEWEST_SITES, _FEWEST_TIMES, _LEAST_FILLED = 12, 20, 0.15
_TIMES_PER_INDEPENDENT = 12
_PRICE, _TYPICAL_WEIGHT = 6.0, -2.0
_LEAST_GAIN = 0.01
"""Of the mean squared error of a site that is predicted from the others."""
_VARIANCE, _RANGE, _MAIN = 5, 6, 7
"""A vector of logs has the variances and ranges of the wide and near parts, the nugget, the variance and the
range of the last part, and then the weights."""


@dataclass(frozen=True, kw_only=True)
class Traits:
    matrix: Floats
    """(inputs, traits): takes the trend's inputs to the traits, whose variances over the sites sum to one."""
    part: Part
    """The part that has them, but for its range in time."""
    gain: float
    """The share of the squared error at a site that is left out which they remove."""


class _Panel:
    def __init__(self, places: Floats, candidates: Floats, residuals: Floats) -> None:
        """`residuals` is (times, sites), with NaN for a gap."""
        self.km, self.candidates = cdist(places, places), candidates
        self.seen = ~np.isnan(residuals)
        self.residuals = np.nan_to_num(residuals)
        self.count = self.seen.sum() / len(places) / _TIMES_PER_INDEPENDENT
        variance, km = float(np.nanvar(residuals)), float(np.median(self.km))
        self.typical = np.log([variance, 4 * km, variance / 8, km / 4, variance / 10, variance / 8, 2 * km])
        self.moments = np.empty(self.km.shape)

    def parts(self, logs: Floats, chosen: list[int]) -> tuple[Floats, Floats, Floats, Floats]:
        """The covariances of the wide, the near and the last part, and the last one's scaled distances."""
        values = np.exp(logs)
        traits = self.candidates[:, chosen] * values[_MAIN:]
        apart = np.sqrt((self.km / values[_RANGE]) ** 2 + cdist(traits, traits, "sqeuclidean"))
        wide, near = (values[k] * np.exp(-self.km / values[k + 1]) for k in (0, 2))
        return wide, near, values[_VARIANCE] * np.exp(-apart), np.maximum(apart, 1e-9)

    def factor(self, logs: Floats, chosen: list[int]) -> Floats:
        wide, near, alike, _ = self.parts(logs, chosen)
        return cholesky(wide + near + alike + np.exp(logs[4]) * np.eye(len(wide)))

    def fill(self, logs: Floats, chosen: list[int]) -> None:
        """Sets the expected second moments of the whole panel, given what was seen."""
        precision, filled = inverse_from(self.factor(logs, chosen)), self.residuals.copy()
        weighted, left_open = filled @ precision, np.zeros(precision.shape)
        for time in np.flatnonzero(~self.seen.all(axis=1)):
            gaps = np.flatnonzero(~self.seen[time])
            covariance = np.linalg.inv(precision[gaps][:, gaps])
            filled[time, gaps] = -covariance @ weighted[time, gaps]
            left_open[gaps[:, None], gaps] += covariance
        self.moments = (filled.T @ filled + left_open) / len(filled)

    def fit(self, start: Floats, chosen: list[int]) -> tuple[Floats, float]:
        """The logs that best explain the moments, under weak preferences; and the deviance with those."""
        typical = np.r_[self.typical, np.full(len(chosen), _TYPICAL_WEIGHT)]
        sds = np.r_[np.full(_MAIN, 2.0), np.full(len(chosen), 1.0)]

        def objective(logs: Floats) -> tuple[float, Derivatives]:
            factor, distance = self.factor(logs, chosen), (logs - typical) / sds
            precision = inverse_from(factor)

            def derivatives() -> tuple[Floats, Floats]:
                changes = self._changes(logs, chosen)
                gradient = changes.reshape(len(logs), -1) @ self._by_entry(precision).ravel()
                products = precision @ changes
                information = (
                    products.reshape(len(logs), -1) @ products.transpose(0, 2, 1).reshape(len(logs), -1).T
                )
                return self.count * gradient + 2 * distance / sds, self.count * information + np.diag(
                    2 / sds**2
                )

            deviance = self.count * (log_determinant(factor) + np.vdot(precision, self.moments))
            return float(deviance + distance @ distance), derivatives

        found = minimize(objective, start, Bounds(typical - 9, typical + 9), tolerance=1.0, steps=12)
        return found.x, found.value

    def _by_entry(self, precision: Floats) -> Floats:
        """The derivative of one time's deviance by each entry of the covariance."""
        return np.asarray(precision - precision @ self.moments @ precision)

    def _changes(self, logs: Floats, chosen: list[int]) -> Floats:
        """(logs, sites, sites): the covariance's derivative by each."""
        values, (wide, near, alike, apart) = np.exp(logs), self.parts(logs, chosen)
        traits = (self.candidates[:, chosen] * values[_MAIN:]).T
        return np.array(
            [
                *(wide, wide * self.km / values[1], near, near * self.km / values[3]),
                values[4] * np.eye(len(wide)),
                *(alike, alike / apart * (self.km / values[_RANGE]) ** 2),
                *(-alike / apart * (trait[:, None] - trait) ** 2 for trait in traits),
            ]
        )

    def most_promising(self, logs: Floats, chosen: list[int]) -> int:
        """The candidate along whose squared weight the deviance falls most steeply."""
        _, _, alike, apart = self.parts(logs, chosen)
        # Between near sites the slope holds only for tiny weights, so it is taken over a small step.
        by_square = self._by_entry(inverse_from(self.factor(logs, chosen))) * alike / (apart + 0.1)
        features = self.candidates
        falls = by_square.sum(axis=1) @ features**2 - (by_square @ features * features).sum(axis=0)
        falls[chosen] = -np.inf
        return int(falls.argmax())

    def left_out_error(self, logs: Floats, chosen: list[int]) -> float:
        """The mean squared error of each site, predicted from the others."""
        precision = inverse_from(self.factor(logs, chosen))
        errors = (precision @ self.moments * precision).sum(axis=1) / np.diag(precision) ** 2
        return float(np.average(errors, weights=self.seen.sum(axis=0)))


def trait_directions(inputs: Inputs, coefficients: Floats, *, sources: int) -> Floats:
    """(inputs, candidates) of SD 1: each static covariate, and the level that they predict together."""
    usable = inputs.fixed & ~inputs.are("offsets", "static_curved")
    usable &= inputs.covariates.column_of < inputs.readings.width - sources
    directions = np.eye(len(usable))[:, usable]
    if len(np.unique(inputs.covariates.column_of[usable])) > 1:
        directions = np.column_stack([directions, usable * coefficients[: len(usable)]])
    spread = (inputs.at_sites @ directions).std(axis=0)
    return np.asarray(directions[:, spread > 1e-9] / spread[spread > 1e-9])


def find_traits(
    monitors: Monitors, *, residual: Floats, sound: Bools, at_sites: Floats, directions: Floats
) -> Traits | None:
    """None if the readings are no panel, or if no trait helps.

    `residual` is each reading less the trend and the site field, and `at_sites` has the sites' inputs.
    """
    candidates = at_sites @ directions
    panel = _panel(monitors, residual, sound, candidates)
    if panel is None:
        return None
    logs, chosen = panel.typical, list[int]()
    for _ in range(2):
        panel.fill(logs, chosen)
        logs, deviance = panel.fit(logs, chosen)
    without = logs
    price = _PRICE + 2 * np.log(candidates.shape[1])
    while len(chosen) < min(MOST_TRAITS, candidates.shape[1]):
        more = [*chosen, panel.most_promising(logs, chosen)]
        found, lower = panel.fit(np.r_[logs, _TYPICAL_WEIGHT], more)
        if lower > deviance - price:
            break
        logs, chosen, deviance = found, more, lower
    if not chosen:
        return None
    panel.fill(logs, chosen)
    logs, _ = panel.fit(logs, chosen)
    gain = 1 - panel.left_out_error(logs, chosen) / panel.left_out_error(without, [])
    if gain < _LEAST_GAIN:
        return None
    weights, range_km = np.exp(logs[_MAIN:]), float(np.exp(logs[_RANGE]))
    size = float(np.linalg.norm(weights))
    part = Part(float(np.exp(logs[_VARIANCE])), range_km, form="separable", km_per_trait=range_km * size)
    return Traits(matrix=directions[:, chosen] * weights / size, part=part, gain=gain)


def _panel(monitors: Monitors, residual: Floats, sound: Bools, candidates: Floats) -> _Panel | None:
    """Of the sites with the most sound readings, at evenly spread times."""
    counts = np.bincount(monitors.site_of, sound)
    sites = np.sort(np.argsort(-counts, kind="stable")[: min(_MOST_SITES, (counts >= _FEWEST_TIMES).sum())])
    if len(sites) < _FEWEST_SITES or not candidates.shape[1]:
        return None
    rows = np.flatnonzero(sound & np.isin(monitors.site_of, sites))
    times = np.flatnonzero(np.bincount(monitors.time_of[rows]) >= max(_LEAST_FILLED * len(sites), 3))
    if len(times) < _FEWEST_TIMES:
        return None
    times = times[np.unique(np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int))]
    rows = rows[np.isin(monitors.time_of[rows], times)]
    grid = np.full((len(times), len(sites)), np.nan)
    cells = np.searchsorted(times, monitors.time_of[rows]), np.searchsorted(sites, monitors.site_of[rows])
    grid[cells] = residual[rows]
    return _Panel(monitors.places[sites], candidates[sites], grid)
