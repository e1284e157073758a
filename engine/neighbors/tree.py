"""A k-d tree that kernels can walk. scipy's cannot limit a search to earlier points, or break ties.

With fixed monitors most distances are tied, so they are compared as whole multiples of `TIE`, and among
equals the lower index wins.
"""

from typing import NamedTuple

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, Lanes, load, splat
from engine.types import Floats, Ints

TIE = 1e-9
MAX_DEPTH = 200
_LEAF = 64


class Tree(NamedTuple):
    columns: Floats
    """(d + 1, n + LANES): the coordinates in leaf order, then each point's index, padded for vector loads."""
    nodes: Ints
    """(nodes, 4): first and last + 1 position, first child (0 for a leaf; the second follows it), depth."""
    boxes: Floats
    """(nodes, d, 2): the least and greatest coordinates."""


def build_tree(points: Floats) -> Tree:
    n, dimensions = points.shape
    rows = np.column_stack([points, np.arange(n, dtype=float)])
    rows = np.ascontiguousarray(rows)
    nodes = np.empty((2 * n + 1, 4), np.int32)
    boxes = np.empty((2 * n + 1, dimensions, 2))
    count = _split(rows, nodes, boxes)
    columns = np.zeros((dimensions + 1, n + LANES))
    columns[:, :n] = rows.T
    return Tree(columns, nodes[:count].copy(), boxes[:count].copy())


def leaf_order(tree: Tree) -> Ints:
    """The points' indices in an order that keeps near points together."""
    return tree.columns[-1, :-LANES].astype(np.int32)


@kernel
def _split(rows: Floats, nodes: Ints, boxes: Floats) -> int:
    """Cut each box across the middle of its longest side, which never parts equal coordinates."""
    dimensions = boxes.shape[1]
    nodes[0, 0], nodes[0, 1], nodes[0, 3] = 0, len(rows), 0
    node, count = 0, 1
    while node < count:
        start, stop = nodes[node, 0], nodes[node, 1]
        longest, length = 0, 0.0
        for axis in range(dimensions):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, rows[i, axis]), max(high, rows[i, axis])
            boxes[node, axis, 0], boxes[node, axis, 1] = low, high
            if high - low > length:
                longest, length = axis, high - low
        nodes[node, 2] = 0
        if stop - start > _LEAF and length > 0 and nodes[node, 3] < MAX_DEPTH - 2:
            middle = boxes[node, longest, 0] + length / 2
            cut = start
            for i in range(start, stop):
                below = rows[i, longest] < middle
                for axis in range(dimensions + 1):
                    rows[i, axis], rows[cut, axis] = rows[cut, axis], rows[i, axis]
                cut += below
            if start < cut < stop:
                nodes[node, 2] = count
                nodes[count, 0], nodes[count, 1] = start, cut
                nodes[count + 1, 0], nodes[count + 1, 1] = cut, stop
                nodes[count, 3] = nodes[count + 1, 3] = nodes[node, 3] + 1
                count += 2
        node += 1
    return count


@inlined
def ticks(square: float) -> float:
    """A distance, given by its square, in whole multiples of `TIE`."""
    return np.rint(np.sqrt(square) * (1 / TIE))


@inlined
def reach(count: float) -> float:
    """A squared distance beyond every one that has so many ticks."""
    return ((count + 1.0) * TIE) ** 2 * (1 + 1e-14)


@inlined
def square_to_box(boxes: Floats, node: int, point: Floats) -> float:
    square = 0.0
    for axis in range(boxes.shape[1]):
        gap = max(boxes[node, axis, 0] - point[axis], point[axis] - boxes[node, axis, 1], 0.0)
        square += gap * gap
    return square


@inlined
def squares_to_points(columns: Floats, position: int, point: Floats) -> Lanes:
    square = splat(0.0)
    for axis in range(len(columns) - 1):
        step = load(columns, axis * columns.shape[1] + position) - point[axis]
        square += step * step
    return square
