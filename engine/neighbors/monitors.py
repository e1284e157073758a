"""The sites of a set of readings, and targets located among them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.nearest import nearest
from engine.neighbors.tree import Tree, build_tree
from engine.places import Domain, at_time_zero, distinct, ranked
from engine.types import Floats, Ints

SAME_SITE_KM = 0.001
"""A target this close to a monitor is at that monitor."""


@dataclass(frozen=True)
class Targets:
    """Points to predict at. `Monitors.locate` gives distinct ones, sorted by place and then by time."""

    points: Floats
    places: Floats
    """(places, d), at time zero."""
    place_of: Ints
    site_of_place: Ints
    """The monitor at each place, or -1."""

    drift: Floats | None = None
    """Each one's values of the columns that its kriging weights must reproduce."""

    def __len__(self) -> int:
        return len(self.points)

    def take(self, rows: Ints | slice) -> "Targets":
        drift = None if self.drift is None else self.drift[rows]
        return replace(self, points=self.points[rows], place_of=self.place_of[rows], drift=drift)

    @cached_property
    def site_of(self) -> Ints:
        """The monitor at each target, or -1."""
        return self.site_of_place[self.place_of]


class PlaceFinder:
    """Finds the nearest of some places."""

    def __init__(self, places: Floats) -> None:
        self.places, self.domain = places, Domain.around(places)
        self.tree: Tree = build_tree(self.domain.scaled(places))

    def nearest(self, queries: Floats) -> tuple[Ints, Floats]:
        """Its index, and the distance to it in km."""
        found = nearest(self.tree, self.domain.scaled(queries), 1)[:, 0]
        return found, np.sqrt(((queries - self.places[found]) ** 2).sum(axis=1))


class Monitors:
    """The sites and the times of some distinct points."""

    def __init__(self, points: Floats, traits: int = 0) -> None:
        self.points = points
        self.domain = Domain.around(points, traits)
        first, self.site_of = distinct(points[:, :-1])
        self.places = at_time_zero(points[first, :-1])
        self.times, self.time_of = ranked(points[:, -1])

    @cached_property
    def finder(self) -> PlaceFinder:
        return PlaceFinder(self.places)

    @cached_property
    def step(self) -> float:
        """The usual time between readings, in days; 1 if there is only one time."""
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0

    @cached_property
    def site_order(self) -> Ints:
        """The sites in maxmin order."""
        return maxmin_order(self.domain.scaled(self.places, km_per_trait=0.0))

    @cached_property
    def time_order(self) -> Ints:
        """The readings by time, and within a time in the maxmin order of their sites."""
        return np.lexsort((np.argsort(self.site_order)[self.site_of], self.time_of))

    @cached_property
    def _records(self) -> tuple[Ints, Ints]:
        """The readings by site and then by time, and the keys that sort them so."""
        keys = self.site_of * len(self.times) + self.time_of
        order = np.argsort(keys)
        return order, keys[order]

    @property
    def has_no_repeats(self) -> bool:
        return bool(np.diff(self._records[1]).all())

    def along_record(self, site: Ints, time: Floats, steps: tuple[int, ...]) -> Ints:
        """Each site's readings so many steps from its first one at or after a time, or else -1."""
        order, keys = self._records
        found = np.full((len(site), len(steps)), -1, np.int32)
        rows = np.flatnonzero(site >= 0)
        key = site[rows] * len(self.times) + np.searchsorted(self.times, time[rows])
        at = np.searchsorted(keys, key)[:, None] + np.array(steps, int)
        reading = order[np.clip(at, 0, len(order) - 1)]
        there = (at >= 0) & (at < len(order)) & (self.site_of[reading] == site[rows, None])
        found[rows] = np.where(there, reading, -1)
        return found

    def reading_at(self, targets: Targets) -> Ints:
        """The reading at each target's very place and time, or -1."""
        time = targets.points[:, -1]
        found = self.along_record(targets.site_of, time, (0,))[:, 0]
        return np.where(self.points[found, -1] == time, found, -1)

    def locate(self, points: Floats) -> tuple[Targets, Ints]:
        """The distinct targets, and which of them each point is."""
        moved = np.r_[True, np.any([axis[1:] != axis[:-1] for axis in points.T[:-1]], axis=0)]
        runs = at_time_zero(points[moved, :-1])
        site, km = self.finder.nearest(runs)
        site = np.where(km <= SAME_SITE_KM, site, -1)
        runs[site >= 0] = self.places[site[site >= 0]]
        first, place_of_run = distinct(runs[:, :-1])
        times, time_of = ranked(points[:, -1])
        keys, which = ranked(place_of_run[np.cumsum(moved) - 1] * len(times) + time_of)
        place_of, time_of = np.divmod(keys, len(times))
        located = runs[first].take(place_of, axis=0)
        located[:, -1] = times[time_of]
        return Targets(located, runs[first], place_of, site[first].astype(np.int64)), which
