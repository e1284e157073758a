"""Exact draws of a field, by dense algebra."""

import numpy as np

from engine.compute.dense import square_root
from engine.neighbors.monitors import Targets
from engine.predict.contract import Observed, Streams
from engine.types import EngineError, Floats

DRAW_LIMIT = 6000


class DenseSimulation:
    """Draws from a square root of the joint covariance.

    The readings come first, so their draws are the same whatever the targets are.
    """

    def __init__(self, observed: Observed, targets: Targets) -> None:
        if len(targets) > DRAW_LIMIT:
            raise EngineError(
                f"The preset 'exact' draws at most {DRAW_LIMIT:,} days of one person. Use 'auto'."
            )
        covariance, points = observed.covariance, observed.points
        values, vectors = np.linalg.eigh(covariance.between(points, points))
        kept = values > 1e-12 * values[-1]
        self.root = vectors * np.sqrt(values * kept)
        self.loads = np.zeros((len(targets), len(points)))
        self.loads[:, kept] = (
            covariance.between(targets.points, points) @ vectors[:, kept] / np.sqrt(values[kept])
        )
        self.rest = square_root(
            covariance.between(targets.points, targets.points) - self.loads @ self.loads.T
        )

    def draw(self, streams: Streams) -> tuple[Floats, Floats]:
        """The field at the readings and at the targets, each (points, count)."""
        shared = streams.shared.standard_normal((len(self.root), streams.count))
        own = streams.own.standard_normal((len(self.rest), streams.count))
        return self.root @ shared, self.loads @ shared + self.rest @ own
