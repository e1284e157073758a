"""Network design: the error to expect from readings at given points, before any is taken.

Kriging's mean squared error depends only on where and when the readings are. With K the field's covariance
and the trend known, it is K(t, t) - K(t, r) (K(r, r) + nugget I)^-1 K(r, t), averaged over the targets t.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from engine.compute.dense import cholesky
from engine.types import Floats

Between = Callable[[Floats, Floats], Floats]
"""The covariance matrix of the noise-free field between two sets of points."""


@dataclass(frozen=True)
class Siting:
    """Judges sets of readings by the mean squared error that they leave at the `targets`."""

    prior: Between
    nugget: float
    targets: Floats

    @cached_property
    def variance(self) -> float:
        """The error with no readings."""
        pieces = np.array_split(self.targets, math.ceil(len(self.targets) / 100))
        return sum(float(np.trace(self.prior(some, some))) for some in pieces) / len(self.targets)

    def _noisy(self, matrices: Floats) -> Floats:
        return matrices + (self.nugget + 1e-9 * self.variance) * np.eye(matrices.shape[-1])

    def _whitened(self, readings: Floats, points: Floats) -> Floats:
        """W, such that W'W is what the readings explain of the points' covariance."""
        if not len(readings):
            return np.empty((0, len(points)))
        factor = cholesky(self._noisy(self.prior(readings, readings)))
        return solve_triangular(factor, self.prior(readings, points), lower=True, check_finite=False)

    def error(self, readings: Floats) -> float:
        """The mean squared error over the targets, given readings at these (n, d) points."""
        return self.variance - float(np.sum(self._whitened(readings, self.targets) ** 2)) / len(self.targets)

    def next_sites(self, readings: Floats, candidates: Floats, count: int) -> list[tuple[int, float]]:
        """One after another, the candidate that lowers the error most, and the error with it.

        `candidates` is (sites, times, d): the readings that each would add.
        """
        sites, times, dimensions = candidates.shape
        points = candidates.reshape(-1, dimensions)
        n_targets = len(self.targets)
        whitened = self._whitened(readings, np.vstack([self.targets, points]))
        on_targets, on_points = np.split(whitened, [n_targets], axis=1)
        error = self.variance - float(np.sum(on_targets**2)) / n_targets
        cross = self.prior(points, self.targets) - on_points.T @ on_targets
        own = self._noisy(np.array([self.prior(site, site) for site in candidates]))
        own -= _by_site(on_points, sites)
        chosen: list[tuple[int, float]] = []
        for _ in range(min(count, sites)):
            inverse = np.linalg.inv(np.linalg.cholesky(own))
            white = inverse @ cross.reshape(sites, times, n_targets)
            gains = np.einsum("sta,sta->s", white, white) / n_targets
            gains[[site for site, _ in chosen]] = -np.inf
            # Rounding must not choose among sites that are equally good.
            best = int(np.argmax(gains >= gains.max() * (1 - 1e-9)))
            error -= float(gains[best])
            chosen.append((best, error))
            known = on_points[:, best * times : (best + 1) * times].T @ on_points
            fresh = inverse[best] @ (self.prior(candidates[best], points) - known)
            cross -= fresh.T @ white[best]
            own -= _by_site(fresh, sites)
            own[best] = np.eye(times)
            on_points = np.vstack([on_points, fresh])
        return chosen


def _by_site(white: Floats, sites: int) -> Floats:
    """(sites, times, times): the diagonal blocks of white' white."""
    blocks = np.ascontiguousarray(white.T).reshape(sites, white.shape[1] // sites, len(white))
    return blocks @ blocks.transpose(0, 2, 1)
