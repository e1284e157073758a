"""Draws of a sum of separable parts, at the readings and at targets, before any conditioning on data.

A separable part is a network over the places, the monitors first, whose innovations follow a first-order
autoregression in time. The monitors' innovations come from a shared stream, over the readings' times and
every whole day, so that they are the same whatever the targets are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from engine.compute.networks import Conditionals, propagate
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.monitors import Monitors, Targets
from engine.places import source_of
from engine.predict.contract import Streams
from engine.solvers.field_network import place_network
from engine.types import Bools, EngineError, Floats, Ints

_MOST_CELLS = 2**28
_CHUNK_CELLS = 2**17


@dataclass(frozen=True)
class _Layer:
    """One part's network over the monitors and, after them, any new places."""

    part: Part
    networks: list[Conditionals]
    node: Ints
    """For each reading, and then each target: its place's variable."""
    has_part: Bools | None
    """For each of those, unless all have it."""


class LatticeSimulation:
    """Draws on the lattice of all places and all times, of which the readings and targets are kept."""

    def __init__(self, covariance: Covariance, monitors: Monitors, targets: Targets) -> None:
        time = targets.points[:, -1]
        first, last = min(monitors.times[0], time.min()), max(monitors.times[-1], time.max())
        days = np.arange(math.ceil(first), math.floor(last) + 1)
        self.times = np.union1d(np.union1d(monitors.times, days), time)
        if len(self.times) * len(monitors.places) > _MOST_CELLS:
            raise EngineError(
                "Draws need readings from fixed monitors, and these have too many distinct places and times. "
                "Leave out 'draws', or fit with the preset 'lurk'."
            )
        self.monitors = monitors
        self.places_repeat = bool(covariance.traits or source_of(monitors.places).any())
        """Whether several of the places may be one place on the ground."""
        self.anchor = int(np.searchsorted(self.times, monitors.times[0]))
        new = targets.site_of_place < 0
        self.sites, self.new = len(monitors.places), int(new.sum())
        self.layers = [self._layer(covariance.alone(part), targets) for part in covariance.parts]
        self.step = np.searchsorted(self.times, np.concatenate([monitors.points[:, -1], time]))
        self.by_step = np.argsort(self.step, kind="stable")
        self.starts = np.r_[0, np.cumsum(np.bincount(self.step, minlength=len(self.times)))]
        self.target_steps = np.searchsorted(self.times, [time.min(), time.max()])

    def _layer(self, covariance: Covariance, targets: Targets) -> _Layer:
        monitors, (part,), has_part = self.monitors, covariance.parts, None
        if part.source:
            has_part = np.r_[
                source_of(monitors.points, covariance.traits) == part.source, np.zeros(len(targets), bool)
            ]
            covariance = covariance.alone(replace(part, source=0))
        new = targets.site_of_place < 0
        of_sites, site_node = place_network(covariance, monitors.places[:0], monitors.places)
        networks = [of_sites]
        place_node = site_node[targets.site_of_place]
        if new.any():
            known = monitors.places[np.argsort(site_node)]
            of_new, new_node = place_network(covariance, known, targets.places[new])
            networks.append(of_new)
            place_node[new] = self.sites + new_node
        node = np.r_[site_node[monitors.site_of], place_node[targets.place_of]]
        return _Layer(part=covariance.parts[0], networks=networks, node=node, has_part=has_part)

    def draw(self, streams: Streams) -> tuple[Floats, Floats]:
        """The field at the readings and at the targets, each (points, count)."""
        values = np.zeros((len(self.step), streams.count))
        for layer in self.layers:
            # Time runs both ways from the first reading, each way on a stream of its own.
            start = streams.shared.standard_normal((self.sites, streams.count))
            start = np.vstack([start, streams.own.standard_normal((self.new, streams.count))])
            forward = np.arange(self.anchor, len(self.times))
            backward = np.arange(self.anchor - 1, -1, -1)
            for steps, shared in zip((forward, backward), streams.shared.spawn(2), strict=True):
                self._run(layer, start, steps, replace(streams, shared=shared), values)
        return values[: len(self.monitors.points)], values[len(self.monitors.points) :]

    def _run(self, layer: _Layer, state: Floats, steps: Ints, streams: Streams, out: Floats) -> None:
        """Take a part's innovations from `state` through some steps, and add its values to `out`."""
        part, networks = layer.part, layer.networks
        correlations = part.correlation_over(np.abs(np.diff(self.times[np.r_[self.anchor, steps]]))).tolist()
        scale = np.sqrt(np.concatenate([network.variance for network in networks]))[:, None, None]
        size = max(_CHUNK_CELLS // len(state), 1)
        state = state.copy()
        count = streams.count
        first_target, last_target = self.target_steps
        for at in range(0, len(steps), size):
            some = steps[at : at + size]
            grid = np.zeros((len(state), len(some), count))
            for k, step in enumerate(some):
                kept = correlations[at + k]
                fresh = math.sqrt(1 - kept**2)
                state[: self.sites] *= kept
                state[: self.sites] += fresh * streams.shared.standard_normal((self.sites, count))
                # The new places' innovations are stationary, so they can stand still where no target is.
                if first_target <= step <= last_target:
                    state[self.sites :] *= kept
                    state[self.sites :] += fresh * streams.own.standard_normal((self.new, count))
                grid[:, k] = state
            grid *= scale
            if part.range_km > 0 or self.places_repeat:
                flat = grid.reshape(len(state), -1)
                propagate(networks[0], flat[: self.sites])
                if self.new and some.min() <= last_target and some.max() >= first_target:
                    propagate(networks[1], flat)
            rows = self.by_step[self.starts[some.min()] : self.starts[some.max() + 1]]
            if layer.has_part is not None:
                rows = rows[layer.has_part[rows]]
            out[rows] += grid[layer.node[rows], np.abs(self.step[rows] - some[0])]
