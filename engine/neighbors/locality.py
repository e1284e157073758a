"""Renumbers a neighbor graph so that points close in space are close in memory.

A maxmin ordering jumps about on purpose, so every pass over it misses the cache. But any order that keeps
each point after its neighbors describes the same approximation.
"""

import numpy as np

from engine.compute.compiled import kernel
from engine.types import Ints


def renumbered(neighbors: Ints, visits: Ints, fixed: int = 0) -> tuple[Ints, Ints]:
    """The order that follows `visits` as far as the neighbors allow, and the neighbors in its numbering.

    The first `fixed` numbers belong to points before these, and stay as they are.
    """
    n = len(neighbors)
    position, order = np.full(fixed + n + 1, -1, np.int32), np.empty(n, np.int32)
    position[:fixed] = np.arange(fixed)
    _depth_first(neighbors, visits.astype(np.int32), np.empty((n + 1, 2), np.int32), fixed, position, order)
    return order, position[neighbors[order]]


@kernel
def _depth_first(neighbors: Ints, visits: Ints, stack: Ints, fixed: int, position: Ints, order: Ints) -> None:
    """Each entry of `stack` is a point, and its next neighbor to look at."""
    count, m = 0, neighbors.shape[1]
    for start in visits:
        stack[0, 0], stack[0, 1] = start, 0
        depth = int(position[fixed + start] < 0)
        while depth:
            point, slot = stack[depth - 1, 0], stack[depth - 1, 1]
            while slot < m and (neighbors[point, slot] < 0 or position[neighbors[point, slot]] >= 0):
                slot += 1
            if slot < m:
                stack[depth - 1, 1] = slot + 1
                stack[depth, 0], stack[depth, 1] = neighbors[point, slot] - fixed, 0
                depth += 1
            else:
                position[fixed + point], order[count] = fixed + count, point
                count += 1
                depth -= 1
