"""The levels of covariates that change in time (see `engine.model.covariates`), at readings and at targets.

A site's offset is its mean, less what the whole network had on the same days. A target has only its one row.
Its offset is that of the monitors nearby, plus a share of how far its value lies from theirs at that time. At
a time with no readings, the network is taken to have the target's own value.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.networks import Conditionals, summing, weighted_sums
from engine.data import Data
from engine.model.covariance import Covariance
from engine.model.covariates import Covariates, Levels, Split
from engine.model.site_fields import lasting_part
from engine.neighbors.monitors import SAME_SITE_KM, Monitors
from engine.neighbors.nearest import nearest
from engine.neighbors.tree import Tree, build_tree
from engine.places import at_time_zero
from engine.solvers.conditionals import Sets, condition
from engine.types import Bools, Floats, Ints

_NEIGHBORS, _ROUNDS, _SAMPLE = 10, 8, 5000
_RANGE, _NUGGET = 10.0, 0.001
"""Of the surface through the monitors' values: in sizes of the network, and as a share of its variance."""
_LASTING_WEIGHT = 8.0
"""An error that lasts counts as so many that pass, since it does not average out of an exposure."""


class Offsets:
    """For some columns of the design of readings in canonical order."""

    def __init__(self, data: Data, monitors: Monitors, columns: Ints) -> None:
        self.monitors, self.columns = monitors, columns
        self.values = data.design.take(columns, axis=1)
        self.of_sites, self.of_times = _sites_and_times(self.values, monitors)
        self.levels = Levels(self.of_sites, monitors.site_of, self.of_times, monitors.time_of)
        """Of the readings."""
        self.step = monitors.step

    def _scaled(self, points: Floats) -> Floats:
        """In units in which one step in time is farther than any site."""
        return self.monitors.domain.scaled(points, 2 * self.monitors.domain.days / self.step)

    @cached_property
    def _tree(self) -> Tree:
        return build_tree(self._scaled(self.monitors.points))

    def _weights(self, points: Floats, found: Ints) -> tuple[Conditionals, Bools]:
        """On those found at the nearest time; and whether that is the row's own.

        They are those of kriging with a nearly straight variogram, and so are close to the model's own.
        """
        monitors = self.monitors
        lags = np.where(found >= 0, np.abs(monitors.points[found, -1] - points[:, -1:]), np.inf)
        least = lags.min(axis=1)
        found = np.where(lags <= least[:, None] + self.step / 2, found, -1)
        surface = Covariance.of(lasting_part("surface", variance=1.0, range_km=_RANGE * monitors.domain.km))
        noise = np.full(len(monitors.points), _NUGGET)
        given = condition(surface, Sets(points, monitors.points, found), noise)
        weights = given.weights / given.weights.sum(axis=1, keepdims=True)
        return replace(given, weights=weights), least <= self.step / 2

    def _nearby(self, weights: Conditionals) -> tuple[Floats, Floats]:
        """The weighted means of the neighbors' offsets, and of their values."""
        sites = np.where(weights.neighbors >= 0, self.monitors.site_of[weights.neighbors], -1)
        of_sites = weighted_sums(replace(weights, neighbors=sites.astype(np.int32)), self.of_sites)
        return of_sites, weighted_sums(weights, self.values)

    def at(self, points: Floats, design: Floats, shares: Floats) -> Levels:
        """Of targets. One at a monitor has that monitor's offsets."""
        if not len(self.columns):
            return Levels.none(len(points))
        times = self.monitors.times
        inside = np.column_stack([points[:, :-1], np.clip(points[:, -1], times[0], times[-1])])
        weights, same_time = self._weights(points, nearest(self._tree, self._scaled(inside), _NEIGHBORS))
        offsets, values = self._nearby(weights)
        own = design.take(self.columns, axis=1)
        offsets += np.where(same_time[:, None], shares[0] * (own - values), shares[1] * (own - offsets))
        site, km = self.monitors.finder.nearest(at_time_zero(points[:, :-1]))
        offsets[km <= SAME_SITE_KM] = self.of_sites[site[km <= SAME_SITE_KM]]
        time = np.searchsorted((times[1:] + times[:-1]) / 2, points[:, -1])
        network = np.where(same_time[:, None], self.of_times[time], own - offsets)
        return Levels(offsets, np.arange(len(points)), network, np.arange(len(points)))

    def split(self) -> Split:
        """With the shares that best tell a site's offsets from one of its readings and the other sites."""
        monitors, n = self.monitors, len(self.values)
        rows = np.unique(np.linspace(0, n - 1, _SAMPLE).astype(int))
        points, site = monitors.points[rows], monitors.site_of[rows]
        found = nearest(self._tree, self._scaled(points), _NEIGHBORS + 1)
        found[monitors.site_of[found] == site[:, None]] = -1
        usable = (found >= 0).any(axis=1)
        weights, same_time = self._weights(points[usable], found[usable])
        offsets, values = self._nearby(weights)
        own, lasting = self.values[rows[usable]], self.of_sites[site[usable]] - offsets
        shares = [
            (seen * lasting).sum(axis=0) / (np.square(seen).sum(axis=0) + 1e-9)
            for seen in ((own - values) * same_time[:, None], own - offsets)
        ]
        at_same_time, at_other_times = np.clip(shares, 0, 1)
        # A forecast is of one day, and all that it knows of that day is in the row. So it takes no weight.
        weighted = _LASTING_WEIGHT * at_same_time / (_LASTING_WEIGHT * at_same_time + 1 - at_same_time)
        return Split(columns=self.columns, shares=np.array([weighted, at_other_times]))


def _sites_and_times(values: Floats, monitors: Monitors) -> tuple[Floats, Floats]:
    """The terms of a fit of sites plus times, in a few rounds. Those of the sites sum to zero."""
    ones = np.ones(len(values))
    of_sites, of_times = summing(monitors.site_of, ones), summing(monitors.time_of, ones)
    met = sparse.csr_array(of_sites @ of_times.T)
    site_sums, time_sums = of_sites @ values, of_times @ values
    site_counts, time_counts = met.sum(axis=1)[:, None], met.sum(axis=0)[:, None]
    offsets = site_sums / site_counts
    for _ in range(_ROUNDS):
        offsets = (site_sums - met @ ((time_sums - met.T @ offsets) / time_counts)) / site_counts
    offsets -= offsets.mean(axis=0)
    return offsets, (time_sums - met.T @ offsets) / time_counts


def with_inputs(data: Data, covariates: Covariates, levels: Levels) -> Data:
    """Readings in canonical order, with the trend's inputs in place of their design."""
    design, replicates = data.design, data.replicates
    inputs, owner = covariates.inputs(design, levels)[0], replicates.reading
    of_rows = covariates.inputs(design[owner] + replicates.deviations[:, 1:], levels.take(owner))[0]
    deviations = np.hstack([replicates.deviations[:, :1], of_rows - inputs[owner]])
    return replace(data, canonical_design=inputs, replicates=replace(replicates, deviations=deviations))
