"""How a network's sites lie: which are far from all the rest, and how far around itself each one speaks for.

Both come from single linkage, whose heights are the edges of the sites' minimum spanning tree.
"""

from dataclasses import dataclass

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import pdist, squareform

from engine.places import distinct
from engine.types import Bools, Floats, Ints

_MOST_CELLS = 1500
"""More places are pooled in cells, since the linkage takes the distance of every pair."""
_MAIN_SHARE = 0.7
_LEAST_GAP_KM = 10.0
"""A reference monitor across town from a block of sensors is no stray."""
_REACH_EDGES, _REACH_SHARE = 2.5, 0.1


@dataclass(frozen=True, kw_only=True)
class Spacing:
    """For each site."""

    stray: Bools
    """Whether it lies far from a main group that has most of the sites."""
    reach_km: Floats
    """A place whose nearest site this is, and that is further away than this, has no monitor near it."""

    @classmethod
    def of(cls, space: Floats) -> "Spacing":
        """`space` is (sites, 2 or 3): distinct places, in km."""
        first, cell_of = _cells(space)
        if len(first) < 2:
            return cls(stray=np.zeros(len(space), bool), reach_km=np.zeros(len(space)))
        condensed = pdist(space[first])
        km = squareform(condensed)
        merges = linkage(condensed, "single")
        main, edges = _main_group(merges, km, np.bincount(cell_of))
        size = km[np.ix_(main, main)].max()
        usual = max(_REACH_EDGES * np.quantile(edges, 0.75, method="lower"), _REACH_SHARE * size)
        np.fill_diagonal(km, np.inf)
        # A lone rural monitor speaks for more ground than one in town. Between two towns nothing does.
        reach = np.where(main, np.maximum(km.min(axis=1), usual), _REACH_SHARE * size)
        return cls(stray=~main[cell_of], reach_km=reach[cell_of])


def _cells(space: Floats) -> tuple[Ints, Ints]:
    """One place of each cell, and the cell of each place."""
    if len(space) <= _MOST_CELLS:
        return np.arange(len(space)), np.arange(len(space))
    side = float(np.ptp(np.quantile(space, [0.05, 0.95], axis=0), axis=0).max()) / 30 or 0.001
    while len((found := distinct(np.floor(space / side)))[0]) > _MOST_CELLS:
        side *= 1.5
    return found


def _main_group(merges: Floats, km: Floats, counts: Ints) -> tuple[Bools, Floats]:
    """The cells of the smallest group that has most sites and is far from the rest; and its tree's edges."""
    n = len(km)
    members = {cell: np.array([cell]) for cell in range(n)}
    diameters = dict.fromkeys(range(n), 0.0)
    edges: dict[int, list[float]] = {cell: [] for cell in range(n)}
    for step, (left, right, gap, _) in enumerate(merges):
        pair = int(left), int(right)
        for group in pair:
            sites = counts[members[group]].sum()
            if len(members[group]) < 3 or sites < _MAIN_SHARE * counts.sum():
                continue
            if _is_far(gap, sites=sites, diameter=diameters[group], longest_edge=max(edges[group])):
                return np.isin(np.arange(n), members[group]), np.array(edges[group])
        first, second = (members.pop(group) for group in pair)
        members[n + step] = np.r_[first, second]
        diameters[n + step] = max(km[np.ix_(first, second)].max(), *(diameters[group] for group in pair))
        edges[n + step] = [*edges.pop(pair[0]), *edges.pop(pair[1]), gap]
    return np.ones(n, bool), merges[:, 2]


def _is_far(gap: float, *, sites: int, diameter: float, longest_edge: float) -> bool:
    """Whether a gap is too wide to belong to a group's network. A few sites can huddle by chance."""
    if gap < _LEAST_GAP_KM:
        return False
    if sites < 6:
        return gap > 6 * diameter
    return gap > 2 * diameter or (gap > diameter / 2 and gap > 5 * longest_edge)
