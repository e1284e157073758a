"""The observation term: a reading is the concentration plus independent noise.

Each kind of instrument or site has a noise variance of its own, its nugget. The mean of k replicates has a
k-th of it, and a suspect or a censored reading has some more on top. With sources, the first kind is the
reference, and has the name that stands for every kind.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.data import Data
from engine.parameters import Parameter, Score
from engine.types import Floats

EVERY_KIND = "all"


@dataclass(frozen=True)
class Observation:
    nuggets: dict[str, float]
    """By kind, in the order by which `Data.kind` numbers them."""
    holds_peaks: bool = False
    """Whether the noise also holds real changes that are too brief to be told from it."""

    @classmethod
    def of(cls, nugget: float) -> "Observation":
        """With one kind of noise."""
        return cls({EVERY_KIND: nugget})

    @property
    def nugget(self) -> float:
        """Where there is only one kind of noise."""
        (nugget,) = self.nuggets.values()
        return nugget

    @cached_property
    def by_kind(self) -> Floats:
        return np.array(list(self.nuggets.values()))

    @property
    def names(self) -> tuple[str, ...]:
        """Of its parameters."""
        return tuple("nugget" if kind == EVERY_KIND else f"nugget ({kind})" for kind in self.nuggets)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        pairs = zip(self.names, self.nuggets.values(), strict=True)
        return tuple(Parameter(name, nugget, "variance") for name, nugget in pairs)

    def with_values(self, values: Mapping[str, float]) -> "Observation":
        pairs = zip(self.names, self.nuggets.items(), strict=True)
        return Observation({kind: values.get(name, old) for name, (kind, old) in pairs}, self.holds_peaks)

    def usual(self, data: Data) -> float:
        """The nugget of a typical reading, which stands for that of a place with no monitor."""
        if len(self.nuggets) == 1 or EVERY_KIND in self.nuggets:
            return float(self.by_kind[0])
        return float(self.by_kind[data.kind].mean())

    def variance(self, data: Data) -> Floats:
        """Each reading's noise variance."""
        variance = self.derivatives(data) + data.extra
        return variance if data.censored is None else variance + data.censored.slack

    def derivatives(self, data: Data) -> Floats:
        """Of each reading's noise variance, by the log of the nugget of its own kind."""
        return self.by_kind[data.kind] / data.count

    def whitened_scatter(self, data: Data) -> Floats:
        """(replicates, 1 + p): the replicates' deviations, scaled to unit noise."""
        return data.scatter.deviations / np.sqrt(self.by_kind[data.kind[data.scatter_owners]])[:, None]

    def scatter_constant(self, data: Data) -> float:
        """The replicates' part of a deviance, but for their sum of squares."""
        if not len(data.scatter_owners):
            return 0.0
        of_counts = np.sum(np.log(data.count[data.scatter_owners]) / data.count[data.scatter_owners])
        return float(self._scatter_freedom(data) @ np.log(2 * math.pi * self.by_kind) + of_counts)

    def scatter_score(self, data: Data, moments: Floats) -> Score:
        """Of the replicates' part of a deviance. `moments` is the mean of cc', for c = (1, -coefficients)."""
        if not len(data.scatter_owners):
            return Score.none()
        white, freedom = self.whitened_scatter(data), self._scatter_freedom(data)
        squares = np.bincount(
            data.kind[data.scatter_owners], (white @ moments * white).sum(axis=1), len(freedom)
        )
        return Score(self.names, freedom - squares, np.diag(freedom))

    def _scatter_freedom(self, data: Data) -> Floats:
        """By kind: k replicates add k - 1."""
        owners = data.scatter_owners
        return np.asarray(
            np.bincount(data.kind[owners], 1 - 1 / data.count[owners], len(self.nuggets)), float
        )
