"""Covariates that cannot run away: a row's design, made into the bounded inputs of the trend.

First, a covariate that changes in time may be split, so that a slope learned from thousands of days says
nothing of the differences between places, which only the sites can show:

    offset     how far the place lies above the network in the long run
    within     the covariate less its offset. One that is not split has only this.
    local      that, less what the whole network has at the time

Then each input is a broken line through one of these, which is level beyond its outer knots. Two knots give
the thing itself, held to a range. More give its normal score, or a curve.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.compute.compiled import kernel
from engine.compute.threads import in_chunks
from engine.types import Bools, Floats, Ints

MOST_KNOTS = 17
WITHIN, OFFSET, LOCAL = range(3)


@dataclass(frozen=True)
class Levels:
    """What is taken from the split columns of some rows. Each of the two tables has a column for each."""

    offsets: Floats
    offset_row: Ints
    network: Floats
    """What the whole network has at a time, less its offsets."""
    network_row: Ints

    def take(self, rows: Ints) -> "Levels":
        return replace(self, offset_row=self.offset_row[rows], network_row=self.network_row[rows])

    def only(self, wanted: Bools) -> "Levels":
        """With some of the columns."""
        return replace(self, offsets=self.offsets[:, wanted], network=self.network[:, wanted])

    @classmethod
    def none(cls, rows: int) -> "Levels":
        return cls(np.empty((1, 0)), np.zeros(rows, np.int64), np.empty((1, 0)), np.zeros(rows, np.int64))


@dataclass(frozen=True, kw_only=True)
class Split:
    """Which columns of the design are split, and how a target's offsets are told from its one row."""

    columns: Ints
    shares: Floats
    """(2, columns): how much of a row's difference from the monitors is taken to last. First, for a
    difference from their values at the same time; then for one from their offsets, if they have none."""

    @classmethod
    def none(cls) -> "Split":
        return cls(columns=np.empty(0, np.int64), shares=np.empty((2, 0)))

    def only(self, wanted: Bools) -> "Split":
        return Split(columns=self.columns[wanted], shares=self.shares[:, wanted])


@dataclass(frozen=True, kw_only=True)
class Covariates:
    split: Split
    column_of: Ints
    """For each input: the column of the design that it is made from."""
    piece_of: Ints
    """For each input: `WITHIN`, `OFFSET` or `LOCAL`."""
    knots: Floats
    """(inputs, knots), rising. A line with fewer knots repeats its last."""
    heights: Floats
    """(inputs, knots): each line's values there."""

    def __len__(self) -> int:
        return len(self.column_of)

    def only(self, inputs: Ints) -> "Covariates":
        """With only these inputs, from the same design."""
        return Covariates(
            split=self.split.only(np.isin(self.split.columns, self.column_of[inputs])),
            column_of=self.column_of[inputs],
            piece_of=self.piece_of[inputs],
            knots=self.knots[inputs],
            heights=self.heights[inputs],
        )

    @property
    def columns(self) -> Ints:
        """Those of the design that it uses."""
        return np.unique(self.column_of)

    def on_own_columns(self) -> "Covariates":
        """The same inputs, from a design that has only `columns`."""
        split = replace(self.split, columns=np.searchsorted(self.columns, self.split.columns))
        return replace(self, split=split, column_of=np.searchsorted(self.columns, self.column_of))

    @cached_property
    def _split_of(self) -> Ints:
        """For each input: its column's place among the split ones, or -1."""
        place = {column: k for k, column in enumerate(self.split.columns.tolist())}
        return np.array([place.get(column, -1) for column in self.column_of.tolist()], np.int64)

    @property
    def chords(self) -> Floats:
        """Each line's slope from its first knot to its last."""
        spans = self.knots[:, -1] - self.knots[:, 0]
        return (self.heights[:, -1] - self.heights[:, 0]) / np.where(spans > 0, spans, np.inf)

    def inputs(self, design: Floats, levels: Levels, weights: Floats | None = None) -> tuple[Floats, Floats]:
        """(rows, inputs); and each row's sum over them of `weights` times the squared distance past the
        knots.
        """
        design = np.ascontiguousarray(design)
        weights = np.zeros(len(self)) if weights is None else weights
        out, beyond = np.empty((len(design), len(self))), np.zeros(len(design))
        tables = np.ascontiguousarray(levels.offsets), np.ascontiguousarray(levels.network)
        table_rows = np.column_stack([levels.offset_row, levels.network_row]).astype(np.int64)
        last = np.count_nonzero(np.diff(self.knots) > 0, axis=1)
        sources = np.column_stack([self.column_of, self._split_of, self.piece_of, last]).astype(np.int64)
        lines = np.ascontiguousarray(self.knots), np.ascontiguousarray(self.heights)

        def work(rows: slice) -> None:
            _on_lines(
                design[rows], table_rows[rows], *tables, sources, *lines, weights, out[rows], beyond[rows]
            )

        in_chunks(work, len(design), 2048)
        return out, beyond


@kernel
def _on_lines(
    design: Floats,
    table_rows: Ints,
    offsets: Floats,
    network: Floats,
    sources: Ints,
    knots: Floats,
    heights: Floats,
    weights: Floats,
    out: Floats,
    beyond: Floats,
) -> None:
    """`sources` has each input's column, its place among the split ones, its piece, and its last knot."""
    for i in range(len(out)):
        for j in range(len(sources)):
            split, piece, last = sources[j, 1], sources[j, 2], sources[j, 3]
            offset = offsets[table_rows[i, 0], split] if split >= 0 else 0.0
            given = offset if piece == OFFSET else design[i, sources[j, 0]] - offset
            if piece == LOCAL:
                given -= network[table_rows[i, 1], split]
            x = min(max(given, knots[j, 0]), knots[j, last])
            beyond[i] += weights[j] * (given - x) ** 2
            k = 0
            for inner in range(1, last):
                k += knots[j, inner] < x
            out[i, j] = heights[j, k]
            if last:
                slope = (heights[j, k + 1] - heights[j, k]) / (knots[j, k + 1] - knots[j, k])
                out[i, j] += slope * (x - knots[j, k])
