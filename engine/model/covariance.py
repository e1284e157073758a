"""The covariance of a field: a sum of parts. Kernels read it as a table with a row for each part."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, Lanes, load, splat, store, whole_vectors
from engine.compute.threads import in_chunks
from engine.model.lags import Lag, lag_at, lag_from
from engine.model.part import (
    FURTHER_PARAMETERS,
    MAIN_PARAMETERS,
    ROW_WIDTH,
    VARIANCE,
    Part,
    PartDescription,
    by_further,
    part_at,
)
from engine.parameters import Parameter
from engine.types import Floats

_MAIN_COUNT = len(MAIN_PARAMETERS)


@dataclass(frozen=True)
class Covariance:
    parts: tuple[Part, ...] = ()
    """Their names differ."""
    traits: int = 0
    """How many traits its points have."""

    @classmethod
    def of(cls, *parts: Part, traits: int = 0) -> "Covariance":
        return cls(parts, traits)

    def alone(self, part: Part) -> "Covariance":
        """One part, on the same kind of points."""
        return Covariance((part,), self.traits)

    @property
    def variance(self) -> float:
        """Of the concentration, without the errors of any sources."""
        return sum(part.variance for part in self.parts if not part.source)

    @property
    def never_changes(self) -> bool:
        """Whether there is a field, and it is the same at all times."""
        return bool(self.parts) and all(part.range_days == math.inf for part in self.parts)

    @property
    def has_long_memory(self) -> bool:
        """Whether a part has Gneiting's form, whose correlation falls only as a power of the time lag."""
        return any(part.form == "gneiting" for part in self.parts)

    @property
    def jitter(self) -> float:
        """Added to diagonals, as noise-free values close together are collinear; smooth ones much more so."""
        smooth = self.has_long_memory or any(part.smoothness > 0.5 for part in self.parts)
        return (1e-9 if smooth else 1e-13) * self.variance

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(parameter for part in self.parts for parameter in part.parameters)

    def with_values(self, values: Mapping[str, float]) -> "Covariance":
        return Covariance(tuple(part.with_values(values) for part in self.parts), self.traits)

    def describe(self) -> list[PartDescription]:
        return [part.describe() for part in self.parts if not part.source]

    @cached_property
    def table(self) -> Floats:
        """(parts, width), for kernels: each part's own row, then the count of traits."""
        rows = [[*part.encoded(), self.traits] for part in self.parts]
        return np.array(rows, dtype=float).reshape(-1, ROW_WIDTH + 1)

    @property
    def derivative_names(self) -> tuple[str, ...]:
        """The order in which kernels give derivatives: each part's main ones, then the further ones."""
        estimated = {parameter.name for parameter in self.parameters}
        main = [f"{part.name}.{key}" for part in self.parts for key in MAIN_PARAMETERS]
        further = [f"{part.name}.{key}" for part in self.parts for key in FURTHER_PARAMETERS]
        return (*main, *(name for name in further if name in estimated))

    def between(self, first: Floats, second: Floats) -> Floats:
        """The dense matrix between two sets of points."""
        return self._dense(first, second, derivative=0)

    def derivatives(self, first: Floats, second: Floats) -> Iterator[tuple[str, Floats]]:
        """Each parameter's name, with the derivative of `between` by its log."""
        for part in self.parts:
            for parameter in part.parameters:
                key = parameter.name.removeprefix(f"{part.name}.")
                number = (MAIN_PARAMETERS + FURTHER_PARAMETERS).index(key)
                yield parameter.name, self.alone(part)._dense(first, second, derivative=number)

    def at_lags(self, km: Floats, days: Floats) -> Floats:
        """At distances and time lags, which broadcast together. Directions and traits play no part."""
        km, days = np.broadcast_arrays(km, days)
        padded = np.zeros((3, whole_vectors(km.size)))
        padded[0, : km.size], padded[1, : km.size] = km.ravel(), days.ravel()
        _at_lags(self.table, *padded)
        return padded[2, : km.size].reshape(km.shape)

    def _dense(self, first: Floats, second: Floats, derivative: int) -> Floats:
        columns = np.zeros((second.shape[1], whole_vectors(len(second))))
        columns[:, : len(second)] = second.T
        first, table = np.ascontiguousarray(first), self.table
        out = np.empty((len(first), columns.shape[1]))

        def work(rows: slice) -> None:
            if derivative:
                _fill_derivative(table, derivative, first[rows], columns, out[rows])
            else:
                _fill(table, first[rows], columns, out[rows])

        in_chunks(work, len(first), max(2**16 // max(len(second), 1), 256))
        return np.ascontiguousarray(out[:, : len(second)])


@inlined
def traits_of(table: Floats) -> int:
    return int(table[0, ROW_WIDTH]) if len(table) else 0


@inlined
def sill_of(table: Floats) -> float:
    sill = 0.0
    for k in range(len(table)):
        sill += table[k, VARIANCE]
    return sill


@inlined
def covariance_at(table: Floats, lag: Lag) -> Lanes:
    """The sum of all parts."""
    value = splat(0.0)
    for k in range(len(table)):
        value += part_at(table, k, lag)[0]
    return value


@inlined
def covariances_from(table: Floats, point: Floats, columns: Floats, count: int, out: Floats) -> None:
    """Write the covariances of a point with the first `count` columns of a (d, width) array, in vectors."""
    traits = traits_of(table)
    for j in range(0, count, LANES):
        store(out, j, covariance_at(table, lag_from(point, columns, j, traits)))


@kernel
def _fill(table: Floats, first: Floats, columns: Floats, out: Floats) -> None:
    for i in range(len(first)):
        covariances_from(table, first[i], columns, columns.shape[1], out[i])


@kernel
def _fill_derivative(table: Floats, number: int, first: Floats, columns: Floats, out: Floats) -> None:
    """For a table of one part. `number` counts its main parameters and then the further ones."""
    width, traits = columns.shape[1], traits_of(table)
    for i in range(len(first)):
        for j in range(0, width, LANES):
            lag = lag_from(first[i], columns, j, traits)
            value, by_km, by_day = part_at(table, 0, lag)
            if number >= _MAIN_COUNT:
                store(out, i * width + j, by_further(table, 0, number - _MAIN_COUNT, lag, value, by_km))
            else:
                store(out, i * width + j, by_km if number == 1 else by_day)


@kernel
def _at_lags(table: Floats, km: Floats, days: Floats, out: Floats) -> None:
    for at in range(0, len(out), LANES):
        store(out, at, covariance_at(table, lag_at(load(km, at), load(days, at))))
