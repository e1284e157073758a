"""A vector layer, loaded. It is stored as Parquet: shapes as WKB in their own CRS, beside their columns."""

from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
import polars as pl
import shapely
from shapely.errors import ShapelyError

from app.errors import InputError
from app.layers.contents.segments import SegmentTree
from app.layers.geodesy import check_degrees, convert, in_space, require_crs
from app.layers.info import LayerInfo
from app.layers.spec import ClassValue
from engine.types import Bools, Floats, Ints

SHAPE = "__shape__"
KINDS = ("points", "lines", "polygons")
"""By dimension."""

# Edges are straight in the layer's CRS. Cut this short, they are also straight on the ground.
_LONGEST_EDGE_KM = 1.0
_MAX_VERTICES = 100_000_000
_KM_PER_DEGREE = 111.0

Selection = tuple[str, tuple[ClassValue, ...]] | None
"""A column and the values of it that count, or None for every feature."""


class Features:
    """The shapes of a vector layer, all of one kind, with their columns and indexes built on demand."""

    def __init__(self, path: Path, info: LayerInfo) -> None:
        self.name = info.name
        self.kind = info.kind
        self.crs = require_crs(info.crs)
        self._path = path
        self._wkt = self.crs.to_wkt()
        self._attributes = info.attributes
        self._damaged = InputError(f"Layer '{info.name}' is damaged. Register it again.")
        try:
            with np.errstate(invalid="ignore"):
                self.shapes = shapely.from_wkb(self._column(SHAPE, pl.Binary()).to_numpy())
        except (ShapelyError, NotImplementedError):
            raise self._damaged from None
        corners = shapely.bounds(self.shapes)
        alike = self.shapes.size and (shapely.get_dimensions(self.shapes) == KINDS.index(self.kind)).all()
        if not alike or not np.isfinite(corners).all():
            raise self._damaged
        check_degrees(self.crs, corners[:, ::2], corners[:, 1::2])
        self.tree = lru_cache(maxsize=128)(self._tree)
        self.column = lru_cache(maxsize=32)(self._attribute)

    def _column(self, name: str, kind: pl.DataType) -> pl.Series:
        try:
            with self._path.open("rb") as file:
                table = pl.scan_parquet(file).select(pl.selectors.by_name(name)).collect()
            return table.to_series().cast(kind)
        except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError):
            raise self._damaged from None

    def _attribute(self, name: str) -> pl.Series:
        kind = pl.Float64() if self._attributes[name] == "numeric" else pl.String()
        return self._column(f"column {name}", kind)

    def classes(self, by: str) -> list[ClassValue]:
        """The distinct values of a column, sorted."""
        return self.column(by).drop_nulls().unique().sort().to_list()

    def selected(self, selection: Selection) -> Bools:
        """Whether each feature is in the selection."""
        if selection is None:
            return np.ones(self.shapes.size, bool)
        by, members = selection
        return self.column(by).is_in(list(members)).fill_null(False).to_numpy()

    def weights(self, attribute: str | None) -> Floats:
        """The weight of each feature: its `attribute`, where a blank counts as 0, or else 1."""
        if attribute is None:
            return np.ones(self.shapes.size)
        return self.column(attribute).fill_null(0).to_numpy()

    def native(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """Places in the layer's CRS, with longitudes in the same turn as the layer's."""
        x, y = convert(self._wkt, lon, lat)
        if self.crs.is_geographic:
            west, _, east, _ = self.extent
            x = x - 360 * np.round((x - (west + east) / 2) / 360)
        return x, y

    def holders(self, lon: Floats, lat: Floats) -> Ints:
        """(2, k), sorted: places, and the polygons that hold them."""
        if self.kind != "polygons":
            return np.empty((2, 0), int)
        x, y = self.native(lon, lat)
        points = shapely.points(np.nan_to_num(x, nan=1e30), np.nan_to_num(y, nan=1e30))
        near = np.unique(self._index.query(points)[1])
        # Asked this way round, each polygon is indexed once for all of its points.
        polygon, place = shapely.STRtree(points).query(self.shapes[near], "intersects")
        pairs = np.stack([place, near[polygon]])
        return pairs[:, np.lexsort(pairs[::-1])]

    @cached_property
    def extent(self) -> Floats:
        """West, south, east and north, in the layer's CRS."""
        return shapely.total_bounds(self.shapes)

    @property
    def km_per_unit(self) -> float:
        if self.crs.is_geographic:
            return _KM_PER_DEGREE
        return self.crs.axis_info[0].unit_conversion_factor / 1000

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree(self.shapes)

    @cached_property
    def vertices(self) -> tuple[Floats, Floats, Ints, Ints]:
        """Longitude, latitude, path and feature of every vertex. A path is a point, a line or a ring."""
        paths, feature = shapely.get_parts(self.shapes, return_index=True)
        if self.kind == "polygons":
            paths, polygon = shapely.get_rings(paths, return_index=True)
            feature = feature[polygon]
        if self.kind == "lines" and self.crs.is_geographic:
            # A line that steps from 179 to -179 crosses the date line, and not the whole world.
            for i in np.flatnonzero(np.ptp(shapely.bounds(paths)[:, ::2], axis=1) > 180):
                x, y = shapely.get_coordinates(paths[i]).T
                paths[i] = shapely.linestrings(np.unwrap(x, period=360), y)
        if self.kind != "points":
            step = _LONGEST_EDGE_KM / self.km_per_unit
            lengths = shapely.length(paths)
            if not lengths.sum() / step < _MAX_VERTICES:
                raise InputError(
                    f"Layer '{self.name}' is too large. Check `crs`, or crop it to the study area."
                )
            paths[lengths > step] = shapely.segmentize(paths[lengths > step], step)
        xy, path = shapely.get_coordinates(paths, return_index=True)
        lon, lat = convert(self._wkt, xy[:, 0], xy[:, 1], inverse=True)
        if np.isnan(lon).any():
            raise InputError(
                f"Some features of layer '{self.name}' lie outside the area of its CRS. Check `crs`."
            )
        return lon, lat, path, feature[path]

    @cached_property
    def _segments(self) -> tuple[Floats, Ints]:
        """(n, 6): both ends of each segment in Cartesian km; and (n,): its feature."""
        lon, lat, path, feature = self.vertices
        points = in_space(lon, lat)
        if self.kind == "points":
            return np.hstack([points, points]), feature
        joined = path[1:] == path[:-1]
        return np.hstack([points[:-1][joined], points[1:][joined]]), feature[1:][joined]

    def _tree(self, selection: Selection, attribute: str | None) -> SegmentTree | None:
        """A tree of the selected features, or None if there are none.

        A segment weighs its feature's `attribute` times, unless it is a point, its length.
        """
        ends, feature = self._segments
        kept = self.selected(selection)[feature]
        if not kept.any():
            return None
        ends, feature = ends[kept], feature[kept]
        sizes = 1.0 if self.kind == "points" else np.linalg.norm(ends[:, :3] - ends[:, 3:], axis=1)
        return SegmentTree.build(ends, weights=self.weights(attribute)[feature] * sizes, feature=feature)
