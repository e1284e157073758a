"""Geometric anisotropy: a part whose range depends on the direction.

A step with components (e, n) to the east and the north has the squared length (e, n) M (e, n)', where

    M = exp([[a, -b], [-b, -a]])

M keeps areas, so `range_km` stays the geometric mean of the longest and the shortest range. Their ratio is
exp(hypot(a, b)). Unlike a ratio and an angle, a and b are smooth at isotropy, where the estimation starts.
On the globe, east and north are those of the network's center, so the step's map is linear and every shape
stays valid.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import expm, expm_frechet

from engine.compute.compiled import inlined
from engine.compute.lanes import Lanes
from engine.model.lags import STEP_X, STEP_Y, STEP_Z, Lag
from engine.parameters import Parameter
from engine.places import Domain
from engine.types import EngineError, Floats

ANISOTROPY_PARAMETERS = ("north_to_east", "northeast_to_northwest")
"""exp(a) and exp(b). Each alone is the ratio of the ranges in those two directions."""
ANISOTROPY_WIDTH = 15
"""Of a table's row: east, north, and the three entries of M - I and of its two derivatives."""

_LIMITS = (1 / 20, 20.0)
_DIRECTIONS = (np.array([[1.0, 0.0], [0.0, -1.0]]), np.array([[0.0, -1.0], [-1.0, 0.0]]))


@dataclass(frozen=True)
class Anisotropy:
    north_to_east: float = 1.0
    northeast_to_northwest: float = 1.0
    east: tuple[float, ...] = (1.0, 0.0, 0.0)
    north: tuple[float, ...] = (0.0, 1.0, 0.0)

    def __post_init__(self) -> None:
        within = all(1e-9 < ratio < 1e9 for ratio in self._ratios)
        if not (
            within and len(self.east) == len(self.north) == 3 and max(map(abs, self.east + self.north)) < 2
        ):
            raise EngineError("an anisotropy is out of range")

    @classmethod
    def none_yet(cls, domain: Domain) -> "Anisotropy":
        """Isotropy, with the compass of a domain's center. On a plane, north is the y axis."""
        center = ((domain.low + domain.high) / 2)[: -1 - domain.traits]
        if len(center) == 2:
            return cls()
        lon, lat = math.atan2(center[1], center[0]), math.atan2(center[2], math.hypot(*center[:2]))
        north = -math.sin(lat) * math.cos(lon), -math.sin(lat) * math.sin(lon), math.cos(lat)
        return cls(east=(-math.sin(lon), math.cos(lon), 0.0), north=north)

    @property
    def _ratios(self) -> tuple[float, float]:
        return self.north_to_east, self.northeast_to_northwest

    def parameters(self, part: str) -> tuple[Parameter, ...]:
        pairs = zip(ANISOTROPY_PARAMETERS, self._ratios, strict=True)
        return tuple(Parameter(f"{part}.{key}", ratio, "ratio", _LIMITS) for key, ratio in pairs)

    def with_values(self, part: str, values: Mapping[str, float]) -> "Anisotropy":
        first, second = (values.get(parameter.name, parameter.value) for parameter in self.parameters(part))
        return replace(self, north_to_east=first, northeast_to_northwest=second)

    def describe(self) -> dict[str, float]:
        """The longest range over the shortest, and the direction of the longest, clockwise from north."""
        a, b = np.log(self._ratios).tolist()
        return {
            "anisotropy_ratio": math.exp(math.hypot(a, b)),
            "azimuth_degrees": math.degrees(math.atan2(b, a)) / 2 % 180,
        }

    def straightened(self, points: Floats, traits: int) -> Floats:
        """The points, moved so that plain distances are about those that the part sees.

        The parameters are rounded first, or else their last bits would reshuffle the neighbors.
        """
        space = points.shape[1] - 1 - traits
        axes = np.array([self.east, self.north])[:, :space]
        half = expm(np.tensordot(np.round(8 * np.log(self._ratios)) / 16, _DIRECTIONS, 1)) - np.eye(2)
        moved = points.copy()
        moved[:, :space] += (points[:, None, :space] * (axes.T @ half @ axes)).sum(axis=2)
        return moved

    def encoded(self) -> list[float]:
        """Its entries in a table's row."""
        exponent = np.tensordot(np.log(self._ratios), _DIRECTIONS, 1)
        matrices = [expm(exponent) - np.eye(2), *(expm_frechet(exponent, way)[1] for way in _DIRECTIONS)]
        return [*self.east, *self.north, *(x for m in matrices for x in (m[0, 0], 2 * m[0, 1], m[1, 1]))]


@inlined
def added_square(row: Floats, at: int, lag: Lag, derivative: int) -> Lanes:
    """What the anisotropy at `row[at:]` adds to a squared distance; or with 1 or 2, that derivative of it."""
    east = lag[STEP_X] * row[at] + lag[STEP_Y] * row[at + 1] + lag[STEP_Z] * row[at + 2]
    north = lag[STEP_X] * row[at + 3] + lag[STEP_Y] * row[at + 4] + lag[STEP_Z] * row[at + 5]
    at += 6 + 3 * derivative
    return east * (east * row[at] + north * row[at + 1]) + north * north * row[at + 2]
