"""Draws of a field at scattered points, from a Vecchia network for each of its parts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.compute.networks import propagate, simulate
from engine.neighbors.monitors import Targets
from engine.predict.contract import Observed, Streams
from engine.solvers.field_network import FieldNetwork, Nodes
from engine.types import Floats


class Networks:
    """A `Simulator`. The readings' networks are built once, for any targets."""

    def __init__(self, observed: Observed) -> None:
        self.observed = observed

    @cached_property
    def _networks(self) -> list[FieldNetwork]:
        covariance = self.observed.covariance
        return [FieldNetwork(covariance.alone(part), self.observed.points) for part in covariance.parts]

    def __call__(self, targets: Targets) -> "NetworkSimulation":
        return NetworkSimulation(
            [(network.readings, network.toward(targets.points)) for network in self._networks]
        )


@dataclass(frozen=True)
class NetworkSimulation:
    nodes: list[tuple[Nodes, Nodes]]
    """For each part: those of the readings, and those that the targets add."""

    def draw(self, streams: Streams) -> tuple[Floats, Floats]:
        """The field at the readings and at the targets, each (points, count)."""
        at_readings, at_targets = (np.zeros((len(one.node_of), streams.count)) for one in self.nodes[0])
        for readings, targets in self.nodes:
            normals = streams.shared.standard_normal((len(readings.points), streams.count))
            shared = simulate(readings.conditionals, normals)
            own = streams.own.standard_normal((len(targets.points), streams.count))
            own *= np.sqrt(targets.conditionals.variance)[:, None]
            values = propagate(targets.conditionals, np.vstack([shared, own]))
            at_readings += values[readings.node_of]
            at_targets += values[targets.node_of]
        return at_readings, at_targets
