"""The covariance of the residuals, by a composite likelihood whose conditioning sets are lagged.

Reading i is conditioned on a subsample of {j : lag <= t_i - t_j <= lag + window}. With a lag above zero, what
fades faster than the lag counts as noise, and the ranges describe what is left to forecast from.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from engine.covariance import Covariance
from engine.estimation import estimate
from engine.geometry.neighbors import union
from engine.mobile.thinned import Thinned, dense_levels, levels_for, scattered
from engine.optimize import Bounds
from engine.readings import Readings
from engine.types import Floats, Ints
from engine.vecchia.response import Response

MINUTE = 1 / 1440
SLACK = 1e-9
"""Above the rounding error of a time in days, and below a millisecond."""
COVARIATE_RANGES = (0.1, 1000.0)
"""The limits of the range in covariate space, in SDs of a component."""

_LAG, _WINDOW = 15 * MINUTE, 60 * MINUTE
_MOST_TERMS = 100_000


@dataclass(frozen=True)
class Reach:
    """In days."""

    lag: float
    window: float
    levels: int
    dense: int = 0

    @classmethod
    def of(cls, time: Floats, lag: float | None, window: float | None) -> "Reach":
        """`time` is sorted. The lag is halved until half of the readings have a conditioning set."""
        gaps, record = np.diff(np.unique(time)), time[-1] - time[0]
        if not len(gaps):
            return cls(0.0, 1.0, 1)
        step = float(np.median(gaps))
        window = window or max(min(_WINDOW, record / 4), 30 * step)
        if lag is None:
            lag = min(_LAG, record / 10)
            lag *= lag >= step - SLACK
        while lag > 0 and np.mean(np.less(*cls(lag, window, 1).spans(time))) < 0.5:
            lag = lag / 2 * (lag / 2 >= step)
        levels = levels_for((lag + window) / step)
        return cls(float(lag), float(window), levels, dense_levels(lag / step, levels))

    def spans(self, time: Floats, over_pauses: bool = False) -> tuple[Ints, Ints]:
        """For each reading, the first that it may be conditioned on, and the first after those.

        With `over_pauses`, a pause longer than lag and window together does not count against the window.
        Otherwise nothing would show whether the field outlasts a night, which the predictor relies on.
        """
        gaps, reach = np.diff(time, prepend=time[0]), self.lag + self.window + SLACK
        clock = time - np.cumsum(gaps * (gaps > reach)) if over_pauses else time
        low = np.searchsorted(clock, clock - reach)
        return low, np.minimum(np.searchsorted(time, time - self.lag + SLACK), np.arange(len(time)))


def lagged_sets(points: Floats, rows: Ints, covariance: Covariance, reach: Reach, size: int) -> Ints:
    """For each of `rows`: the near and thinned readings of its span, then others spread evenly over it."""
    low, high = (ends[rows, None] for ends in reach.spans(points[:, -1], over_pauses=True))
    part = covariance.parts[0]
    part = replace(part, range_days=min(part.range_days, reach.window))
    thinned = Thinned(points, part, reach.levels, reach.dense)
    queries = points[rows]
    queries[:, -1] -= reach.lag
    near = thinned.candidates(queries, size, high[:, 0])
    shares = (np.arange(size) + scattered(len(points))[rows, None]) / size
    spread = np.where(high > low, low + (shares * (high - low)).astype(np.int64), -1)
    return union([np.where(near >= low, near, -1), spread], size)


@dataclass(frozen=True)
class Found:
    covariance: Covariance
    stretch: float = 0.0
    """The km that one SD of a component counts for. Zero leaves the covariates out of the covariance."""
    deviance: float = math.nan
    converged: bool = True

    @property
    def covariate_range(self) -> float:
        return self.covariance.parts[0].range_km / self.stretch


def with_scores(points: Floats, scores: Floats, stretch: float) -> Floats:
    return np.hstack([points[:, :-1], stretch * scores, points[:, -1:]]) if stretch else points


@dataclass(frozen=True)
class Composite:
    """`readings` are residuals in time order, and `terms` those of them that the likelihood has."""

    readings: Readings
    scores: Floats
    terms: Ints
    sets: Ints

    @classmethod
    def of(cls, readings: Readings, scores: Floats, at: Found, reach: Reach, size: int) -> "Composite":
        n = len(readings)
        terms = np.flatnonzero(scattered(n) < _MOST_TERMS / n) if not len(readings.scatter) else np.arange(n)
        points = with_scores(readings.points, scores, at.stretch)
        return cls(
            readings, scores, terms, lagged_sets(points, terms, at.covariance, reach, min(size, n - 1))
        )

    def repeated(self, counts: Ints) -> "Composite":
        """With each reading's term so many times."""
        again = np.repeat(np.arange(len(self.terms)), counts[self.terms])
        return replace(self, terms=self.terms[again], sets=self.sets[again])

    def estimate(self, start: Found, bounds: Bounds, tick: Callable[[], None]) -> Found:
        """With the stretch kept."""
        points = with_scores(self.readings.points, self.scores, start.stretch)
        likelihood = Response(replace(self.readings, points=points), self.sets, self.terms)
        tolerance = max(0.005, 2e-6 * len(self.terms))
        fitted = estimate(likelihood, np.empty(0), start.covariance, bounds, tolerance, tick)
        return Found(fitted.covariance, start.stretch, fitted.deviance, fitted.converged)

    def profile(self, start: Found, bounds: Bounds, tick: Callable[[], None], factor: float = 1e9) -> Found:
        """With the stretch too, within `factor` of the start's. The kernels have no slope for it."""
        from scipy.optimize import minimize_scalar  # slow to import

        best, km = [replace(start, deviance=math.inf)], start.covariance.parts[0].range_km
        low, high = km / COVARIATE_RANGES[1], km / COVARIATE_RANGES[0]
        stretch = min(max(start.stretch, low), high)

        def deviance(log_stretch: float) -> float:
            found = self.estimate(replace(best[0], stretch=math.exp(log_stretch)), bounds, tick)
            best[0] = min(best[0], found, key=lambda one: one.deviance)
            return found.deviance

        limits = math.log(max(stretch / factor, low)), math.log(min(stretch * factor, high))
        minimize_scalar(deviance, bounds=limits, method="bounded", options={"xatol": 0.05})
        return best[0]
