"""Exact variances of weighted sums of a field: v'Kv for each row v of a sparse matrix.

Pair by pair, the cost is the square of the number of points. For P places and T times there are two
shortcuts. An autoregressive part costs only P^2 T, in one matrix product. For any other, at evenly spaced
times, two places' weights enter only through their cross-correlation, which an FFT gives in P^2 T log T. Each
row takes whichever way is cheapest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import fft, sparse

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, load, splat, total
from engine.compute.threads import each
from engine.model.covariance import Covariance, covariance_at, traits_of
from engine.model.lags import lag_from
from engine.neighbors.monitors import Monitors, Targets
from engine.places import ranked, source_of
from engine.types import Floats, Ints

_FEW_POINTS = 300
_PRODUCTS_PER_PAIR = 40
_BLOCK_ENTRIES = 2**22
_LAG_COST_IN_PAIRS = 4
_LAG_ENTRIES, _MOST_LAG_CELLS = 2**20, 2**25


@dataclass(frozen=True)
class PlacedPoints:
    """Points, and the place of each. Points at one place must have the same number for it."""

    points: Floats
    places: Floats
    place_of: Ints

    @classmethod
    def of(cls, monitors: Monitors, targets: Targets) -> Self:
        """The readings, and then the targets."""
        place_of = np.where(targets.site_of >= 0, targets.site_of, len(monitors.places) + targets.place_of)
        return cls(
            np.vstack([monitors.points, targets.points]),
            np.vstack([monitors.places, targets.places]),
            np.r_[monitors.site_of, place_of],
        )

    @cached_property
    def times(self) -> tuple[Floats, Ints]:
        return np.unique(self.points[:, -1], return_inverse=True)


def merged_columns(weights: sparse.csr_array, column_of_entry: Ints, width: int) -> sparse.csr_array:
    """The same sums over fewer terms: entries of a row that get the same column are added."""
    merged = sparse.csr_array(
        (weights.data, column_of_entry, weights.indptr), (weights.shape[0], width), copy=True
    )
    merged.sum_duplicates()
    return merged


def quadratic_forms(covariance: Covariance, layout: PlacedPoints, weights: sparse.csr_array) -> Floats:
    """v'Kv for each row v of `weights`, which has a column for each of the layout's points."""
    starts, members = weights.indptr.astype(np.int64), weights.indices.astype(np.int64)
    sizes, out = np.diff(starts), np.zeros(weights.shape[0])
    autoregressive = all(part.is_autoregressive for part in covariance.parts)

    def by_pairs(rows: Ints) -> None:
        width = -(-int(sizes[rows].max()) // LANES) * LANES + LANES
        columns, room = np.zeros((layout.points.shape[1], width)), np.zeros(width)
        _by_pairs(covariance.table, layout.points, starts, members, weights.data, rows, columns, room, out)

    def large(row: int) -> None:
        entries = slice(starts[row], starts[row + 1])
        times, time_of = ranked(layout.times[1][members[entries]])
        places, place_of = ranked(layout.place_of[members[entries]])
        if autoregressive:
            cells, size = len(places) * len(times), int(sizes[row])
            cheaper = len(places) * (cells / _PRODUCTS_PER_PAIR + len(places)) < 2 * size**2
            if cheaper and cells <= max(2**24, 8 * size):
                sums = np.bincount(time_of * len(places) + place_of, weights.data[entries], cells)
                grid = np.asarray(sums, float).reshape(len(times), len(places))
                out[row] = _on_grid(covariance, layout.places[places], layout.times[0][times], grid)
                return
        else:
            lattice = layout.places[places], layout.times[0][times], place_of, time_of
            if (value := _by_lags(covariance, *lattice, weights.data[entries])) is not None:
                out[row] = value
                return
        by_pairs(np.array([row]))

    few = np.flatnonzero(sizes <= _FEW_POINTS)
    each(by_pairs, (few[at : at + 512] for at in range(0, len(few), 512)))
    each(large, np.flatnonzero(sizes > _FEW_POINTS).tolist())
    return out


def _on_grid(covariance: Covariance, places: Floats, times: Floats, grid: Floats) -> float:
    """For autoregressive parts, and a (times, places) grid of weights."""
    value, step = 0.0, max(_BLOCK_ENTRIES // len(places), 1)
    loads = np.empty(grid.shape)
    for part in covariance.parts:
        _loads_on_innovations(grid, part.correlation_over(np.diff(times)), loads)
        # With traits or sources, several of these places may be one place on the ground.
        if part.range_km == 0 and not (covariance.traits or source_of(places).any() or part.source):
            value += part.variance * float(np.vdot(loads, loads))
            continue
        in_space = covariance.alone(part)
        for at in range(0, len(places), step):
            block = in_space.between(places[at : at + step], places)
            value += float(np.vdot(loads[:, at : at + step].T @ loads, block))
    return value


def _by_lags(
    covariance: Covariance, places: Floats, times: Floats, place_of: Ints, time_of: Ints, weights: Floats
) -> float | None:
    """For distinct, sorted `times`. None if they are off a lattice, or if pair by pair is cheaper."""
    if len(times) < 2:
        return None
    span = times[-1] - times[0]
    count = round(span / np.diff(times).min()) + 1
    if (
        _LAG_COST_IN_PAIRS * len(places) ** 2 * count > len(weights) ** 2
        or len(places) * count > _MOST_LAG_CELLS
    ):
        return None
    position = (times - times[0]) * ((count - 1) / span)
    steps = np.rint(position).astype(np.int64)
    if np.abs(position - steps).max() > 1e-6:
        return None
    grid = np.bincount(place_of * count + steps[time_of], weights, len(places) * count).reshape(-1, count)
    length = fft.next_fast_len(2 * count, real=True)
    spectra, lags, value = fft.rfft(grid, length), np.zeros((count, places.shape[1])), 0.0
    lags[:, -1] = np.linspace(0, span, count)
    size = max(_LAG_ENTRIES // (length * len(places)), 1)
    for at in range(0, len(places), size):
        first, second = np.triu_indices(min(size, len(places) - at), 0, len(places) - at)
        first, second = first + at, second + at
        # The real part of a cross-spectrum gives the mean of the products at a lag and at its negative.
        products = fft.irfft((spectra[first] * spectra[second].conj()).real, length)[:, :count]
        products *= covariance.between(places[first] - places[second], lags)
        value += float((2 * products.sum(axis=1) - products[:, 0]) @ np.where(first == second, 1.0, 2.0))
    return value


@kernel
def _loads_on_innovations(grid: Floats, correlation: Floats, loads: Floats) -> None:
    """A weighted sum of an autoregression, as a weighted sum of its independent innovations."""
    last, width = len(grid) - 1, grid.shape[1]
    for place in range(width):
        loads[last, place] = grid[last, place]
    for t in range(last - 1, -1, -1):
        fresh = np.sqrt(1.0 - correlation[t] ** 2)
        for place in range(width):
            loads[t, place] = grid[t, place] + correlation[t] * loads[t + 1, place]
            loads[t + 1, place] *= fresh


@kernel
def _by_pairs(
    table: Floats,
    points: Floats,
    starts: Ints,
    members: Ints,
    weights: Floats,
    rows: Ints,
    columns: Floats,
    earlier: Floats,
    out: Floats,
) -> None:
    """`columns` and `earlier` gather a row's points and weights so far, with zero weights after."""
    traits = traits_of(table)
    for row in rows:
        count, value = starts[row + 1] - starts[row], 0.0
        for i in range(count):
            point, weight = points[members[starts[row] + i]], weights[starts[row] + i]
            for axis in range(len(point)):
                columns[axis, i] = point[axis]
            earlier[i] = weight / 2
            sums = splat(0.0)
            for j in range(0, i + 1, LANES):
                sums += covariance_at(table, lag_from(point, columns, j, traits)) * load(earlier, j)
            earlier[i] = weight
            value += 2 * weight * total(sums)
        for i in range(count):
            earlier[i] = 0.0
        out[row] = value
