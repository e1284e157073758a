"""What the readers of targets and cohorts share. These tables may hold people's homes and ids.

A bad row gets a status and the rest go on. No message or warning quotes a cell: they give lines.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import NumberReader
from app.tables.coordinates import from_lonlat, in_degrees, look_swapped, stated_reference, to_lonlat, within
from app.tables.covariates import lacking, locate_covariates, read_known_covariates
from app.tables.files.parts import LINE, MALFORMED
from app.tables.files.table import Table
from app.tables.ledger import Ledger, plural
from app.tables.options import Layout, ReadOptions
from app.tables.roles import DEGREES, PLANE, Axes, Roles


class PrivateTable:
    def __init__(self, table: Table, layout: Layout, options: ReadOptions, what: str) -> None:
        self._table, self._layout, self.options = table, layout, options
        self.roles = Roles(table, options, what, private=True)
        self.ledger = Ledger(table, options)
        self._axes: Axes | None = None
        self._covariates: dict[str, str] = {}

    def find_place(self) -> None:
        self._axes = self.roles.require_place(DEGREES if self._layout.geographic else PLANE)

    def find_covariates(self, needed: Sequence[str], *, required: bool) -> list[str]:
        """Those of `needed` that this table has."""
        self._covariates = locate_covariates(list(needed), self._table.names)
        self.roles.reserve(list(self._covariates.values()))
        if required and (absent := [name for name in needed if name not in self._covariates]):
            raise lacking(absent, self.roles.what)
        return list(self._covariates)

    def load(self, *, everything: bool = False) -> None:
        used = [*self.roles.columns.values(), *self._covariates.values()]
        self.frame = self.ledger.open(self._table.load(self._table.names if everything else used))
        if self.frame.is_empty():
            raise InputError(f"There are column names but no rows in {self.roles.what}.")
        self.problem = pl.Series("problem", dtype=pl.String).clear(self.frame.height)
        coordinates = [self.roles.columns[role] for role in self._axes or ()]
        degrees = coordinates if self._axes and in_degrees(self._axes, self.options) else []
        numeric = [
            c for name, c in self._covariates.items() if self._layout.covariates.get(name) != "categorical"
        ]
        self.numbers = NumberReader(
            self.frame, coordinates + numeric, degrees, self._table.format, self.options
        )
        if MALFORMED in self.frame.columns:
            self.mark(self.frame[MALFORMED], "malformed_row", "the cells do not match the header")

    def cells(self, role: str) -> pl.Series:
        return self.frame[self.roles.columns[role]]

    def mark(self, which: pl.Series | np.ndarray, problem: str, why: str) -> None:
        """Give rows a problem, unless they have one already."""
        if not which.any():
            return
        which = pl.Series(which).fill_null(False) & self.problem.is_null()
        if which.any():
            self.problem = self.problem.set(which, problem)
            lines = self.frame[LINE].filter(which)
            self.ledger.warnings.append(
                f"{plural(len(lines), 'row')} of {self.roles.what} cannot be used ({problem}): {why} "
                f"({self.ledger.where(lines)})."
            )

    def places(self) -> list[pl.Series]:
        """`x` and `y` as the model stores them."""
        assert self._axes is not None
        layout, names = self._layout, [self.roles.columns[role] for role in self._axes]
        x, y = (self.numbers.read(self.frame[name]).values.to_numpy() for name in names)
        self.mark(np.isnan(x) | np.isnan(y), "bad_coordinates", "a coordinate is blank or not a number")
        reference = stated_reference(self._axes, names[0], self.options)
        if reference.geographic:
            self._check_degrees(x, y)
            x, y = from_lonlat(layout, x, y)
        else:
            x, y = x * reference.km_per_unit, y * reference.km_per_unit
            if layout.geographic and reference.crs is None:
                raise InputError(
                    f"The model is in longitude and latitude, and there are x and y in {self.roles.what}. "
                    "Give lon and lat, or set crs.",
                    column=names[0],
                )
            if layout.geographic or (layout.crs and reference.crs != layout.crs):
                x, y = from_lonlat(layout, *to_lonlat(reference, x, y))
            self._check_scale(x, y)
        self.mark(~within(x, y, (0, 0, 0, 0), 1e6), "bad_coordinates", "the place is off the map")
        return [pl.Series("x", x), pl.Series("y", y)]

    def _check_degrees(self, lon: np.ndarray, lat: np.ndarray) -> None:
        extent = self._layout.extent
        if extent and not self._layout.geographic:
            corners = to_lonlat(self._layout, np.array(extent[::2]), np.array(extent[1::2]))
            extent = (corners[0].min(), corners[1].min(), corners[0].max(), corners[1].max())
        if extent:
            self.mark(
                look_swapped(lon, lat, extent), "bad_coordinates", "latitude and longitude look swapped"
            )
            if max(extent[0], extent[1], -extent[2], -extent[3]) > 3:
                why = "a zero for both coordinates usually means an unknown place"
                self.mark((lon == 0) & (lat == 0), "bad_coordinates", why)
        why = "the coordinates are beyond degrees, so they may be swapped, or in meters"
        self.mark(~within(lon, lat, (-180, -90, 360, 90), 0), "bad_coordinates", why)

    def _check_scale(self, x: np.ndarray, y: np.ndarray) -> None:
        """Meters read as kilometers, or the reverse, put every place far from the monitors."""
        if self._layout.extent and not self._layout.geographic:
            west, south, east, north = self._layout.extent
            if not within(x, y, self._layout.extent, max(5 * (east - west + north - south), 100)).any():
                self.ledger.warnings.append(
                    f"Every place in {self.roles.what} is far from the monitors. "
                    "Check coordinate_unit and crs."
                )

    def covariates(self) -> pl.DataFrame:
        typed, bad = read_known_covariates(
            self.frame, self._covariates, self._layout, self.numbers, self.options, self.ledger
        )
        for rows in bad:
            self.mark(rows, "bad_covariate", "a covariate is not a number")
        return typed

    def result(self, columns: list[pl.Series], *, labels: Sequence[pl.Series] = ()) -> pl.DataFrame:
        """`labels`, then `columns` blanked where a row has a problem, then `problem`."""
        frame = pl.DataFrame([*labels, *columns, self.problem])
        if not self.problem.count():
            return frame
        return frame.with_columns(pl.when(pl.col("problem").is_null()).then(pl.col(c.name)) for c in columns)

    @property
    def warnings(self) -> list[str]:
        return self.ledger.warnings + self.numbers.warnings
