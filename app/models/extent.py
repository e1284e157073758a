"""Where and when: typed rows as the engine's points, and the area and dates that a model's readings span."""

import numpy as np
import polars as pl

from app.tables.options import Layout
from engine.compute.threads import in_chunks
from engine.neighbors.monitors import Monitors
from engine.neighbors.spacing import Spacing
from engine.places import EARTH_RADIUS_KM, Domain, at_time_zero, on_sphere
from engine.types import Bools, Floats

_DIRECTIONS = 24
_MARGIN = 0.05


def points_of(core: pl.DataFrame, layout: Layout) -> Floats:
    """(rows, d): coordinates in km, three on the globe or two in a plane, and then the time in days."""
    x, y = core["x"].to_numpy(), core["y"].to_numpy()
    space = on_sphere(x, y) if layout.geographic else np.column_stack([x, y])
    return np.column_stack([space, core["time"].to_numpy() if layout.has_time else np.zeros(len(x))])


class Extent:
    """The area, the dates and the hours of the day that a model's readings cover.

    The area is what lies near a monitor, within their outline: a convex polygon that is widened by a
    twentieth of the network's size. A site far from the rest has only its own surroundings.
    """

    def __init__(self, monitors: Monitors) -> None:
        self.spacing, self.finder = Spacing.of(monitors.places[:, :-1]), monitors.finder
        main = monitors.places[~self.spacing.stray]
        space, km = main[:, :-1], Domain.around(main).km
        centered = space - space.mean(axis=0)
        axes = np.linalg.eigh(centered.T @ centered)[1].T[::-1]
        angles = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False)
        in_plane = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes[:2]
        self.directions = np.vstack([in_plane, axes[2:], -axes[2:]]).T
        self.limits = (space @ self.directions).max(axis=0) + _MARGIN * km
        # The globe bulges between monitors.
        self.limits[_DIRECTIONS:] += km**2 / (8 * EARTH_RADIUS_KM)
        self.start, self.end = np.floor(monitors.times[[0, -1]])
        self.hours = _hours_covered(monitors.times)

    def off_dates(self, points: Floats) -> Bools:
        """For each point, whether the readings do not cover its day, or its hour of the day."""
        day = np.floor(points[:, -1])
        hour = ((points[:, -1] - day) * 24).astype(np.int64) % 24
        return (day < self.start) | (day > self.end) | ~self.hours[hour]

    def off_area(self, points: Floats) -> Bools:
        """For each point, whether it is outside the area. A run of points at one place is judged once."""
        moved = np.ones(len(points), bool)
        moved[1:] = np.any([axis[1:] != axis[:-1] for axis in points.T[:-1]], axis=0)
        places = at_time_zero(points[moved, :-1])
        site, km = self.finder.nearest(places)
        outside = (km > self.spacing.reach_km[site]) | (self.off_outline(places) & ~self.spacing.stray[site])
        return outside[np.cumsum(moved) - 1]

    def off_outline(self, points: Floats) -> Bools:
        """For each point, whether it is outside the outline."""

        def outside(rows: slice) -> Bools:
            return np.greater(self.directions.T @ points[rows, :-1].T, self.limits[:, None]).any(axis=0)

        return np.concatenate([np.empty(0, bool), *in_chunks(outside, len(points), 8192)])


def _hours_covered(times: Floats) -> Bools:
    """(24,): whether each hour is within an hour, or a usual step, of a reading. Day says little of night."""
    reach = max(24 * float(np.median(np.diff(times))), 1.0) if len(times) > 1 else 24.0
    apart = np.abs(np.arange(24)[:, None] - np.unique(np.floor(times % 1 * 24 + 1e-6)))
    return (np.minimum(apart, 24 - apart) <= reach + 1e-6).any(axis=1)
