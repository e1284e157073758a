"""The distribution of a concentration: that of f(y), for y ~ N(mu, sigma^2) on the model's scale.

f is the way back from the transform: exp(y), max(y, 0)^2, or y itself.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from engine.model.transform import Transform
from engine.types import Floats

_NODES = np.linspace(-7, 7, 561)


@dataclass(frozen=True)
class Law:
    """One distribution for each entry of `mu` and `sigma`."""

    transform: Transform
    mu: Floats
    sigma: Floats

    @classmethod
    def matching(cls, transform: Transform, mean: Floats, variance: Floats) -> "Law":
        """The member of the transform's family that has this mean and variance."""
        if transform.name == "none":
            return cls(transform, mean, np.sqrt(variance))
        mean = np.maximum(mean, 1e-150)
        spread = variance / mean**2
        if transform.name == "log":
            return cls(transform, np.log(mean) - np.log1p(spread) / 2, np.sqrt(np.log1p(spread)))
        return cls(transform, *_matching_square(mean, spread))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        if self.transform.name == "none":
            return self.mu, self.sigma**2, np.ones(len(self.mu))
        if self.transform.name == "sqrt":
            return _rectified_square(self.mu, self.sigma)
        with np.errstate(over="ignore", invalid="ignore"):
            mean = np.exp(self.mu + self.sigma**2 / 2)
            return mean, mean**2 * np.expm1(self.sigma**2), mean

    @property
    def mean(self) -> Floats:
        return self._moments[0]

    @property
    def variance(self) -> Floats:
        return self._moments[1]

    @property
    def slope(self) -> Floats:
        """The mean of f'(y), which is the slope of the best linear approximation of f."""
        return self._moments[2]

    @property
    def median(self) -> Floats:
        return self.transform.back(self.mu)

    def quantile(self, level: float) -> Floats:
        return self.transform.back(self.mu + ndtri(level) * self.sigma)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """The central one that has this probability."""
        return self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)

    def exceedance(self, threshold: float) -> Floats:
        """The chance of being above a threshold."""
        name = self.transform.name
        if name != "none" and (threshold < 0 or (threshold == 0 and name == "log")):
            return np.ones(len(self.mu))
        limit = replace(self.transform, floor=None if name == "none" else 0.0).forward(np.array(threshold))
        return ndtr((self.mu - limit) / np.maximum(self.sigma, 1e-150))

    def log_density(self, observed: Floats) -> Floats:
        """No density reaches zero or below under log or sqrt, so a reading is raised to the floor first."""
        transform = self.transform
        raised = observed if transform.floor is None else np.maximum(observed, transform.floor)
        z = (transform.forward(raised) - self.mu) / self.sigma
        return transform.log_slope(raised) - z**2 / 2 - np.log(self.sigma * math.sqrt(2 * math.pi))

    def crps(self, observed: Floats) -> Floats:
        """Twice the quantile loss over all levels; closed form for a normal (Gneiting and Raftery 2007)."""
        if self.transform.name == "none":
            z = (observed - self.mu) / self.sigma
            twice_density = np.exp(-(z**2) / 2) * math.sqrt(2 / math.pi)
            return self.sigma * (z * (2 * ndtr(z) - 1) + twice_density - 1 / math.sqrt(math.pi))
        weights, crps = np.exp(-(_NODES**2) / 2), np.zeros(len(self.mu))
        for node, weight in zip(_NODES, weights / weights.sum(), strict=True):
            excess = self.transform.back(self.mu + node * self.sigma) - observed
            crps += 2 * weight * excess * ((excess > 0) - ndtr(node))
        return crps


def _rectified_square(mu: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of max(y, 0)^2, and the mean of its slope."""
    ratio = np.clip(mu / np.maximum(sigma, 1e-150), -30, 30)
    above, density = ndtr(ratio), sigma * np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
    first = mu * above + density
    second = mu * first + sigma**2 * above
    fourth = mu * (mu * second + 2 * sigma**2 * first) + 3 * sigma**2 * second
    # Far from zero, the plain formula has nothing to cancel.
    variance = np.where(ratio > 8, 4 * mu**2 * sigma**2 + 2 * sigma**4, fourth - second**2)
    return np.maximum(second, 0), np.maximum(variance, 0), 2 * np.maximum(first, 0)


def _matching_square(mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """The mu and sigma for which max(y, 0)^2 has this mean, and `spread` times its square for variance."""
    ratios, log_spreads, means = _square_table()
    with np.errstate(divide="ignore"):
        ratio = np.interp(np.log(spread), log_spreads, ratios)
    near_zero = ratio < ratios[0]
    rectified = mean / np.exp(np.interp(-ratio, -ratios, np.log(means)))
    unrectified = mean * spread / 2 / (1 + np.sqrt(np.maximum(1 - spread / 2, 0)))
    sigma = np.sqrt(np.where(near_zero, rectified, unrectified))
    return np.where(near_zero, ratio * sigma, np.sqrt(np.maximum(mean - sigma**2, 0))), sigma


@cache
def _square_table() -> tuple[Floats, Floats, Floats]:
    """For mu / sigma from 8 down: log(variance / mean^2) of max(y, 0)^2, and its mean at sigma = 1."""
    ratios = np.linspace(8, -8, 32001)
    mean, variance, _ = _rectified_square(ratios, np.ones(len(ratios)))
    return ratios, np.log(variance / mean**2), mean
