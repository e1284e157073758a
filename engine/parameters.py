"""A model's parameters by name, with their bounds; and a deviance's derivatives by them.

Every parameter is positive, and is estimated through its logarithm.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from engine.types import Bools, Floats

Quantity = Literal["variance", "km", "days", "interaction", "ratio"]
"""What a parameter measures, which decides its usual limits."""

Limits = Mapping[str, tuple[float, float]]
"""The least and greatest value, by a parameter's name or else by its quantity."""


@dataclass(frozen=True)
class Bounds:
    """Limits of a vector. An entry whose bounds are equal is fixed."""

    low: Floats
    high: Floats

    @property
    def free(self) -> Bools:
        return self.low < self.high

    def reached(self, x: Floats) -> Bools:
        return self.free & ((x <= self.low + 1e-3) | (x >= self.high - 1e-3))


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float
    quantity: Quantity
    limits: tuple[float, float] | None = None
    """Those of its own, for when the estimator sets none. With neither, it is held at its value."""


@dataclass(frozen=True)
class Parameters:
    """Some parameters, with the limits that an estimator sets them."""

    entries: tuple[Parameter, ...]
    limits: Limits

    def only(self, wanted: Callable[[str], bool]) -> "Parameters":
        """Those whose names are wanted. An estimator holds the others at their values."""
        return replace(self, entries=tuple(entry for entry in self.entries if wanted(entry.name)))

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.entries)

    @cached_property
    def logs(self) -> Floats:
        return np.log([entry.value for entry in self.entries])

    @cached_property
    def bounds(self) -> Bounds:
        """Of the logs."""
        pairs = [
            self.limits.get(entry.name)
            or self.limits.get(entry.quantity)
            or entry.limits
            or (entry.value, entry.value)
            for entry in self.entries
        ]
        return Bounds(*np.log(pairs).reshape(-1, 2).T)

    @property
    def free(self) -> list[str]:
        """The names of those that may move."""
        return list(itertools.compress(self.names, self.bounds.free))

    def values_at(self, logs: Floats) -> dict[str, float]:
        """By name. One that has not moved keeps its value to the last bit."""
        values = np.where(logs == self.logs, [entry.value for entry in self.entries], np.exp(logs))
        return dict(zip(self.names, values.tolist(), strict=True))

    def at_bounds(self, *, upper_only: bool = False) -> tuple[str, ...]:
        """The names of those that lie at a limit."""
        reached = self.bounds.reached(self.logs)
        if upper_only:
            reached &= self.logs > (self.bounds.low + self.bounds.high) / 2
        return tuple(itertools.compress(self.names, reached))


@dataclass(frozen=True)
class Score:
    """The gradient of a deviance by the logs of some parameters, and its expected Hessian."""

    names: tuple[str, ...]
    gradient: Floats
    hessian: Floats

    @classmethod
    def none(cls) -> "Score":
        return cls((), np.empty(0), np.empty((0, 0)))

    def by(self, names: Sequence[str]) -> "Score":
        """By these parameters, in their order. It is zero by one that it does not have."""
        index = {name: k for k, name in enumerate(self.names)}
        picked = np.array([index.get(name, -1) for name in names], int)
        gradient, hessian = np.pad(self.gradient, (0, 1)), np.pad(self.hessian, (0, 1))
        return Score(tuple(names), gradient[picked], hessian[np.ix_(picked, picked)])

    def __add__(self, other: "Score") -> "Score":
        if not other.names:
            return self
        names = tuple(dict.fromkeys(self.names + other.names))
        first, second = self.by(names), other.by(names)
        return Score(names, first.gradient + second.gradient, first.hessian + second.hessian)

    def times(self, factor: float) -> "Score":
        return Score(self.names, factor * self.gradient, factor * self.hessian)
