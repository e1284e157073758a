"""Where a grid's cells are. In pixel space, cell (i, j) covers rows [i, i + 1) and columns [j, j + 1)."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyproj import CRS
from scipy.interpolate import make_interp_spline
from scipy.spatial import KDTree

from app.errors import InputError
from app.layers.geodesy import check_degrees, convert, in_space
from app.layers.info import Geotransform
from engine.places import EARTH_RADIUS_KM
from engine.types import Bools, Floats

_LATTICE = 65
"""The points along each side of a grid at which a projection's distortion of areas is computed."""


class Window(NamedTuple):
    """A rectangle of cells."""

    rows: slice
    columns: slice


class Grid(ABC):
    """The mapping between the ground and pixel space."""

    height: int
    width: int
    description: str
    wraps = False
    """Whether the last column is next to the first."""

    @abstractmethod
    def pixels(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Columns and rows of (n, k) points. The k points of a row stay together across the date line."""

    @abstractmethod
    def lonlat(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Longitudes and latitudes of points of pixel space."""

    @abstractmethod
    def areas(self, window: Window) -> Floats:
        """The ground area of each cell, in square km."""

    @cached_property
    def cell_km(self) -> float:
        """The side of a square as large as the middle cell."""
        middle = Window(*(slice(size // 2, size // 2 + 1) for size in (self.height, self.width)))
        return max(float(np.sqrt(self.areas(middle).item())), 1e-9)

    def holds_pole(self, lon: Floats, lat: Floats, radius_km: float) -> Bools:
        """The circles that are not closed curves in pixel space."""
        return np.zeros(lon.size, bool)


class MappedGrid(Grid):
    """A grid that is laid out in a coordinate system."""

    def __init__(self, crs: CRS, height: int, width: int) -> None:
        self.crs = crs
        self.height, self.width = height, width
        self.description = crs.name
        self._wkt = crs.to_wkt()
        self._geographic = crs.is_geographic
        x, y = self._native(np.array([0.5, width - 0.5]), np.array([0.5, height - 0.5]))
        check_degrees(crs, x, y)
        if self._geographic and width > 1:
            around = 360 / abs(x[1] - x[0]) * (width - 1)
            if around < width + 0.01 and abs(around - round(around)) < 0.01:
                self.wraps = True
                self.width = round(around)  # a column that repeats the first is left out
        middle_x, _ = self._native(np.array([self.width / 2]), np.array([height / 2]))
        self._middle = float(middle_x[0])

    @abstractmethod
    def _native(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Points of pixel space as x and y of the grid's system."""

    @abstractmethod
    def _index(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Points of the grid's system as columns and rows."""

    @abstractmethod
    def _native_areas(self, window: Window) -> Floats | float:
        """The area of each cell, in square units of the grid's system."""

    def pixels(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        x, y = convert(self._wkt, lon, lat)
        if self._geographic:
            first = x[:, :1] - 360 * np.floor((x[:, :1] - self._middle + 180) / 360)
            x = x - 360 * np.round((x - first) / 360)
        return self._index(x, y)

    def lonlat(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        return convert(self._wkt, *self._native(columns, rows), inverse=True)

    def holds_pole(self, lon: Floats, lat: Floats, radius_km: float) -> Bools:
        if not self._geographic:
            return np.zeros(lon.size, bool)
        _, own_lat = convert(self._wkt, lon, lat)
        return np.abs(own_lat) + 1.2 * np.degrees(radius_km / EARTH_RADIUS_KM) > 90

    def areas(self, window: Window) -> Floats:
        scale = _interpolated(self._scale, window.rows, self.height)
        return _interpolated(scale.T, window.columns, self.width).T * self._native_areas(window)

    @cached_property
    def _scale(self) -> Floats:
        """Square km for each square unit of the system, on a lattice of cell centers that spans the grid."""
        spans = [np.linspace(0.5, size - 0.5, _LATTICE) for size in (self.width, self.height)]
        x, y = self._native(*np.meshgrid(*spans))
        step = 1e-4 if self._geographic else 10 / self.crs.axis_info[0].unit_conversion_factor
        here, east, north = (
            in_space(*convert(self._wkt, x + dx, y + dy, inverse=True))
            for dx, dy in ((0, 0), (step, 0), (0, -step))
        )
        scale = np.linalg.norm(np.cross(east - here, north - here), axis=-1) / step**2
        if np.isnan(scale).all():
            raise InputError("The layer lies outside the area of its CRS. Check `crs`.")
        return np.nan_to_num(scale, nan=np.nanmedian(scale))


def _interpolated(lattice: Floats, cells: slice, size: int) -> Floats:
    """A lattice's values at some cells of its first axis, which spans `size` cells."""
    position = np.arange(cells.start, cells.stop) * ((_LATTICE - 1) / max(size - 1, 1))
    below = np.minimum(position.astype(int), _LATTICE - 2)
    share = (position - below)[:, None]
    return lattice[below] * (1 - share) + lattice[below + 1] * share


class AffineGrid(MappedGrid):
    """Equal cells, maybe rotated."""

    def __init__(self, crs: CRS, height: int, width: int, geotransform: Geotransform) -> None:
        self._x0, self._a, self._b, self._y0, self._d, self._e = geotransform
        self._determinant = self._a * self._e - self._b * self._d
        if not abs(self._determinant) > 0:
            raise InputError("The layer's cells have no size. Export it again with its georeferencing.")
        super().__init__(crs, height, width)

    def _native(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        x = self._x0 + self._a * columns + self._b * rows
        y = self._y0 + self._d * columns + self._e * rows
        return x, y

    def _index(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        x, y = x - self._x0, y - self._y0
        columns = (self._e * x - self._b * y) / self._determinant
        rows = (self._a * y - self._d * x) / self._determinant
        return columns, rows

    def _native_areas(self, window: Window) -> float:
        return abs(self._determinant)


class AxesGrid(MappedGrid):
    """Cells of unequal size, as on a Gaussian grid. Each ends halfway to the next center."""

    def __init__(self, crs: CRS, x: Floats, y: Floats) -> None:
        self._to_native = [make_interp_spline(np.arange(axis.size) + 0.5, axis, k=1) for axis in (x, y)]
        self._to_index = [make_interp_spline(np.sort(axis), np.argsort(axis) + 0.5, k=1) for axis in (x, y)]
        self._sizes = [np.abs(np.gradient(axis)) for axis in (x, y)]
        super().__init__(crs, height=y.size, width=x.size)

    def _native(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        return self._to_native[0](columns), self._to_native[1](rows)

    def _index(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        return self._to_index[0](x), self._to_index[1](y)

    def _native_areas(self, window: Window) -> Floats:
        return np.outer(self._sizes[1][window.rows], self._sizes[0][window.columns])


def grid_of_axes(crs: CRS, x: Floats, y: Floats) -> Grid:
    """The grid whose cells are centered on `x` and `y`, which may each rise or fall."""
    if crs.is_geographic:
        x = np.unwrap(x, period=360)
    steps = []
    even = True
    for axis in (x, y):
        if axis.size < 2 or not ((np.diff(axis) > 0).all() or (np.diff(axis) < 0).all()):
            raise InputError("Each axis of the grid needs two or more values, in rising or falling order.")
        steps.append(float(axis[-1] - axis[0]) / (axis.size - 1))
        # Axes are often stored in single precision, or rounded.
        even &= bool(np.abs(axis - np.linspace(axis[0], axis[-1], axis.size)).max() < 0.005 * abs(steps[-1]))
    if not even:
        return AxesGrid(crs, x, y)
    dx, dy = steps
    geotransform = (x[0] - dx / 2, dx, 0, y[0] - dy / 2, 0, dy)
    return AffineGrid(crs, height=y.size, width=x.size, geotransform=geotransform)


class CurvedGrid(Grid):
    """A grid that is known only by each cell's longitude and latitude. Near a cell it is taken as flat."""

    description = "longitude and latitude of each cell"

    def __init__(self, lon: Floats, lat: Floats) -> None:
        self.height, self.width = lon.shape
        if min(lon.shape) < 2 or not (np.abs(lon) <= 360).all() or not (np.abs(lat) <= 90).all():
            raise InputError("The grid's longitudes and latitudes are incomplete. Regrid it, or give `crs`.")
        self._lon, self._lat = lon, lat
        self._centers = in_space(lon, lat)
        self._down, self._across = (np.gradient(self._centers, axis=axis) for axis in (0, 1))
        self._areas = np.linalg.norm(np.cross(self._down, self._across), axis=-1)
        if not (self._areas > 0).all():
            raise InputError(
                "Some cells of the grid share a longitude and latitude. Regrid it, or give `crs`."
            )
        self._tree = KDTree(self._centers.reshape(-1, 3))

    def pixels(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        points = in_space(lon, lat)
        cell = np.unravel_index(self._tree.query(points)[1], (self.height, self.width))
        offset = points - self._centers[cell]
        axes = np.stack([self._across[cell], self._down[cell]], axis=-2)
        steps = np.linalg.solve(axes @ axes.swapaxes(-1, -2), axes @ offset[..., None])[..., 0]
        # The far side of the Earth lies straight below the grid, and must not project onto it.
        along = np.linalg.norm((steps[..., None] * axes).sum(axis=-2), axis=-1)
        steps[np.linalg.norm(offset, axis=-1) > 2 * along + 100] = np.nan
        return cell[1] + 0.5 + steps[..., 0], cell[0] + 0.5 + steps[..., 1]

    def lonlat(self, columns: Floats, rows: Floats) -> tuple[Floats, Floats]:
        cell = (
            np.clip(rows, 0, self.height - 1).astype(int),
            np.clip(columns, 0, self.width - 1).astype(int),
        )
        return self._lon[cell], self._lat[cell]

    def areas(self, window: Window) -> Floats:
        return self._areas[window]
