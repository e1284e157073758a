"""Draws of a field of any covariance on whole days, at readings and targets, before conditioning on data.

Conditioning each day on a few others would lose a long memory, and understate the spread of a long mean by as
much as a third. So time is bent into a circle, three times as long as needed, on which each frequency has an
independent spatial field. Lags become chords of that circle, which keeps every covariance valid and hardly
changes the lags that matter. The frequencies of one band share a spatial correlation, drawn by a network over
the places. The monitors come first in it and use a shared stream, so they are the same whatever the targets.
"""

import math
from itertools import pairwise

import numpy as np
from scipy import fft

from engine.compute.networks import Conditionals, propagate
from engine.compute.threads import in_chunks
from engine.model.covariance import Covariance
from engine.neighbors.extension import Extension
from engine.neighbors.monitors import Monitors, Targets
from engine.neighbors.tree import build_tree
from engine.predict.contract import Streams
from engine.types import EngineError, Floats, Ints

_NEIGHBORS = 24
_CIRCLE, _MARGIN = 3, 1.2
_MOST_CELLS, _MOST_WEIGHTS = 2**25, 2**27
_KM = np.r_[0, np.geomspace(1e-5, 1e5, 2500)]
"""The distances at which each band's correlation is tabled."""


class Circle:
    """The days, the places and their neighbors, for draws under so many `covariances`."""

    def __init__(self, monitors: Monitors, targets: Targets, covariances: int = 1) -> None:
        days = np.concatenate([monitors.points[:, -1], targets.points[:, -1]]) - monitors.times[0]
        if np.any(days != np.rint(days)):
            raise EngineError(
                "Draws under Gneiting's covariance are for whole days. Give dates with no clock time."
            )
        # The length follows the readings, and changes for targets far from them only.
        half = fft.next_fast_len(math.ceil(_CIRCLE * (_MARGIN * monitors.domain.days + 10) / 2), real=True)
        while _CIRCLE * np.ptp(days) > 2 * half:
            half *= 2
        self.length = 2 * half if days.any() else 1
        self.day = days.astype(np.int64) % self.length
        frequencies = self.length // 2 + 1
        edges = np.r_[0, np.rint(1.7 ** np.arange(40))]
        self.bands = np.unique(np.minimum(edges, frequencies)).astype(np.int64)
        self.sites, self.readings = len(monitors.places), len(monitors.points)
        count = self.sites + int(np.sum(targets.site_of_place < 0))
        if (
            count * self.length > _MOST_CELLS
            or count * len(self.bands) * covariances * _NEIGHBORS > _MOST_WEIGHTS
        ):
            raise EngineError(
                f"{count:,} places, monitors included, over {np.ptp(days) + 1:,.0f} days are too many for "
                "joint draws under Gneiting's covariance. Use smaller groups, or another covariance."
            )
        self.places, self.neighbors, self.node = _network_over(monitors, targets)

    def blocks(self, rows: slice) -> tuple[Ints, Floats, Floats]:
        """Where in `_KM` each pair of some places' neighbors lies, with the place itself last.

        Three arrays of (places, m + 1, m + 1): the row below, the share of the way to the next, and 0 if the
        pair is padding or else 1.
        """
        members = np.column_stack([self.neighbors[rows], np.arange(len(self.places))[rows]])
        places = self.places[members]
        real = (members >= 0).astype(float)
        km = np.linalg.norm(places[:, :, None] - places[:, None], axis=3)
        position = np.interp(km, _KM, np.arange(len(_KM)))
        below = np.minimum(position.astype(np.int64), len(_KM) - 2)
        return below, position - below, real[:, :, None] * real[:, None]


