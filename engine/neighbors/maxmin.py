"""Exact maxmin ordering: each point is the farthest from all those before it (Guinness 2018).

Each node of a k-d tree holds its point that is farthest from the chosen ones. Choosing a point can change
only the nodes nearer to it than that, so the whole ordering takes about n log n steps.
"""

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, scratch, sqrt, store
from engine.neighbors.tree import MAX_DEPTH, TIE, build_tree, leaf_order, square_to_box, squares_to_points
from engine.types import Floats, Ints


def maxmin_order(points: Floats, count: int | None = None) -> Ints:
    """The first `count` indices (by default, all) of the ordering that starts nearest to the centroid."""
    n = len(points)
    order = np.empty(n if count is None else min(count, n), np.int32)
    if len(order):
        points = np.ascontiguousarray(points)
        tree = build_tree(points)
        first = np.argmin(np.rint(np.linalg.norm(points - points.mean(axis=0), axis=1) / TIE))
        position = int(np.flatnonzero(leaf_order(tree) == first)[0])
        gaps, farthest = np.full(n, np.inf), np.full((len(tree.nodes), 3), np.inf)
        stack = np.empty(2 * MAX_DEPTH + 2, np.int64)
        _order(*tree, points, position, gaps, farthest, stack, scratch(1), order)
    return order


@inlined
def _renew_leaf(
    columns: Floats, start: int, stop: int, point: Floats, gaps: Floats, room: Floats, best: Floats
) -> None:
    top, index, position = -2.0, np.inf, 0
    for block in range(start, stop, LANES):
        store(room, 0, sqrt(squares_to_points(columns, block, point)) * (1 / TIE))
        for i in range(block, min(block + LANES, stop)):
            gap = gaps[i] = min(gaps[i], np.rint(room[i - block]))
            if gap >= top and (gap > top or columns[-1, i] < index):
                top, index, position = gap, columns[-1, i], i
    best[0], best[1], best[2] = top, index, position


@kernel
def _order(
    columns: Floats,
    nodes: Ints,
    boxes: Floats,
    points: Floats,
    position: int,
    gaps: Floats,
    farthest: Floats,
    stack: Ints,
    room: Floats,
    order: Ints,
) -> None:
    """`gaps` is in ticks, and -1 once chosen. `farthest` holds each node's gap, index and position."""
    for k in range(len(order)):
        order[k] = int(columns[-1, position])
        point = points[order[k]]
        gaps[position] = -1.0
        stack[0], depth = 0, 1
        while depth:
            depth -= 1
            node = stack[depth]
            if node < 0:  # both children are renewed
                child = nodes[~node, 2]
                left, right = farthest[child], farthest[child + 1]
                child += right[0] > left[0] or (right[0] == left[0] and right[1] < left[1])
                for field in range(3):
                    farthest[~node, field] = farthest[child, field]
            elif nodes[node, 2] == 0:
                _renew_leaf(columns, nodes[node, 0], nodes[node, 1], point, gaps, room, farthest[node])
            else:
                stack[depth] = ~node
                depth += 1
                for child in range(nodes[node, 2], nodes[node, 2] + 2):
                    gap = max(farthest[child, 0], 0.0) * TIE
                    holds = nodes[child, 0] <= position < nodes[child, 1]
                    if holds or square_to_box(boxes, child, point) < gap * gap:
                        stack[depth] = child
                        depth += 1
        position = int(farthest[0, 2])
