"""Neighbors for a sum of covariance parts: those that matter most to each part, in turn.

For a daily panel, a wide part asks for the sites of the same day, a middle one for the nearest sites on the
days around, and a part of each site alone for that site's own record.
"""

from functools import cached_property

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.monitors import Monitors, Targets
from engine.neighbors.nearest import in_turn, nearest, nearest_earlier, union
from engine.neighbors.tree import Tree, build_tree
from engine.types import Ints

_STEPS_BACK = (-1, -2, -3, -7, -14)
_STEPS_AROUND = (0, -1, 1, -2, 2, -3, 3, -7, 7, -14, 14)


class PartNeighbors:
    """Searches a set of readings under each part of a covariance."""

    def __init__(self, monitors: Monitors, covariance: Covariance) -> None:
        self.monitors = monitors
        shared = [part for part in covariance.parts if part.range_km > 0]
        alike = {(part.aspect(monitors.domain), part.km_per_trait): part for part in shared}
        self.parts = list(alike.values())
        self.wants_own_record = len(covariance.parts) > 1 or not shared

    @cached_property
    def _trees(self) -> list[Tree]:
        return [build_tree(part.scaled(self.monitors.points, self.monitors.domain)) for part in self.parts]

    def earlier(self, m: int) -> Ints:
        """For each reading, m of those before it. They must be in time order."""
        monitors = self.monitors
        own = monitors.along_record(monitors.site_of, monitors.points[:, -1], _STEPS_BACK[: max(m // 5, 1)])
        lists = [nearest_earlier(part.scaled(monitors.points, monitors.domain), m) for part in self.parts]
        return union([own, in_turn(lists)], m) if lists else own

    def before(self, rows: Ints, m: int) -> Ints:
        """For some of the readings, m of those at earlier times. They must be in the order of their times."""
        monitors, points = self.monitors, self.monitors.points[rows]
        limits = np.searchsorted(monitors.time_of, monitors.time_of[rows])
        own = monitors.along_record(monitors.site_of[rows], points[:, -1], _STEPS_BACK)
        lists = [
            nearest(tree, part.scaled(points, monitors.domain), m, limits)
            for tree, part in zip(self._trees, self.parts, strict=True)
        ]
        return union([own, in_turn(lists)], m) if lists else own

    def around(self, targets: Targets, m: int) -> Ints:
        """For each target, m of all readings."""
        monitors = self.monitors
        lists = [
            nearest(tree, part.scaled(targets.points, monitors.domain), m)
            for tree, part in zip(self._trees, self.parts, strict=True)
        ]
        if not self.wants_own_record:
            return lists[0]
        own = monitors.along_record(targets.site_of, targets.points[:, -1], _STEPS_AROUND[: max(m // 4, 2)])
        return union([own, in_turn(lists)], m) if lists else np.ascontiguousarray(own)
