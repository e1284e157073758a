"""Exact variances of weighted sums of a field under a variogram.

Pair by pair, the cost is the square of the number of points. When they are P places at T evenly spaced times,
a Fourier transform in time brings that down to P^2 T. Each sum takes whichever way is cheaper.
"""

import numpy as np
from scipy import fft, sparse

from engine.compiled import kernel
from engine.covariance import lag_from
from engine.lanes import LANES, load, splat, total
from engine.prediction.quadratic import PlacedPoints
from engine.threads import in_chunks
from engine.types import Floats, Ints
from engine.variogram.families import between, covariance_at

_FEW_POINTS = 500
_PAIRS_PER_CELL = 8
_BLOCK = 2**19


def variances_of_sums(table: Floats, layout: PlacedPoints, weights: sparse.csr_array) -> Floats:
    out, starts = np.zeros(weights.shape[0]), weights.indptr

    def work(rows: slice) -> None:
        for row in range(rows.start, rows.stop):
            entries = slice(starts[row], starts[row + 1])
            out[row] = _variance(table, layout, weights.indices[entries], weights.data[entries])

    in_chunks(work, len(out), 16)
    return out


def _variance(table: Floats, layout: PlacedPoints, members: Ints, weights: Floats) -> float:
    points, n = layout.points[members], len(members)
    if n > _FEW_POINTS:
        places, place_of = np.unique(layout.place_of[members], return_inverse=True)
        time = points[:, -1] - points[:, -1].min()
        step = float(np.diff(np.unique(time)).min(initial=time.max() or 1.0))
        steps = np.rint(time / step)
        step = time.max() / steps.max() if steps.any() else step
        even = np.abs(time - steps * step).max() <= 1e-6 * step
        if even and _PAIRS_PER_CELL * len(places) ** 2 * (steps.max() + 1) < n**2:
            grid = np.zeros((len(places), int(steps.max()) + 1))
            np.add.at(grid, (place_of, steps.astype(int)), weights)
            return _on_grid(table, layout.places[places, :-1], step, grid)
    columns = np.zeros((points.shape[1], n + LANES))
    columns[:, :n] = points.T
    return _by_pairs(table, points, columns, weights, np.zeros(n + LANES))


def _on_grid(table: Floats, places: Floats, step: float, grid: Floats) -> float:
    """Padded to twice its length, the matrix of lags is circulant, with a cosine transform for spectrum."""
    count, half = len(places), fft.next_fast_len(grid.shape[1], real=True)
    spectra = fft.rfft(grid, 2 * half)
    real, imaginary = spectra.real.copy(), spectra.imag.copy()
    lags = np.column_stack([np.zeros(half + 1), step * np.arange(half + 1)])
    twice = np.r_[1.0, np.full(half - 1, 2.0), 1.0]
    value, size = 0.0, max(_BLOCK // (half + 1), 1)
    for i in range(count):
        for at in range(i, count, size):
            some = slice(at, min(at + size, count))
            km = np.sqrt(((places[some] - places[i]) ** 2).sum(axis=1))
            density = fft.dct(between(table, np.column_stack([km, np.zeros(len(km))]), lags), type=1)
            terms = (density * real[some]) @ (twice * real[i])
            terms += (density * imaginary[some]) @ (twice * imaginary[i])
            value += 2 * terms.sum() - terms[0] * (at == i)
    return value / (2 * half)


@kernel
def _by_pairs(table: Floats, points: Floats, columns: Floats, weights: Floats, earlier: Floats) -> float:
    """`earlier` gathers the weights so far, with zeros after."""
    value = 0.0
    for i in range(len(points)):
        earlier[i], sums = weights[i] / 2, splat(0.0)
        for j in range(0, i + 1, LANES):
            h, u = lag_from(points[i], columns, j)
            sums += covariance_at(table, h, u) * load(earlier, j)
        earlier[i] = weights[i]
        value += 2 * weights[i] * total(sums)
    return value
