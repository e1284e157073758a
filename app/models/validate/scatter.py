"""Observed against predicted, as counts on a grid, whose size does not grow with the readings."""

from typing import Self

import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt, model_validator

from engine.types import Floats

_CELLS = 36
_LONG_TAIL = 4
"""The grid is uneven where all values span over so many times what the middle 90% do."""


class Scatter(BaseModel):
    """The count of held-out readings in each cell of observed and predicted value. None is left out."""

    edges: list[float] = Field(min_length=2, max_length=201, description="Of the cells, on both axes.")
    counts: list[list[NonNegativeInt]] = Field(description="A row for each cell of the observed value.")
    linear_width: float | None = Field(
        gt=0, description="The edges are even in asinh(value / this); or if null, in the value."
    )

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        cells = len(self.edges) - 1
        if len(self.counts) != cells or any(len(row) != cells for row in self.counts):
            raise ValueError("'counts' must have a row and a column for each pair of 'edges'")
        return self


def scatter_of(observed: Floats, predicted: Floats) -> Scatter | None:
    """None if all the values are the same, or if one has overflowed."""
    values = np.concatenate([observed, predicted])
    low, high = values.min(), values.max()
    if not np.isfinite(high - low) or high - low <= 1e-9 * np.abs(values).max():
        return None
    edges = np.linspace(low, high, _CELLS + 1)
    width = None
    if high - low > _LONG_TAIL * np.ptp(np.quantile(values, [0.05, 0.95])):
        width = float(np.median(np.abs(values[values != 0]))) / 2
        even = np.linspace(np.arcsinh(low / width), np.arcsinh(high / width), _CELLS + 1)
        edges[1:-1] = width * np.sinh(even[1:-1])
    counts = np.histogram2d(observed, predicted, bins=[edges, edges])[0]
    return Scatter(edges=edges.tolist(), counts=counts.astype(int).tolist(), linear_width=width)
