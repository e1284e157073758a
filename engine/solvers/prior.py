"""The prior of the unknowns that a solver integrates out: a ridge on coefficients, and the site fields."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from engine.compute.dense import log_determinant
from engine.model.site_fields import SiteField
from engine.model.trend import Ridge
from engine.parameters import Score
from engine.places import source_of
from engine.types import Floats


@dataclass(frozen=True)
class Prior:
    ridge: Ridge | None
    site_fields: tuple[SiteField, ...]
    width: int
    """The count of the coefficients."""

    @property
    def is_proper(self) -> bool:
        """Whether every unknown has a prior."""
        return self.ridge is not None or self.width == 0

    @cached_property
    def site_precision(self) -> Floats:
        blocks = [site_field.precision for site_field in self.site_fields] or [np.empty((0, 0))]
        return block_diag(*blocks) if len(blocks) > 1 else blocks[0]

    @property
    def site_log_determinant(self) -> float:
        """Of the site fields' covariance."""
        return sum(log_determinant(site_field.factor) for site_field in self.site_fields)

    @property
    def precision(self) -> Floats:
        p = self.width
        precision = np.zeros((p + len(self.site_precision),) * 2)
        precision[p:, p:] = self.site_precision
        if self.ridge:
            precision[np.diag_indices(p)] = 1 / self.ridge.of_coefficients
        return precision

    @property
    def log_determinant(self) -> float:
        """Of the whole covariance."""
        of_coefficients = float(np.log(self.ridge.of_coefficients).sum()) if self.ridge else 0.0
        return of_coefficients + self.site_log_determinant

    def site_evidence(self, mean: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The readings' weighted residual and their precision, as the site fields' values see them."""
        p, precision = self.width, self.site_precision
        return precision @ mean[p:], precision - precision @ covariance[p:, p:] @ precision

    def score(self, mean: Floats, covariance: Floats) -> Score:
        """Of the deviance by the prior's own parameters, given the unknowns' posterior."""
        return self._ridge_score(mean, covariance) + self._site_score(mean, covariance)

    def _ridge_score(self, mean: Floats, covariance: Floats) -> Score:
        if self.ridge is None:
            return Score.none()
        p, variances = self.width, self.ridge.of_coefficients
        learned = np.eye(p) - covariance[:p, :p] / np.sqrt(np.outer(variances, variances))
        groups = (self.ridge.group_of == np.arange(len(self.ridge.names))[:, None]).astype(float)
        gradient = groups @ (np.diag(learned) - mean[:p] ** 2 / variances)
        return Score(self.ridge.names, gradient, groups @ learned**2 @ groups.T)

    def _site_score(self, mean: Floats, covariance: Floats) -> Score:
        """With P and r from `site_evidence`, a derivative D gives tr(PD) - r'Dr, and two give tr(PDPD)."""
        if not self.site_fields:
            return Score.none()
        residual, precision = self.site_evidence(mean, covariance)
        names, gradient, products = [], [], []
        ends = np.cumsum([0, *(site_field.width for site_field in self.site_fields)])
        for site_field, span in zip(self.site_fields, map(slice, ends, ends[1:]), strict=True):
            for name, change in _derivatives(site_field):
                product = (change @ precision[span]).T
                names.append(name)
                gradient.append(np.trace(product[span]) - residual[span] @ (change @ residual[span]))
                products.append((span, product))
        hessian = [[np.einsum("ij,ji", a[of_b], b[of_a]) for of_a, a in products] for of_b, b in products]
        return Score(tuple(names), np.array(gradient), np.array(hessian))


def _derivatives(site_field: SiteField) -> Iterator[tuple[str, Any]]:
    """Of the covariance among its knots. A nugget's is kept sparse, which spares a product of matrices."""
    knots = site_field.knots
    for part in site_field.covariance.parts:
        if part.range_km == 0:
            alone = site_field.covariance.alone(part)
            # With sources, several knots may be one place, and some lack the part.
            change = (
                sparse.csr_array(alone.between(knots, knots))
                if source_of(knots).any()
                else part.variance * sparse.eye_array(len(knots), format="csr")
            )
            yield part.parameters[0].name, change
        else:
            yield from site_field.covariance.alone(part).derivatives(knots, knots)
