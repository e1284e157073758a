"""Reads a gridded variable at points and over buffers, a tile at a time.

Tiles are fixed, and running sums start at a tile's edge, so an answer does not depend on what else was asked.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from app.layers.contents.grid import Grid, Window
from app.layers.contents.variable import CELLS_AT_ONCE, TILE, GriddedVariable
from app.layers.geodesy import circle_samples
from app.layers.measure import circles
from engine.compute.threads import in_chunks
from engine.types import Bools, Floats, Ints

NEAREST_CELLS = 10

Channels = Callable[[Floats, Floats], Iterator[Floats | Bools]]
"""From a window's values and its cells' areas, what to integrate: zero where data is missing."""


def _groups(keys: Ints) -> Iterator[Ints]:
    """The positions of each distinct key, in rising order of key."""
    if keys.size:
        order = np.argsort(keys, kind="stable")
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _by_slots(slots: Ints, window: Window, n_channels: int) -> Iterator[tuple[Ints, Ints, Ints]]:
    """Batches that fit in memory: positions in `slots`, the distinct slots there, and which one each has."""
    size = n_channels * (window.rows.stop - window.rows.start) * (window.columns.stop - window.columns.start)
    batch = max(CELLS_AT_ONCE // size, 1)
    distinct, rank = np.unique(slots, return_inverse=True)
    for members in _groups(rank // batch):
        first = rank[members[0]] // batch * batch
        yield members, distinct[first : first + batch], rank[members] - first


def on_grid(variable: GriddedVariable, slots: Ints, columns: Floats | Ints, rows: Floats | Ints) -> Bools:
    """Whether each point of pixel space, in its slot, lies within the variable's grid and dates."""
    grid = variable.grid
    across = np.isfinite(columns) if grid.wraps else (columns >= 0) & (columns < grid.width)
    return across & (rows >= 0) & (rows < grid.height) & (slots >= 0) & (slots < variable.n_slots)


