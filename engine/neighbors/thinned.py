"""Neighbors from a dense track: the nearest readings, and the nearest of ever thinner subsamples.

At one reading a second, the 50 nearest span under a minute, and say little about the next quarter of an
hour. Each level keeps a quarter of the one below, so a set of fixed size reaches back an hour or more.
"""

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.nearest import in_turn, nearest
from engine.neighbors.tree import Tree, build_tree
from engine.places import source_of
from engine.types import Floats, Ints

MOST_LEVELS = 5
_GOLDEN = (5**0.5 - 1) / 2


def scattered(n: int) -> Floats:
    """Numbers from 0 to 1, of which any run is evenly spread, and which more readings do not change."""
    return np.asarray(np.arange(n) * _GOLDEN % 1, float)


def levels_for(steps: float) -> int:
    """The count of levels with which a set reaches back about so many steps in time."""
    return int(np.clip(1 + np.ceil(np.log2(max(steps, 1) / 32) / 2), 1, MOST_LEVELS))


def dense_levels(lag_steps: float, levels: int) -> int:
    """How many of the first levels have their readings under about a sixteenth of the lag apart."""
    return int(np.clip(np.round(np.log2(max(lag_steps, 1) / 16) / 2), 0, max(levels - 2, 0)))


class Thinned:
    """A search tree for each level of thinning.

    `points` are in time order. Distances are measured in the ranges of the covariance's one part.

    The first `dense` levels give only a reading or two each. Theirs share the brief peaks that a lagged fit
    takes for independent noise, so many of them would count as far more evidence than they are.

    With sources, the reference's nearest readings come first, or else the vehicles' would crowd them out.
    """

    def __init__(self, points: Floats, covariance: Covariance, levels: int, dense: int = 0) -> None:
        (part,) = covariance.parts
        self.origin, self.dense = points[0], dense
        self.scales = np.r_[np.full(points.shape[1] - 1, 1 / part.range_km), 1 / part.range_days]
        self.scales[points.shape[1] - 1 - covariance.traits : -1] *= part.km_per_trait
        chance = scattered(len(points))
        self.members = [np.flatnonzero(chance < 0.25**level).astype(np.int32) for level in range(levels)]
        self.trees = [build_tree(self.scaled(points[members])) for members in self.members]
        source = source_of(points, covariance.traits)
        self.reference = np.flatnonzero(source == 0).astype(np.int32) if source.any() else None
        if self.reference is not None:
            self._reference_tree = build_tree(self.scaled(points[self.reference]))

    def scaled(self, points: Floats) -> Floats:
        return (points - self.origin) * self.scales

    def candidates(self, queries: Floats, size: int, before: Ints | None = None) -> Ints:
        """(queries, some): the nearest points from each level in turn, with repeats, and -1 for none.

        With `before`, each query gets only points of lower index than its entry there.
        """
        scaled = self.scaled(queries)
        lists = []
        for level, (members, tree) in enumerate(zip(self.members, self.trees, strict=True)):
            if level < self.dense:
                count = 1 + size // 50
            else:
                count = min(size, 2 * size // (len(self.trees) - self.dense) + 1)
            lists.append(_nearest_of(members, tree, scaled, count, before))
        first = self.of_reference(queries, 1 + size // 25, before)
        return np.hstack([first, *lists[: self.dense], in_turn(lists[self.dense :])])

    def of_reference(self, queries: Floats, count: int, before: Ints | None) -> Ints:
        """(queries, count): the reference's nearest points. With no other source, there are no columns."""
        if self.reference is None:
            return np.empty((len(queries), 0), np.int32)
        return _nearest_of(self.reference, self._reference_tree, self.scaled(queries), count, before)


def _nearest_of(members: Ints, tree: Tree, queries: Floats, count: int, before: Ints | None) -> Ints:
    """(queries, count): the nearest of the points that a tree was built of, with -1 for none."""
    limits = None if before is None else np.searchsorted(members, before)
    found = nearest(tree, queries, count, limits)
    return np.where(found >= 0, members[found], -1)
