"""Continues an ordering to new points, which is how every network reaches its targets."""

from dataclasses import dataclass

import numpy as np

from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.nearest import nearest_earlier
from engine.neighbors.tree import Tree
from engine.types import Floats, Ints


@dataclass(frozen=True)
class Extension:
    """New points in maxmin order, after some known ones."""

    order: Ints
    neighbors: Ints
    """For each in that order: its nearest among the known points (numbered first) and earlier ones."""

    @classmethod
    def of(
        cls, scaled: Floats, size: int, *, after: Tree | None = None, order: Ints | None = None
    ) -> "Extension":
        """`scaled` is in the units of the known points' tree. Their maxmin `order` may be given if known."""
        if not len(scaled):
            return cls(np.empty(0, np.int32), np.empty((0, size), np.int32))
        order = maxmin_order(scaled) if order is None else order
        return cls(order, nearest_earlier(scaled[order], size, after))

    @property
    def position(self) -> Ints:
        """Each new point's place in the order."""
        return np.argsort(self.order)
