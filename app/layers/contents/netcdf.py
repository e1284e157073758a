"""Opens NetCDF files, and finds a variable's grid by the CF conventions."""

import re
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from app.errors import InputError
from app.layers.contents.grid import CurvedGrid, Grid, MappedGrid, grid_of_axes
from app.layers.contents.variable import MAX_BLOCK_BYTES
from app.layers.geodesy import LONLAT, checked_crs, in_space

_MAX_COORDINATES = 30_000_000
_EARTH_KEYS = {"crs_wkt", "spatial_ref", "earth_radius", "semi_major_axis", "reference_ellipsoid_name"}
_METERS = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "us_survey_foot": 1200 / 3937}
_METERS |= {
    f"{prefix}{word}": size
    for prefix, size in (("", 1.0), ("kilo", 1000.0))
    for word in ("meter", "meters", "metre", "metres")
}
_STANDARD_NAMES = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "x",
    "grid_latitude": "y",
}
_USUAL_NAMES = {
    **dict.fromkeys(["lon", "long", "longitude", "xlong", "nav_lon"], "lon"),
    **dict.fromkeys(["lat", "latitude", "xlat", "nav_lat"], "lat"),
    **dict.fromkeys(["x", "easting", "rlon"], "x"),
    **dict.fromkeys(["y", "northing", "rlat"], "y"),
}


@contextmanager
def readable() -> Iterator[None]:
    """Turns the many errors that the readers raise for a damaged file into one `InputError`."""
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, IndexError, TypeError, RuntimeError, OverflowError):
        raise InputError("The NetCDF file is damaged or cut short. Export or copy it again.") from None


def open_netcdf(path: Path) -> xr.Dataset:
    """The file's variables, unpacked and masked but not yet read. Times stay numbers."""
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise InputError("The file is in NetCDF's CDF-5 format. Convert it: nccopy -k nc4 IN OUT.")
    with readable():
        classic = magic.startswith(b"CDF")
        if not classic:
            _check_self_contained(path)
        dataset = xr.open_dataset(
            path.resolve(),
            engine="scipy" if classic else "h5netcdf",
            decode_times=False,
            decode_timedelta=False,
            cache=False,
            create_default_indexes=False,
            backend_kwargs={} if classic else {"phony_dims": "sort"},
        )
    if any(
        variable.size > _MAX_COORDINATES
        for name, variable in dataset.variables.items()
        if role(dataset[name])
    ):
        raise InputError(f"The grid has over {_MAX_COORDINATES:,} coordinates. Crop it to the study area.")
    return dataset


def _check_self_contained(path: Path) -> None:
    """Refuse HDF5's three ways to take values from other files: links, external and virtual datasets."""
    refusal = InputError("The NetCDF file refers to other files. Save it as one self-contained file.")

    def fault(name: str, item: object) -> InputError | None:
        if not isinstance(item, h5py.Dataset):
            return None
        if item.is_virtual or item.external:
            return refusal
        if item.chunks and np.prod(item.chunks, dtype=float) * item.dtype.itemsize > MAX_BLOCK_BYTES:
            return InputError(
                "The NetCDF file is stored in chunks too large to read. Rechunk it with nccopy."
            )
        return None

    with h5py.File(path, "r") as file:
        if file.visititems_links(lambda name, link: not isinstance(link, h5py.HardLink) or None):
            raise refusal
        if error := file.visititems(fault):
            raise error


def role(variable: xr.DataArray) -> str | None:
    """`lon`, `lat`, `x`, `y` or `time`, if the variable is such a coordinate."""
    units = str(variable.attrs.get("units", "")).lower()
    if " since " in units:
        return "time" if variable.ndim <= 1 else None
    if direction := re.fullmatch(r"degrees?_?(e|n)(ast|orth)?", units):
        return "lon" if direction[1] == "e" else "lat"
    return (
        _STANDARD_NAMES.get(str(variable.attrs.get("standard_name")))
        or _USUAL_NAMES.get(str(variable.name).lower())
        or {"X": "x", "Y": "y"}.get(str(variable.attrs.get("axis")))
    )


def coordinates(dataset: xr.Dataset, variable: xr.DataArray, ndim: int) -> dict[str, xr.DataArray]:
    """The coordinates with `ndim` axes that apply to `variable`, by role. Those that it names come first."""
    named = str(variable.encoding.get("coordinates", "")).split()
    found: dict[str, xr.DataArray] = {}
    for name in sorted(dataset.variables, key=lambda name: (name not in variable.dims, name not in named)):
        other = dataset[name]
        if other.ndim == ndim and set(other.dims) <= set(variable.dims) and (its_role := role(other)):
            found.setdefault(its_role, other)
    return found


def gridded_variables(dataset: xr.Dataset) -> list[str]:
    """The names of the numeric variables that have coordinates in space."""
    names = []
    for name, variable in dataset.data_vars.items():
        if variable.ndim >= 2 and variable.dtype.kind in "fiub" and role(variable) is None:
            axes, planes = coordinates(dataset, variable, 1), coordinates(dataset, variable, 2)
            if (
                _spans_grid(axes, "lon", "lat")
                or _spans_grid(axes, "x", "y")
                or {"lon", "lat"} <= set(planes)
            ):
                names.append(str(name))
    return names


