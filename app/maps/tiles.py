"""XYZ tiles of a model's surface, in Web Mercator.

A tile is interpolated from pointwise predictions on a lattice that includes its edges. Neighbors share those
nodes and one color scale, so there are no seams.
"""

import threading
from collections.abc import Callable
from datetime import date
from functools import cache
from typing import TypeVar
from weakref import WeakKeyDictionary

import numpy as np
import polars as pl
from cachetools import cached

from app.errors import InputError
from app.maps.colors import Scale, Statistic
from app.maps.targets import require_mappable, targets_at
from app.models.model import FittedModel
from app.models.predict.prediction import predict
from app.models.spec import PredictOptions
from app.models.summary import Monitor
from app.tables import Targets, from_lonlat, to_lonlat
from engine.types import Floats

SIZE = 256
STEP = 4
"""Pixels from one prediction to the next."""
MAX_ZOOM = 20

_MARGIN = 0.15
_MERCATOR_LIMIT = 85.0511
_NODES = np.arange(0, SIZE + 1, STEP).astype(np.float64)
_STRIPES = np.add.outer(np.arange(SIZE), np.arange(SIZE)) % 8 < 2

Result = TypeVar("Result")
Bounds = tuple[float, float, float, float]


def _per_model(function: Callable[[FittedModel], Result]) -> Callable[[FittedModel], Result]:
    """Remember an answer for as long as its model is loaded."""
    return cached(WeakKeyDictionary(), key=lambda model: model, lock=threading.Lock())(function)


def monitor_places(model: FittedModel, monitors: list[Monitor]) -> tuple[Floats, Floats]:
    """The longitude and latitude of each of these monitors or devices of the model."""
    if not model.layout.geographic and model.layout.crs is None:
        raise InputError(
            "The model's x and y have no CRS, so it has no place on a map. Read its table with `crs`."
        )
    x, y = np.array([(monitor.x, monitor.y) for monitor in monitors]).reshape(-1, 2).T
    return to_lonlat(model.layout, x, y)


@_per_model
def bounds_of(model: FittedModel) -> Bounds:
    """The box that is drawn: that of all sources, with a margin. Across the date line, east is above 180."""
    lon, lat = monitor_places(model, [*model.monitors, *model.devices])
    lon = np.sort((lon + 180) % 360 - 180)
    widest_gap = np.diff(lon, append=lon[0] + 360).argmax()
    west = lon[(widest_gap + 1) % lon.size]
    width, squeeze = (lon[widest_gap] - west) % 360, max(np.cos(np.radians(lat.mean())), 0.05)
    margin = _MARGIN * max(width * squeeze, np.ptp(lat), 0.01)
    south, north = np.clip([lat.min() - margin, lat.max() + margin], -_MERCATOR_LIMIT, _MERCATOR_LIMIT)
    if width + 2 * margin / squeeze >= 360:
        return -180.0, float(south), 180.0, float(north)
    west = (west - margin / squeeze + 180) % 360 - 180
    return float(west), float(south), float(west + width + 2 * margin / squeeze), float(north)


@_per_model
def _usual_ends(model: FittedModel) -> dict[Statistic, tuple[float, float]]:
    """Round numbers that span all but the highest and lowest 2% of the readings, and half of their SD."""
    data = model.posterior.data
    value = (
        data.value
        if data.censored is None
        else np.where(data.censored.below, data.censored.limit, data.value)
    )
    readings = model.transform.back(value)
    low, high = np.quantile(readings, [0.02, 0.98])
    return {
        "mean": _outward(low, high),
        "sd": _outward(0, np.clip(readings, low, high).std() / 2),
        "p_exceed": (0, 1),
    }


def _outward(low: float, high: float) -> tuple[float, float]:
    """Ends whose quarters are round too, for the legend."""
    spread = high - low or 1.0
    unit = 10.0 ** np.floor(np.log10(spread / 10))
    least = np.floor(low / unit) * unit
    most = least + 4 * unit * np.ceil((low + spread - least) / unit / 4)
    return float(f"{least:.12g}"), float(f"{most:.12g}")


