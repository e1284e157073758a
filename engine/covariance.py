"""The covariance of the space-time field: a sum of parts, plus a nugget of measurement noise.

With h the distance, u the time lag, a = `range_km` and b = `range_days`, a part is its variance times

    metric       M(sqrt(h^2 / a^2 + u^2 / b^2))
    separable    M(h / a) exp(-u / b)
    gneiting     g^2 M(g h / a), with g = (1 + u^2 / b^2)^(-k / 2) and k = `interaction`, from 0 to 1

M is the Matern correlation of smoothness 0.5, 1.5 or 2.5. With d = sqrt(2 smoothness) times its argument,
that is exp(-d), (1 + d) exp(-d) or (1 + d + d^2 / 3) exp(-d). A part with a = 0 belongs to each place alone,
and one with b = inf never changes. The last form is from Gneiting (2002), as in equation 6.1 of Datta et al.
(2016), whose `c` is 1 / a and whose `a` is 1 / b^2.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from engine.compiled import inlined, kernel
from engine.lanes import LANES, Lanes, absolute, decay, load, logarithm, maximum, minimum, splat, sqrt, store
from engine.threads import in_chunks
from engine.types import Bools, Floats

Form = Literal["metric", "separable", "gneiting"]
CovarianceName = Literal["exponential", "matern15", "matern25", "gneiting"]
SMOOTHNESS: dict[CovarianceName, float] = {
    "exponential": 0.5,
    "matern15": 1.5,
    "matern25": 2.5,
    "gneiting": 0.5,
}

# exp(-80) is zero beside 1, yet far enough from the denormals, which are a hundred times slower.
_FAR = 80.0
_ALONE = 1e12
_SEPARABLE, _GNEITING = 1.0, 2.0
_CODES = {"metric": 0.0, "separable": _SEPARABLE, "gneiting": _GNEITING}


@dataclass(frozen=True)
class Part:
    variance: float
    range_km: float
    range_days: float
    form: Form = "metric"
    smoothness: float = 0.5
    name: str = "field"
    interaction: float = 0.0

    @property
    def memory_days(self) -> float:
        """`range_days`; for Gneiting's form, that of an exponential which halves at the same lag."""
        if self.form != "gneiting":
            return self.range_days
        return self.range_days * math.sqrt(2 ** (1 / max(self.interaction, 0.01)) - 1) / math.log(2)

    def encoded(self) -> list[float]:
        """As kernels read it: variance, 1 / a, 1 / b, smoothness, the form's code, and the interaction."""
        stretch = math.sqrt(2 * self.smoothness)
        per_km = stretch / self.range_km if self.range_km > 0 else _ALONE
        per_day = (stretch if self.form == "metric" else 1.0) / self.range_days
        return [self.variance, per_km, per_day, self.smoothness, _CODES[self.form], self.interaction]


