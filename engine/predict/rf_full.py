"""RF-full prediction (Katzfuss et al. 2020): readings first, then their latent values, then the targets.

Each latent value is conditioned on its nearest points: as latent values where those come earlier, and as
readings otherwise. Given the readings, the latent values then form one triangular network. The readings' part
of it is the same for all targets, and is built once.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from engine.compute.networks import Conditionals, propagate, simulate, weighted_sums
from engine.compute.threads import aside
from engine.model.covariance import Covariance
from engine.neighbors.extension import Extension
from engine.neighbors.locality import renumbered
from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.monitors import Targets
from engine.neighbors.nearest import nearest
from engine.neighbors.tree import build_tree, leaf_order
from engine.predict.contract import Observed, Streams
from engine.predict.network_variance import selected_inversion, solved_variance
from engine.solvers.conditionals import Sets, condition, condition_last
from engine.types import Bools, Floats, Ints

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


class _ReadingsNetwork:
    """The readings' part of the network. `scaled` are their points as the searches see them."""

    def __init__(self, observed: Observed, scaled: Floats, size: int) -> None:
        self.covariance, self.size = observed.covariance, size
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
        self.position, self.points = np.argsort(order), observed.points[order]
        sets = self.points, observed.noise[order], neighbors, latent[local]
        self.network, self.means = observed_block(self.covariance, *sets, observed.columns[order])

    @cached_property
    def moments(self) -> Floats:
        return selected_inversion(self.covariance, self.points, self.network)


class RfFullKriging:
    """For a field of one part, and no site field."""

    def __init__(self, observed: Observed, size: int) -> None:
        self.observed, self.size = observed, size
        self.scaled = partial(observed.covariance.parts[0].scaled, domain=observed.monitors.domain)

    @cached_property
    def _readings(self) -> _ReadingsNetwork:
        return _ReadingsNetwork(self.observed, self.scaled(self.observed.points), self.size)

    def at(self, targets: Targets) -> "RfFull":
        node = self.observed.monitors.reading_at(targets)
        new = np.flatnonzero(node < 0)
        scaled = self.scaled(targets.points[new])
        ordering = aside(partial(maxmin_order, scaled))
        readings, order = self._readings, ordering()
        n, node, neighbors = len(readings.points), readings.position[node], np.empty((0, self.size), np.int32)
        if len(new):
            visits = aside(partial(_visiting_order, scaled[order]))
            extension = Extension.of(scaled, self.size, after=readings.tree, order=order)
            local, neighbors = renumbered(extension.neighbors, visits(), n)
            numbers = np.r_[readings.local_of, n : n + len(new), -1].astype(np.int32)
            order, neighbors = order[local], numbers[neighbors]
        node[new[order]] = n + np.arange(len(new))
        points = np.vstack([readings.points, targets.points[new[order]]])
        return RfFull(readings, points, condition_last(self.observed.covariance, points, neighbors), node)


def _visiting_order(points: Floats) -> Ints:
    return leaf_order(build_tree(points))


class RfFull:
    """The field at some targets. `node` is each one's variable; a target at a reading has that reading's."""

    def __init__(self, observed: _ReadingsNetwork, points: Floats, network: Conditionals, node: Ints) -> None:
        self.observed, self.points, self.network, self.node = observed, points, network, node
        fresh = np.zeros((len(network.variance), observed.means.shape[1]))
        self.columns = propagate(network, np.vstack([observed.means, fresh]))[node]

    @cached_property
    def variance(self) -> Floats:
        if len(self.node) <= SOLVE_LIMIT:
            return self.variance_of_sums(sparse.eye_array(len(self.node), format="csr"))
        before, known = self.observed.network, self.observed.moments
        fresh = selected_inversion(self.observed.covariance, self.points, self.network, before, known)
        return np.r_[known[:, -1], fresh[:, -1]][self.node]

    def variance_of_sums(self, weights: sparse.csr_array) -> Floats:
        on_nodes = weights.indptr, self.node[weights.indices], weights.data
        negligible = 0.0 if len(self.node) <= SOLVE_LIMIT else 1e-4
        return solved_variance(self.observed.network, self.network, *on_nodes, negligible)

    def errors(self, streams: Streams) -> Floats:
        observed = self.observed.network
        shared = simulate(observed, streams.shared.standard_normal((len(observed.variance), streams.count)))
        own = streams.own.standard_normal((len(self.network.variance), streams.count))
        own *= np.sqrt(self.network.variance)[:, None]
        return propagate(self.network, np.vstack([shared, own]))[self.node]
