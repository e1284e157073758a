"""Coordinate systems, and true distances on the WGS 84 ellipsoid."""

import re
from functools import lru_cache

import numpy as np
from pyproj import CRS, Geod, Transformer
from pyproj.exceptions import ProjError

from app.errors import InputError
from engine.places import EARTH_RADIUS_KM
from engine.types import Floats

ELLIPSOID = Geod(ellps="WGS84")
LONLAT = "EPSG:4326"

# PROJ opens the files and addresses that a definition names. `@null` is the grid that shifts nothing.
_NAMES_A_FILE = re.compile(
    r"(init|grids|file|model|catalog)\s*=(?!@null(?![\w,/.]))|PARAMETERFILE|PROJ4_GRIDS|GEOIDMODEL|\\u", re.I
)


def checked_crs(definition: str) -> CRS:
    """The horizontal system that `definition` describes, if it is on Earth and names no file."""
    if _NAMES_A_FILE.search(definition):
        raise InputError("The layer's CRS refers to another file. Give `crs` as a code, such as EPSG:5070.")
    try:
        crs = CRS.from_user_input(definition).to_2d()
        if crs.is_geographic or crs.is_projected:
            transformer(crs.to_wkt())
            return crs
    except ProjError:
        pass
    raise InputError("The layer's CRS is not known. Give `crs` as a code, such as EPSG:5070.")


def require_crs(definition: str | None) -> CRS:
    """The system of `checked_crs`, for a layer that must have one."""
    if not definition:
        raise InputError(
            "The layer does not say where it is. Zip it with its .prj file, or give `crs`, such as EPSG:4326."
        )
    return checked_crs(definition)


@lru_cache(maxsize=64)
def transformer(wkt: str) -> Transformer:
    """The conversion from longitude and latitude to a checked system."""
    return Transformer.from_crs(LONLAT, wkt, always_xy=True)


def convert(wkt: str, x: Floats, y: Floats, *, inverse: bool = False) -> tuple[Floats, Floats]:
    """Longitude and latitude to the system `wkt`, or back. NaN where there is no answer."""
    direction = "INVERSE" if inverse else "FORWARD"
    if x.size == 1:  # pyproj takes an array of one for a scalar
        point = transformer(wkt).transform(x.item(), y.item(), direction=direction)
        new = np.array(point).reshape(2, *x.shape)
    else:
        new = np.array(transformer(wkt).transform(x, y, direction=direction))
    new[:, ~np.isfinite(new).all(axis=0)] = np.nan
    return new[0], new[1]


def check_degrees(crs: CRS, x: Floats, y: Floats) -> None:
    """Refuse coordinates that cannot be the degrees that `crs` says they are."""
    if crs.is_geographic and (np.abs(x).max() > 540 or np.abs(y).max() > 90.001):
        cause = "longitude and latitude are swapped" if np.abs([x, y]).max() <= 360 else "they are in meters"
        raise InputError(
            f"The layer's coordinates are not degrees: perhaps {cause}. Check `crs` and `columns`."
        )


def in_space(lon: Floats, lat: Floats) -> Floats:
    """Points of the ellipsoid as (..., 3) Cartesian km."""
    lam, phi = np.radians(lon), np.radians(lat)
    normal = ELLIPSOID.a / 1000 / np.sqrt(1 - ELLIPSOID.es * np.sin(phi) ** 2)
    across = normal * np.cos(phi)
    return np.stack(
        [across * np.cos(lam), across * np.sin(lam), normal * (1 - ELLIPSOID.es) * np.sin(phi)], -1
    )


def chord_km(ground_km: float) -> float:
    """The straight line through the Earth between points that are so far apart on the ground."""
    return float(2 * EARTH_RADIUS_KM * np.sin(ground_km / (2 * EARTH_RADIUS_KM)))


def ground_km(chords: Floats) -> Floats:
    """The distance along the ground. Up to 1,000 km it is the geodesic's to one part in 50,000."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / (2 * EARTH_RADIUS_KM), 1))


def circle_samples(lon: Floats, lat: Floats, radius_km: float, count: int) -> tuple[Floats, Floats]:
    """(n, count) points at `radius_km` from each place, at equal steps of bearing."""
    shape = (lon.size, count)
    bearings = np.tile(np.arange(count) * 360 / count, lon.size)
    meters = np.full(bearings.size, radius_km * 1000)
    lons, lats, _ = ELLIPSOID.fwd(np.repeat(lon, count), np.repeat(lat, count), bearings, meters)
    return lons.reshape(shape), lats.reshape(shape)