@dataclass(frozen=True)
class Covariance:
    parts: tuple[Part, ...]
    nugget: float

    @property
    def variance(self) -> float:
        """Of the noise-free field."""
        return sum(part.variance for part in self.parts)

    @cached_property
    def table(self) -> Floats:
        """(parts, 6), for kernels."""
        return np.array([part.encoded() for part in self.parts], dtype=float).reshape(-1, 6)

    @property
    def interacting(self) -> list[Part]:
        """The parts of Gneiting's form, which have a fourth parameter."""
        return [part for part in self.parts if part.form == "gneiting"]

    @property
    def log_parameters(self) -> Floats:
        """The logs of each part's variance and two ranges, then of any interactions, then of the nugget."""
        values = [value for part in self.parts for value in (part.variance, part.range_km, part.range_days)]
        with np.errstate(divide="ignore"):
            return np.log([*values, *(part.interaction for part in self.interacting), self.nugget])

    @property
    def variances(self) -> Bools:
        """Which of `log_parameters` are of a part's variance or of the nugget."""
        return np.array([True, False, False] * len(self.parts) + [False] * len(self.interacting) + [True])

    def with_log_parameters(self, logs: Floats) -> "Covariance":
        values = np.exp(logs).tolist()
        interactions = iter(values[3 * len(self.parts) : -1])
        parts = (
            replace(
                part,
                variance=values[3 * k],
                range_km=values[3 * k + 1],
                range_days=values[3 * k + 2],
                interaction=next(interactions) if part.form == "gneiting" else part.interaction,
            )
            for k, part in enumerate(self.parts)
        )
        return Covariance(tuple(parts), values[-1])

    def times(self, factor: float) -> "Covariance":
        parts = tuple(replace(part, variance=part.variance * factor) for part in self.parts)
        return Covariance(parts, self.nugget * factor)

    def between(self, first: Floats, second: Floats) -> Floats:
        """The dense matrix of the noise-free field between two sets of points."""
        return self._dense(first, second, 0)

    def range_slopes(self, points: Floats) -> tuple[Floats, Floats]:
        """The derivatives of `between(points, points)` by log `range_km` and by log `range_days`."""
        return self._dense(points, points, 1), self._dense(points, points, 2)

    def interaction_slope(self, points: Floats) -> Floats:
        """The derivative of `between(points, points)` by log `interaction`."""
        return self._dense(points, points, 3)

    def at_lags(self, km: Floats, days: Floats) -> Floats:
        """The noise-free field's covariance at distances and time lags, which broadcast together."""
        km, days = np.broadcast_arrays(km, days)
        padded = np.zeros((3, -(-km.size // LANES) * LANES))
        padded[0, : km.size], padded[1, : km.size] = km.ravel(), days.ravel()
        _at_lags(self.table, *padded)
        return padded[2, : km.size].reshape(km.shape)

    def _dense(self, first: Floats, second: Floats, which: int) -> Floats:
        width = -(-len(second) // LANES) * LANES
        columns = np.zeros((second.shape[1], width))
        columns[:, : len(second)] = second.T
        first = np.ascontiguousarray(first)
        out = np.empty((len(first), width))
        in_chunks(lambda rows: _fill(self.table, first[rows], columns, which, out[rows]), len(first), 256)
        return np.ascontiguousarray(out[:, : len(second)])


@inlined
def interacts(table: Floats, k: int) -> bool:
    return table[k, 4] == _GNEITING


@inlined
def _matern(smoothness: float, d: Lanes, scale: Lanes) -> tuple[Lanes, Lanes]:
    """M(d) and -M'(d) / d, each times a factor. `scale` is that factor times exp(-d)."""
    if smoothness < 1:
        return scale, scale / maximum(d, 1e-100)
    if smoothness < 2:
        return scale * (1.0 + d), scale
    return scale * (1.0 + d + d * d * (1 / 3)), scale * (1.0 + d) * (1 / 3)


@inlined
def _fading(table: Floats, k: int, y: Lanes) -> Lanes:
    """-log g of Gneiting's form, at a lag of y ranges."""
    return minimum(logarithm(1.0 + y * y) * (0.5 * table[k, 5]), _FAR)


@inlined
def _gneiting_at(table: Floats, k: int, x: Lanes, y: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    fading = _fading(table, k, y)
    d = minimum(x * decay(fading), _FAR)
    value, slope = _matern(table[k, 3], d, decay(minimum(d + fading * 2.0, _FAR)) * table[k, 0])
    by_km = slope * d * d
    # The derivative by log g is 2 value - by_km.
    return value, by_km, (value * 2.0 - by_km) * table[k, 5] * y * y / (1.0 + y * y)


@inlined
def by_interaction(table: Floats, k: int, h: Lanes, u: Lanes) -> Lanes:
    """The derivative of part k, which is of Gneiting's form, by the log of its interaction."""
    y = u * table[k, 2]
    value, by_km, _ = _gneiting_at(table, k, h * table[k, 1], y)
    return (by_km - value * 2.0) * _fading(table, k, y)


@inlined
def part_at(table: Floats, k: int, h: Lanes, u: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Part k at distance h and lag u, and its derivatives by the logs of the two ranges."""
    x, y = h * table[k, 1], u * table[k, 2]
    if interacts(table, k):
        return _gneiting_at(table, k, x, y)
    separable = table[k, 4] == _SEPARABLE
    d = minimum(x if separable else sqrt(x * x + y * y), _FAR)
    x, y = minimum(x, _FAR), minimum(y, _FAR)
    scale = decay(minimum(d + y, _FAR) if separable else d) * table[k, 0]
    if separable and table[k, 3] < 1:  # which spares a division
        return scale, scale * x, scale * y
    value, slope = _matern(table[k, 3], d, scale)
    return value, slope * x * x, value * y if separable else slope * y * y


@inlined
def covariance_at(table: Floats, h: Lanes, u: Lanes) -> Lanes:
    """The sum of all parts."""
    value = splat(0.0)
    for k in range(len(table)):
        value += part_at(table, k, h, u)[0]
    return value


@inlined
def sill_of(table: Floats) -> float:
    sill = 0.0
    for k in range(len(table)):
        sill += table[k, 0]
    return sill


@inlined
def lag_from(point: Floats, columns: Floats, j: int) -> tuple[Lanes, Lanes]:
    """Distance and time lag from one point to columns j to j + 7 of a (d, width) array."""
    dimensions, width = columns.shape
    square = splat(0.0)
    for axis in range(dimensions - 1):
        step = load(columns, axis * width + j) - point[axis]
        square += step * step
    return sqrt(square), absolute(load(columns, (dimensions - 1) * width + j) - point[dimensions - 1])


@kernel
def _fill(table: Floats, first: Floats, columns: Floats, which: int, out: Floats) -> None:
    width = columns.shape[1]
    for i in range(len(first)):
        for j in range(0, width, LANES):
            h, u = lag_from(first[i], columns, j)
            entry = splat(0.0)
            for k in range(len(table)):
                if which < 3:
                    value, by_km, by_day = part_at(table, k, h, u)
                    entry += value if which == 0 else by_km if which == 1 else by_day
                elif interacts(table, k):
                    entry += by_interaction(table, k, h, u)
            store(out, i * width + j, entry)


@kernel
def _at_lags(table: Floats, km: Floats, days: Floats, out: Floats) -> None:
    for at in range(0, len(out), LANES):
        store(out, at, covariance_at(table, load(km, at), load(days, at)))
