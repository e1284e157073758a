"""Five families of space-time covariances, in the forms of Graeler, Pebesma and Heuvelink (2016).

With h the distance and u the lag, S(h), T(u) and J(j) are correlations, where j = sqrt(h^2 + (k u)^2) and k
is `km_per_day`. Each is exponential, exp(-d), or spherical, 1 - 1.5 d + 0.5 d^3 up to d = 1, where d is the
lag over the range. [h], [u] and [j] are 1 where that lag is zero.

    separable          sill ((1 - a) S + a [h]) ((1 - b) T + b [u])
    product_sum        k Cs Ct + Cs + Ct, where Cs = space_sill S + space_nugget [h], and likewise Ct
    metric             joint_sill J + nugget [j]
    sum_metric         Cs + Ct + joint_sill J + nugget [j]
    simple_sum_metric  space_sill S + time_sill T + joint_sill J + nugget [j]

So each is a weighted sum of J and of the products of (1, S, [h]) with (1, T, [u]). The weight of [h][u] is a
measurement's noise; everything else is concentration.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from engine.model.covariance import Covariance
from engine.model.part import Part, Shape
from engine.types import Floats

Family = Literal["separable", "product_sum", "metric", "sum_metric", "simple_sum_metric"]


_SPACE, _TIME = ("space_sill", "space_range_km"), ("time_sill", "time_range_days")
_JOINT = ("joint_sill", "joint_range_km", "km_per_day", "nugget")
PARAMETERS: dict[Family, tuple[str, ...]] = {
    "separable": ("sill", "space_range_km", "space_nugget_share", "time_range_days", "time_nugget_share"),
    "product_sum": (*_SPACE, "space_nugget", *_TIME, "time_nugget", "k"),
    "metric": _JOINT,
    "sum_metric": (*_SPACE, "space_nugget", *_TIME, "time_nugget", *_JOINT),
    "simple_sum_metric": (*_SPACE, *_TIME, *_JOINT),
}
AXES: dict[Family, tuple[str, ...]] = {
    family: tuple(axis for axis in ("space", "time", "joint") if any(n.startswith(axis) for n in names))
    for family, names in PARAMETERS.items()
}
"""The correlations that each family has."""

EVERYWHERE, NEARBY, ALONE = 0, 1, 2
"""Along one axis: the constant, the correlation, and the nugget."""
_NOISE, _JOINT_PART = 8, 9
"""The positions of [h][u] and of J. A product is at 3 times its kind in space plus its kind in time."""
_NAMES = (
    None,
    "time",
    "time_nugget",
    "space",
    "space_time",
    "space_each_time",
    "space_nugget",
    "time_each_place",
)
"""The parts' names, by position."""


@dataclass(frozen=True)
class Variogram:
    """One member of a family."""

    family: Family
    shapes: Mapping[str, Shape]
    """By axis."""
    parameters: Mapping[str, float]

    @cached_property
    def covariance(self) -> Covariance:
        """The noise-free field's covariance: a part for each weight that is not zero."""
        weights = _weights_of(self.family, self.parameters)
        return Covariance.of(
            *(self._part(at, weights[at]) for at in sorted(weights) if weights[at] and at != _NOISE)
        )

    def _part(self, position: int, variance: float) -> Part:
        given = self.parameters
        if position == _JOINT_PART:
            km = given["joint_range_km"]
            return Part(
                variance,
                range_km=km,
                range_days=km / given["km_per_day"],
                shape=self.shapes["joint"],
                name="joint",
            )
        in_space, in_time = divmod(position, 3)
        return Part(
            variance,
            range_km=(math.inf, given["space_range_km"], 0.0)[in_space],
            range_days=(math.inf, given["time_range_days"], 0.0)[in_time],
            form="separable",
            shape=self.shapes["space"] if in_space == NEARBY else "exponential",
            time_shape=self.shapes["time"] if in_time == NEARBY else "exponential",
            name=str(_NAMES[position]),
        )

    @property
    def noise(self) -> float:
        """The noise's variance, which is never quite zero, since replicates need some."""
        weight = _weights_of(self.family, self.parameters).get(_NOISE, 0.0)
        return max(float(weight), 1e-12 * self.covariance.variance)

    def semivariance(self, km: Floats, days: Floats) -> Floats:
        """The semivariance between two different readings, at these distances and lags."""
        return semivariance(self.family, self.shapes, self.parameters, km, days)


def _weights_of(family: Family, given: Mapping[str, Any]) -> dict[int, Any]:
    """The weight of each of the family's terms, by its position."""
    if family == "separable":
        a, b = given["space_nugget_share"], given["time_nugget_share"]
        space = {NEARBY: 1 - a, ALONE: a}
        time = {NEARBY: 1 - b, ALONE: b}
        return {3 * s + t: given["sill"] * space[s] * time[t] for s in space for t in time}
    space, time = _along("space", given), _along("time", given)
    marginal = {3 * s: space[s] for s in space} | time
    if family == "product_sum":
        return marginal | {3 * s + t: given["k"] * space[s] * time[t] for s in space for t in time}
    return marginal | {_NOISE: given["nugget"], _JOINT_PART: given["joint_sill"]}


def _along(axis: str, given: Mapping[str, Any]) -> dict[int, Any]:
    """One axis's sill and nugget by kind, as far as they are given."""
    names = {NEARBY: f"{axis}_sill", ALONE: f"{axis}_nugget"}
    return {kind: given[name] for kind, name in names.items() if name in given}


def _inverse_ranges(given: Mapping[str, Any]) -> tuple[Any, Any, Any, Any]:
    """Per km in S, per day in T, and per km and per day in J. Zero for one that the family lacks."""
    space, time, joint = (
        1 / given.get(name, math.inf) for name in ("space_range_km", "time_range_days", "joint_range_km")
    )
    return space, time, joint, joint * given.get("km_per_day", 0.0)


def _correlation(shape: Shape | None, scaled: Floats) -> Floats:
    if shape != "spherical":
        return np.exp(-scaled)
    scaled = np.minimum(scaled, 1.0)
    return 1 - scaled * (1.5 - 0.5 * scaled**2)


def semivariance(
    family: Family, shapes: Mapping[str, Shape], given: Mapping[str, Any], km: Floats, days: Floats
) -> Floats:
    """The semivariance between two different readings. Parameters may be arrays, which broadcast."""
    per_km, per_day, joint_km, joint_day = _inverse_ranges(given)
    space = 1.0, _correlation(shapes.get("space"), km * per_km), km == 0
    time = 1.0, _correlation(shapes.get("time"), days * per_day), days == 0
    total: Any = np.zeros(np.broadcast(km, days).shape)
    shared: Any
    for position, weight in _weights_of(family, given).items():
        if position == _JOINT_PART:
            shared = _correlation(shapes.get("joint"), np.hypot(km * joint_km, days * joint_day))
        elif position == _NOISE:
            shared = 0.0
        else:
            in_space, in_time = divmod(position, 3)
            shared = space[in_space] * time[in_time]
        total = total + weight * (1 - shared)
    return total
