"""The three kinds of neighbor sets on a reference set, and the neighbors of targets."""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from engine.model.covariance import Covariance
from engine.neighbors.eligible import AdaptiveSets
from engine.neighbors.informative import most_informative
from engine.neighbors.monitors import Monitors
from engine.neighbors.nearest import nearest, nearest_earlier, union
from engine.neighbors.reference import Reference
from engine.neighbors.tree import build_tree
from engine.places import Domain
from engine.types import Floats, Ints

NeighborSets = Literal["informative", "adaptive", "simple"]
Chooser = Callable[[Covariance, Floats], Ints]
"""Gives (points, m) neighbors, from a covariance and each point's noise variance."""

_STRETCHES = (1.0, 1e4, 1 / 64)
"""Factors on time against space, to find candidates: as the covariance has it, at one time, at one place."""
_BOX_TIMES, _BOX_PLACES = 3, 6
_BATCH = 32_768


def chooser(kind: NeighborSets, reference: Reference, m: int, tick: Callable[[], None]) -> Chooser:
    """The chooser of one kind. What does not depend on the parameters is done here, once."""
    m = min(m, len(reference) - 1)
    if kind == "informative":
        return lambda covariance, noise: informative_sets(reference, covariance, noise, m)
    if kind == "adaptive":
        adaptive = AdaptiveSets(reference, m, tick)
        return lambda covariance, noise: adaptive(covariance.parts[0])
    simple = simple_sets(reference, m)
    return lambda covariance, noise: simple


def _in_slices(domain: Domain, points: Floats, step: Ints) -> Floats:
    """Coordinates in which each step of time is longer than any distance."""
    return np.column_stack([domain.scaled(points)[:, :-1], 4.0 * step])


def simple_sets(reference: Reference, m: int) -> Ints:
    """Equation 4.1: the q nearest points at each of the q - 1 times before, and the rest at the point's own.

    q is the root of m. Where a time has too few points, those of the times just before make up the number.
    """
    q = math.isqrt(m)
    rows = np.arange(len(reference))
    step = np.unique(reference.points[:, -1], return_inverse=True)[1]
    sliced = _in_slices(reference.domain, reference.points, step)
    tree = build_tree(sliced)
    recent = nearest_earlier(sliced, m)
    before = [
        nearest(tree, _in_slices(reference.domain, reference.points, np.maximum(step - k, 0)), q, rows)
        for k in range(1, q)
    ]
    return union([*before, recent], m)


def informative_sets(reference: Reference, covariance: Covariance, noise: Floats, m: int) -> Ints:
    """(points, m): the most informative earlier points, among the simple sets and the nearest."""
    points, domain = reference.points, reference.domain
    aspect = covariance.parts[0].aspect(domain)
    lists = [nearest_earlier(domain.scaled(points, aspect * stretch), m + m // 4) for stretch in _STRETCHES]
    candidates = union([simple_sets(reference, 2 * m), *lists], 4 * m + 4)
    return most_informative(covariance, points, points, noise, candidates, m)


class TargetNeighbors:
    """The most informative readings for each target, whichever sets the fit used."""

    def __init__(self, monitors: Monitors, covariance: Covariance, noise: Floats, m: int) -> None:
        self.monitors, self.covariance, self.noise = monitors, covariance, noise
        self.m = min(m, len(monitors.points))
        domain = monitors.domain
        self.aspects = [covariance.parts[0].aspect(domain) * stretch for stretch in _STRETCHES]
        self.trees = [build_tree(domain.scaled(monitors.points, aspect)) for aspect in self.aspects]
        self.sliced = build_tree(_in_slices(domain, monitors.points, monitors.time_of))

    def __call__(self, points: Floats) -> Ints:
        """(points, m): rows of the readings."""
        return np.vstack([self._of(points[at : at + _BATCH]) for at in range(0, len(points), _BATCH)])

    def _of(self, points: Floats) -> Ints:
        domain, times = self.monitors.domain, self.monitors.times
        count = min(_BOX_TIMES, len(times))
        closest = np.searchsorted((times[1:] + times[:-1]) / 2 + 1e-9 * domain.days, points[:, -1])
        first = np.clip(closest - count // 2, 0, len(times) - count)
        box = [nearest(self.sliced, _in_slices(domain, points, first + k), _BOX_PLACES) for k in range(count)]
        around = [
            nearest(tree, domain.scaled(points, aspect), self.m)
            for tree, aspect in zip(self.trees, self.aspects, strict=True)
        ]
        candidates = union([*around, *box], 3 * self.m + 5)
        return most_informative(self.covariance, points, self.monitors.points, self.noise, candidates, self.m)
