"""Adaptive neighbors: the m earlier points of greatest covariance, found within sets that are made once.

The paper's eligible sets assume that the covariance falls with the time lag at every distance. Gneiting's
does not: g^2 M(g h) rises with the lag once g h passes about two ranges. What does hold for all parameters is
g(u) / g(v) >= v / u for lags v <= u. So a point at distance k and lag v > 0 is at least as correlated as one
at h and u whenever v <= u and k / v <= h / u, and within one time the nearer point always wins. A point is
eligible unless m others beat it in those ways.

Distances and lags are whole numbers of ticks, billionths of the domain, so that ties are exact. In a tie the
lower index wins.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.threads import each, thread_count
from engine.model.part import Part
from engine.neighbors.reference import Reference
from engine.neighbors.tree import TIE
from engine.types import EngineError, Floats, Ints

_CHUNK = 2048
_MOST_ENTRIES = 400_000_000


@dataclass(frozen=True)
class _Chunk:
    """The sets of consecutive points, each sorted by lag and then by distance."""

    rows: slice
    starts: Ints
    entries: Ints
    """(entries, 3): the eligible point, its distance in ticks, and its row of `lags`."""
    lags: Floats


class AdaptiveSets:
    """Each reference point's eligible set, from which a call picks its m neighbors."""

    def __init__(self, reference: Reference, m: int, tick: Callable[[], None] = lambda: None) -> None:
        self.n, self.m, self.domain = len(reference), m, reference.domain
        self.chunks: list[_Chunk] = []
        in_ticks = self.domain.scaled(reference.points) / TIE
        stride = _CHUNK * thread_count()
        for first in range(0, self.n, stride):
            tick()
            starts = range(first, min(first + stride, self.n), _CHUNK)
            self.chunks += each(lambda start: self._chunk(in_ticks, start), starts)
            if self.size > _MOST_ENTRIES:
                raise EngineError(
                    "These readings are too many or too scattered for adaptive neighbor sets. "
                    """Set "dnngp": {"neighbor_sets": "informative"}, or use the preset 'auto'."""
                )

    @property
    def size(self) -> int:
        """The count of entries in all eligible sets together."""
        return sum(len(chunk.entries) for chunk in self.chunks)

    def _chunk(self, in_ticks: Floats, start: int) -> _Chunk:
        rows = slice(start, min(start + _CHUNK, self.n))
        starts = np.zeros(rows.stop - start + 1, np.int64)
        room = np.empty((4, self.m))
        entries = np.empty((12 * self.m * len(starts), 3), np.int32)
        _find(in_ticks, start, room, starts, entries)
        if starts[-1] > len(entries):
            entries = np.empty((starts[-1], 3), np.int32)
            _find(in_ticks, start, room, starts, entries)
        entries = entries[: starts[-1]].copy()
        lags, entries[:, 2] = np.unique(entries[:, 2], return_inverse=True)
        days = lags.astype(np.float64) * (TIE * self.domain.days)
        return _Chunk(rows=rows, starts=starts, entries=entries, lags=days)

    def __call__(self, part: Part) -> Ints:
        """(points, m): the neighbors under a part of Gneiting's form, the most correlated first."""
        found = np.empty((self.n, self.m), np.int32)
        per_tick = math.sqrt(2 * part.smoothness) / part.range_km * TIE * self.domain.km

        def work(chunk: _Chunk) -> None:
            decay = part.interaction * np.log1p((chunk.lags / part.range_days) ** 2)
            _select(
                starts=chunk.starts,
                entries=chunk.entries,
                decay=decay,
                rates=per_tick * np.exp(-decay / 2),
                smoothness=part.smoothness,
                costs=np.empty(self.m),
                found=found[chunk.rows],
            )

        each(work, self.chunks)
        return found


@inlined
def _insert(keys: Floats, indices: Floats, filled: int, key: float, index: int) -> int:
    """Insert into sorted lists that keep only the least keys. Returns how far they are filled then."""
    size, slot = len(keys), filled
    while slot > 0 and (keys[slot - 1] > key or (keys[slot - 1] == key and indices[slot - 1] > index)):
        if slot < size:
            keys[slot], indices[slot] = keys[slot - 1], indices[slot - 1]
        slot -= 1
    if slot < size:
        keys[slot], indices[slot] = key, index
    return min(filled + 1, size)


@kernel
def _find(points: Floats, first: int, room: Floats, starts: Ints, entries: Ints) -> None:
    """Fills `starts` and `entries` with the eligible sets of the points from `first` on.

    It goes back one time after another. `speeds` holds the m least h / u so far. All entries are counted, and
    those that fit are written.
    """
    distances, nearest, speeds, owners = room[0], room[1], room[2], room[3]
    m, last, count = len(speeds), points.shape[1] - 1, 0
    for i in range(first, first + len(starts) - 1):
        j, known = i - 1, 0
        while j >= 0 and (known < m or speeds[m - 1] > 0):
            lag, filled = np.rint(points[i, last] - points[j, last]), 0
            reach = (speeds[m - 1] * lag + 1) ** 2 if known == m else np.inf
            while j >= 0 and np.rint(points[i, last] - points[j, last]) == lag:
                square = 0.0
                for axis in range(last):
                    square += (points[i, axis] - points[j, axis]) ** 2
                if square <= reach:
                    filled = _insert(distances, nearest, filled, np.rint(np.sqrt(square)), j)
                    if filled == m:
                        reach = min(reach, (distances[m - 1] + 1) ** 2)
                j -= 1
            slower, kept = 0, 0
            while kept < filled:
                while slower < known and speeds[slower] <= distances[kept] / lag:
                    slower += 1
                if kept + slower >= m:
                    break
                if count < len(entries):
                    entries[count, 0], entries[count, 1] = nearest[kept], distances[kept]
                    entries[count, 2] = lag
                kept, count = kept + 1, count + 1
            for slot in range(kept if lag > 0 else 0):
                known = _insert(speeds, owners, known, distances[slot] / lag, int(nearest[slot]))
        starts[i - first + 1] = count


@kernel
def _select(
    starts: Ints, entries: Ints, decay: Floats, rates: Floats, smoothness: float, costs: Floats, found: Ints
) -> None:
    """Fills `found` with each point's m eligible points of least cost, padded with -1.

    A cost is minus the log of a correlation, which cannot underflow. It is at least `decay`, the cost of the
    lag alone. `rates` is each lag's scaled distance per tick.
    """
    m = len(costs)
    for i in range(len(found)):
        filled, worst = 0, np.inf
        for at in range(starts[i], starts[i + 1]):
            lag = entries[at, 2]
            if decay[lag] > worst:
                break
            d = entries[at, 1] * rates[lag]
            if smoothness > 1:
                d -= np.log1p(d + d * d / 3 if smoothness > 2 else d)
            if decay[lag] + d <= worst:
                filled = _insert(costs, found[i], filled, decay[lag] + d, entries[at, 0])
                if filled == m:
                    worst = costs[m - 1]
        for slot in range(filled, m):
            found[i, slot] = -1
