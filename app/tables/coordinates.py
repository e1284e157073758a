"""Coordinates: their unit and reference system, the faults that they often have, and which are one site."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import combine, compact, factorize
from app.tables.files.parts import LINE
from app.tables.ledger import Ledger
from app.tables.names import shown
from app.tables.options import KM_PER_UNIT, Layout, ReadOptions
from app.tables.roles import DEGREES, Axes
from app.tables.rows import SITE_TOLERANCE_KM

X, Y, PLACE = "\x1fx", "\x1fy", "\x1fplace"
Pair = tuple[np.ndarray, np.ndarray]
Extent = tuple[float, float, float, float]
_LARGEST_KM = 1e6


@dataclass(frozen=True)
class Reference:
    """What a table's coordinates are measured in."""

    geographic: bool
    crs: str | None = None
    unit: str | None = None

    @property
    def km_per_unit(self) -> float:
        return KM_PER_UNIT[self.unit or "km"]


@lru_cache(maxsize=32)
def parse_crs(text: str) -> Any:
    import pyproj

    try:
        # Some definitions name grid files, which PROJ would go and open.
        if not re.search(r"(?i)init\s*=|grids|file|pipeline", text):
            crs = pyproj.CRS.from_user_input(text)
            if crs.is_projected or crs.is_geographic:
                return crs
    except (pyproj.exceptions.ProjError, ValueError):
        pass
    raise InputError(f"Cannot use the crs {shown(text)}. Give a map's reference system, such as EPSG:32632.")


def _km_per_axis_unit(crs: str) -> float:
    return parse_crs(crs).axis_info[0].unit_conversion_factor / 1000


def _transform(crs: str | None, x: np.ndarray, y: np.ndarray, *, inverse: bool) -> Pair:
    import pyproj

    if crs is None:
        raise InputError(
            "The readings have x and y with no crs, so longitude and latitude cannot be placed among them. "
            'Give x and y, or read the readings again with a crs, as in {"crs": "EPSG:32632"}.'
        )
    scale = _km_per_axis_unit(crs)
    try:
        transformer = pyproj.Transformer.from_crs("EPSG:4326", parse_crs(crs), always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"The crs {shown(crs)} cannot be related to longitude and latitude.") from None
    if inverse:
        return transformer.transform(x / scale, y / scale, direction="INVERSE")
    east, north = transformer.transform(x, y)
    return east * scale, north * scale


def to_lonlat(layout: Layout | Reference, x: np.ndarray, y: np.ndarray) -> Pair:
    """A layout's stored coordinates as longitude and latitude; infinite where there are none."""
    return (x, y) if layout.geographic else _transform(layout.crs, x, y, inverse=True)


def from_lonlat(layout: Layout | Reference, lon: np.ndarray, lat: np.ndarray) -> Pair:
    """Longitude and latitude as a layout stores them."""
    return (wrap(lon), lat) if layout.geographic else _transform(layout.crs, lon, lat, inverse=False)


def wrap(lon: np.ndarray) -> np.ndarray:
    """Longitudes of 180 to 360 as their western equals."""
    east = (lon >= 180) & (lon <= 360)
    return np.where(east, np.round(lon - 360, 10), lon) if east.any() else lon


def in_degrees(axes: Axes, options: ReadOptions) -> bool:
    return axes == DEGREES or (options.crs is not None and parse_crs(options.crs).is_geographic)


def stated_reference(axes: Axes, x_name: str, options: ReadOptions) -> Reference:
    """The unit is that of the options, the column's name, an earlier table or the crs, in that order."""
    crs = parse_crs(options.crs) if options.crs else None
    if in_degrees(axes, options):
        return Reference(geographic=True)
    suffix = re.search(r"(?i)(?:^x|[\s_.(\[])(km|m|ft)[)\]]?$", x_name)
    unit = None if "coordinate_unit" in options.inherited else options.coordinate_unit
    unit = unit or (suffix[1].lower() if suffix else options.coordinate_unit)
    if unit is None and crs is not None:
        km = _km_per_axis_unit(str(options.crs))
        unit = next((name for name, size in KM_PER_UNIT.items() if abs(size / km - 1) < 1e-7), None)
    return Reference(False, options.crs, unit)


