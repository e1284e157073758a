"""Chooses each basis function's covariates by forward selection, under the fitted covariance.

A covariate that barely changes in time has only as many values as there are sites, so its BIC counts sites.
"""

import math
from dataclasses import dataclass

import numpy as np

from engine.compute.dependence import sweep
from engine.types import Bools, Floats, Ints

_SITES_PER_TERM = 5


@dataclass(frozen=True)
class Candidates:
    """What selection needs to know of the trend's columns. Each array has an entry for each column."""

    required: Bools
    static: Bools
    curve_of: Ints


def add_columns(gram: Floats, chosen: Ints, candidates: Candidates, *, sites: int, n: int) -> Ints:
    """The chosen columns and more, each the one that lowers the BIC most.

    `gram` is of [value, all columns].
    """
    gram = gram.copy()
    sizes = np.diag(gram)[1:].copy()
    taken = np.isin(np.arange(len(gram) - 1), chosen)
    for column in chosen:
        sweep(gram, 1 + column)
    # The best of many useless columns gains about twice the log of their number, as in the extended BIC.
    crowd = max(math.log(max(int((~candidates.required).sum()), 1) / 10), 0.0)
    price = np.where(candidates.static, math.log(max(sites, 8)), math.log(n)) + crowd
    while taken.sum() < n // _SITES_PER_TERM:
        used = np.bincount(candidates.curve_of, taken & candidates.static)[candidates.curve_of]
        room = ~candidates.static | (used <= sites // _SITES_PER_TERM)
        open_ = ~taken & ~candidates.required & room & (np.diag(gram)[1:] > 1e-6 * sizes)
        gains = np.where(open_, gram[0, 1:] ** 2 / np.maximum(np.diag(gram)[1:], 1e-300) - price, 0)
        if not gains.max() > 0:
            break
        best = int(gains.argmax())
        taken[best] = True
        sweep(gram, 1 + best)
    return np.flatnonzero(taken)