def cells(variable: GriddedVariable, slots: Ints, columns: Floats | Ints, rows: Floats | Ints) -> Floats:
    """The value of the cell that holds each point of pixel space; NaN off the grid."""
    values = np.full(slots.shape, np.nan)
    inside = on_grid(variable, slots, columns, rows)
    slot = slots[inside]
    row = np.floor(rows[inside]).astype(int)
    column = np.floor(columns[inside]).astype(int) % variable.grid.width
    if variable.whole is not None:
        values[inside] = variable.whole[slot, row, column]
        return values
    found = np.empty(slot.size)
    for tile in _groups(row // TILE * variable.grid.width + column // TILE):
        top, left = int(row[tile].min()), int(column[tile].min())
        window = Window(
            rows=slice(top, int(row[tile].max()) + 1), columns=slice(left, int(column[tile].max()) + 1)
        )
        for members, distinct, rank in _by_slots(slot[tile], window, n_channels=1):
            these = tile[members]
            found[these] = variable.read(distinct, window)[rank, row[these] - top, column[these] - left]
    values[inside] = found
    return values


def bilinear(variable: GriddedVariable, slots: Ints, columns: Floats, rows: Floats) -> Floats:
    """The value between those of the four nearest centers that have data. NaN in a cell that has none."""
    left, top = np.floor(columns - 0.5), np.floor(rows - 0.5)
    across, down = columns - 0.5 - left, rows - 0.5 - top
    weights = np.stack([(1 - across) * (1 - down), across * (1 - down), (1 - across) * down, across * down])
    # The four centers, and then the point itself.
    five_columns = np.stack([left, left + 1, left, left + 1, columns])
    five_rows = np.stack([top, top, top + 1, top + 1, rows])
    values = cells(variable, np.tile(slots, (5, 1)), five_columns, five_rows)
    corners, own = values[:4], values[4]
    weights[np.isnan(corners)] = 0
    return ratio(np.nansum(weights * corners, axis=0), weights.sum(axis=0), defined=~np.isnan(own))


def ratio(numerator: Floats, denominator: Floats, defined: Bools) -> Floats:
    """The quotient where it is `defined`, and NaN elsewhere."""
    return np.divide(numerator, denominator, out=np.full(numerator.shape, np.nan), where=defined)


def nearest_mean(variable: GriddedVariable, slots: Ints, columns: Floats, rows: Floats, reach: int) -> Floats:
    """The mean of the nearest cells with data, ties included. A step in time counts as one cell."""
    steps = np.arange(-reach, reach + 1)
    offsets = np.stack(np.meshgrid(steps if variable.timeline else [0], steps, steps)).reshape(3, -1)
    squares = (offsets**2).sum(axis=0)
    order = np.argsort(squares, kind="stable")[: (squares <= reach**2).sum()]
    offsets, squares = offsets[:, order], squares[order]
    inside = on_grid(variable, slots, columns, rows)
    wanted = np.stack([slots[inside], np.floor(columns[inside]), np.floor(rows[inside])]).astype(int)
    gaps, gap_of = np.unique(wanted, axis=1, return_inverse=True)
    means = np.empty(gaps.shape[1])
    batch = max(CELLS_AT_ONCE // 4 // squares.size, 1)
    for first in range(0, means.size, batch):
        around = cells(variable, *(gaps[:, first : first + batch, None] + offsets[:, None, :]))
        enough = np.cumsum(~np.isnan(around), axis=1) >= NEAREST_CELLS
        farthest = np.where(enough[:, -1], squares[enough.argmax(axis=1)], squares[-1])
        used = ~np.isnan(around) & (squares <= farthest[:, None])
        total = np.where(used, around, 0).sum(axis=1)
        means[first : first + batch] = ratio(total, used.sum(axis=1), defined=used.any(axis=1))
    values = np.full(slots.size, np.nan)
    values[inside] = means[gap_of.ravel()]
    return values


@dataclass(frozen=True)
class Buffers:
    """Circles on the ground, in a grid's pixel space."""

    rings: Floats
    """(n, samples, 2): true points of each circle."""
    basis: Floats
    """(vertices, samples): from those points to the vertices of a polygon."""
    boxes: Floats
    """(n, 4): least and greatest column, then row. NaN for a circle that the grid's system cannot draw."""
    areas: Floats
    """In cells, signed by the direction of the ring."""

    @classmethod
    def around(cls, grid: Grid, lon: Floats, lat: Floats, radius_km: float) -> "Buffers":
        count = circles.sample_count(radius_km)
        basis = circles.polygon_basis(count, circles.vertex_count(radius_km / grid.cell_km))
        rings = np.empty((lon.size, count, 2))
        boxes = np.empty((lon.size, 4))
        areas = np.empty(lon.size)

        def draw(chunk: slice) -> None:
            lons, lats = circle_samples(lon[chunk], lat[chunk], radius_km, count)
            points = np.stack(grid.pixels(np.c_[lon[chunk], lons], np.c_[lat[chunk], lats]), axis=-1)
            rings[chunk] = points[:, 1:]
            circles.measure_rings(rings[chunk], basis, boxes[chunk], areas[chunk])
            # A circle that is torn by the edge of a projection no longer surrounds its center.
            spokes = points[:, 1:] - points[:, :1]
            whole = np.abs(spokes.sum(axis=1)).sum(axis=1) < 0.5 * np.abs(spokes).sum(axis=(1, 2))
            boxes[chunk][~whole | grid.holds_pole(lon[chunk], lat[chunk], radius_km)] = np.nan

        in_chunks(draw, lon.size, 8192)
        return cls(rings=rings, basis=basis, boxes=boxes, areas=areas)

    def overhang(self, grid: Grid) -> Bools:
        """The circles that reach past the grid's edge."""
        left, right, top, bottom = self.boxes.T
        beyond = (top < 0) | (bottom > grid.height)
        if not grid.wraps:
            beyond |= (left < 0) | (right > grid.width)
        return beyond


def integrals(
    variable: GriddedVariable,
    buffers: Buffers,
    *,
    ring_of: Ints,
    slots: Ints,
    channels: Channels,
    n_channels: int,
) -> Floats:
    """(n, n_channels): each channel summed over a buffer's cells, by the share of each that it covers."""
    grid = variable.grid
    totals = np.zeros((ring_of.size, n_channels))
    shifts = (0, -grid.width, grid.width) if grid.wraps else (0,)
    for shift in shifts:
        boxes = _cell_boxes(buffers.boxes[ring_of], grid, shift)
        boxes[slots < 0] = 0
        for x0, y0, these in _tiles(boxes):
            _, right, top, bottom = boxes[these].T
            window = Window(
                rows=slice(max(y0, int(top.min())), min(y0 + TILE, int(bottom.max()))),
                columns=slice(x0, min(x0 + TILE, int(right.max()))),
            )
            areas = grid.areas(window)
            for members, distinct, rank in _by_slots(slots[these], window, n_channels):
                values = variable.read(distinct, window)
                sums = np.zeros((*values.shape[:2], values.shape[2] + 1, n_channels))
                for channel, quantity in enumerate(channels(values, areas)):
                    np.cumsum(quantity, axis=2, out=sums[:, :, 1:, channel])
                batch = these[members]
                totals[batch] += _walk(
                    sums,
                    buffers,
                    x0=float(x0 + shift),
                    y0=float(y0),
                    first_row=window.rows.start - y0,
                    ring_of=ring_of[batch],
                    slot_of=rank,
                )
    directions = np.sign(np.nan_to_num(buffers.areas[ring_of]))
    return totals * directions[:, None] + 0.0  # adding zero turns -0.0 into 0.0


def _cell_boxes(boxes: Floats, grid: Grid, shift: int) -> Ints:
    """(n, 4): the span of columns, then of rows, of the cells under each box, moved left by `shift`."""
    widened = np.floor(boxes - [shift, shift, 0, 0] + [-1e-6, 1 + 1e-6, -1e-6, 1 + 1e-6])
    limits = [grid.width, grid.width, grid.height, grid.height]
    return np.clip(np.nan_to_num(widened), 0, limits).astype(int)


def _tiles(boxes: Ints) -> Iterator[tuple[int, int, Ints]]:
    """The corner of each tile that any box touches, and the boxes that do."""
    left, right, top, bottom = boxes.T
    across = (right - 1) // TILE - left // TILE + 1
    down = (bottom - 1) // TILE - top // TILE + 1
    counts = np.where((right > left) & (bottom > top), across * down, 0)
    box = np.repeat(np.arange(counts.size), counts)
    number = np.arange(box.size) - (np.cumsum(counts) - counts)[box]
    x = left[box] // TILE + number % across[box]
    y = top[box] // TILE + number // across[box]
    for members in _groups(y * 2**32 + x):
        yield int(x[members[0]]) * TILE, int(y[members[0]]) * TILE, box[members]


def _walk(
    sums: Floats, buffers: Buffers, *, x0: float, y0: float, first_row: int, ring_of: Ints, slot_of: Ints
) -> Floats:
    """(n, n_channels): `circles.integrate` over one tile's running sums, shared among the threads."""
    n_channels = sums.shape[3]
    out = np.empty((ring_of.size, n_channels))

    def walk(chunk: slice) -> None:
        circles.integrate(
            sums=sums,
            x0=x0,
            y0=y0,
            first_row=first_row,
            rings=buffers.rings,
            basis=buffers.basis,
            ring_of=ring_of[chunk],
            slot_of=slot_of[chunk],
            work=np.empty((2, n_channels)),
            out=out[chunk],
        )

    in_chunks(walk, ring_of.size, 2048)
    return out
