"""Exact kriging by dense algebra: the yardstick for every approximation."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from engine.dense import Multiplier, noisy_factor, square_root
from engine.geometry.monitors import Monitors, Targets
from engine.posterior import Posterior
from engine.prediction.contract import Streams
from engine.prediction.quadratic import PlacedPoints, quadratic_forms
from engine.types import EngineError, Floats

DRAW_LIMIT = 6000
_CHUNK = 1024


class DenseKriging:
    def __init__(self, posterior: Posterior, monitors: Monitors, columns: Floats) -> None:
        self.posterior = posterior
        self.factor = noisy_factor(posterior.covariance, posterior.points, posterior.noise)
        self.whiten = Multiplier(linalg.solve_triangular(self.factor, np.eye(len(columns)), lower=True).T)
        self.predict = Multiplier(linalg.cho_solve((self.factor, True), columns))

    def at(self, targets: Targets) -> "DenseField":
        return DenseField(self, targets)


class DenseField:
    def __init__(self, kriging: DenseKriging, targets: Targets) -> None:
        self.kriging, self.posterior, self.targets = kriging, kriging.posterior, targets
        self.covariance = self.posterior.covariance
        self.kriged = np.vstack([kriging.predict(cross) for _, cross in self._crosses()])

    def _crosses(self) -> Iterator[tuple[slice, Floats]]:
        for at in range(0, len(self.targets), _CHUNK):
            rows = slice(at, at + _CHUNK)
            yield rows, self.covariance.between(self.targets.points[rows], self.posterior.points)

    def _explained(self, cross: Floats) -> Floats:
        return np.square(self.kriging.whiten(cross)).sum(axis=1)

    @cached_property
    def variance(self) -> Floats:
        explained = np.concatenate([self._explained(cross) for _, cross in self._crosses()])
        return np.maximum(self.covariance.variance - explained, 0)

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        targets = self.targets
        variance = quadratic_forms(
            self.covariance, PlacedPoints(targets.points, targets.places, targets.place_of), weights
        )
        for at in range(0, len(variance), _CHUNK):
            some = weights[at : at + _CHUNK].tocsc()
            variance[at : at + _CHUNK] -= self._explained(
                sum((some[:, rows] @ cross for rows, cross in self._crosses()), np.zeros((1, 1)))
            )
        return variance

    @cached_property
    def _roots(self) -> tuple[Floats, Floats, Floats]:
        """A factor of the noise-free covariance of readings and targets; and the kriging weights."""
        if len(self.targets) > DRAW_LIMIT:
            raise EngineError(
                f"The preset 'exact' draws at most {DRAW_LIMIT:,} days of one person. Use 'auto'."
            )
        points, targets = self.posterior.points, self.targets.points
        values, vectors = np.linalg.eigh(self.covariance.between(points, points))
        kept = values > 1e-12 * values[-1]
        cross = self.covariance.between(targets, points)
        loads = np.zeros(cross.shape)
        loads[:, kept] = cross @ vectors[:, kept] / np.sqrt(values[kept])
        weights = linalg.cho_solve((self.kriging.factor, True), cross.T).T
        on_field = loads - weights @ (vectors * np.sqrt(values * kept))
        rest = square_root(self.covariance.between(targets, targets) - loads @ loads.T)
        return on_field, -weights * np.sqrt(self.posterior.noise), rest

    def errors(self, streams: Streams) -> Floats:
        sources = zip(self._roots, (streams.shared, streams.shared, streams.own), strict=True)
        return np.sum(
            [root @ s.standard_normal((root.shape[1], streams.count)) for root, s in sources], axis=0
        )