def read_places(
    frame: pl.DataFrame,
    axes: Axes,
    columns: dict[str, str],
    numbers: NumberReader,
    options: ReadOptions,
    ledger: Ledger,
) -> tuple[pl.DataFrame, Reference]:
    """Add `X` and `Y` to monitors' rows, in degrees or km."""
    names = [columns[role] for role in axes]
    for name, own in zip(names, (X, Y), strict=True):
        parsed = numbers.read(frame[name])
        frame = frame.with_columns(parsed.values.alias(own))
        remedy = "Write coordinates as decimal numbers."
        frame = ledger.reject(frame, parsed.bad, frame[name], "bad_coordinates", "is not a number", remedy)
    frame = ledger.drop(
        frame, frame[X].is_null() | frame[Y].is_null(), "no_coordinates", "a coordinate is blank"
    )
    reference = stated_reference(axes, names[0], options)
    if reference.geographic:
        return _checked_degrees(frame, names, ledger), reference
    if reference.unit is None:
        reference = Reference(False, reference.crs, _guess_unit(extent_of(frame[X], frame[Y]), ledger))
    frame = frame.with_columns(pl.col(X, Y) * reference.km_per_unit)
    for name, own in zip(names, (X, Y), strict=True):
        remedy = "Check coordinate_unit, or list the code in missing."
        far = frame[own].abs() > _LARGEST_KM
        frame = ledger.reject(frame, far, frame[name], "bad_coordinates", "is not on the Earth", remedy)
    if reference.crs:
        _check_projection(reference, extent_of(frame[X], frame[Y]), ledger)
    return frame, reference


def extent_of(x: pl.Series | np.ndarray, y: pl.Series | np.ndarray) -> Extent:
    x, y = np.asarray(x), np.asarray(y)
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def _guess_unit(extent: Extent, ledger: Ledger) -> str:
    west, south, east, north = extent
    unit = "m" if max(map(abs, extent)) > 20_000 else "km"
    warning = f"The unit of x and y is not stated, and was taken to be {unit}. Set coordinate_unit."
    if west >= -180 and east <= 360 and south >= -90 and north <= 90:
        warning += " If they are degrees, give those columns the roles lon and lat."
    ledger.warnings.append(warning)
    return unit


def _check_projection(reference: Reference, extent: Extent, ledger: Ledger) -> None:
    """Distances are measured on the map, so compare a kilometer of it with one on the ground."""
    from engine.places import on_sphere

    x, y = (extent[0] + extent[2]) / 2, (extent[1] + extent[3]) / 2
    lon, lat = to_lonlat(reference, np.array([x, x + 1, x]), np.array([y, y, y + 1]))
    if not np.isfinite([lon, lat]).all():
        raise InputError(
            f"x and y lie outside the crs {shown(str(reference.crs))} when read in {reference.unit}. "
            "Check crs and coordinate_unit."
        )
    corners = on_sphere(lon, lat)
    error = np.abs(np.linalg.norm(corners[1:] - corners[0], axis=1) - 1).max()
    if error > 0.05:
        ledger.warnings.append(
            f"Here, distances in that crs are off by {error:.0%}. Check coordinate_unit, or give lon and lat."
        )


def _checked_degrees(frame: pl.DataFrame, names: list[str], ledger: Ledger) -> pl.DataFrame:
    west, south, east, north = extent_of(frame[X], frame[Y])
    if south < -90 or north > 90 or west < -180 or east > 360:
        if min(frame[X].abs().median(), frame[Y].abs().median()) > 90 or frame[Y].abs().median() > 360:  # type: ignore[operator, type-var]
            raise InputError(
                f"{shown(names[0])} and {shown(names[1])} are too large to be degrees, and look like meters. "
                "Give them the roles x and y in columns, and set coordinate_unit and, if you know it, crs.",
                column=names[1],
            )
        remedy = "Correct it, or list the code in missing."
        bad = frame[Y].abs() > 90
        if (frame[X].filter(bad).abs() <= 90).all() and (frame[Y].abs() <= 180).all():
            remedy = "Latitude and longitude look swapped: exchange them, or name them in columns."
        frame = ledger.reject(frame, bad, frame[names[1]], "bad_coordinates", "is not a latitude", remedy)
        bad = ~frame[X].is_between(-180, 360)
        frame = ledger.reject(frame, bad, frame[names[0]], "bad_coordinates", "is not a longitude", remedy)
    if east >= 180:
        frame = frame.with_columns(pl.Series(X, wrap(frame[X].to_numpy())))
    if west <= 0 <= east and south <= 0 <= north:
        origin = (frame[X] == 0) & (frame[Y] == 0)
        near = (frame[X].abs() < 3) & (frame[Y].abs() < 3)
        if not (near & ~origin).any():
            explanation = "the place is (0, 0), which is what many programs write for an unknown one"
            frame = ledger.drop(frame, origin, "zero_coordinates", explanation)
    return frame


