"""The trend: a sum of coefficients times columns that are made from a row's covariates, place and time.

A row's *inputs* are its design, or principal components of it, and then any two coordinates of its place.
Each column of the trend is one input times one curve in time. Curve 0 is the constant, and input 0 the
intercept.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.compute.dense import Multiplier
from engine.data import Data
from engine.model.curves import Harmonics, Seasons
from engine.parameters import Parameter
from engine.places import Plane
from engine.types import Floats, Ints

VAGUE = -1
"""The group of a coefficient that a ridge leaves free."""


@dataclass(frozen=True)
class Ridge:
    """Independent normal priors on the coefficients, with one variance for each group of them."""

    variances: dict[str, float]
    group_of: Ints
    """For each coefficient: its place in `variances`, or `VAGUE`."""
    vague_variance: float

    @property
    def of_coefficients(self) -> Floats:
        """Each one's prior variance."""
        return np.array([*self.variances.values(), self.vague_variance])[self.group_of]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"ridge.{group}" for group in self.variances)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """The variances of the groups that have a coefficient."""
        named = enumerate(zip(self.names, self.variances.values(), strict=True))
        return tuple(Parameter(name, value, "variance") for k, (name, value) in named if k in self.group_of)

    def with_values(self, values: Mapping[str, float]) -> "Ridge":
        pairs = zip(self.names, self.variances.items(), strict=True)
        return replace(self, variances={group: values.get(name, old) for name, (group, old) in pairs})


@dataclass(frozen=True)
class Products:
    """For each column of a trend: the input and the curve that it is the product of."""

    input_of: Ints
    curve_of: Ints

    @classmethod
    def with_waves(cls, inputs: int, waves: int, *, varied: int) -> "Products":
        """Every input alone, then each wave times each of the first `varied` inputs."""
        return cls(
            input_of=np.r_[np.arange(inputs), np.tile(np.arange(varied), waves)],
            curve_of=np.r_[np.zeros(inputs, int), np.repeat(np.arange(1, 1 + waves), varied)],
        )

    def only(self, columns: Ints) -> "Products":
        return Products(self.input_of[columns], self.curve_of[columns])


@dataclass(frozen=True)
class Trend:
    """With no choices made, its columns are the design's own."""

    components: Floats | None = None
    """(design's columns, k): takes the design to the inputs."""
    plane: Plane | None = None
    curves: Seasons | Harmonics | None = None
    products: Products | None = None
    """None for each input times the constant."""
    ridge: Ridge | None = None

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.ridge.parameters if self.ridge else ()

    def with_values(self, values: Mapping[str, float]) -> "Trend":
        return replace(self, ridge=self.ridge.with_values(values)) if self.ridge else self

    def count_inputs(self, width: int) -> int:
        """Given the count of the design's columns."""
        from_design = width if self.components is None else self.components.shape[1]
        return from_design + (2 if self.plane else 0)

    def products_for(self, width: int) -> Products:
        """Given the count of the design's columns."""
        count = self.count_inputs(width)
        return self.products or Products(np.arange(count), np.zeros(count, np.int64))

    @cached_property
    def _to_components(self) -> Multiplier | None:
        return None if self.components is None else Multiplier(self.components)

    def _from_design(self, design: Floats) -> Floats:
        return self._to_components(design) if self._to_components else design

    def inputs(self, points: Floats, design: Floats) -> Floats:
        """(rows, inputs)."""
        inputs = self._from_design(design)
        return np.hstack([inputs, self.plane.coordinates(points)]) if self.plane else inputs

    def curves_at(self, time: Floats) -> Floats:
        """(rows, curves), the constant first."""
        return self.curves.at(time) if self.curves else np.ones((len(time), 1))

    def columns(self, points: Floats, design: Floats) -> Floats:
        """(rows, coefficients)."""
        return self._multiplied(self.inputs(points, design), points[:, -1])

    def _multiplied(self, inputs: Floats, time: Floats) -> Floats:
        if self.products is None:
            return np.ascontiguousarray(inputs)
        columns = inputs.take(self.products.input_of, axis=1)
        columns *= self.curves_at(time).take(self.products.curve_of, axis=1)
        return columns

    def expanded(self, data: Data) -> Data:
        """Readings in canonical order, with the trend's columns in place of their design."""
        replicates = data.replicates
        # Replicates share their place, so they do not deviate in its coordinates.
        inputs = np.pad(
            self._from_design(replicates.deviations[:, 1:]), ((0, 0), (0, 2 if self.plane else 0))
        )
        deviations = self._multiplied(inputs, data.points[replicates.reading, -1])
        return replace(
            data,
            canonical_design=self.columns(data.points, data.design),
            replicates=replace(replicates, deviations=np.hstack([replicates.deviations[:, :1], deviations])),
        )

    def to_effects(self, width: int, curve: int = 0) -> Floats:
        """(design's columns, coefficients): takes the coefficients to each column's effect on one curve."""
        products = self.products_for(width)
        from_design = np.eye(width) if self.components is None else self.components
        by_input = np.pad(from_design, ((0, 0), (0, 2)))
        return by_input[:, products.input_of] * (products.curve_of == curve)
