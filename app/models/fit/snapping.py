"""Moves readings to the middles of road segments, so that passes along one street share their places."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.layer import Layer
from app.layers.spec import LayerOptions
from app.models.options.mobile import MobileOptions
from app.tables import Observations, from_lonlat, to_lonlat
from app.tables.coordinates import extent_of
from engine.places import on_sphere
from engine.types import Floats, Ints

_MOST_SEGMENTS = 20_000_000


def on_roads(
    observations: Observations, options: MobileOptions, find: Callable[[str], Layer] | None = None
) -> Observations:
    """The readings as they are, unless the options name roads. With no `find`, that name is a path."""
    if options.snap_to is None:
        return observations
    core, layout = observations.core, observations.layout
    if not layout.geographic and layout.crs is None:
        raise InputError("Snapping to roads needs to know where x and y are. Read the table with `crs`.")
    layer = find(options.snap_to) if find else _read(options.snap_to, options.snap_options)
    if layer.info.kind != "lines":
        raise InputError(
            f"'snap_to' needs a layer of lines, and '{layer.info.name}' holds {layer.info.kind}."
        )
    lon, lat, path, _ = layer.features().vertices
    middles, ends = segments(on_sphere(lon, lat), path, options.segment_m / 1000)
    x, y = core["x"].to_numpy().copy(), core["y"].to_numpy().copy()
    segment, km = nearest_segment(on_sphere(*to_lonlat(layout, x, y)), middles, ends)
    near = km <= options.snap_within_m / 1000
    if not near.any():
        raise InputError(
            f"No reading is within {options.snap_within_m:g} m of a road of '{layer.info.name}'. "
            "Check the layer, or raise 'snap_within_m'."
        )
    east, north, up = middles[segment[near]].T
    degrees = np.degrees([np.arctan2(north, east), np.arctan2(up, np.hypot(east, north))])
    x[near], y[near] = from_lonlat(layout, degrees[0], degrees[1])
    label = (
        pl.when(pl.Series(near)).then("segment " + pl.Series(segment).cast(pl.String)).otherwise("site_id")
    )
    core = core.with_columns(x=x, y=y, site_id=label)
    far = f"{int((~near).sum()):,} readings are over {options.snap_within_m:g} m from any road, and stay put."
    report = observations.report.model_copy(
        update={"warnings": [*observations.warnings, *([] if near.all() else [far])]}
    )
    layout = layout.model_copy(update={"extent": extent_of(core["x"], core["y"])})
    return replace(observations, core=core, layout=layout, report=report)


def _read(path: str, options: LayerOptions | None) -> Layer:
    from app.layers.read.files import read_layer

    return read_layer(Path(path), options or LayerOptions())


def segments(vertices: Floats, path: Ints, length_km: float) -> tuple[Floats, Floats]:
    """Cuts each path into equal pieces of about that length. Their middles, and (2, n, 3) their ends."""
    same = np.r_[False, path[1:] == path[:-1]]
    # A gap between paths keeps the distance along them all increasing.
    along = np.cumsum(np.where(same, np.linalg.norm(np.diff(vertices, axis=0, prepend=0), axis=1), 1.0))
    start, stop = along[~same], along[np.r_[~same[1:], True]]
    counts = np.maximum(np.round((stop - start) / length_km), 1).astype(np.int64)
    if counts.sum() > _MOST_SEGMENTS:
        raise InputError("The roads make too many segments. Crop the layer, or raise 'segment_m'.")
    of_path = np.repeat(np.arange(len(counts)), counts)
    number = np.arange(len(of_path)) - (np.cumsum(counts) - counts)[of_path]

    def at(share: float) -> Floats:
        distance = start[of_path] + (number + share) * ((stop - start) / counts)[of_path]
        return np.column_stack([np.interp(distance, along, axis) for axis in vertices.T])

    return at(0.5), np.stack([at(0), at(1)])


def nearest_segment(places: Floats, middles: Floats, ends: Floats) -> tuple[Ints, Floats]:
    """The segment that passes closest, whose middle may not be the closest; and how close."""
    from scipy.spatial import KDTree  # slow to import

    count = min(12, len(middles))
    tried = KDTree(middles).query(places, count)[1].reshape(len(places), count)
    best, least = tried[:, 0].copy(), np.full(len(places), np.inf)
    for segment in tried.T:
        offset = places - middles[segment]
        for end in ends:
            arm = end[segment] - middles[segment]
            share = (offset * arm).sum(axis=1) / np.maximum((arm**2).sum(axis=1), 1e-30)
            km = np.linalg.norm(offset - np.clip(share, 0, 1)[:, None] * arm, axis=1)
            best, least = np.where(km < least, segment, best), np.minimum(km, least)
    return best, least
