"""The response form, for a trend in which many columns never change at a site.

Such a column is Z t, where Z holds the site field's columns and t the column's value at each site. So it need
not be whitened: its products follow from those of Z, at a cost that does not grow with the readings.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from engine.data import Data
from engine.model.model import Model
from engine.parameters import Score
from engine.solvers.response import Response
from engine.solvers.solver import Gram
from engine.types import Floats


@dataclass(frozen=True)
class _Whitened:
    gram: Gram
    inner: Any


@dataclass(frozen=True)
class BySite:
    """For a model with one plain site field that has a knot at every site."""

    inner: Response
    """Its readings have the trend's first columns."""
    table: Floats
    """(sites, k): the other columns."""

    @property
    def data(self) -> Data:
        return self.inner.data

    def whiten(self, model: Model, data: Data | None = None) -> _Whitened:
        inner, start = self.inner.whiten(model, data), 1 + self.data.width
        matrix = inner.gram.matrix
        for _ in ("columns", "rows"):
            matrix = np.hstack([matrix[:, :start], matrix[:, start:] @ self.table, matrix[:, start:]]).T
        return _Whitened(replace(inner.gram, matrix=matrix), inner)

    def gradient(self, whitened: _Whitened) -> Score:
        """The inner solver takes each site's whole level for the site field's value."""
        moments = whitened.gram.integrated.moments
        start, end = 1 + self.data.width, 1 + self.data.width + self.table.shape[1]
        for _ in ("columns", "rows"):
            levels = moments[:, end:] + moments[:, start:end] @ self.table.T
            moments = np.hstack([moments[:, :start], levels]).T
        return self.inner.gradient_given(whitened.inner, np.ascontiguousarray(moments))
