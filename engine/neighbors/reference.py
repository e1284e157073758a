"""The reference set: the points that carry the field, in time order and in maxmin order within a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.neighbors.monitors import Monitors
from engine.places import Domain
from engine.types import Floats, Ints

_LEAST_FILL = 0.5


@dataclass(frozen=True)
class Reference:
    points: Floats
    site_of: Ints
    node: Ints
    """Each reading's row of `points`."""

    @classmethod
    def of_readings(cls, monitors: Monitors) -> "Reference":
        """Only the points that have a reading."""
        order = monitors.time_order
        return cls(points=monitors.points[order], site_of=monitors.site_of[order], node=np.argsort(order))

    @classmethod
    def of_panel(cls, monitors: Monitors) -> "Reference":
        """Every site at every time, as in the paper; or only the readings, if most would be missing."""
        if not is_panel(monitors):
            return cls.of_readings(monitors)
        sites = monitors.site_order
        site_of = np.tile(sites, len(monitors.times))
        points = monitors.places[site_of]
        points[:, -1] = np.repeat(monitors.times, len(sites))
        node = monitors.time_of * len(sites) + np.argsort(sites)[monitors.site_of]
        return cls(points=points, site_of=site_of, node=node)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def domain(self) -> Domain:
        return Domain.around(self.points)


def missing_cells(monitors: Monitors) -> int:
    """The count of pairs of a site and a time that have no reading."""
    return len(monitors.places) * len(monitors.times) - len(monitors.points)


def is_panel(monitors: Monitors) -> bool:
    """Whether at least half of the pairs of a site and a time have a reading."""
    return len(monitors.points) >= _LEAST_FILL * len(monitors.places) * len(monitors.times)
