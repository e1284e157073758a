"""Rank-normalized split R-hat and effective sample sizes (Vehtari et al. 2021). Draws are (chains, draws)."""

import math

import numpy as np
from scipy import fft
from scipy.special import ndtri

from engine.types import Floats


def r_hat(draws: Floats) -> float:
    """The larger of two R-hats: that of the draws, and that of their distances from the median."""
    halves = _split(draws)
    return max(_r_hat(_normalized(halves)), _r_hat(_normalized(np.abs(halves - np.median(halves)))))


def bulk_size(draws: Floats) -> float:
    """The effective sample size for the center of the distribution."""
    return _effective_size(_normalized(_split(draws)))


def tail_size(draws: Floats) -> float:
    """The lesser of the effective sample sizes for the 5% and 95% quantiles."""
    limits = np.quantile(draws, [0.05, 0.95])
    return min(_effective_size(_split((draws <= limit).astype(float))) for limit in limits)


def _split(draws: Floats) -> Floats:
    """(2 * chains, draws // 2): each half of a chain as a chain of its own."""
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]])


def _normalized(draws: Floats) -> Floats:
    """The normal scores of the draws' ranks among all chains. Ties share their mean rank."""
    _, which, counts = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts - 1) / 2)[which].reshape(draws.shape)
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))


def _variances(draws: Floats) -> tuple[float, float]:
    """The variance within chains, and the pooled one. A floor on the first keeps stuck chains finite."""
    n = draws.shape[1]
    within = max(float(draws.var(axis=1, ddof=1).mean()), 1e-12)
    return within, within * (n - 1) / n + float(draws.mean(axis=1).var(ddof=1))


def _r_hat(draws: Floats) -> float:
    within, pooled = _variances(draws)
    return math.sqrt(pooled / within)


def _effective_size(draws: Floats) -> float:
    """The count of draws over their integrated autocorrelation time.

    Autocorrelations are summed in pairs while those are positive, and made to fall (Geyer 1992).
    """
    n = draws.shape[1]
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * n)) ** 2
    within, pooled = _variances(draws)
    correlation = 1 - (within - fft.irfft(power.mean(axis=0))[:n] / n) / pooled
    correlation[0] = 1
    pairs = correlation[0 : n - 1 : 2] + correlation[1:n:2]
    count = int(np.argmax(np.r_[pairs, 0] <= 0))
    rest = max(correlation[2 * count], 0) if 2 * count < n else 0.0
    autocorrelation_time = 2 * np.minimum.accumulate(pairs[:count]).sum() - 1 + rest
    return float(draws.size / max(autocorrelation_time, 1 / math.log10(draws.size)))