def scale_of(
    model: FittedModel, statistic: Statistic, low: float | None = None, high: float | None = None
) -> Scale:
    """By default it depends on the model alone, so that it is the same for every tile and date."""
    least, most = _usual_ends(model)[statistic]
    least, most = least if low is None else low, most if high is None else high
    if not 0 < most - least < np.inf:
        raise InputError(f"The color scale would run from {least:g} to {most:g}. Give a `max` above `min`.")
    return Scale(statistic, least, most)


def tile_options(
    model: FittedModel,
    day: date | None,
    statistic: Statistic,
    threshold: float | None,
    ahead_minutes: float | None = None,
) -> PredictOptions:
    """By default the last day of the readings, or their last instant if they are finer than a day."""
    require_mappable(model)
    if statistic == "p_exceed" and threshold is None:
        raise InputError("The statistic `p_exceed` needs a `threshold`.")
    if model.is_subdaily:
        if day is not None:
            raise InputError("The readings are finer than a day. Give `ahead_minutes` in place of `date`.")
        return PredictOptions(method="pointwise", ahead_minutes=ahead_minutes or 0, threshold=threshold)
    if ahead_minutes is not None:
        raise InputError("`ahead_minutes` is for readings finer than a day. Give a `date`.")
    day = (day or model.summary.end) if model.layout.has_time else None
    return PredictOptions(method="pointwise", start_date=day, end_date=day, threshold=threshold)


def _degrees(z: int, x: int, y: int, pixels: Floats) -> tuple[Floats, Floats]:
    """The longitudes of a tile's columns, and the latitudes of its rows, at these offsets in pixels."""
    across, down = ((index + pixels / SIZE) / 2**z for index in (x, y))
    return 360 * across - 180, np.degrees(np.arctan(np.sinh(np.pi * (1 - 2 * down))))


@cache
def _spreading() -> Floats:
    """(SIZE, nodes): the weight of each node at each pixel's center."""
    return np.maximum(1 - np.abs(np.arange(SIZE)[:, None] + 0.5 - _NODES) / STEP, 0)


class Tile:
    """The pixels of a tile that lie within the model's bounds, and the nodes that they need."""

    def __init__(self, model: FittedModel, z: int, x: int, y: int) -> None:
        if max(x, y) >= 2**z:
            raise InputError(f"At zoom {z}, x and y run from 0 to {2**z - 1}.")
        self._model = model
        west, south, east, north = bounds_of(model)
        lon, lat = _degrees(z, x, y, np.arange(SIZE).astype(float) + 0.5)
        columns, rows = (lon - west) % 360 <= east - west, (lat >= south) & (lat <= north)
        self._outside = ~np.outer(rows, columns)
        self._needed = np.outer(_spreading()[rows].any(axis=0), _spreading()[columns].any(axis=0))
        lon, lat = np.meshgrid(*_degrees(z, x, y, _NODES))
        places = from_lonlat(model.layout, lon[self._needed], lat[self._needed])
        self.targets: Targets = targets_at(*places, pl.DataFrame())

    def png(self, options: PredictOptions, scale: Scale) -> bytes:
        """Stripes mark where the estimate is extrapolated, suspect, or rests on a filled covariate."""
        values, doubtful, absent = np.zeros((3, *self._needed.shape))
        if self._needed.any():
            answers = predict(self._model, self.targets, options)
            values[self._needed] = answers[scale.statistic].fill_null(0).to_numpy()
            absent[self._needed] = answers[scale.statistic].is_null().to_numpy()
            doubtful[self._needed] = (answers["status"] != "ok").to_numpy()
        hidden = self._outside | (_STRIPES & (_to_pixels(doubtful) > 0.5)) | (_to_pixels(absent) > 0)
        return scale.png(_to_pixels(values), hidden)


def _to_pixels(nodes: Floats) -> Floats:
    """Bilinear, one axis after the other."""
    share = (np.arange(STEP) + 0.5) / STEP
    for _ in range(2):
        nodes = (nodes[:, :-1, None] + np.diff(nodes)[:, :, None] * share).reshape(len(nodes), SIZE).T
    return nodes
