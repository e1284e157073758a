"""Exact variances of weighted sums of a field: v'Kv for each row v of a sparse matrix.

Pair by pair, the cost is the square of the number of points. A separable part is a correlation in space
times a first-order autoregression in time, so on a grid of P places and T times it costs only P^2 T, in one
matrix product. Each row takes whichever way is cheaper.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from engine.compiled import kernel
from engine.covariance import Covariance, covariance_at, lag_from
from engine.geometry.monitors import Monitors, Targets
from engine.geometry.places import ranked
from engine.lanes import LANES, load, splat, total
from engine.prediction.lagged import variance_by_lags
from engine.threads import each
from engine.types import Floats, Ints

_FEW_POINTS = 300
_PRODUCTS_PER_PAIR = 40
_BLOCK_ENTRIES = 2**22


@dataclass(frozen=True)
class PlacedPoints:
    """Points, and the place of each. Points at one place must have the same number for it."""

    points: Floats
    places: Floats
    place_of: Ints

    @classmethod
    def of(cls, monitors: Monitors, targets: Targets, rows: Ints | slice = slice(None)) -> Self:
        """The readings, and then these rows of the targets."""
        place_of = np.where(targets.site_of >= 0, targets.site_of, len(monitors.places) + targets.place_of)
        return cls(
            np.vstack([monitors.points, targets.points[rows]]),
            np.vstack([monitors.places, targets.places]),
            np.r_[monitors.site_of, place_of[rows]],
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
    starts, members = weights.indptr.astype(np.int64), weights.indices.astype(np.int64)
    sizes, out = np.diff(starts), np.zeros(weights.shape[0])
    separable = all(part.form == "separable" for part in covariance.parts)

    def by_pairs(rows: Ints) -> None:
        width = -(-int(sizes[rows].max()) // LANES) * LANES + LANES
        columns, room = np.zeros((layout.points.shape[1], width)), np.zeros(width)
        _by_pairs(covariance.table, layout.points, starts, members, weights.data, rows, columns, room, out)

    def large(row: int) -> None:
        entries = slice(starts[row], starts[row + 1])
        times, time_of = ranked(layout.times[1][members[entries]])
        places, place_of = ranked(layout.place_of[members[entries]])
        if separable:
            cells, size = len(places) * len(times), int(sizes[row])
            cheaper = len(places) * (cells / _PRODUCTS_PER_PAIR + len(places)) < 2 * size**2
            if cheaper and cells <= max(2**24, 8 * size):
                sums = np.bincount(time_of * len(places) + place_of, weights.data[entries], cells)
                grid = np.asarray(sums, float).reshape(len(times), len(places))
                out[row] = _on_grid(covariance, layout.places[places], layout.times[0][times], grid)
                return
        else:
            lattice = layout.places[places], layout.times[0][times], place_of, time_of
            if (value := variance_by_lags(covariance, *lattice, weights.data[entries])) is not None:
                out[row] = value
                return
        by_pairs(np.array([row]))

    few = np.flatnonzero(sizes <= _FEW_POINTS)
    each(by_pairs, (few[at : at + 512] for at in range(0, len(few), 512)))
    each(large, np.flatnonzero(sizes > _FEW_POINTS).tolist())
    return out


def _on_grid(covariance: Covariance, places: Floats, times: Floats, grid: Floats) -> float:
    value, step = 0.0, max(_BLOCK_ENTRIES // len(places), 1)
    loads = np.empty(grid.shape)
    for part in covariance.parts:
        _loads_on_innovations(grid, np.exp(-np.diff(times) / part.range_days), loads)
        if part.range_km == 0:
            value += part.variance * float(np.vdot(loads, loads))
            continue
        in_space = Covariance((replace(part, range_days=np.inf),), 0.0)
        for at in range(0, len(places), step):
            block = in_space.between(places[at : at + step], places)
            value += float(np.vdot(loads[:, at : at + step].T @ loads, block))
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
    for row in rows:
        count, value = starts[row + 1] - starts[row], 0.0
        for i in range(count):
            point, weight = points[members[starts[row] + i]], weights[starts[row] + i]
            for axis in range(len(point)):
                columns[axis, i] = point[axis]
            earlier[i] = weight / 2
            sums = splat(0.0)
            for j in range(0, i + 1, LANES):
                h, u = lag_from(point, columns, j)
                sums += covariance_at(table, h, u) * load(earlier, j)
            earlier[i] = weight
            value += 2 * weight * total(sums)
        for i in range(count):
            earlier[i] = 0.0
        out[row] = value
