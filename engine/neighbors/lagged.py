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
_FURTHER_BACK = (2, 5, 15)
"""In multiples of the lag and the window together."""


@dataclass(frozen=True)
class Reach:
    """How far back a conditioning set begins and how long it is, in days; and its levels of thinning."""

    lag: float
    window: float
    levels: int
    dense: int = 0

    @classmethod
    def of(cls, time: Floats, lag: float | None, window: float | None) -> "Reach":
        """The reach for readings at these sorted times, with defaults for what is not given.

        The lag is halved until half of the readings have a conditioning set. One that falls below the
        readings' step becomes zero.
        """
        gaps = np.diff(np.unique(time))
        record = time[-1] - time[0]
        if not len(gaps):
            return cls(lag=0.0, window=1.0, levels=1)
        step = float(np.median(gaps))
        window = window or max(min(_WINDOW, record / 4), 30 * step)
        if lag is None:
            lag = min(_LAG, record / 10)
            if lag < step - SLACK:
                lag = 0.0
        while lag > 0:
            low, high = cls(lag=lag, window=window, levels=1).spans(time)
            if np.mean(low < high) >= 0.5:
                break
            lag = lag / 2 if lag / 2 >= step else 0.0
        levels = levels_for((lag + window) / step)
        dense = dense_levels(lag / step, levels)
        return cls(lag=float(lag), window=float(window), levels=levels, dense=dense)

    def spans(self, time: Floats, over_pauses: bool = False) -> tuple[Ints, Ints]:
        """For each reading, the first that it may be conditioned on, and the first after those.

        With `over_pauses`, a pause longer than lag and window together does not count against the window.
        Otherwise nothing would show whether the field outlasts a night, which the predictor relies on.
        """
        gaps = np.diff(time, prepend=time[0])
        reach = self.lag + self.window + SLACK
        clock = time - np.cumsum(gaps * (gaps > reach)) if over_pauses else time
        low = np.searchsorted(clock, clock - reach)
        high = np.minimum(np.searchsorted(time, time - self.lag + SLACK), np.arange(len(time)))
        return low, high


def lagged_sets(points: Floats, rows: Ints, covariance: Covariance, reach: Reach, size: int) -> Ints:
    """(rows, size): the near and thinned readings of each row's span, then others spread evenly over it.

    With sources, a set also has a few of the reference's readings from long before. Monitors that report all
    night leave no pause to reach over, and nothing else would show how long the field lasts.
    """
    low, high = (ends[rows, None] for ends in reach.spans(points[:, -1], over_pauses=True))
    part = covariance.parts[0]
    part = replace(part, range_days=min(part.range_days, reach.window))
    thinned = Thinned(points, covariance.alone(part), reach.levels, reach.dense)
    queries = points[rows]
    queries[:, -1] -= reach.lag
    near = thinned.candidates(queries, size, before=high[:, 0])
    shares = (np.arange(size) + scattered(len(points))[rows, None]) / size
    spread = np.where(high > low, low + (shares * (high - low)).astype(np.int64), -1)
    older = []
    if thinned.reference is not None:
        for multiple in _FURTHER_BACK[: size // 4]:
            queries[:, -1] = points[rows, -1] - multiple * (reach.lag + reach.window)
            before = np.searchsorted(points[:, -1], queries[:, -1] + SLACK)
            older.append(thinned.of_reference(queries, 1, np.minimum(before, rows)))
    return union([*older, np.where(near >= low, near, -1), spread], size)
