"""Weighted means of concentrations, from the joint distribution on the model's scale.

The mean is exact. For the variance, each concentration is split into its best linear approximation in y,
whose sum has an exact variance, and an uncorrelated remainder. Two remainders correlate as the square of
their values' correlation, for which the group's average stands in. Intervals come from the member of the
transform's own family (lognormal under log) with that mean and variance (Fenton 1960).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from engine.model.law import Law
from engine.model.transform import Transform
from engine.predict.contract import Distribution
from engine.types import Floats


@dataclass(frozen=True)
class Averages:
    """The distribution of each group's mean, on both scales."""

    mu: Floats
    sigma: Floats
    """With `mu`, of the mean of the transformed values, as users see them."""
    law: Law
    """Of the mean concentration."""


def averages(joint: Distribution, weights: sparse.csr_array, rows: Law, noise: Floats) -> Averages:
    """`weights` is (groups, rows), and each group's sum to one. The law `rows` includes the `noise`."""
    groups, (mu, sigma) = weights.shape[0], rows.reported

    def sloped(slope: Floats) -> sparse.csr_array:
        return sparse.csr_array(
            (weights.data * slope[weights.indices], weights.indices, weights.indptr), weights.shape
        )

    stretch = np.divide(sigma, rows.sigma, out=np.ones(len(sigma)), where=rows.sigma > 0)
    both = weights
    if rows.transform != Transform("none"):
        both = sparse.vstack([sloped(stretch), sloped(rows.slope)], format="csr")
    variances = joint.variance_of_sums(both) + both.power(2) @ noise
    plain, linear = variances[:groups], variances[-groups:]

    def alone_and_paired(sds: Floats) -> tuple[Floats, Floats]:
        """The variance of a sum of independent terms, and what full correlation would add to it."""
        alone = weights.power(2) @ sds**2
        return alone, np.maximum((weights @ sds) ** 2 - alone, 0)

    linear_sd = rows.slope * rows.sigma
    alone, paired = alone_and_paired(linear_sd)
    correlation = np.clip((linear - alone) / np.maximum(paired, 1e-300), 0, 1)
    alone, paired = alone_and_paired(np.sqrt(np.maximum(rows.variance - linear_sd**2, 0)))
    guess = replace(rows, mu=weights @ rows.mu, sigma=np.sqrt(plain) / (weights @ stretch))
    law = guess.matching(weights @ rows.mean, linear + alone + correlation**2 * paired)
    return Averages(weights @ mu, np.sqrt(plain), law)
