"""For each reading, the nearest readings of other sites."""

import numpy as np

from engine.neighbors.nearest import nearest
from engine.neighbors.tree import build_tree
from engine.places import Domain
from engine.types import Floats, Ints


def other_sites(points: Floats, site: Ints, count: int) -> Ints:
    """(readings, count + 1), nearest first and padded with -1. For a panel, only those of the same time."""
    domain, times = Domain.around(points), len(np.unique(points[:, -1]))
    panel = len(points) >= 3 * times
    scaled = domain.scaled(points, 2.0 * times if panel else max(len(points) / 100, 1.0))
    found = nearest(build_tree(scaled), scaled, count + 1)
    wrong = (found < 0) | (site[found] == site[:, None]) | (panel & (points[:, -1][found] != points[:, -1:]))
    return np.take_along_axis(np.where(wrong, -1, found), np.argsort(wrong, axis=1, kind="stable"), axis=1)
