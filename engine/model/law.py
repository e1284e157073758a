"""The distribution of a concentration: that of f(y), where f is the way back from the model's scale.

y has the mean mu and the SD sigma. It is normal; or with heavier tails, it is a mixture of two normals, of
which one time in ten the wider applies. Unlike Student's, such tails leave a mean under the log finite.
"""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from engine.model.transform import Transform
from engine.types import Bools, Floats, Ints

WIDE_SHARE = 0.1

_NODES = np.linspace(-7, 7, 561)
_STEP, _MOST_STEPS = 1e-6, 40


def tail_scales(tails: float) -> list[tuple[float, float]]:
    """The share and the relative SD of each normal, if the wider has `tails` times the other's variance."""
    if tails == 1:
        return [(1.0, 1.0)]
    narrow = 1 / (1 + WIDE_SHARE * (tails - 1))
    return [(1 - WIDE_SHARE, math.sqrt(narrow)), (WIDE_SHARE, math.sqrt(narrow * tails))]


def standard_cdf(z: Floats, tails: float) -> Floats:
    """Of (y - mu) / sigma."""
    return sum((share * ndtr(z / scale) for share, scale in tail_scales(tails)), np.zeros(np.shape(z)))


def standard_log_density(z: Floats, tails: float) -> Floats:
    """Of (y - mu) / sigma."""
    terms = [
        math.log(share / scale / math.sqrt(2 * math.pi)) - (z / scale) ** 2 / 2
        for share, scale in tail_scales(tails)
    ]
    return np.asarray(np.logaddexp.reduce(terms))


@lru_cache(256)
def standard_quantile(level: float, tails: float) -> float:
    """Of (y - mu) / sigma, by bisection between those of the two normals."""
    if level > 0.5:
        return -standard_quantile(1 - level, tails)
    ends = [scale * float(ndtri(level)) for _, scale in tail_scales(tails)]
    low, high = min(ends), max(ends)
    while low < (middle := (low + high) / 2) < high:
        low, high = (middle, high) if standard_cdf(np.array(middle), tails) < level else (low, middle)
    return middle


@dataclass(frozen=True)
class Law:
    """One distribution for each entry of `mu` and `sigma`."""

    transform: Transform
    mu: Floats
    sigma: Floats
    tails: float = 1.0
    """The wider normal's variance over the narrower's."""

    def take(self, rows: Ints | Bools) -> "Law":
        return replace(self, mu=self.mu[rows], sigma=self.sigma[rows])

    def matching(self, mean: Floats, variance: Floats) -> "Law":
        """The member of this family with another mean and variance. This one is a guess at it."""
        transform = self.transform
        found = replace(self, **_matching_plainly(transform, mean, variance))
        if self.tails == 1 and transform.least is None:
            return found
        # With next to no variance, a law is normal whatever its family, or it lies wholly at the floor.
        varies = variance > 1e-12 * (mean + transform.shift) ** 2
        with np.errstate(all="ignore"):
            closer = np.hypot(*self._misses(mean, variance)) < np.hypot(*found._misses(mean, variance))
            closer &= varies
            mu, sigma = np.where(closer, self.mu, found.mu), np.where(closer, self.sigma, found.sigma)
            rows = np.flatnonzero(np.isfinite(mu + sigma) & (sigma > 0) & varies)
            for _ in range(_MOST_STEPS):
                here = replace(self, mu=mu[rows], sigma=sigma[rows])
                by_mu, by_sigma = here._newton_step(mean[rows], variance[rows])
                mu[rows] += by_mu * here.sigma
                sigma[rows] *= np.exp(by_sigma)
                if not len(rows := rows[np.hypot(by_mu, by_sigma) > 1e-8]):
                    break
        return replace(self, mu=mu, sigma=sigma)

    def _misses(self, mean: Floats, variance: Floats) -> Floats:
        """(2, n): how far its mean is from one in SDs, and its SD from one in logs."""
        return np.array([(self.mean - mean) / np.sqrt(variance), np.log(self.variance / variance) / 2])

    def _newton_step(self, mean: Floats, variance: Floats) -> Floats:
        """(2, n): toward a mean and a variance, in mu / sigma and in log sigma."""
        misses = self._misses(mean, variance)
        a, c = (replace(self, mu=self.mu + _STEP * self.sigma)._misses(mean, variance) - misses) / _STEP
        b, d = (replace(self, sigma=self.sigma * (1 + _STEP))._misses(mean, variance) - misses) / _STEP
        step = np.nan_to_num(
            np.array([b * misses[1] - d * misses[0], c * misses[0] - a * misses[1]]) / (a * d - b * c),
            posinf=0,
            neginf=0,
        )
        return np.asarray(step / np.maximum(np.abs(step).max(axis=0) / 0.7, 1))

    @cached_property
    def _moments(self) -> tuple[Floats, Floats, Floats]:
        """The mean, the variance and the slope."""
        with np.errstate(over="ignore", invalid="ignore"):
            parts = [
                (share, scale, _normal_moments(self.transform, self.mu, scale * self.sigma))
                for share, scale in tail_scales(self.tails)
            ]
            if len(parts) == 1:
                return parts[0][2]
            mean = np.sum([share * own[0] for share, _, own in parts], axis=0)
            variance = np.sum([share * (own[1] + (own[0] - mean) ** 2) for share, _, own in parts], axis=0)
            return mean, variance, np.sum([share * scale**2 * own[2] for share, scale, own in parts], axis=0)

    @property
    def mean(self) -> Floats:
        return self._moments[0]

    @property
    def variance(self) -> Floats:
        return self._moments[1]

    @property
    def slope(self) -> Floats:
        """That of the best linear approximation of f(y) in y."""
        return self._moments[2]

    @property
    def median(self) -> Floats:
        return self.transform.back(self.mu)

    @cached_property
    def reported(self) -> tuple[Floats, Floats]:
        """The `mu` and `sigma` that users see. Under a shift: the log of the median, and the log's spread.

        That spread is half the distance between the logs of the values one SD above and one below.
        """
        if not self.transform.shift:
            return self.mu, self.sigma
        below, middle, above = (self.transform.reported(self.mu + k * self.sigma) for k in (-1, 0, 1))
        # A law that lies at the floor as a whole has no spread of its own, and takes that of the shifted log.
        return middle, np.maximum((above - below) / 2, self.sigma)

    def quantile(self, level: float) -> Floats:
        return self.transform.back(self.mu + standard_quantile(level, self.tails) * self.sigma)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        """The central one that has this probability."""
        return self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)

    def exceedance(self, threshold: float) -> Floats:
        """The chance of being above a threshold."""
        transform = self.transform
        lowest = transform.least
        if lowest is None:
            lowest = {"log": 5e-324, "sqrt": 0.0, "none": -math.inf}[transform.name]
        if threshold < lowest:
            return np.ones(len(self.mu))
        limit = replace(transform, floor=None).forward(np.array(threshold))
        return standard_cdf((self.mu - limit) / np.maximum(self.sigma, 1e-150), self.tails)

    def log_density(self, observed: Floats) -> Floats:
        """No density reaches zero or below under log or sqrt, so a reading is raised to the floor first."""
        transform = self.transform
        raised = observed if transform.floor is None else np.maximum(observed, transform.floor)
        z = (transform.forward(raised) - self.mu) / self.sigma
        return transform.log_slope(raised) + standard_log_density(z, self.tails) - np.log(self.sigma)

    def crps(self, observed: Floats) -> Floats:
        """Twice the quantile loss over all levels; closed form for a normal (Gneiting and Raftery 2007)."""
        if self.transform == Transform("none") and self.tails == 1:
            z = (observed - self.mu) / self.sigma
            twice_density = np.exp(-(z**2) / 2) * math.sqrt(2 / math.pi)
            return self.sigma * (z * (2 * ndtr(z) - 1) + twice_density - 1 / math.sqrt(math.pi))
        nodes = _NODES * tail_scales(self.tails)[-1][1]
        weights, crps = np.exp(standard_log_density(nodes, self.tails)), np.zeros(len(self.mu))
        for node, weight, level in zip(
            nodes, weights / weights.sum(), standard_cdf(nodes, self.tails), strict=True
        ):
            excess = self.transform.back(self.mu + node * self.sigma) - observed
            crps += 2 * weight * excess * ((excess > 0) - level)
        return crps


