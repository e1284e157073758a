"""Readings as the estimators take them: one for each place and time.

Coincident points would make the latent blocks singular. So k replicates share one latent value, and merge
into their mean with noise nugget / k. Their scatter about that mean still informs the nugget and the trend.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.geometry.places import Domain, distinct
from engine.threads import rows_made
from engine.types import Bools, Floats, Ints


def _taken(columns: Floats, order: Ints) -> Floats:
    return rows_made(lambda rows: columns[order[rows]], (len(order), columns.shape[1]))


@dataclass(frozen=True)
class Readings:
    points: Floats
    columns: Floats
    """(n, 1 + p): the value, then the design, whose first column is the intercept."""
    share: Floats
    """The part of the nugget in each one's noise variance: 1 / k for k replicates."""
    extra: Floats
    """More noise variance, for readings that are suspect."""
    rows: Ints
    """Each one's place in the canonical order (time, then coordinates), by which folds are drawn."""
    scatter: Floats
    """(replicates, 1 + p): the columns of each replicate less their mean."""
    scatter_rows: Ints
    """The entry of `rows` that each replicate belongs to."""

    @classmethod
    def merged(cls, points: Floats, columns: Floats, extra: Floats | None = None) -> "Readings":
        """In canonical order. A suspect reading gives way to a replicate that is not.

        Columns that are in that order already are shared, not copied.
        """
        first, which = distinct(points)
        n = len(first)
        extra = np.zeros(len(points)) if extra is None else extra
        if n == len(points):
            none = np.empty((0, columns.shape[1]))
            in_order = (first[1:] > first[:-1]).all()
            columns = np.ascontiguousarray(columns) if in_order else _taken(columns, first)
            return cls(points[first], columns, np.ones(n), extra[first], np.arange(n), none, which[:0])
        sound = extra == 0
        used = sound | (np.bincount(which, sound, n) == 0)[which]
        count = np.bincount(which, used, n)
        mean = sparse.csr_array((used / count[which], (which, np.arange(len(which)))))
        means = mean @ columns
        twins = sound & (count[which] > 1)
        scatter = columns[twins] - means[which[twins]]
        return cls(points[first], means, 1 / count, mean @ extra, np.arange(n), scatter, which[twins])

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def domain(self) -> Domain:
        return Domain.around(self.points)

    def noise(self, nugget: float) -> Floats:
        return nugget * self.share + self.extra

    def take(self, order: Ints) -> "Readings":
        """Some of the readings, or all in another order."""
        twins = np.isin(self.scatter_rows, self.rows[order])
        fields = (
            self.points[order],
            _taken(self.columns, order),
            self.share[order],
            self.extra[order],
            self.rows[order],
        )
        return Readings(*fields, self.scatter[twins], self.scatter_rows[twins])

    def keep(self, design_columns: Ints) -> "Readings":
        wanted = np.r_[0, 1 + design_columns]
        return replace(
            self, columns=np.ascontiguousarray(self.columns[:, wanted]), scatter=self.scatter[:, wanted]
        )

    def less(self, coefficients: Floats) -> "Readings":
        """The residuals, with no design."""
        contrast = np.r_[1.0, -coefficients][:, None]
        return replace(self, columns=self.columns @ contrast, scatter=self.scatter @ contrast)

    def barely_changing(self, site_of: Ints) -> Bools:
        """For each column of the design: whether at most a tenth of its variance lies within sites."""
        counts, design, n = np.bincount(site_of), self.columns[:, 1:], len(self)
        by_site = sparse.csr_array((np.ones(n), (site_of, np.arange(n)))) @ self.columns
        sums, squares = by_site[:, 1:], np.einsum("ij,ij->j", design, design)
        within, whole = squares - (1 / counts) @ sums**2, squares - sums.sum(axis=0) ** 2 / n
        return np.asarray(within <= 0.1 * whole + 1e-12 * n)

    @cached_property
    def _replicate_counts(self) -> Ints:
        return np.unique(self.scatter_rows, return_counts=True)[1]

    @property
    def scatter_freedom(self) -> int:
        return len(self.scatter) - len(self._replicate_counts)

    def scatter_constant(self, nugget: float) -> float:
        """The replicates' part of a deviance, less their sum of squares over the nugget."""
        return self.scatter_freedom * math.log(2 * math.pi * nugget) + np.log(self._replicate_counts).sum()
