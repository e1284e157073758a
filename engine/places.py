"""Coordinates: from the globe to kilometers, distinct rows, and the box and the plane of some points."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from engine.types import Floats, Ints

EARTH_RADIUS_KM = 6371.0088
SOURCE_AXIS, SOURCED_WIDTH, SOURCE_KM = 3, 5, 0.01
"""See `with_source`."""


def on_sphere(lon: Floats, lat: Floats) -> Floats:
    """(n, 3) in km. Straight lines between these are chords, for which every covariance here is valid."""
    lon = np.where(np.abs(lat) == 90, 0.0, np.where(lon >= 180, lon - 360, lon))
    lon, lat = np.radians(lon), np.radians(lat)
    return EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def distinct(rows: Floats) -> tuple[Ints, Ints]:
    """Where each distinct row first occurs, sorted from the last column back; and which one each row is."""
    if _is_sorted(rows):
        order, ordered = np.arange(len(rows)), rows
    else:
        order = np.lexsort(rows.T)
        ordered = rows[order]
    new = np.ones(len(rows), bool)
    new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    which = np.empty(len(rows), np.int64)
    which[order] = np.cumsum(new) - 1
    return order[new], which


def _is_sorted(rows: Floats) -> bool:
    """Whether the rows are in order of their last column, then of the one before it, and so on."""
    tied = np.ones(max(len(rows) - 1, 0), bool)
    for column in rows.T[::-1]:
        if (tied & (column[1:] < column[:-1])).any():
            return False
        tied &= column[1:] == column[:-1]
    return True


def at_time_zero(space: Floats) -> Floats:
    """Places as `points`."""
    return np.column_stack([space, np.zeros(len(space))])


def with_traits(points: Floats, traits: Floats) -> Floats:
    """The points with (n, k) further coordinates between their space and their time."""
    return np.hstack([points[:, :-1], traits, points[:, -1:]])


def without_traits(points: Floats, count: int) -> Floats:
    """The points less their `count` traits."""
    return np.hstack([points[:, : -1 - count], points[:, -1:]]) if count else points


def with_source(points: Floats, source: Ints | int) -> Floats:
    """The points with three coordinates in space, and a fourth that says which source a reading is of.

    To a search, that makes each device a site of its own, a few meters from any other at its place. To a
    covariance it is no distance, and only says which parts two readings share. The reference is source 0.
    """
    out = np.zeros((len(points), SOURCED_WIDTH))
    out[:, : points.shape[1] - 1], out[:, -1] = points[:, :-1], points[:, -1]
    out[:, SOURCE_AXIS] = SOURCE_KM * source
    return out


def without_source(points: Floats, width: int) -> Floats:
    """The points as they were, with `width` coordinates."""
    return np.column_stack([points[:, : width - 1], points[:, -1]])


def source_of(points: Floats, traits: int = 0) -> Ints:
    """Zeros, for points that have no such coordinate."""
    if points.shape[1] - traits < SOURCED_WIDTH:
        return np.zeros(len(points), np.int64)
    return np.rint(points[:, SOURCE_AXIS] / SOURCE_KM).astype(np.int64)


@dataclass(frozen=True)
class Domain:
    """The box around some points. Starting values, bounds and scalings are relative to it, so unit-free."""

    low: Floats
    high: Floats
    traits: int = 0

    @classmethod
    def around(cls, points: Floats, traits: int = 0) -> "Domain":
        return cls(points.min(axis=0), points.max(axis=0), traits)

    @cached_property
    def km(self) -> float:
        """The length of its diagonal in space."""
        return float(np.linalg.norm((self.high - self.low)[: -1 - self.traits]))

    @cached_property
    def days(self) -> float:
        return float(self.high[-1] - self.low[-1])

    def aspect(self, range_km: float, range_days: float) -> float:
        """How much longer the domain is in time than in space, when each is measured in its range.

        Ordering and neighbors depend on the ranges only through this. It is rounded to 16 steps for each
        doubling, or else rounding errors in the ranges would reshuffle the ordering.
        """
        if self.km == 0 or self.days == 0:
            return 1.0
        aspect = (self.days / range_days) / (self.km / range_km)
        return 2 ** (round(16 * math.log2(min(max(aspect, 1e-6), 1e6))) / 16)

    def scaled(self, points: Floats, aspect: float = 1.0, km_per_trait: float = 1.0) -> Floats:
        """Points in units that make the domain 1 across in space, and `aspect` long in time."""
        scales = np.full(points.shape[1], 1 / (self.km or 1.0))
        scales[len(scales) - 1 - self.traits : -1] *= km_per_trait
        scales[-1] = aspect / (self.days or 1.0)
        return (points - self.low) * scales


def ranked(values: NDArray[Any]) -> tuple[NDArray[Any], Ints]:
    """As `np.unique` with its inverse. Values in order, or whole and in a narrow range, need no sort."""
    if (values[1:] > values[:-1]).all():
        return values, np.arange(len(values))
    low = values.min()
    if (
        values.max() - low < 16 * len(values)
        and ((steps := (values - low).astype(np.int64)) + low == values).all()
    ):
        present = np.zeros(steps.max() + 1, bool)
        present[steps] = True
        used, rank = np.flatnonzero(present), np.empty(len(present), np.int64)
        rank[used] = np.arange(len(used))
        return used + low, rank[steps]
    return np.unique(values, return_inverse=True)


@dataclass(frozen=True)
class Plane:
    """Two coordinates for places: those of the plane that the monitors lie nearest to."""

    matrix: Floats
    """(3, d - 1): the monitors' center, then two axes, scaled so that the monitors spread about 1."""

    @classmethod
    def through(cls, places: Floats) -> "Plane":
        space = places[:, :-1]
        center = space.mean(axis=0)
        squares, axes = np.linalg.eigh((space - center).T @ (space - center) / len(space))
        return cls(np.vstack([center, axes.T[::-1][:2] / (np.sqrt(squares[-1]) or 1.0)]))

    def coordinates(self, points: Floats) -> Floats:
        """(n, 2). Summed term by term, so that a row's last bits do not depend on the other rows."""
        return ((points[:, None, :-1] - self.matrix[0]) * self.matrix[1:]).sum(axis=2)

    def places(self, coordinates: Floats) -> Floats:
        """Points of the plane, at time zero."""
        axes = self.matrix[1:]
        space = self.matrix[0] + coordinates @ (axes / (axes**2).sum(axis=1, keepdims=True))
        return np.column_stack([space, np.zeros(len(space))])
