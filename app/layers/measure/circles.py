"""Exact integrals of a grid over buffers, at a cost that grows with the perimeter and not the area.

By Green's theorem the integral of f over a region is that of F dy around its edge, where F is the running sum
of f along a row. F is linear within a cell, so cells that the edge cuts count by exactly their share.

A circle on the ground is a smooth closed curve in pixel space. A few true points fix its Fourier series,
from which the kernel draws a polygon.
"""

from functools import cache

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.types import Floats, Ints


def sample_count(radius_km: float) -> int:
    """Enough true points to place the curve to a thousandth of its radius, up to latitude 80."""
    if radius_km <= 20:
        return 5
    return 9 if radius_km <= 150 else 31


def vertex_count(radius_cells: float) -> int:
    """Enough vertices to stay within a hundredth of a cell of the curve, as rare classes need."""
    return 64 * int(np.clip(np.ceil(np.sqrt(radius_cells) / 2), 1, 16))


@cache
def polygon_basis(samples: int, vertices: int) -> Floats:
    """(vertices, samples): from samples to vertices, pushed out so that the polygon has the curve's area."""
    angles = 2 * np.pi * (np.arange(vertices)[:, None] / vertices - np.arange(samples) / samples)
    waves = sum(np.cos(order * angles) for order in range(1, samples // 2 + 1))
    widening = np.sqrt(2 * np.pi / (vertices * np.sin(2 * np.pi / vertices)))
    return (1 + 2 * widening * waves) / samples


@inlined
def _vertex(
    rings: Floats, ring: int, basis: Floats, vertex: int, x0: float, y0: float
) -> tuple[float, float]:
    """The column and row of one vertex of a ring's polygon, counted from (x0, y0)."""
    x = y = 0.0
    for k in range(basis.shape[1]):
        x += basis[vertex, k] * (rings[ring, k, 0] - x0)
        y += basis[vertex, k] * (rings[ring, k, 1] - y0)
    return x, y


@kernel
def measure_rings(rings: Floats, basis: Floats, boxes: Floats, areas: Floats) -> None:
    """Each polygon's least and greatest column and row, and its signed area in cells."""
    for ring in range(rings.shape[0]):
        x0, y0 = rings[ring, 0, 0], rings[ring, 0, 1]
        x, y = _vertex(rings, ring, basis, len(basis) - 1, x0, y0)
        left = right = x
        top = bottom = y
        area = 0.0
        for vertex in range(len(basis)):
            next_x, next_y = _vertex(rings, ring, basis, vertex, x0, y0)
            area += 0.5 * (x + next_x) * (next_y - y)
            x, y = next_x, next_y
            left, right = min(left, x), max(right, x)
            top, bottom = min(top, y), max(bottom, y)
        boxes[ring, 0], boxes[ring, 1] = x0 + left, x0 + right
        boxes[ring, 2], boxes[ring, 3] = y0 + top, y0 + bottom
        areas[ring] = area


@inlined
def _add(sums: Floats, slot: int, row: int, column: int, within: float, dy: float, work: Floats) -> None:
    """Add F dy, at the share `within` across one cell, to `work[0]`, and its size to `work[1]`."""
    for channel in range(sums.shape[3]):
        before = sums[slot, row, column, channel]
        step = dy * (before + within * (sums[slot, row, column + 1, channel] - before))
        work[0, channel] += step
        work[1, channel] += abs(step)


@inlined
def _cross_row(sums: Floats, slot: int, row: int, left: float, right: float, dy: float, work: Floats) -> None:
    """Add a piece of edge that stays within one row. F is zero left of the tile, and flat to its right."""
    width = sums.shape[2] - 1
    if right <= 0:
        return
    if left >= width:
        _add(sums, slot, row, width - 1, 1.0, dy, work)
        return
    if left >= 0 and int(left) == int(right):
        _add(sums, slot, row, int(left), 0.5 * (left + right) - int(left), dy, work)
        return
    slope = dy / (right - left)
    if right > width:
        _add(sums, slot, row, width - 1, 1.0, slope * (right - width), work)
    for column in range(int(max(left, 0.0)), min(int(right) + 1, width)):
        start, stop = max(left, column), min(right, column + 1)
        _add(sums, slot, row, column, 0.5 * (start + stop) - column, slope * (stop - start), work)


@kernel
def integrate(
    sums: Floats,
    x0: float,
    y0: float,
    first_row: int,
    rings: Floats,
    basis: Floats,
    ring_of: Ints,
    slot_of: Ints,
    work: Floats,
    out: Floats,
) -> None:
    """The signed integral over the piece of each polygon that lies in one tile, whose corner is (x0, y0).

    `sums` is (slots, rows from `first_row` of the tile, columns + 1, channels): channels come last, so that
    one walk serves them all. `work` is (2, channels), and `out` has a row for each of `ring_of`.
    """
    end_row = first_row + sums.shape[1]
    for i in range(ring_of.size):
        for channel in range(sums.shape[3]):
            work[0, channel] = work[1, channel] = 0.0
        x, y = _vertex(rings, ring_of[i], basis, len(basis) - 1, x0, y0)
        for vertex in range(len(basis)):
            next_x, next_y = _vertex(rings, ring_of[i], basis, vertex, x0, y0)
            low, high = max(min(y, next_y), first_row), min(max(y, next_y), end_row)
            if low < high:
                run = (next_x - x) / (next_y - y)
                for row in range(int(low), min(int(high) + 1, end_row)):
                    start, stop = max(low, row), min(high, row + 1)
                    a, b = x + run * (start - y), x + run * (stop - y)
                    dy = stop - start if next_y > y else start - stop
                    _cross_row(sums, slot_of[i], row - first_row, min(a, b), max(a, b), dy, work)
            x, y = next_x, next_y
        for channel in range(sums.shape[3]):
            # Where the two sides cancel, the answer is zero and not rounding error.
            out[i, channel] = work[0, channel] if abs(work[0, channel]) > 1e-12 * work[1, channel] else 0.0