def _normal_moments(transform: Transform, mu: Floats, sigma: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of f(y), and the mean of f'(y), for a normal y."""
    if transform.name == "sqrt":
        return _rectified_square(mu, sigma)
    least = transform.least
    if transform.name == "none":
        return (mu, sigma**2, np.ones(len(mu))) if least is None else _rectified(mu, sigma, least)
    mean = np.exp(mu + sigma**2 / 2)
    variance = mean**2 * np.expm1(sigma**2)
    if least is None:
        return mean, variance, mean
    # With k the value of exp(y) at the floor, f(y) is the floor plus max(exp(y) - k, 0).
    k = least + transform.shift
    z = (mu - math.log(k)) / np.maximum(sigma, 1e-150)
    above, slope = ndtr(z), mean * ndtr(z + sigma)
    first = np.maximum(slope - k * above, 0)
    second = (variance + mean**2) * ndtr(z + 2 * sigma) - 2 * k * slope + k**2 * above
    # Far above the floor, the plain formula has nothing to cancel.
    return least + first, np.where(z > 8, variance, np.maximum(second - first**2, 0)), slope


def _rectified(mu: Floats, sigma: Floats, least: float) -> tuple[Floats, Floats, Floats]:
    """The mean and variance of max(y, least), and the mean of its slope."""
    z = np.clip((mu - least) / np.maximum(sigma, 1e-150), -30, 30)
    above = ndtr(z)
    first = np.maximum((mu - least) * above + sigma * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), 0)
    variance = (mu - least) * first + sigma**2 * above - first**2
    return least + first, np.where(z > 8, sigma**2, np.maximum(variance, 0)), above


def _matching_plainly(transform: Transform, mean: Floats, variance: Floats) -> dict[str, Any]:
    """The `mu` and `sigma` of a mean and a variance, if y is normal and no floor stops the way back."""
    if transform.name == "none":
        return {"mu": mean, "sigma": np.sqrt(variance)}
    mean = np.maximum(mean + transform.shift, 1e-150)
    spread = variance / mean**2
    if transform.name == "log":
        return {"mu": np.log(mean) - np.log1p(spread) / 2, "sigma": np.sqrt(np.log1p(spread))}
    return dict(zip(("mu", "sigma"), _matching_square(mean, spread), strict=True))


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
