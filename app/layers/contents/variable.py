"""One band or variable on a grid, read by window."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from app.errors import InputError
from app.layers.contents.grid import Grid, Window
from app.layers.contents.timeline import Timeline
from app.layers.spec import ClassValue
from engine.types import Floats, Ints

CELLS_AT_ONCE = 4_000_000
"""The most cells in one read. A variable that has no more is read once, and kept."""

MAX_BLOCK_BYTES = 2**29
"""A compressed block is unpacked whole, however small the window."""

TILE = 512
"""The side, in cells, of the squares by which a large variable is read."""


class GriddedVariable(ABC):
    """A value for each cell of a grid and each slot of dates. A static one has one slot, and no timeline."""

    name: str
    grid: Grid
    timeline: Timeline | None = None
    unit: str | None = None
    warnings: Sequence[str] = ()
    """Signs that the grid may not be where the file says."""

    @abstractmethod
    def _read(self, slots: Ints, window: Window) -> Floats:
        """The values of `read`, from the file."""

    @property
    def n_slots(self) -> int:
        return len(self.timeline.steps) if self.timeline else 1

    @cached_property
    def whole(self) -> Floats | None:
        """Every value, if they are few."""
        if self.n_slots * self.grid.height * self.grid.width > CELLS_AT_ONCE:
            return None
        everything = Window(rows=slice(0, self.grid.height), columns=slice(0, self.grid.width))
        return self._read(np.arange(self.n_slots), everything)

    def read(self, slots: Ints, window: Window) -> Floats:
        """Values as (slots, rows, columns), NaN where there is none. `slots` rise."""
        if self.whole is None:
            return self._read(slots, window)
        return self.whole[slots, window.rows, window.columns]

    def scan(self) -> Iterator[tuple[float, Floats]]:
        """Every value, in pieces, each with the fraction that came before it."""
        height, width = self.grid.height, self.grid.width
        rows = max(CELLS_AT_ONCE // width, 1)
        slots = max(rows // height, 1)
        for first in range(0, self.n_slots, slots):
            for top in range(0, height, rows):
                window = Window(rows=slice(top, min(top + rows, height)), columns=slice(0, width))
                values = self.read(np.arange(first, min(first + slots, self.n_slots)), window)
                yield (first + top / height) / self.n_slots, values

    def classes(self, most: int) -> list[ClassValue]:
        """The distinct values, which must be whole numbers, and no more than `most`."""
        found = np.empty(0)
        for _, values in self.scan():
            found = np.union1d(found, values[~np.isnan(values)])
            if found.size > most or (found != np.round(found)).any():
                raise InputError(
                    f"Layer '{self.name}' does not hold up to {most} whole-number classes. "
                    "List the ones that you want in `classes`, or use the measure `mean`."
                )
        return [int(value) for value in found]


def blank_missing(values: Floats, codes: list[float]) -> Floats:
    """Set declared codes to NaN, and also the huge numbers that only ever mean "no data"."""
    values[np.abs(values) > 1e30] = np.nan
    for code in codes:
        values[np.abs(values - code) <= 2e-7 * abs(code)] = np.nan
    return values