def _network_over(monitors: Monitors, targets: Targets) -> tuple[Floats, Ints, Ints]:
    """The monitors' places, then the new ones; their neighbors; and the place of each reading and target."""
    domain = monitors.domain
    new = targets.site_of_place < 0
    of_sites = Extension.of(domain.scaled(monitors.places), _NEIGHBORS)
    sites, site_node = monitors.places[of_sites.order], of_sites.position
    of_new = Extension.of(
        domain.scaled(targets.places[new]), _NEIGHBORS, after=build_tree(domain.scaled(sites))
    )
    node = site_node[targets.site_of_place]
    node[new] = len(sites) + of_new.position
    return (
        np.vstack([sites, targets.places[new][of_new.order]]),
        np.vstack([of_sites.neighbors, of_new.neighbors]),
        np.r_[site_node[monitors.site_of], node[targets.place_of]],
    )


class CircularSimulation:
    """Draws under one covariance: an amplitude for each frequency, and a network for each band."""

    def __init__(self, covariance: Covariance, circle: Circle) -> None:
        self.circle = circle
        length = circle.length
        chords = length / math.pi * np.sin(math.pi * np.arange(length // 2 + 1) / length)

        def spectra(rows: slice) -> Floats:
            """(distances, frequencies): the cross-spectrum at some of `_KM`."""
            lagged = covariance.at_lags(_KM[rows, None], chords)
            return fft.dct(lagged, 1) if length > 1 else lagged

        floor = 1e-10 * covariance.variance
        self.amplitude = np.sqrt(np.maximum(spectra(slice(1))[0], 0) * length / 2)
        self.amplitude[np.unique([0, length // 2])] *= math.sqrt(2)
        tables = np.vstack(
            in_chunks(lambda rows: np.add.reduceat(spectra(rows), circle.bands[:-1], 1), len(_KM), 128)
        )
        # A band with no power to speak of has only rounding errors in its table.
        power = tables[0]
        independent = (_KM == 0)[:, None]
        tables = np.where(power > floor, tables / np.maximum(power, floor), independent).T.copy()
        smooth = any(part.smoothness > 0.5 for part in covariance.parts)
        self.networks = self._networks(tables, jitter=1e-4 if smooth else 1e-6)

    def _networks(self, tables: Floats, jitter: float) -> list[Conditionals]:
        """Each band's network over the places, from its correlations in `tables`, (bands, distances).

        The jitter outweighs the errors of interpolating in the tables.
        """
        neighbors = self.circle.neighbors
        weights = np.empty((len(tables), *neighbors.shape))
        variance = np.empty((len(tables), len(neighbors)))

        def work(rows: slice) -> None:
            below, beyond, real = self.circle.blocks(rows)
            for band, table in enumerate(tables):
                block = (table[below] + beyond * np.diff(table)[below]) * real
                among, cross = block[:, :-1, :-1], block[:, -1, :-1]
                among[:, np.arange(_NEIGHBORS), np.arange(_NEIGHBORS)] = 1 + jitter
                solved = np.linalg.solve(among, cross[..., None])[..., 0]
                weights[band, rows] = solved
                variance[band, rows] = np.maximum(1 - (solved * (cross + jitter * solved)).sum(axis=1), 0)

        in_chunks(work, len(neighbors), 256)
        return [Conditionals(neighbors, *pair) for pair in zip(weights, variance, strict=True)]

    def draw(self, streams: Streams) -> tuple[Floats, Floats]:
        """The field at the readings and at the targets, each (points, count)."""
        circle = self.circle
        places, frequencies = len(circle.places), len(self.amplitude)
        values = np.empty((len(circle.node), streams.count))
        spectrum = np.empty((places, frequencies), complex)
        for column in range(streams.count):
            for network, (start, stop) in zip(self.networks, pairwise(circle.bands), strict=True):
                normals = np.empty((places, 2 * (stop - start)))
                streams.shared.standard_normal(out=normals[: circle.sites])
                streams.own.standard_normal(out=normals[circle.sites :])
                normals *= np.sqrt(network.variance)[:, None]
                spectrum[:, start:stop] = (
                    propagate(network, normals).view(complex) * self.amplitude[start:stop]
                )
            values[:, column] = fft.irfft(spectrum, circle.length)[circle.node, circle.day]
        return values[: circle.readings], values[circle.readings :]
