"""Picks a few draws that stand for many, so that predictions need not mix thousands."""

import numpy as np

from engine.types import Floats, Ints

_MEAN_WEIGHT, _PASSES = 3.0, 3


def typical_draws(draws: Floats, count: int) -> Ints:
    """Rows of (draws, parameters) whose mean and covariance are close to those of all.

    Each is chosen in turn to cancel the error of those before it (herding: Welling 2009), and then swapped
    while that helps. They are returned in an order in which every first few have a mean close to the whole's.
    """
    if count >= len(draws):
        return np.arange(len(draws))
    centered = draws - draws.mean(axis=0)
    root = np.linalg.cholesky(np.cov(centered.T, bias=True) + 1e-9 * np.eye(draws.shape[1]))
    white = np.linalg.solve(root, centered.T).T
    first, second = np.triu_indices(draws.shape[1])
    features = np.column_stack([_MEAN_WEIGHT * white, white[:, first] * white[:, second]])
    features -= features.mean(axis=0)
    chosen: list[int] = []
    for turn in range(_PASSES * count):
        if turn >= count:
            chosen = chosen[1:]
        chosen.append(_best(features, chosen))
    ordered: list[int] = []
    for _ in range(count):
        ordered.append(_best(white[chosen], ordered))
    return np.array(chosen)[ordered]


def _best(features: Floats, chosen: list[int]) -> int:
    """The row, not yet chosen, that brings the sum of the chosen rows closest to zero."""
    errors = np.square(features + features[chosen].sum(axis=0)).sum(axis=1)
    errors[chosen] = np.inf
    return int(np.round(errors, 6).argmin())
