"""The Gaussian likelihood itself, by dense algebra: the yardstick for every approximation."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from engine.compute.dense import cholesky, inverse_from, log_determinant
from engine.data import Data
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.parameters import Score
from engine.solvers.site_gram import SiteColumns
from engine.solvers.solver import Whitened, gram_with_scatter
from engine.types import Floats

EXACT_LIMIT = 6000
"""The most readings that a model may give to dense algebra, whose cost grows with their cube."""


def noisy_factor(covariance: Covariance, points: Floats, noise: Floats) -> Floats:
    """The Cholesky factor of the covariance of readings."""
    matrix = covariance.between(points, points)
    matrix[np.diag_indices(len(points))] += noise + covariance.jitter
    return cholesky(matrix)


@dataclass(frozen=True, kw_only=True)
class _Whitened(Whitened):
    factor: Floats
    white: Floats
    """L^-1 [z X Z]."""


class Exact:
    """For any model whose site fields have full rank."""

    def __init__(self, data: Data) -> None:
        self.data = data

    def site_columns(self, model: Model) -> SiteColumns:
        return SiteColumns.of(model, self.data)

    def _factor(self, model: Model, data: Data) -> Floats:
        return noisy_factor(model.field, data.points, model.observation.variance(data))

    def whiten_columns(self, model: Model, columns: Floats) -> Floats:
        """L^-1 times any columns that have a row for each reading."""
        return linalg.solve_triangular(self._factor(model, self.data), columns, lower=True)

    def pseudo_data(self, model: Model) -> list[Floats]:
        return [self.whiten_columns(model, self.data.columns)]

    def whiten(self, model: Model, data: Data | None = None) -> _Whitened:
        data = data or self.data
        factor, columns = self._factor(model, data), data.columns
        if model.site_fields:
            columns = np.hstack([columns, self.site_columns(model).matrix.toarray()])
        white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
        constant = log_determinant(factor) + len(data) * math.log(2 * math.pi)
        gram = gram_with_scatter(model, data, white.T @ white, constant)
        return _Whitened(data=data, gram=gram, factor=factor, white=white)

    def gradient(self, whitened: _Whitened) -> Score:
        """With the average information (Gilmour et al. 1995), which needs no products of two matrices.

        Let P be the readings' precision once the unknowns are integrated out, and a = Pz. A derivative D of
        their covariance gives tr(PD) - a'Da, and the information is the Gram matrix of the vectors Da
        under P.
        """
        data, model, unknowns = whitened.data, whitened.gram.model, whitened.gram.integrated
        solved = linalg.solve_triangular(
            whitened.factor, whitened.white, lower=True, trans="T", check_finite=False
        )
        weighted, precision = solved @ np.r_[1.0, -unknowns.mean], inverse_from(whitened.factor)
        if len(unknowns.mean):
            precision -= solved[:, 1:] @ unknowns.covariance @ solved[:, 1:].T
        names, traces, moved = [], [], []
        for name, change in model.field.derivatives(data.points, data.points):
            names.append(name)
            traces.append(np.vdot(precision, change))
            moved.append(change @ weighted)
        for kind, name in enumerate(model.observation.names):
            noise = model.observation.derivatives(data) * (data.kind == kind)
            names.append(name)
            traces.append(np.vdot(np.diag(precision), noise))
            moved.append(noise * weighted)
        vectors, width = np.array(moved), 1 + data.width
        score = Score(tuple(names), np.array(traces) - vectors @ weighted, vectors @ precision @ vectors.T)
        return score + model.observation.scatter_score(data, unknowns.moments[:width, :width])
