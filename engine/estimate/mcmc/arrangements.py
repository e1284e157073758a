"""The conditionals on a reference set, for any parameters: the one costly step of every iteration.

Fixed monitors meet the same arrangement of neighbors day after day, and each arrangement is solved once.
"""

from dataclasses import dataclass

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.networks import Conditionals
from engine.model.model import Model
from engine.neighbors.in_time import Chooser
from engine.neighbors.reference import Reference
from engine.neighbors.tree import TIE
from engine.places import distinct
from engine.solvers.conditionals import Sets, condition
from engine.types import Floats, Ints


@dataclass(frozen=True)
class Arranged:
    """Neighbor sets, grouped by arrangement: the same sites at the same lags, with the same noise."""

    neighbors: Ints
    """(points, m), padded with -1."""
    first: Ints
    """The first point with each arrangement."""
    which: Ints
    """Each point's arrangement."""
    sets: Sets
    """Of the points in `first`."""


class Network:
    """Gives the conditionals of the reference points under any model.

    `share` is the fraction of the nugget in each point's variance: zero for the field itself.
    """

    def __init__(self, reference: Reference, choose: Chooser, share: Floats) -> None:
        self.points, self.choose, self.share = reference.points, choose, share
        self.kind = distinct(np.column_stack([reference.site_of, share]))[1]
        self.time = reference.domain.scaled(reference.points)[:, -1] / TIE
        self.held: Arranged | None = None
        """Neighbors that serve for all parameters. Without them, they are chosen at each call."""

    def arranged(self, model: Model) -> Arranged:
        """The neighbors that are chosen under this model, and their distinct arrangements."""
        n = len(self.points)
        neighbors = self.choose(model.field, model.observation.nugget * self.share)
        table = np.full(2 * n + 1, -1)
        which, first = np.empty(n, np.int64), np.empty(n, np.int64)
        count = _arrangements(neighbors, self.kind, self.time, table, which, first)
        first = first[:count]
        sets = Sets(self.points[first], self.points, neighbors[first])
        return Arranged(neighbors=neighbors, first=first, which=which, sets=sets)

    def __call__(self, model: Model) -> Conditionals:
        arranged = self.held or self.arranged(model)
        noise = model.observation.nugget * self.share
        solved = condition(model.field, arranged.sets, noise, noise[arranged.first])
        weights = solved.weights.take(arranged.which, axis=0)
        return Conditionals(arranged.neighbors, weights, solved.variance[arranged.which])


@inlined
def _label(neighbors: Ints, kind: Ints, time: Floats, i: int, slot: int) -> int:
    """A neighbor's kind and lag, as one number."""
    j = neighbors[i, slot]
    return -1 if j < 0 else (kind[j] << 31) + int(time[i] - time[j] + 0.5)


@kernel
def _arrangements(neighbors: Ints, kind: Ints, time: Floats, table: Ints, which: Ints, first: Ints) -> int:
    """Numbers the distinct arrangements through a hash table, and returns their count."""
    m, count = neighbors.shape[1], 0
    for i in range(len(neighbors)):
        code = kind[i]
        for slot in range(m):
            code = (code * 1_000_003 + _label(neighbors, kind, time, i, slot) % 2_147_483_629) & (2**42 - 1)
        at = code % len(table)
        while table[at] >= 0:
            other, slot = first[table[at]], 0
            while slot < m and _label(neighbors, kind, time, i, slot) == _label(
                neighbors, kind, time, other, slot
            ):
                slot += 1
            if slot == m and kind[i] == kind[other]:
                break
            at = (at + 1) % len(table)
        if table[at] < 0:
            table[at], first[count] = count, i
            count += 1
        which[i] = table[at]
    return count
