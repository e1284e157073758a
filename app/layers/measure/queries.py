"""The rows of a table as distinct places and days, so that nothing is computed twice."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from app.errors import InputError
from app.tables import Layout, to_lonlat
from engine.places import distinct
from engine.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Queries:
    """What a layer is asked: distinct pairs of a place and a day."""

    lon: Floats
    lat: Floats
    """Of each distinct place."""
    place: Ints
    day: Floats | None
    """Of each query. With no days, there is one query for each place."""
    of_row: Ints
    """The query of each row of the table; -1 for a row that lacks a place or a day."""

    def spread(self, values: NDArray[Any], blank: float) -> NDArray[Any]:
        """One value for each query, as one for each row."""
        return np.append(values, np.array(blank, values.dtype))[self.of_row]


@dataclass(frozen=True)
class Rows:
    """The rows of a table, as queries for static layers and for dated ones."""

    static: Queries
    time: Floats | None

    @classmethod
    def of(cls, core: pl.DataFrame, layout: Layout) -> "Rows":
        x, y = (core[name].to_numpy().astype(float) for name in "xy")
        first, of_row = _distinct(x, y)
        if not layout.geographic and layout.crs is None:
            raise InputError(
                "Layers need to know where x and y are. Read the table with `crs`, such as EPSG:5070."
            )
        lon, lat = to_lonlat(layout, x[first], y[first])
        # A place that has no longitude is asked about no further.
        known = np.isfinite(lon) & np.isfinite(lat)
        of_row = np.append(np.where(known, np.cumsum(known) - 1, -1), -1)[of_row]
        time = core["time"].to_numpy().astype(float) if "time" in core.columns else None
        static = Queries(
            lon=lon[known], lat=lat[known], place=np.arange(known.sum()), day=None, of_row=of_row
        )
        return cls(static=static, time=time)

    @cached_property
    def dated(self) -> Queries | None:
        """A query for each distinct place and day, or None if the table has no time."""
        if self.time is None:
            return None
        places = self.static
        days = np.floor(self.time)
        first, of_row = _distinct(np.where(places.of_row < 0, np.nan, places.of_row), days)
        return Queries(
            lon=places.lon, lat=places.lat, place=places.of_row[first], day=days[first], of_row=of_row
        )


def _distinct(first: Floats, second: Floats) -> tuple[Ints, Ints]:
    """One row for each distinct finite pair, and the pair of each row."""
    known = np.flatnonzero(np.isfinite(first) & np.isfinite(second))
    of_row = np.full(first.size, -1)
    rows, of_row[known] = distinct(np.column_stack([second[known], first[known]]))
    return known[rows], of_row


@dataclass
class Replies:
    """A layer's replies to queries: one array for each covariate, and what to tell the user of them."""

    values: list[Floats | pl.Series]
    filled: Bools
    """The queries where a gap in the layer was filled."""
    notes: dict[str, Bools] = field(default_factory=dict)
    """The end of a sentence that starts with a count of rows, and the queries that it is true of."""
    warnings: list[str] = field(default_factory=list)
    """Of the layer as a whole."""

    def note(self, text: str, queries: Bools) -> None:
        """Record that `text` is true of these queries too."""
        self.notes[text] = self.notes.get(text, False) | queries


def rounded(values: Floats) -> Floats:
    """The values to 10 significant digits, so that a flat layer gives a constant and not rounding error."""
    with np.errstate(all="ignore"):
        digits = 9 - np.floor(np.log10(np.abs(values)))
        up = 10.0 ** np.clip(digits, 0, 300)
        down = 10.0 ** np.clip(-digits, 0, 300)
        return np.round(values * up / down) * down / up
