"""Lengths, counts and distances over many short segments in space. A point is a segment of no length.

The tree is a complete binary heap of boxes over runs of `LEAF` segments: node 1 is the root, and node i has
children 2i and 2i + 1. A node also holds its total weight, so a buffer pays only for the boxes on its edge.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from app.layers.geodesy import chord_km, ground_km
from engine.compute.compiled import inlined, kernel
from engine.compute.threads import in_chunks
from engine.places import EARTH_RADIUS_KM
from engine.types import Floats, Ints

LEAF = 8

_STACK = 128
_NEGLIGIBLE_RANGES = 40
"""exp(-40) is zero beside 1."""


@dataclass(frozen=True)
class SegmentTree:
    """Segments in boxes. Each query takes (n, 3) points in Cartesian km, and answers for each."""

    ends: Floats
    """(n, 6): both ends of each segment, in Cartesian km."""
    weights: Floats
    feature: Ints
    """(n,): the feature that each segment is a piece of."""
    boxes: Floats
    """(nodes, 6): the least and the greatest corner."""
    totals: Floats
    """(nodes,): the weight of the segments in each box."""

    @classmethod
    def build(cls, ends: Floats, weights: Floats, feature: Ints) -> "SegmentTree":
        order = KDTree(ends[:, :3] + ends[:, 3:], leafsize=LEAF).indices
        ends, weights = np.ascontiguousarray(ends[order]), weights[order]
        starts = np.arange(0, len(ends), LEAF)
        leaves = 1 << (starts.size - 1).bit_length()
        boxes = np.tile([np.inf] * 3 + [-np.inf] * 3, (2 * leaves, 1))
        totals = np.zeros(2 * leaves)
        used = slice(leaves, leaves + starts.size)
        boxes[used, :3] = np.minimum.reduceat(np.minimum(ends[:, :3], ends[:, 3:]), starts)
        boxes[used, 3:] = np.maximum.reduceat(np.maximum(ends[:, :3], ends[:, 3:]), starts)
        totals[used] = np.add.reduceat(weights, starts)
        while leaves > 1:
            level = slice(leaves // 2, leaves)
            pairs = boxes[leaves : 2 * leaves].reshape(-1, 2, 6)
            boxes[level] = np.hstack([pairs[:, :, :3].min(axis=1), pairs[:, :, 3:].max(axis=1)])
            totals[level] = totals[leaves : 2 * leaves].reshape(-1, 2).sum(axis=1)
            leaves //= 2
        return cls(ends=ends, weights=weights, feature=feature[order], boxes=boxes, totals=totals)

    def within(self, points: Floats, radius_km: float) -> Floats:
        """The weight inside each buffer. A segment counts by the share of it that is inside."""
        out = np.empty(len(points))
        radius = chord_km(radius_km)

        def total(chunk: slice) -> None:
            _within(
                ends=self.ends,
                weights=self.weights,
                boxes=self.boxes,
                totals=self.totals,
                radius=radius,
                points=points[chunk],
                stack=np.empty(_STACK, int),
                out=out[chunk],
            )

        in_chunks(total, out.size, 1024)
        return out

    def touching(self, points: Floats, radius_km: float, weights: Floats, holders: Ints) -> Floats:
        """The total of `weights` over features that reach each buffer.

        `holders` is (2, k), in order of its first row: points, and features that surround them.
        """
        out = np.empty(len(points))
        cuts = np.searchsorted(holders[0], np.arange(out.size + 1))
        holding_features = np.ascontiguousarray(holders[1])
        radius = chord_km(radius_km)

        def count(chunk: slice) -> None:
            _touching(
                ends=self.ends,
                feature=self.feature,
                boxes=self.boxes,
                radius=radius,
                weights=weights,
                holders=holding_features,
                cuts=cuts[chunk.start : chunk.stop + 1],
                points=points[chunk],
                seen=np.full(weights.size, -1),
                stack=np.empty(_STACK, int),
                out=out[chunk],
            )

        in_chunks(count, out.size, 1024)
        return out

    def distance_km(self, points: Floats) -> Floats:
        """The distance along the ground to the nearest segment."""
        out = np.empty(len(points))

        def search(chunk: slice) -> None:
            _nearest(self.ends, self.boxes, points[chunk], stack=np.empty(_STACK, int), out=out[chunk])

        in_chunks(search, out.size, 1024)
        return ground_km(out)

    def decayed(self, points: Floats, ranges_km: Floats) -> Floats:
        """(points, ranges): the sum of weight x exp(-distance / range), over segments that are points."""
        out = np.zeros((len(points), ranges_km.size))

        def total(chunk: slice) -> None:
            _decayed(self.ends, self.weights, ranges_km, points[chunk], out=out[chunk])

        in_chunks(total, len(out), 256)
        return out


@inlined
def _to_box(boxes: Floats, node: int, points: Floats, i: int) -> tuple[float, float]:
    """The squared distances to a box's nearest and farthest point."""
    near = far = 0.0
    for axis in range(3):
        below = boxes[node, axis] - points[i, axis]
        above = points[i, axis] - boxes[node, axis + 3]
        near += max(below, above, 0.0) ** 2
        far += min(below, above) ** 2
    return near, far


