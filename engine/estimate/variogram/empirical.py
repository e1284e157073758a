"""Matheron's estimator: half the mean squared difference of the pairs in each class of distance and lag."""

import math
from dataclasses import dataclass

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from scipy.spatial.distance import pdist

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, at_most, load, scratch, splat, sqrt, store
from engine.compute.threads import each
from engine.places import Domain, distinct
from engine.types import EngineError, Floats, Ints

MOST_PAIRS = 300_000_000
MOST_LAGS = 100
_USUAL_LAGS = 7
_USUAL_BINS = 15
_SAMPLED_PLACES = 1000
"""The median distance is that among at most so many places."""
_CHUNKS = 32
"""Fixed, so that the order of the sums does not depend on the count of threads."""
_TIE = 1e-9
"""A pair on the edge of a class, as on a grid, falls to the same side whatever the rounding."""
_TIME, _VALUE = 3, 4
"""Rows of the kernel's `columns`, after x, y and z."""
_PAIRS, _KM, _DAYS, _SQUARES = range(4)
"""What is summed for each class."""


@dataclass(frozen=True)
class Classes:
    """How pairs of readings are sorted by distance, time lag and direction.

    Distance zero is a class of its own, and the rest are open below and closed above. A lag is rounded to
    whole steps. Sectors are centered on azimuths that start at north and go clockwise.
    """

    max_km: float
    bins: int
    step_days: float
    lags: int
    sectors: int = 1

    @classmethod
    def for_points(
        cls,
        points: Floats,
        max_km: float | None = None,
        bins: int | None = None,
        step_days: float | None = None,
        max_lag_days: float | None = None,
    ) -> "Classes":
        """Classes for readings at these points. What is not given follows from the points."""
        domain = Domain.around(points)
        places = points[distinct(points[:, :-1])[0], :-1]
        if max_km is None:
            max_km = max(domain.km / 3, _median_km(places))
        if bins is None:
            bins = min(max(len(places) // 2, 3), _USUAL_BINS)
        if step_days is None:
            step_days = _usual_step_days(points, domain)
        if max_lag_days is None:
            max_lag_days = _USUAL_LAGS * step_days
        lags = math.floor(min(max_lag_days, domain.days + step_days / 2) / step_days + _TIE)
        if lags > MOST_LAGS:
            raise EngineError(
                f"That is {lags:,} time lags, and the limit is {MOST_LAGS}. Raise 'step_days', or lower "
                "'max_lag_days'."
            )
        return cls(max_km=max_km, bins=bins, step_days=step_days, lags=lags)


def _median_km(places: Floats) -> float:
    """The median distance: the higher of two middle ones, so that no rounding decides if it is in reach."""
    distances = pdist(places[:: math.ceil(len(places) / _SAMPLED_PLACES)])
    return float(np.quantile(distances, 0.5, method="higher")) if len(distances) else 1.0


def _usual_step_days(points: Floats, domain: Domain) -> float:
    """The median gap between times. Where readings seldom share a time, a step holds about ten of them."""
    times = np.unique(points[:, -1])
    step_days = float(np.quantile(np.diff(times), 0.5, method="lower")) if len(times) > 1 else 1.0
    if len(points) < 2 * len(times):
        return max(step_days, 10 * domain.days / len(points))
    return step_days


@dataclass(frozen=True)
class Empirical:
    """An empirical variogram: an entry for each class that has pairs, by sector, then lag, then distance."""

    azimuth: Floats
    lag: Ints
    """In steps."""
    km: Floats
    days: Floats
    """With `km`, the pairs' mean."""
    pairs: Ints
    semivariance: Floats
    stride: int
    """With too many pairs, only one reading in so many is paired with the later ones."""


def empirical_variogram(points: Floats, values: Floats, classes: Classes) -> Empirical:
    """The variogram of `values` (n,) at `points` (n, space and time), with each pair counted once.

    Three space coordinates are taken to lie on the globe.
    """
    n = len(points)
    order = np.argsort(points[:, -1], kind="stable")
    time = points[order, -1]
    columns = np.zeros((5, n + LANES))
    columns[: points.shape[1] - 1, :n] = points[order, :-1].T
    columns[_TIME, :n] = time
    columns[_VALUE, :n] = values[order]
    stops = np.searchsorted(time, time + (classes.lags + 0.5) * classes.step_days)
    all_pairs = int((stops - np.arange(n) - 1).sum())
    stride = max(math.ceil(all_pairs / MOST_PAIRS), 1)
    # A fixed stride could fall on the same few monitors every day.
    anchors = np.sort(np.random.default_rng(0).permutation(n)[::stride]) if stride > 1 else np.arange(n)
    max_km = classes.max_km * (1 + _TIE)
    on_globe = points.shape[1] == 4

    def sum_chunk(chunk: int) -> Floats:
        sums = np.zeros((classes.sectors, classes.lags + 1, classes.bins + 1, 4))
        some = anchors[chunk::_CHUNKS].copy()
        _add_pairs(columns, some, stops, max_km, classes.step_days, on_globe, scratch(3), sums)
        return sums

    sums = np.sum(each(sum_chunk, range(_CHUNKS)), axis=0)
    sector, lag, ring = np.nonzero(sums[..., _PAIRS])
    pairs, km, days, squares = sums[sector, lag, ring].T
    return Empirical(
        azimuth=sector * 180 / classes.sectors,
        lag=lag,
        km=km / pairs,
        days=days / pairs,
        pairs=pairs.astype(int),
        semivariance=squares / pairs / 2,
        stride=stride,
    )


@inlined
def _sector(columns: Floats, i: int, j: int, on_globe: bool, sectors: int) -> int:
    """The sector of the direction between readings i and j. Opposite directions share one."""
    east, north = columns[0, j] - columns[0, i], columns[1, j] - columns[1, i]
    if on_globe:
        # A chord is level at its middle, so its azimuth is taken there.
        x, y, z = columns[0, j] + columns[0, i], columns[1, j] + columns[1, i], columns[2, j] + columns[2, i]
        east, north = x * north - y * east, (columns[2, j] - columns[2, i]) * np.sqrt(x * x + y * y + z * z)
    return int((math.atan2(east, north) / math.pi + 2) * sectors + 0.5 + _TIE) % sectors


@kernel
def _add_pairs(
    columns: Floats,
    anchors: Ints,
    stops: Ints,
    max_km: float,
    step_days: float,
    on_globe: bool,
    room: Floats,
    sums: Floats,
) -> None:
    """Pairs each anchor i with the readings from i + 1 up to `stops[i]`, and adds them to `sums`.

    `columns` is (5, readings and padding), in time order. `sums` is (sectors, lags + 1, bins + 1, 4).
    """
    width = columns.shape[1]
    sectors, lags, bins = sums.shape[0], sums.shape[1] - 1, sums.shape[2] - 1
    per_km, per_day = bins / max_km, 1 / step_days
    for i in anchors:
        for block in range(i + 1, stops[i], LANES):
            square = splat(0.0)
            for axis in range(3):
                step = load(columns, axis * width + block) - columns[axis, i]
                square += step * step
            h = sqrt(square)
            hits = at_most(h, max_km) & ((1 << min(stops[i] - block, LANES)) - 1)
            change = load(columns, _VALUE * width + block) - columns[_VALUE, i]
            store(room, 0, h)
            store(room, LANES, load(columns, _TIME * width + block) - columns[_TIME, i])
            store(room, 2 * LANES, change * change)
            while hits:
                lane = trailing_zeros(hits)
                hits &= hits - 1
                km, days = room[lane], room[LANES + lane]
                sector = _sector(columns, i, block + lane, on_globe, sectors) if sectors > 1 else 0
                lag = min(int(days * per_day + 0.5), lags)
                ring = min(int(np.ceil(km * per_km)), bins)
                sums[sector, lag, ring, _PAIRS] += 1.0
                sums[sector, lag, ring, _KM] += km
                sums[sector, lag, ring, _DAYS] += days
                sums[sector, lag, ring, _SQUARES] += room[2 * LANES + lane]
