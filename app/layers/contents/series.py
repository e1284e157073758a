"""A NetCDF variable with one value for each cell and slot of dates."""

import warnings
from collections.abc import Callable, Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from app.errors import InputError
from app.layers.contents.grid import Window
from app.layers.contents.netcdf import (
    coordinates,
    grid_of,
    gridded_variables,
    open_netcdf,
    placement_warnings,
    readable,
)
from app.layers.contents.timeline import days_since_epoch, timeline_of
from app.layers.contents.variable import CELLS_AT_ONCE, GriddedVariable, blank_missing
from app.layers.info import LayerInfo
from engine.types import Floats, Ints

# A sum with a missing hour is too low, so it stays missing.
_DAILY: dict[str, Callable[..., Floats]] = {
    "mean": np.nanmean,
    "min": np.nanmin,
    "max": np.nanmax,
    "sum": np.sum,
}


class SeriesVariable(GriddedVariable):
    """One variable of a NetCDF file. Several time steps in one slot become one value, by `daily`."""

    def __init__(self, path: Path, info: LayerInfo, name: str) -> None:
        self.name = info.name
        self._options = options = info.options
        self._dataset = dataset = open_netcdf(path)
        with readable():
            if name not in gridded_variables(dataset):
                raise InputError(f"Layer '{info.name}' has no variable '{name}' on a grid.")
            variable = dataset[name]
            self.unit = str(variable.attrs["units"]) if "units" in variable.attrs else None
            self.grid, self._axes = grid_of(dataset, variable, options.crs)
            self.warnings = placement_warnings(dataset, variable, self.grid, options.crs)
            time = coordinates(dataset, variable, 1).get("time")
            if time is not None and options.period != "always":
                self._axes.insert(0, time.dims[0])
                stamps, bounds = _times(dataset, time)
                self.timeline = timeline_of(stamps, bounds, options)
            elif time is not None and time.size > 1:
                raise InputError(f"`period` is `always`, but '{name}' has {time.size} times. Choose another.")
            further = {axis: self._choice(variable, axis) for axis in variable.dims if axis not in self._axes}
            self._variable = variable.variable.isel(further)
            scale = float(variable.encoding.get("scale_factor", 1))
            offset = float(variable.encoding.get("add_offset", 0))
            self._missing = [code * scale + offset for code in options.missing]
            self._lowest, self._highest = _valid_range(variable, scale, offset)

    def _choice(self, variable: xr.DataArray, axis: Hashable) -> int:
        """The position to read on an axis that is neither space nor time."""
        wanted = self._options.select.get(str(axis))
        if wanted is None and variable.sizes[axis] == 1:
            return 0
        values = variable[axis][:10_000].to_numpy()
        if wanted is not None and values.dtype.kind in "fiu" and np.isclose(values, wanted, atol=0).any():
            return int(np.abs(values - wanted).argmin())
        raise InputError(
            f"Variable '{variable.name}' has a further axis '{axis}'. In `select`, give it one of: "
            f"{', '.join(map(str, values[:20]))}. If it is time, it needs units like 'days since 2000-01-01'."
        )

    def _read(self, slots: Ints, window: Window) -> Floats:
        if self.timeline is None:
            return self._load(*window)[None]
        daily = _DAILY[self._options.daily]
        shape = [side.stop - side.start for side in window]
        values = np.full((slots.size, *shape), np.nan)
        members = [self.timeline.steps[slot] for slot in slots]
        batch = max(CELLS_AT_ONCE // (shape[0] * shape[1] * max(1, *map(len, members))), 1)
        for first in range(0, slots.size, batch):
            steps = np.sort(np.concatenate(members[first : first + batch]))
            if steps.size == 0:
                continue
            consecutive = steps[-1] - steps[0] + 1 == steps.size
            loaded = self._load(slice(steps[0], steps[-1] + 1) if consecutive else steps, *window)
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells with no value
                for position, own in enumerate(members[first : first + batch], first):
                    if own.size == 0:
                        continue
                    held = loaded[np.searchsorted(steps, own)]
                    values[position] = held[0] if own.size == 1 else daily(held, axis=0)
        return values

    def _load(self, *indexers: slice | Ints) -> Floats:
        """The values at one indexer for each of time (if any), rows and columns. NaN where there is none."""
        with readable():
            piece = self._variable.isel(dict(zip(self._axes, indexers, strict=True))).load()
            values = piece.transpose(*self._axes).to_numpy().astype(float)
        values[(values < self._lowest) | (values > self._highest)] = np.nan
        return blank_missing(values, self._missing)


def _times(dataset: xr.Dataset, time: xr.DataArray) -> tuple[Floats, Floats | None]:
    """The time stamps and, if the file has them, their (n, 2) bounds, in days since 1970."""
    if time.size == 0:
        raise InputError("The NetCDF file's time axis is empty.")
    units = str(time.attrs["units"])
    calendar = str(time.attrs.get("calendar", "standard"))
    stamps = days_since_epoch(time.to_numpy().astype(float), units, calendar)
    bounds = dataset.variables.get(str(time.attrs.get("bounds")))
    if bounds is None or bounds.shape != (time.size, 2):
        return stamps, None
    bounds_units = str(bounds.attrs.get("units", units))
    return stamps, days_since_epoch(bounds.to_numpy().astype(float), bounds_units, calendar)


def _valid_range(variable: xr.DataArray, scale: float, offset: float) -> tuple[float, float]:
    """CF's limits, which xarray does not apply. Whole numbers are in stored units, as the values are."""
    attributes = variable.attrs
    limits = attributes.get("valid_range", (attributes.get("valid_min"), attributes.get("valid_max")))
    if isinstance(limits, str) or np.size(limits) != 2:
        return -np.inf, np.inf
    stored = variable.encoding.get("dtype", variable.dtype)
    unpacked = []
    for limit, default in zip(limits, (-np.inf, np.inf), strict=True):
        kind = np.asarray(limit).dtype.kind
        if kind == "i" and str(variable.encoding.get("_Unsigned")).lower() == "true":
            limit = int(limit) % 256**stored.itemsize
        if kind not in "iuf":
            unpacked.append(default * np.sign(scale))
        else:
            packed = kind in "iu" or stored.kind == "f"
            unpacked.append(float(limit) * scale + offset if packed else float(limit))
    low, high = sorted(unpacked)
    return low - 1e-6 * abs(low), high + 1e-6 * abs(high)  # unpacking may be done in single precision