@inlined
def _along(ends: Floats, j: int, points: Floats, i: int) -> tuple[float, float, float]:
    """(a, b, c) such that the squared distance at fraction t of the segment is a t^2 - 2 b t + c."""
    a = b = c = 0.0
    for axis in range(3):
        step = ends[j, axis + 3] - ends[j, axis]
        offset = points[i, axis] - ends[j, axis]
        a += step * step
        b += step * offset
        c += offset * offset
    return a, b, c


@inlined
def _to_segment(ends: Floats, j: int, points: Floats, i: int) -> float:
    """The squared distance from point i to segment j."""
    a, b, c = _along(ends, j, points, i)
    t = min(max(b / a, 0.0), 1.0) if a > 0 else 0.0
    return max(a * t * t - 2 * b * t + c, 0.0)


@inlined
def _share_inside(ends: Floats, j: int, points: Floats, i: int, square: float) -> float:
    """The share of segment j whose squared distance from point i is at most `square`."""
    a, b, c = _along(ends, j, points, i)
    if a == 0:
        return 1.0 if c <= square else 0.0
    root = np.sqrt(max(b * b - a * (c - square), 0.0))
    return max(min((b + root) / a, 1.0) - max((b - root) / a, 0.0), 0.0)


@kernel
def _within(
    ends: Floats,
    weights: Floats,
    boxes: Floats,
    totals: Floats,
    radius: float,
    points: Floats,
    stack: Ints,
    out: Floats,
) -> None:
    """Write the weight within a chord of `radius` of each point."""
    leaves = len(boxes) // 2
    square = radius * radius
    for i in range(len(points)):
        total = 0.0
        depth = 1
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            near, far = _to_box(boxes, node, points, i)
            if near > square:
                continue
            if far <= square:
                total += totals[node]
            elif node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
            else:
                for j in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, len(ends))):
                    total += weights[j] * _share_inside(ends, j, points, i, square)
        out[i] = total


@kernel
def _touching(
    ends: Floats,
    feature: Ints,
    boxes: Floats,
    radius: float,
    weights: Floats,
    holders: Ints,
    cuts: Ints,
    points: Floats,
    seen: Ints,
    stack: Ints,
    out: Floats,
) -> None:
    """Write the weight of the features that come within a chord of `radius` of each point.

    `holders[cuts[i] : cuts[i + 1]]` surround point i. `seen` is the last point that counted each feature.
    """
    leaves = len(boxes) // 2
    square = radius * radius
    for i in range(len(points)):
        total = 0.0
        depth = 1
        for k in range(cuts[i], cuts[i + 1]):
            seen[holders[k]] = i
            total += weights[holders[k]]
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _to_box(boxes, node, points, i)[0] > square:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for j in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, len(ends))):
                if seen[feature[j]] != i and _to_segment(ends, j, points, i) <= square:
                    seen[feature[j]] = i
                    total += weights[feature[j]]
        out[i] = total


@kernel
def _nearest(ends: Floats, boxes: Floats, points: Floats, stack: Ints, out: Floats) -> None:
    """Write the chord from each point to its nearest segment."""
    leaves = len(boxes) // 2
    for i in range(len(points)):
        best = np.inf
        depth = 1
        stack[0] = 1
        while depth:
            depth -= 1
            node = stack[depth]
            if _to_box(boxes, node, points, i)[0] >= best:
                continue
            if node < leaves:
                left, right = 2 * node, 2 * node + 1
                # The nearer child goes on top, so that it may rule the other out.
                if _to_box(boxes, right, points, i)[0] < _to_box(boxes, left, points, i)[0]:
                    stack[depth], stack[depth + 1] = left, right
                else:
                    stack[depth], stack[depth + 1] = right, left
                depth += 2
                continue
            for j in range((node - leaves) * LEAF, min((node - leaves + 1) * LEAF, len(ends))):
                best = min(best, _to_segment(ends, j, points, i))
        out[i] = np.sqrt(best)


@kernel
def _decayed(ends: Floats, weights: Floats, ranges: Floats, points: Floats, out: Floats) -> None:
    """Add weight x exp(-distance / range) to `out`, which is (points, ranges)."""
    diameter = 2 * EARTH_RADIUS_KM
    for i in range(len(points)):
        for j in range(len(ends)):
            distance = diameter * np.arcsin(min(np.sqrt(_along(ends, j, points, i)[2]) / diameter, 1.0))
            for k in range(ranges.size):
                if distance < _NEGLIGIBLE_RANGES * ranges[k]:
                    out[i, k] += weights[j] * np.exp(-distance / ranges[k])