def within(x: np.ndarray, y: np.ndarray, extent: Extent, margin: float) -> np.ndarray:
    west, south, east, north = extent
    return (x >= west - margin) & (x <= east + margin) & (y >= south - margin) & (y <= north + margin)


def look_swapped(x: np.ndarray, y: np.ndarray, extent: Extent) -> np.ndarray:
    """Places far from an area, which would be inside it with longitude and latitude exchanged."""
    return ~within(x, y, extent, 10) & within(y, x, extent, 1)


def flag_swaps(frame: pl.DataFrame, x: np.ndarray, y: np.ndarray, ledger: Ledger) -> None:
    """Warn of sites, given by `x` and `y` for each `PLACE`, whose coordinates seem exchanged."""
    if np.median(y) < -60 or np.median(y) > 72:
        ledger.warnings.append(
            "Most sites lie in the polar regions. If that is wrong, latitude and longitude are swapped."
        )
    west, east = np.quantile(x, [0.2, 0.8], method="nearest")
    south, north = np.quantile(y, [0.2, 0.8], method="nearest")
    odd = look_swapped(x, y, (west - 2, south - 2, east + 2, north + 2))
    if odd.any():
        lines = frame[LINE].filter(pl.Series(odd[frame[PLACE].to_numpy()]))
        ledger.warnings.append(
            f"Latitude and longitude look swapped at {ledger.where(lines)}: those places are far from the "
            "other sites, and would be among them if exchanged."
        )


def distinct_places(x: np.ndarray, y: np.ndarray, guess: np.ndarray | None = None) -> Pair:
    """A code for each row's coordinates, and a row for each code. `guess` may already be such a code."""
    if guess is not None:
        codes, examples = compact(guess)
        if (x[examples][codes] == x).all() and (y[examples][codes] == y).all():
            return codes, examples
    return combine(factorize(pl.Series(x))[0], factorize(pl.Series(y))[0])


def snap(x: np.ndarray, y: np.ndarray, geographic: bool, settled: int = 0) -> np.ndarray:
    """For each place, the place that stands for its site.

    From west to east, a place that has no site yet founds one, and takes in all others within the tolerance.
    So a slow drive is not chained into one site, and row order plays no part. The first `settled` go first.
    """
    from scipy.spatial import cKDTree

    from engine.places import on_sphere

    points = on_sphere(x, y) if geographic else np.column_stack([x, y])
    # Rounded far below the tolerance, so that the tree never meets a heap of equal points.
    codes = np.zeros(len(x), np.intp)
    for axis in np.round(points.T / SITE_TOLERANCE_KM, 3):
        codes = combine(codes, np.unique(axis, return_inverse=True)[1])[0]
    order = np.lexsort((y, x, np.arange(len(x)) >= settled))
    heads = order[np.sort(np.unique(codes[order], return_index=True)[1])]
    tree = cKDTree(points[heads])
    crowded = np.isfinite(tree.query(points[heads], k=2, distance_upper_bound=SITE_TOLERANCE_KM)[0][:, 1])
    founder = np.where(crowded, -1, np.arange(len(heads)))
    for place in np.flatnonzero(crowded):
        if founder[place] < 0:
            near = np.array(tree.query_ball_point(points[heads[place]], SITE_TOLERANCE_KM))
            founder[near[founder[near] < 0]] = place
    site = np.empty(len(heads), np.intp)
    site[codes[heads]] = heads[founder]
    return site[codes]
