"""Neighbors for a sum of covariance parts: those that matter most to each part, in turn.

For a daily panel, a wide part asks for the sites of the same day, a middle one for the nearest sites on the
days around, and a part of each site alone for that site's own record. Among other sources, the reference's
readings take turns of their own, however few they are; and so does the reading beside each, which shows the
sources' discrepancy there.
"""

from functools import cached_property

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.monitors import Monitors, Targets
from engine.neighbors.nearest import in_turn, nearest, nearest_earlier, union
from engine.neighbors.tree import Tree, build_tree
from engine.places import source_of
from engine.types import Floats, Ints

_STEPS_BACK = (-1, -2, -3, -7, -14)
_STEPS_AROUND = (0, -1, 1, -2, 2, -3, 3, -7, 7, -14, 14)


class PartNeighbors:
    """Searches a set of readings under each part of a covariance."""

    def __init__(self, monitors: Monitors, covariance: Covariance) -> None:
        self.monitors = monitors
        shared = [part for part in covariance.parts if part.range_km > 0 and not part.source]
        alike = {(part.aspect(monitors.domain), part.km_per_trait): part for part in shared}
        self.parts = list(alike.values())
        self.wants_own_record = len(covariance.parts) > 1 or not shared

        source = source_of(monitors.points, covariance.traits)
        self.reference = np.flatnonzero(source == 0) if source.any() and shared else np.empty(0, np.int64)
        self.others = np.flatnonzero(source)

    def _scaled_for_sources(self, points: Floats) -> Floats:
        """Under the part to which time matters most."""
        part = max(self.parts, key=lambda part: part.aspect(self.monitors.domain))
        return part.scaled(points, self.monitors.domain)

    @cached_property
    def _reference(self) -> tuple[Tree, Ints]:
        """A tree of the reference's readings, and the other sources' nearest reading to each."""
        own, others = (
            self._scaled_for_sources(self.monitors.points[rows]) for rows in (self.reference, self.others)
        )
        return build_tree(own), self.others[nearest(build_tree(others), own, 1)[:, 0]]

    def _of_reference(self, points: Floats, m: int, before: Ints | None = None) -> list[Ints]:
        """With sources: the reference's nearest readings, and those beside them. With `before`, of lower
        index.
        """
        if not len(self.reference):
            return []
        (tree, beside), count = self._reference, max(m // 3, 1)
        limits = None if before is None else np.searchsorted(self.reference, before)
        found = nearest(tree, self._scaled_for_sources(points), count, limits)
        lists = [np.where(found >= 0, rows[found], -1) for rows in (self.reference, beside)]
        if before is not None:
            lists[1][lists[1] >= before[:, None]] = -1
        return [np.pad(one, ((0, 0), (0, m - count)), constant_values=-1).astype(np.int32) for one in lists]

    @cached_property
    def _trees(self) -> list[Tree]:
        return [build_tree(part.scaled(self.monitors.points, self.monitors.domain)) for part in self.parts]

    def earlier(self, m: int) -> Ints:
        """For each reading, m of those before it. They must be in time order."""
        monitors = self.monitors
        own = monitors.along_record(monitors.site_of, monitors.points[:, -1], _STEPS_BACK[: max(m // 5, 1)])
        lists = [nearest_earlier(part.scaled(monitors.points, monitors.domain), m) for part in self.parts]
        lists += self._of_reference(monitors.points, m, np.arange(len(monitors.points)))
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
        lists += self._of_reference(points, m, limits)
        return union([own, in_turn(lists)], m) if lists else own

    def around(self, targets: Targets, m: int) -> Ints:
        """For each target, m of all readings."""
        monitors = self.monitors
        lists = [
            nearest(tree, part.scaled(targets.points, monitors.domain), m)
            for tree, part in zip(self._trees, self.parts, strict=True)
        ]
        lists += self._of_reference(targets.points, m)
        if not self.wants_own_record:
            return lists[0]
        own = monitors.along_record(targets.site_of, targets.points[:, -1], _STEPS_AROUND[: max(m // 4, 2)])
        return union([own, in_turn(lists)], m) if lists else np.ascontiguousarray(own)
