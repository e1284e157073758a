"""RF-full prediction (Katzfuss et al. 2020): readings first, then their latent values, then the targets.

Each latent value is conditioned on its nearest points: as latent values where those come earlier, and as
readings otherwise. Given the readings, the latent values then form one triangular network. The readings' part
of it is the same for all targets, and is built once.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from engine.covariance import Covariance
from engine.geometry.kdtree import build_tree, leaf_order
from engine.geometry.locality import renumbered
from engine.geometry.maxmin import maxmin_order
from engine.geometry.monitors import Monitors, Targets
from engine.geometry.neighbors import nearest, nearest_earlier
from engine.posterior import Posterior
from engine.prediction.contract import Streams
from engine.prediction.network_variance import selected_inversion, solved_variance
from engine.threads import aside
from engine.types import Bools, Floats, Ints
from engine.vecchia.conditionals import Conditionals, Sets, condition
from engine.vecchia.network import propagate, simulate, weighted_sums

SOLVE_LIMIT = 1000
"""Up to so many targets, variances come from exact sparse solves."""


def observed_block(
    covariance: Covariance, points: Floats, noise: Floats, neighbors: Ints, latent: Bools, columns: Floats
) -> tuple[Conditionals, Floats]:
    """The network of the readings' latent values, and its mean for each column of readings."""
    block = condition(covariance, Sets(points, points, neighbors, latent), noise)
    network = replace(block, neighbors=np.where(latent, neighbors, -1))
    from_readings = weighted_sums(replace(block, neighbors=np.where(latent, -1, neighbors)), columns)
    return network, propagate(network, from_readings)


def target_block(covariance: Covariance, points: Floats, neighbors: Ints) -> Conditionals:
    """The conditionals of the last of `points`, one for each row of `neighbors`."""
    sets = Sets(points[len(points) - len(neighbors) :], points, neighbors)
    return condition(covariance, sets, np.zeros(len(points)))


class _Observed:
    """The readings' part of the network. `scaled` are their points as the searches see them."""

    def __init__(self, posterior: Posterior, scaled: Floats, columns: Floats) -> None:
        self.covariance, self.size = posterior.covariance, posterior.neighbors
        order = maxmin_order(scaled)
        tree = build_tree(scaled[order])
        visits = leaf_order(tree)
        neighbors = np.empty((len(order), self.size), np.int32)
        neighbors[visits] = nearest(tree, scaled[order[visits]], self.size)
        latent = (neighbors >= 0) & (neighbors < np.arange(len(order))[:, None])
        local = renumbered(np.where(latent, neighbors, -1), visits)[0]
        # Searches number the readings in maxmin order, which settles their ties. `local_of` translates.
        self.tree, self.local_of = tree, np.argsort(local).astype(np.int32)
        order, neighbors = order[local], np.r_[self.local_of, np.int32(-1)][neighbors[local]]
        self.position, self.points = np.argsort(order), posterior.points[order]
        sets = self.points, posterior.noise[order], neighbors, latent[local]
        self.network, self.means = observed_block(self.covariance, *sets, columns[order])

    @cached_property
    def moments(self) -> Floats:
        return selected_inversion(self.covariance, self.points, self.network)


class RfFullKriging:
    def __init__(self, posterior: Posterior, monitors: Monitors, columns: Floats) -> None:
        self.posterior, self.monitors, self.columns = posterior, monitors, columns
        self.covariance, self.size = posterior.covariance, posterior.neighbors
        self.aspect = monitors.domain.aspect(posterior.covariance.parts[0])

    @cached_property
    def _observed(self) -> _Observed:
        scaled = self.monitors.domain.scaled(self.posterior.points, self.aspect)
        return _Observed(self.posterior, scaled, self.columns)

    def at(self, targets: Targets) -> "RfFullField":
        node = self.monitors.reading_at(targets)
        new = np.flatnonzero(node < 0)
        scaled = self.monitors.domain.scaled(targets.points[new], self.aspect)
        ordering, observed = aside(partial(maxmin_order, scaled)), self._observed
        order, node = ordering(), observed.position[node]
        n, neighbors = len(observed.points), np.empty((0, self.size), np.int32)
        if len(new):
            scaled = scaled[order]
            visits = aside(lambda: leaf_order(build_tree(scaled)))
            local, neighbors = renumbered(nearest_earlier(scaled, self.size, observed.tree), visits(), n)
            numbers = np.r_[observed.local_of, n : n + len(new), -1].astype(np.int32)
            order, neighbors = order[local], numbers[neighbors]
        node[new[order]] = n + np.arange(len(new))
        points = np.vstack([observed.points, targets.points[new[order]]])
        return RfFullField(observed, points, target_block(self.covariance, points, neighbors), node)


class RfFullField:
    """`node` is each target's variable in the network. A target at a reading has that reading's."""

    def __init__(self, observed: _Observed, points: Floats, network: Conditionals, node: Ints) -> None:
        self.observed, self.points, self.network, self.node = observed, points, network, node
        fresh = np.zeros((len(network.variance), observed.means.shape[1]))
        self.kriged = propagate(network, np.vstack([observed.means, fresh]))[node]

    @cached_property
    def variance(self) -> Floats:
        if len(self.node) <= SOLVE_LIMIT:
            return self.combination_variance(sparse.eye_array(len(self.node), format="csr"))
        before, known = self.observed.network, self.observed.moments
        fresh = selected_inversion(self.observed.covariance, self.points, self.network, before, known)
        return np.r_[known[:, -1], fresh[:, -1]][self.node]

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        on_nodes = weights.indptr, self.node[weights.indices], weights.data
        negligible = 0.0 if len(self.node) <= SOLVE_LIMIT else 1e-4
        return solved_variance(self.observed.network, self.network, *on_nodes, negligible)

    def errors(self, streams: Streams) -> Floats:
        observed = self.observed.network
        shared = simulate(observed, streams.shared.standard_normal((len(observed.variance), streams.count)))
        own = streams.own.standard_normal((len(self.network.variance), streams.count))
        own *= np.sqrt(self.network.variance)[:, None]
        return propagate(self.network, np.vstack([shared, own]))[self.node]
