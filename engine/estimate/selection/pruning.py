"""Drops the covariates that add nothing to a ridge fit, one at a time."""

import numpy as np

from engine.types import Floats, Ints

_NEGLIGIBLE = 1e-5


def prune(mean: Floats, uncertainty: Floats, prior: Floats, price: Floats, scale: float) -> Ints:
    """The columns that stay, given the coefficients' posterior and their prior variances.

    A column goes when its squared z-score, on the data's evidence alone, is below its price (2, by AIC); or
    when it is known to explain a negligible share of the variance `scale`. The rest are then conditioned on
    its being zero. One with no price stays.
    """
    mean, uncertainty = mean.copy(), uncertainty.copy()
    kept = np.ones(len(mean), bool)
    while (open_ := np.flatnonzero(kept & (price > 0))).size:
        variance = np.maximum(np.diag(uncertainty)[open_], 1e-300)
        evidence = mean[open_] ** 2 / variance / np.maximum(1 - variance / prior[open_], 1e-12)
        evidence[prior[open_] < _NEGLIGIBLE * scale] = -1
        evidence /= price[open_]
        if evidence.min() >= 1:
            break
        j = open_[evidence.argmin()]
        column = uncertainty[:, j] / variance[evidence.argmin()]
        mean -= column * mean[j]
        uncertainty -= np.outer(column, uncertainty[j])
        kept[j] = False
    return np.flatnonzero(kept)
