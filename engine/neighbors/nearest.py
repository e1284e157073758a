"""Exact nearest neighbors, among all points or only among the earlier ones of an ordering."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, at_most, load, maximum, minimum, splat, store
from engine.compute.threads import each, in_chunks
from engine.neighbors.tree import (
    MAX_DEPTH,
    Tree,
    build_tree,
    leaf_order,
    reach,
    square_to_box,
    squares_to_points,
    ticks,
)
from engine.types import Floats, Ints


def nearest(tree: Tree, queries: Floats, m: int, before: Ints | None = None) -> Ints:
    """For each query, the m nearest points of the tree; with `before`, only those of lower index than it."""
    found = np.empty((len(queries), m), np.int32)
    limits = np.full(len(queries), _size(tree)) if before is None else np.minimum(before, _size(tree))

    def work(rows: slice) -> None:
        found[rows] = _find(tree, queries[rows], m, limits[rows])

    in_chunks(work, len(queries), 2048)
    return found


def nearest_earlier(points: Floats, m: int, fixed: Tree | None = None) -> Ints:
    """For each point, the m nearest of those before it.

    The points of `fixed` come before all of them, and are numbered first. Each range of indices is searched
    in a tree of only the points up to its end, so that at least half of a tree is eligible.
    """
    found = np.empty((len(points), m), np.int32)
    stops = [len(points)]
    while stops[-1] > 256:
        stops.append(stops[-1] // 2)
    trees = each(lambda stop: build_tree(points[:stop]), stops)
    tasks = []
    for tree, start in zip(trees, [*stops[1:], 0], strict=True):
        rows = leaf_order(tree)
        rows = rows[rows >= start]
        tasks += [(tree, rows[at : at + 2048]) for at in range(0, len(rows), 2048)]

    def work(task: tuple[Tree, Ints]) -> None:
        tree, rows = task
        found[rows] = _find(tree, points[rows], m, rows, fixed)

    each(work, tasks)
    return found


def _size(tree: Tree) -> int:
    return int(tree.nodes[0, 1])


def _find(tree: Tree, queries: Floats, m: int, before: Ints, fixed: Tree | None = None) -> Ints:
    found = np.full((len(queries), m), -1, np.int32)
    if found.size:
        room = np.empty((MAX_DEPTH + 1, 2)), np.zeros((5, (2 * m // LANES + 6) * LANES))
        other, offset = (tree, 0) if fixed is None else (fixed, _size(fixed))
        _search(tree, other, offset, np.ascontiguousarray(queries), before.astype(np.int64), *room, found)
    return found


@inlined
def _keep_best(pool: Floats, count: int, m: int) -> int:
    """Sort the best m of the candidates to the front, by distance and then index. Returns how many there are.

    Each one's rank is counted with no branch, which beats a sort at these sizes. Both keys are whole numbers.
    """
    distances, indices, ranks = pool[0], pool[1], pool[2]
    for at in range(0, count, LANES):
        distance, index, rank = load(distances, at), load(indices, at), splat(0.0)
        for j in range(count):
            later = minimum(maximum(index - indices[j], 0.0), 1.0)
            rank += minimum(maximum(distance - distances[j] + later, 0.0), 1.0)
        store(ranks, at, rank)
    for j in range(count):
        place = np.uint32(ranks[j])
        pool[3, place], pool[4, place] = distances[j], indices[j]
    for j in range(min(count, m)):
        distances[j], indices[j] = pool[3, j], pool[4, j]
    return min(count, m)


@inlined
def _collect(
    tree: Tree,
    point: Floats,
    before: int,
    offset: int,
    bound: float,
    m: int,
    stack: Floats,
    pool: Floats,
    count: int,
) -> tuple[int, float]:
    """Add the points within a squared distance to the candidates. When they fill up, the bound tightens."""
    columns, nodes, boxes = tree
    index_row, lanes = (len(columns) - 1) * columns.shape[1], pool[2]
    stack[0, 0], stack[0, 1], depth = 0.0, 0.0, int(before > 0)
    while depth:
        depth -= 1
        node, square = int(stack[depth, 0]), stack[depth, 1]
        while nodes[node, 2] and square <= bound:
            near = int(nodes[node, 2])
            square, other = square_to_box(boxes, near, point), square_to_box(boxes, near + 1, point)
            swap = other < square
            stack[depth, 0], stack[depth, 1] = near + 1 - swap, max(square, other)
            depth += max(square, other) <= bound
            node, square = near + swap, min(square, other)
        if square > bound:
            continue
        stop = nodes[node, 1]
        for block in range(nodes[node, 0], stop, LANES):
            squares = squares_to_points(columns, block, point)
            hits = at_most(squares, bound) & at_most(load(columns, index_row + block), before - 1.0)
            hits &= (1 << min(stop - block, LANES)) - 1
            store(lanes, 0, squares)
            while hits:
                lane = trailing_zeros(hits)
                hits &= hits - 1
                pool[0, count], pool[1, count] = ticks(lanes[lane]), columns[-1, block + lane] + offset
                count += 1
            if count > pool.shape[1] - 2 * LANES:
                count = _keep_best(pool, count, m)
                bound = min(bound, reach(pool[0, m - 1]))
    return count, bound


@kernel
def _search(
    tree: Tree,
    fixed: Tree,
    offset: int,
    queries: Floats,
    before: Ints,
    stack: Floats,
    pool: Floats,
    found: Ints,
) -> None:
    """Queries come in runs of near ones, so each first tries a little more than the last one's radius.

    The rows of `pool` are the candidates' distances in ticks, their indices, and room for sorting them.
    """
    m, guess = found.shape[1], np.inf
    for q in range(len(queries)):
        wanted = min(m, before[q] + offset)
        for first in (guess, 1.6 * guess, 5 * guess, np.inf):
            if wanted <= 0:
                break
            count, bound = _collect(tree, queries[q], before[q], offset, first, m, stack, pool, 0)
            count, bound = _collect(fixed, queries[q], offset, 0, bound, m, stack, pool, count)
            if count >= wanted:
                _keep_best(pool, count, m)
                if first == np.inf or reach(pool[0, wanted - 1]) <= bound:
                    guess = 1.15 * reach(pool[0, wanted - 1])
                    for slot in range(wanted):
                        found[q, slot] = pool[1, slot]
                    break


def union(lists: list[Ints], m: int) -> Ints:
    """The first m distinct neighbors of each row, when several lists of them are read one after another."""
    candidates = np.hstack(lists).astype(np.int32, copy=False)
    out = np.full((len(candidates), m), -1, np.int32)
    in_chunks(lambda rows: _first_distinct(candidates[rows], out[rows]), len(out))
    return out


def in_turn(lists: list[Ints]) -> Ints:
    """Lists of one shape as one, taking a neighbor from each in turn."""
    return np.stack(lists, axis=2).reshape(len(lists[0]), -1)


@kernel
def _first_distinct(candidates: Ints, out: Ints) -> None:
    for i in range(len(out)):
        count = 0
        for candidate in candidates[i]:
            if count == out.shape[1]:
                break
            seen = candidate < 0
            for slot in range(count):
                seen |= out[i, slot] == candidate
            if not seen:
                out[i, count] = candidate
                count += 1
