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
    return _by_site(core) if vehicle is None else vehicle


def _by_site(core: pl.DataFrame) -> Ints:
    return numbered(core, [key for key in ("instrument", "x", "y") if key in core.columns])


def _tracks_for_blocks(core: pl.DataFrame, layout: Layout, *, beside_others: bool) -> Ints:
    """`tracks_of` one source. Beside other sources, monitors that take turns to report are no vehicle."""
    n_places = core.select("x", "y").n_unique()
    standing = core.height / core["time"].n_unique() >= 0.1 * n_places
    if standing and beside_others:
        return _by_site(core)
    if not standing and vehicles_of(core, layout) is None:
        raise InputError(
            "Block medians are taken within each vehicle, and these readings seem to mix several. Name their "
            'column, as in {"columns": {"instrument": "car"}}, or leave out \'block_seconds\'.'
        )
    return tracks_of(core, layout)


def block_medians(
    observations: Observations, seconds: float, source: pl.Series | None = None
) -> Observations:
    """A row for each track and block: its median, with the place, time and covariates of the middle reading.

    Blocks are counted from 1970, so later readings never move them. `source` names each row's, and no track
    has rows of two.
    """
    core, layout = observations.core, observations.layout
    source_of = np.zeros(core.height, np.int64)
    if source is not None:
        source_of = numbered(source.fill_null("").to_frame("source"), ["source"])
    track = np.empty(core.height, np.int64)
    for number in np.unique(source_of):
        rows = np.flatnonzero(source_of == number)
        own = _tracks_for_blocks(core[rows], layout, beside_others=len(rows) < core.height)
        track[rows] = number * core.height + own
    ticks = milliseconds(pl.col("time"))
    length = round(seconds * 1000)
    blocks = (
        core.with_row_index()
        .with_columns(track=track, block=ticks // length, off=(ticks % length - length / 2).abs())
        .sort("off", "time", "x", "y", "value")
        .group_by("track", "block")
        .agg(pl.col("index").first(), pl.col("value").median())
        .sort("index")
    )
    middles = observations.take(blocks["index"])
    return replace(middles, core=middles.core.with_columns(blocks["value"]))
