"""Cuts a large job into parts. The cut depends only on the set of targets, never on their order."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from engine.types import Floats, Ints

ROW = "__row__"
"""An Int64 column of every part's result. Sorting all results by it gives the job's order."""

PART_ROWS = 250_000
LARGEST_GROUP = 3_000_000


def assign_parts(x: Floats, y: Floats, sizes: Ints, limit: int) -> Ints:
    """The part of each unit, so that a part is compact in space. Units at one place keep their order.

    Units follow a Z-order curve, which is cut into even runs of at most about `limit` rows.
    """
    total = int(sizes.sum())
    if total <= limit:
        return np.zeros(len(sizes), np.int64)
    x, y = np.nan_to_num(x, nan=np.nanmin(x, initial=0)), np.nan_to_num(y, nan=np.nanmin(y, initial=0))
    side = max(np.ptp(x), np.ptp(y)) or 1.0
    cells = [((axis - axis.min()) / side * (2**20 - 1)).astype(np.int64) for axis in (x, y)]
    curve = np.zeros(len(x), np.int64)
    for bit in range(20):
        curve |= (cells[0] >> bit & 1) << 2 * bit | (cells[1] >> bit & 1) << 2 * bit + 1
    order = np.argsort(curve, kind="stable")
    before = np.cumsum(sizes[order]) - sizes[order]
    part = np.empty(len(sizes), np.int64)
    part[order] = np.unique(before * -(-total // limit) // total, return_inverse=True)[1]
    return part


def parts_of(rows: pl.DataFrame) -> Iterator[tuple[int, pl.DataFrame]]:
    """The rows of each value of the column `part`, in their order. An empty table is one part."""
    part = rows["part"].to_numpy()
    order, rest = np.argsort(part, kind="stable"), rows.drop("part")
    for number, members in enumerate(np.split(order, 1 + np.flatnonzero(np.diff(part[order])))):
        yield number, rest[members]


def prefixed(frame: pl.DataFrame, prefix: str) -> list[pl.Series]:
    """Users' columns under names that cannot clash with ours, nor read as patterns."""
    return [column.alias(prefix + column.name) for column in frame]


def unprefixed(frame: pl.DataFrame, prefix: str) -> pl.DataFrame:
    return pl.DataFrame([c.alias(c.name.removeprefix(prefix)) for c in frame if c.name.startswith(prefix)])
