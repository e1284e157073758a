"""Where and when: typed rows as the engine's points, and the area and dates that a model's readings span."""

import numpy as np
import polars as pl

from app.tables.options import Layout
from engine.compute.threads import in_chunks
from engine.neighbors.monitors import Monitors
from engine.places import EARTH_RADIUS_KM, on_sphere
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

    The area is a convex polygon around the monitors, widened by a twentieth of the network's size.
    """

    def __init__(self, monitors: Monitors) -> None:
        space = monitors.places[:, :-1]
        km = monitors.domain.km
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

    def excludes(self, points: Floats) -> Bools:
        """For each point, whether it lies outside, so that a prediction there is an extrapolation."""
        chunks = in_chunks(lambda rows: self._excludes(points[rows]), len(points), 8192)
        return np.concatenate([np.empty(0, bool), *chunks])

    def _excludes(self, points: Floats) -> Bools:
        day = np.floor(points[:, -1])
        hour = ((points[:, -1] - day) * 24).astype(np.int64) % 24
        outside_area = np.greater(self.directions.T @ points[:, :-1].T, self.limits[:, None]).any(axis=0)
        return outside_area | (day < self.start) | (day > self.end) | ~self.hours[hour]


def _hours_covered(times: Floats) -> Bools:
    """(24,): whether each hour is within an hour, or a usual step, of a reading. Day says little of night."""
    reach = max(24 * float(np.median(np.diff(times))), 1.0) if len(times) > 1 else 24.0
    apart = np.abs(np.arange(24)[:, None] - np.unique(np.floor(times % 1 * 24 + 1e-6)))
    return (np.minimum(apart, 24 - apart) <= reach + 1e-6).any(axis=1)
