"""The noise-free field as a Vecchia network over some points, which can be continued to others."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from engine.compute.networks import Conditionals, covariance_of_sums, summing
from engine.model.covariance import Covariance
from engine.neighbors.extension import Extension
from engine.neighbors.tree import build_tree
from engine.places import Domain, distinct
from engine.solvers.conditionals import Sets, condition, condition_last
from engine.types import Floats, Ints

NEIGHBORS = 40
_JITTER = 1e-11


def place_network(covariance: Covariance, known: Floats, places: Floats) -> tuple[Conditionals, Ints]:
    """Conditionals of `places`, which come after `known` in maxmin order; and each one's position in it."""
    domain = Domain.around(known if len(known) else places, covariance.traits)
    scaled = partial(domain.scaled, km_per_trait=covariance.parts[0].km_per_trait)
    extension = Extension.of(
        scaled(places), NEIGHBORS, after=build_tree(scaled(known)) if len(known) else None
    )
    points = np.vstack([known, places[extension.order]])
    return condition_last(covariance, points, extension.neighbors), extension.position


@dataclass(frozen=True)
class Nodes:
    """The variables that some points add to a network."""

    points: Floats
    conditionals: Conditionals
    node_of: Ints
    """For each of the given points: its variable, which may be an earlier one."""


class FieldNetwork:
    """Of a covariance of one part, over the readings.

    Its nodes are the distinct points, once any axis along which the part is constant is dropped. The readings
    come first, so their part of it is the same whatever the targets are.
    """

    def __init__(self, covariance: Covariance, points: Floats) -> None:
        self.covariance, self.domain = covariance, Domain.around(points, covariance.traits)
        (self.part,) = covariance.parts
        self.varies = np.isfinite(
            np.r_[np.full(points.shape[1] - 1, self.part.range_km), self.part.range_days]
        )
        self.readings = self._after(points[:0], points)

    def _scaled(self, points: Floats) -> Floats:
        """Along an axis where the part is a nugget, any other value is far."""
        ranges = (self.part.range_km, self.domain.km), (self.part.memory_days, self.domain.days)
        km, days = (
            extent or 1.0 if math.isinf(size) else size or 1e-9 * (extent or 1.0) for size, extent in ranges
        )
        return self.domain.scaled(points, self.domain.aspect(km, days), self.part.km_per_trait) * self.varies

    def _after(self, known: Floats, points: Floats) -> Nodes:
        both = np.vstack([known, points * self.varies])
        first, which = distinct(both)
        new = first[first >= len(known)]
        is_smooth = any(0 < size < math.inf for size in (self.part.range_km, self.part.range_days))
        if is_smooth:
            tree = build_tree(self._scaled(known)) if len(known) else None
            extension = Extension.of(self._scaled(both[new]), NEIGHBORS, after=tree)
            new, neighbors = new[extension.order], extension.neighbors
        else:
            neighbors = np.empty((len(new), 0), np.int32)
        node = np.arange(len(both))
        node[new] = len(known) + np.arange(len(new))
        nodes = np.vstack([known, both[new]])
        jitter = np.full(len(nodes), _JITTER * self.part.variance)
        conditionals = condition(self.covariance, Sets(both[new], nodes, neighbors), jitter)
        return Nodes(both[new], conditionals, node[first[which[len(known) :]]])

    def toward(self, targets: Floats) -> Nodes:
        """The network's continuation to some targets."""
        return self._after(self.readings.points, targets)

    def covariance_of_sums(self, columns: Floats) -> Floats:
        """X'KX, for columns that have a row for each reading."""
        loads = summing(self.readings.node_of, np.ones(len(columns))) @ columns
        return covariance_of_sums(self.readings.conditionals, loads)
