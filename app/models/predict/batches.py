"""Cuts a large job into batches. The cut depends only on the set of targets, never on their order.

Stored jobs and the worker call a batch a part, so the column `part` and the names that they use keep that
word.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from engine.types import Floats, Ints

ROW = "__row__"
"""An Int64 column of every batch's result. Sorting all results by it gives the job's order."""

PART_ROWS = 250_000
"""About the most rows in a batch."""
LARGEST_GROUP = 3_000_000
"""The most rows of one group or one person, which cannot be cut."""


def assign_batches(x: Floats, y: Floats, sizes: Ints, limit: int) -> Ints:
    """The batch of each unit, so that a batch is compact in space. Units at one place keep their order.

    A unit is a place, a group or a person, with `sizes` rows that stay together. Units follow a Z-order
    curve, which is cut into even runs of at most about `limit` rows.
    """
    total = int(sizes.sum())
    if total <= limit:
        return np.zeros(len(sizes), np.int64)
    x = np.nan_to_num(x, nan=np.nanmin(x, initial=0))
    y = np.nan_to_num(y, nan=np.nanmin(y, initial=0))
    side = max(np.ptp(x), np.ptp(y)) or 1.0
    cells = [((axis - axis.min()) / side * (2**20 - 1)).astype(np.int64) for axis in (x, y)]
    curve = np.zeros(len(x), np.int64)
    for bit in range(20):
        curve |= (cells[0] >> bit & 1) << 2 * bit | (cells[1] >> bit & 1) << 2 * bit + 1
    order = np.argsort(curve, kind="stable")
    before = np.cumsum(sizes[order]) - sizes[order]
    count = -(-total // limit)
    batch = np.empty(len(sizes), np.int64)
    batch[order] = np.unique(before * count // total, return_inverse=True)[1]
    return batch


def batches_of(rows: pl.DataFrame) -> Iterator[tuple[int, pl.DataFrame]]:
    """Each batch's number and rows, by the column `part`, in their order. An empty table is one batch."""
    batch = rows["part"].to_numpy()
    order = np.argsort(batch, kind="stable")
    rest = rows.drop("part")
    for number, members in enumerate(np.split(order, 1 + np.flatnonzero(np.diff(batch[order])))):
        yield number, rest[members]


def prefixed(frame: pl.DataFrame, prefix: str) -> list[pl.Series]:
    """Users' columns under names that cannot clash with ours, nor read as patterns."""
    return [column.alias(prefix + column.name) for column in frame]


def unprefixed(frame: pl.DataFrame, prefix: str) -> pl.DataFrame:
    """The columns that have this prefix, under the user's names again."""
    return pl.DataFrame([c.alias(c.name.removeprefix(prefix)) for c in frame if c.name.startswith(prefix)])
