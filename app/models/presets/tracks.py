"""Which readings follow one another on one vehicle, and their medians over blocks of time."""

from dataclasses import replace

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.extent import points_of
from app.models.ordering import numbered
from app.models.times import milliseconds
from app.tables import Layout, Observations
from engine.types import Ints

_FASTEST_KM_PER_DAY = 400 * 24
_POSITION_ERROR_KM = 0.05


def vehicles_of(core: pl.DataFrame, layout: Layout) -> Ints | None:
    """A number for each row's instrument; or None if an instrument is often in two places at once."""
    vehicle, points = (
        numbered(core, ["instrument"] * ("instrument" in core.columns)),
        points_of(core, layout),
    )
    order = np.lexsort((*points.T, vehicle))
    steps = np.diff(points[order], axis=0)[np.diff(vehicle[order]) == 0]
    leaps = np.linalg.norm(steps[:, :-1], axis=1) > _POSITION_ERROR_KM + _FASTEST_KM_PER_DAY * steps[:, -1]
    return None if leaps.sum() > 0.1 * len(leaps) else vehicle


def tracks_of(core: pl.DataFrame, layout: Layout) -> Ints:
    """A number for each row's vehicle or, for monitors that stand still, for its site and instrument."""
    vehicle = vehicles_of(core, layout)
    keys: list[str] = [key for key in ("instrument", "x", "y") if key in core.columns]
    return numbered(core, keys) if vehicle is None else vehicle


def block_medians(observations: Observations, seconds: float) -> Observations:
    """A row for each track and block: its median, with the place, time and covariates of the middle reading.

    Blocks are counted from 1970, so later readings never move them.
    """
    core, layout = observations.core, observations.layout
    standing = core.height / core["time"].n_unique() >= 0.1 * core.select("x", "y").n_unique()
    if not standing and vehicles_of(core, layout) is None:
        raise InputError(
            "Block medians are taken within each vehicle, and these readings seem to mix several. Name their "
            'column, as in {"columns": {"instrument": "car"}}, or leave out \'block_seconds\'.'
        )
    ticks = milliseconds(pl.col("time"))
    length = round(seconds * 1000)
    blocks = (
        core.with_row_index()
        .with_columns(
            track=tracks_of(core, layout), block=ticks // length, off=(ticks % length - length / 2).abs()
        )
        .sort("off", "time", "x", "y", "value")
        .group_by("track", "block")
        .agg(pl.col("index").first(), pl.col("value").median())
        .sort("index")
    )
    middles = observations.take(blocks["index"])
    return replace(middles, core=middles.core.with_columns(blocks["value"]))