def _spans_grid(axes: dict[str, xr.DataArray], first: str, second: str) -> bool:
    """Whether there are coordinates of both roles, each along an axis of its own."""
    return first in axes and second in axes and axes[first].dims != axes[second].dims


def grid_of(
    dataset: xr.Dataset, variable: xr.DataArray, given_crs: str | None
) -> tuple[Grid, list[Hashable]]:
    """The variable's grid, and the names of its axes of rows and of columns."""
    axes, planes = coordinates(dataset, variable, 1), coordinates(dataset, variable, 2)
    projected = _spans_grid(axes, "x", "y")
    crs = checked_crs(given_crs) if given_crs else _grid_mapping(dataset, variable, axes.get("x"))
    if projected and crs is not None:
        x, y = axes["x"], axes["y"]
        grid = grid_of_axes(
            crs, *(axis.to_numpy().astype(float) * _to_crs_unit(axis, crs) for axis in (x, y))
        )
    elif _spans_grid(axes, "lon", "lat"):
        x, y = axes["lon"], axes["lat"]
        if crs is None or not (given_crs or crs.is_geographic):
            crs = checked_crs(LONLAT)
        grid = grid_of_axes(crs, x.to_numpy().astype(float), y.to_numpy().astype(float))
    elif {"lon", "lat"} <= set(planes):
        lon, lat = planes["lon"], planes["lat"].transpose(*planes["lon"].dims)
        return CurvedGrid(lon.to_numpy().astype(float), lat.to_numpy().astype(float)), list(lon.dims)
    else:
        raise InputError(f"Variable '{variable.name}' has no `grid_mapping`. Give `crs`, such as EPSG:5070.")
    return grid, [y.dims[0], x.dims[0]]


def placement_warnings(
    dataset: xr.Dataset, variable: xr.DataArray, grid: Grid, given_crs: str | None
) -> list[str]:
    """Signs that a projected grid may not be where the file says."""
    if not isinstance(grid, MappedGrid) or not grid.crs.is_projected:
        return []
    found = []
    if not given_crs and not _EARTH_KEYS & set(dataset[_mapping_name(variable)].attrs):
        found.append(
            "The grid mapping does not give the Earth's shape, so WGS 84 is assumed. Most weather models "
            "use a sphere, which moves cells by some km. If yours does, give `crs` with its radius (+R=)."
        )
    axes, planes = coordinates(dataset, variable, 1), coordinates(dataset, variable, 2)
    if {"lon", "lat"} <= set(planes) and _spans_grid(axes, "x", "y"):
        corner = {axes[axis].dims[0]: [0] for axis in "xy"}
        stated = in_space(*(planes[name].isel(corner).to_numpy().astype(float) for name in ("lon", "lat")))
        km = np.linalg.norm(stated - in_space(*grid.lonlat(np.array([0.5]), np.array([0.5]))))
        if km > 0.25 * grid.cell_km:
            found.append(
                f"The arrays of longitude and latitude are {km:,.1f} km off the projection, which wins."
            )
    return found


def _mapping_name(variable: xr.DataArray) -> str:
    return str(variable.attrs.get("grid_mapping", "")).split(":")[0].strip()


def _unit(axis: xr.DataArray | None) -> str:
    return "" if axis is None else str(axis.attrs.get("units", "")).strip().lower()


def _to_crs_unit(axis: xr.DataArray, crs: CRS) -> float:
    """The factor from an axis' own unit to that of `crs`."""
    unit = _unit(axis)
    if not unit or (crs.is_geographic and unit.startswith("degree")):
        return 1.0
    if crs.is_geographic or unit not in _METERS:
        raise InputError(f"Axis '{axis.name}' is in '{unit}', which does not suit its CRS. Check `crs`.")
    factor = _METERS[unit] / crs.axis_info[0].unit_conversion_factor
    return 1.0 if abs(factor - 1) < 1e-5 else factor  # the two feet are not told apart by name


def _grid_mapping(dataset: xr.Dataset, variable: xr.DataArray, x: xr.DataArray | None) -> CRS | None:
    """The system that the variable's `grid_mapping` describes, if it has one."""
    name = _mapping_name(variable)
    if name not in dataset.variables:
        return None
    attributes = dict(dataset[name].attrs)
    if wkt := attributes.get("crs_wkt") or attributes.get("spatial_ref"):
        return checked_crs(str(wkt))
    for key in {"false_easting", "false_northing"} & set(attributes):
        # CF states these in the axes' unit, and pyproj takes them for meters.
        attributes[key] = float(attributes[key]) * _METERS.get(_unit(x), 1.0)
    try:
        return checked_crs(CRS.from_cf(attributes).to_wkt())
    except (CRSError, KeyError):
        if x is None:
            return None
        raise InputError(f"Cannot read the grid mapping '{name}'. Give `crs`, such as EPSG:5070.") from None
