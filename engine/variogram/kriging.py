"""Predictions under a variogram: the trend, plus the kriged residuals.

With w a target's weights and X the readings' design, its error is the kriging error plus x - X'w times the
error in the coefficients. That load is zero on every column of the drift, which is estimated anew among each
target's neighbors.
"""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from engine.dense import Multiplier, square_root
from engine.geometry.monitors import Monitors, Targets
from engine.geometry.plane import Plane
from engine.posterior import Posterior
from engine.prediction.contract import Method, Streams
from engine.prediction.quadratic import PlacedPoints
from engine.types import Floats, Ints
from engine.variogram.families import Variogram, between
from engine.variogram.networks import Extended, Network
from engine.variogram.search import Search
from engine.variogram.sums import variances_of_sums
from engine.variogram.weights import Global, System
from engine.vecchia.conditionals import Conditionals
from engine.vecchia.network import as_matrix, weighted_sums

MOST_NEIGHBORS = 1000
_CHUNK_WEIGHTS, _KEPT_WEIGHTS = 2**20, 2**25
_ENTRIES = 2**21


@dataclass(frozen=True)
class Kriging:
    """The trend's columns are the posterior's design, then any coordinates."""

    variogram: Variogram
    neighbors: int | None
    """None for every reading, as long as they are few enough."""
    drift: int
    """So many of the first columns are estimated among each target's neighbors."""
    plane: Plane | None
    coefficients: Floats
    uncertainty: Floats

    def columns(self, points: Floats, design: Floats) -> Floats:
        return np.hstack([design, self.plane.coordinates(points)]) if self.plane else design

    def residuals(self, posterior: Posterior) -> Floats:
        readings = posterior.residual + posterior.design @ posterior.coefficients
        return readings - self.columns(posterior.points, posterior.design) @ self.coefficients

    def semivariance(self, km: Floats, days: Floats) -> Floats:
        """Without the noise."""
        zero = np.zeros(1)
        return self.variogram.semivariance(km, days) - self.variogram.semivariance(zero, zero)

    def prior_covariance(self, posterior: Posterior, first: Floats, second: Floats) -> Floats:
        return np.ascontiguousarray(between(self.variogram.table, first, second))

    def predictor(self, posterior: Posterior) -> "Kriger":
        return Kriger(self, posterior)

    def description(self) -> dict[str, Any]:
        own = {"neighbors": self.neighbors, "drift": self.drift, "coordinates": self.plane is not None}
        return asdict(self.variogram) | own

    def arrays(self) -> dict[str, np.ndarray]:
        plane = {"plane": self.plane.matrix} if self.plane else {}
        return {"coefficients": self.coefficients, "uncertainty": self.uncertainty} | plane


class Kriger:
    def __init__(self, kriging: Kriging, posterior: Posterior) -> None:
        self.kriging, self.variogram, points = kriging, kriging.variogram, posterior.points
        self.monitors, columns = Monitors(points), kriging.columns(points, posterior.design)
        self.values = np.column_stack([kriging.residuals(posterior), columns])
        self.system = System(
            self.variogram.table, points, posterior.noise, columns[:, : kriging.drift].copy()
        )
        self.size = min(kriging.neighbors or MOST_NEIGHBORS, len(points))
        self.trend_uncertainty = Multiplier(kriging.uncertainty)

    @cached_property
    def _global(self) -> Global:
        return Global(self.system)

    @cached_property
    def search(self) -> Search:
        return Search(self.variogram, self.system.points)

    @cached_property
    def networks(self) -> list[Network]:
        return [Network(piece, self.system.points) for piece in self.variogram.pieces]

    def weights(self, points: Floats, drift: Floats) -> Conditionals:
        if self.size == len(self.values):
            return self._global.at(points, drift)
        return self.system.local(points, drift, self.search.strongest(points, self.size))

    def at(self, points: Floats, design: Floats, method: Method) -> "Kriged":
        """Every method gives the same: each row from its own neighbors, with errors that are joint."""
        return Kriged(self, *self.monitors.locate(points), design)


class Kriged:
    def __init__(self, kriger: Kriger, targets: Targets, which: Ints, design: Floats) -> None:
        self.kriger, self.targets, self.which, kriging = kriger, targets, which, kriger.kriging
        self.points = targets.points[which]
        self.columns = kriging.columns(self.points, design)
        self.noise = np.full(len(which), kriger.variogram.noise)
        self._kept: dict[int, Conditionals] = {}
        kriged, left = np.empty((len(which), kriger.values.shape[1])), np.empty(len(which))
        for rows, weights in self._chunks():
            kriged[rows], left[rows] = weighted_sums(weights, kriger.values), weights.variance
        self.mean = (self.columns * kriging.coefficients).sum(axis=1) + kriged[:, 0]
        self.loads = self.columns - kriged[:, 1:]
        self.variance = left + np.maximum((kriger.trend_uncertainty(self.loads) * self.loads).sum(axis=1), 0)

    def _chunks(self, used: Ints | None = None) -> Iterator[tuple[slice, Conditionals]]:
        """Weights are kept while they fit in memory, and beyond that are worked out again."""
        kriger, size = self.kriger, _CHUNK_WEIGHTS // self.kriger.size
        for chunk in range(-(-len(self.points) // size)) if used is None else np.unique(used // size):
            rows = slice(chunk * size, (chunk + 1) * size)
            weights = self._kept.get(chunk) or kriger.weights(
                self.points[rows], self.columns[rows, : kriger.kriging.drift]
            )
            if len(self._kept) * _CHUNK_WEIGHTS < _KEPT_WEIGHTS:
                self._kept[chunk] = weights
            yield rows, weights

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        """A weighted sum of errors is a weighted sum of the field and of the readings' noise."""
        kriger, monitors = self.kriger, self.kriger.monitors
        layout = PlacedPoints.of(monitors, self.targets, self.which)
        blocks = weights.indptr[:-1].astype(np.int64) * kriger.size // (8 * _ENTRIES)
        cuts, variances = [0, *(1 + np.flatnonzero(np.diff(blocks))), weights.shape[0]], []
        for some in (weights[block] for block in map(slice, cuts, cuts[1:])):
            on_readings, by_row = sparse.csr_array((some.shape[0], len(monitors.points))), some.tocsc()
            for rows, found in self._chunks(some.indices):
                on_readings += by_row[:, rows].tocsr() @ as_matrix(found, len(monitors.points))
            both, loads = sparse.hstack([-on_readings, some], format="csr"), some @ self.loads
            variances.append(
                variances_of_sums(kriger.variogram.table, layout, both)
                + on_readings.power(2) @ kriger.system.noise
                + (loads @ kriger.kriging.uncertainty * loads).sum(axis=1)
            )
        return np.maximum(np.concatenate(variances), 0)

    @cached_property
    def _networks(self) -> list[Extended]:
        return [network.toward(self.points) for network in self.kriger.networks]

    def draws(self, streams: Streams) -> Floats:
        """The field is drawn with no regard to the data, and kriged from its own noisy readings."""
        root, noise = square_root(self.kriger.kriging.uncertainty), self.kriger.system.noise
        drawn = self.mean[:, None] + self.loads @ root @ streams.shared.standard_normal(
            (len(root), streams.count)
        )
        readings = np.sqrt(noise)[:, None] * streams.shared.standard_normal((len(noise), streams.count))
        for network in self._networks:
            at_readings, at_targets = network.draw(streams)
            readings += at_readings
            drawn += at_targets
        for rows, weights in self._chunks():
            drawn[rows] -= weighted_sums(weights, readings)
        return drawn
