"""The readings most correlated with each target, exactly, by branch and bound in a k-d tree.

Every family falls with distance and with lag, so a box's nearest corner bounds its readings. Among equal
covariances, as beyond a spherical range, the nearer reading wins, and then the earlier.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, Lanes, at_most, load, scratch, splat, sqrt, store
from engine.compute.threads import in_chunks
from engine.model.covariance import Covariance, covariance_at
from engine.model.lags import DAYS, KM, Lag, lag_at, lag_from
from engine.neighbors.tree import MAX_DEPTH, build_tree
from engine.places import Domain
from engine.types import Floats, Ints

_TICKS = 1e12
"""In the field's variance. Scores are rounded to whole ticks, so that ties are exact."""
_NEARNESS = 1e-7
"""The share of that variance that a unit of scaled distance costs, which breaks ties for the nearer."""


class StrongestSearch:
    """A tree of readings, for a covariance that falls with distance and with lag in every direction alike."""

    def __init__(self, covariance: Covariance, points: Floats) -> None:
        self.table, self.n = covariance.table, len(points)
        domain = Domain.around(points)
        spacing = (domain.days or 1.0) / len(np.unique(points[:, -1]))
        km = domain.km or 1.0
        days = min(20 * spacing, domain.days or 1.0)
        self.scales = np.array([_TICKS / covariance.variance, 1 / km, 1 / days])
        # The tree is cut in balanced units, and searched in the readings' own.
        stretch = np.r_[np.full(points.shape[1] - 1, 1 / km), 1 / days]
        tree = build_tree(points * stretch)
        self.order = tree.columns[-1].astype(np.int64)
        self.columns = np.ascontiguousarray(points[self.order].T)
        slack = 1e-12 * np.abs(points).max(axis=0)[:, None] * [-1, 1]
        self.nodes = tree.nodes
        self.boxes = tree.boxes / stretch[:, None] + slack

    def strongest(self, targets: Floats, k: int, groups: tuple[Ints, Ints] | None = None) -> Ints:
        """(targets, k): each target's most correlated readings, in the readings' order, padded with -1.

        `groups` numbers the targets and the readings. A target takes no reading of its own number.
        """
        targets = np.ascontiguousarray(targets)
        found = np.empty((len(targets), k), np.int32)
        own, theirs = groups or (np.full(len(targets), -1), np.zeros(self.n, np.int64))

        def work(rows: slice) -> None:
            _search(
                table=self.table,
                scales=self.scales,
                columns=self.columns,
                order=self.order,
                nodes=self.nodes,
                boxes=self.boxes,
                theirs=theirs,
                targets=targets[rows],
                own=own[rows],
                stack=np.empty((MAX_DEPTH + 2, 2)),
                room=scratch(2),
                scores=np.empty(k),
                found=found[rows],
            )

        in_chunks(work, len(targets), 512)
        found.view(np.uint32).sort(axis=1)  # unsigned, so that -1 goes last
        return found


@inlined
def _score(table: Floats, scales: Floats, lag: Lag) -> Lanes:
    """The covariance in ticks, less a little for the distance and the time lag."""
    x, y = lag[KM] * scales[1], lag[DAYS] * scales[2]
    return covariance_at(table, lag) * scales[0] - sqrt(x * x + y * y) * (_NEARNESS * _TICKS)


@inlined
def _lags_to_box(boxes: Floats, node: int, point: Floats) -> tuple[float, float]:
    """The least distance and the least time lag from a point to a node's box. Time is the last axis."""
    square, gap = 0.0, 0.0
    for axis in range(len(point)):
        square += gap * gap
        gap = max(boxes[node, axis, 0] - point[axis], point[axis] - boxes[node, axis, 1], 0.0)
    return np.sqrt(square), gap


@inlined
def _replace_worst(scores: Floats, indices: Ints, score: float, index: int) -> None:
    """Put a reading in the place of the worst one, in a heap whose root is the worst."""
    at = 0
    while 2 * at + 1 < len(scores):
        child = 2 * at + 1
        if child + 1 < len(scores) and (
            scores[child + 1] < scores[child]
            or (scores[child + 1] == scores[child] and indices[child + 1] > indices[child])
        ):
            child += 1
        if score < scores[child] or (score == scores[child] and index > indices[child]):
            break
        scores[at], indices[at] = scores[child], indices[child]
        at = child
    scores[at], indices[at] = score, index


@kernel
def _search(
    table: Floats,
    scales: Floats,
    columns: Floats,
    order: Ints,
    nodes: Ints,
    boxes: Floats,
    theirs: Ints,
    targets: Floats,
    own: Ints,
    stack: Floats,
    room: Floats,
    scores: Floats,
    found: Ints,
) -> None:
    """Fills `found` with each target's best readings, as a heap.

    A row of `stack` is a node that is still to be visited, and the best score that its box allows.
    """
    for q in range(len(targets)):
        point, indices = targets[q], found[q]
        for slot in range(len(scores)):
            scores[slot], indices[slot] = -np.inf, -1
        stack[0, 0], stack[0, 1], depth = 0.0, np.inf, 1
        while depth:
            depth -= 1
            node = int(stack[depth, 0])
            if stack[depth, 1] < scores[0] - 2:
                continue
            child = int(nodes[node, 2])
            if child:
                store(room, 0, splat(0.0))
                store(room, LANES, splat(0.0))
                room[0], room[LANES] = _lags_to_box(boxes, child, point)
                room[1], room[LANES + 1] = _lags_to_box(boxes, child + 1, point)
                store(room, 0, _score(table, scales, lag_at(load(room, 0), load(room, LANES))))
                better = int(room[1] > room[0])
                stack[depth, 0], stack[depth, 1] = child + 1 - better, room[1 - better]
                stack[depth + 1, 0], stack[depth + 1, 1] = child + better, room[better]
                depth += 2
                continue
            for block in range(nodes[node, 0], nodes[node, 1], LANES):
                found_scores = _score(table, scales, lag_from(point, columns, block, 0))
                hits = at_most(found_scores * -1.0, 1.0 - scores[0])
                hits &= (1 << min(nodes[node, 1] - block, LANES)) - 1
                store(room, 0, found_scores)
                while hits:
                    lane = trailing_zeros(hits)
                    hits &= hits - 1
                    score, index = np.rint(room[lane]), order[block + lane]
                    wins = score > scores[0] or (score == scores[0] and index < indices[0])
                    if wins and theirs[index] != own[q]:
                        _replace_worst(scores, indices, score, index)
