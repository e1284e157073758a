"""Conditioning sets that are lagged, for a composite likelihood.

Reading i is conditioned on a subsample of {j : lag <= t_i - t_j <= lag + window}. With a lag above zero, what
fades faster than the lag counts as noise, and the ranges describe what is left to forecast from.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.nearest import union
from engine.neighbors.thinned import Thinned, dense_levels, levels_for, scattered
from engine.types import Floats, Ints

MINUTE = 1 / 1440
SLACK = 1e-9
"""Above the rounding error of a time in days, and below a millisecond."""


_LAG, _WINDOW = 15 * MINUTE, 60 * MINUTE


@dataclass(frozen=True)
class Reach:
    """How far back a conditioning set begins and how long it is, in days; and its levels of thinning."""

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
    thinned = Thinned(points, covariance.alone(part), reach.levels, reach.dense)
    queries = points[rows]
    queries[:, -1] -= reach.lag
    near = thinned.candidates(queries, size, high[:, 0])
    shares = (np.arange(size) + scattered(len(points))[rows, None]) / size
    spread = np.where(high > low, low + (shares * (high - low)).astype(np.int64), -1)
    return union([np.where(near >= low, near, -1), spread], size)
