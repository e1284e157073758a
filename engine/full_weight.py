"""What a posterior would say if the readings that were given less weight had their full weight.

Screening cannot tell a broken sensor from smoke that one monitor saw, so an answer must allow for both. The
parameters, the coefficients and the site fields stay as they are: only the kriging changes.

If such a reading is real, its excess is no noise of measurement. Kriging with the usual nugget would still
smooth much of it away, so here the surface passes through the reading.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from engine.model.law import Law
from engine.neighbors.monitors import SAME_SITE_KM
from engine.neighbors.nearest import nearest
from engine.places import at_time_zero
from engine.posterior import Posterior
from engine.types import Bools, Floats, Ints

_MATERIAL_SDS, _MATERIAL_SHARE = 0.5, 0.02
_AS_REPLICATES = 1000
"""Such a reading counts as so many, which leaves it next to no noise."""
_NEAR_SITES = 16
"""A reading behind so many nearer ones of its time has next to no kriging weight."""
_MOST_NEAR_SITES = 256
_STEPS, _RANGES = 2, 3


@dataclass(frozen=True, kw_only=True)
class Spell:
    """A site's readings that have less weight, with no sound one between them."""

    site: int
    times: Floats
    deviations: Floats
    """How far each is from the posterior's own answer there."""
    start: float
    end: float
    """With `start`: the times of the rows that they can touch."""


class FullWeight:
    """A posterior with every reading at full weight, and the rows where that can matter."""

    def __init__(self, posterior: Posterior) -> None:
        data, monitors = posterior.data, posterior.monitors
        count = np.where(data.extra > 0, _AS_REPLICATES, 1) * data.count
        self.posterior = replace(posterior, data=replace(data, extra=np.zeros(len(data)), count=count))
        self.monitors = monitors
        self.step = monitors.step
        self.spells = _spells(posterior, self.step)
        self.radius_km = self._radii()

    def _radii(self) -> Floats:
        """For each site: how far it is to enough others that, at a usual time, they screen all beyond."""
        monitors = self.monitors
        places, finder = monitors.places, monitors.finder
        reporting = len(monitors.points) / len(monitors.times) / len(places)
        count = min(round(_NEAR_SITES / reporting), _MOST_NEAR_SITES)
        if count >= len(places):
            return np.full(len(places), np.inf)
        radii = np.empty(len(places))
        for at in range(0, len(places), 4096):
            some = places[at : at + 4096]
            furthest = nearest(finder.tree, finder.domain.scaled(some), count + 1)[:, -1]
            radii[at : at + 4096] = np.linalg.norm(some - places[furthest], axis=1)
        return radii

    def touched(self, points: Floats) -> tuple[Ints, Ints]:
        """The rows near enough to such a reading in space and time; and the site that pulls most on each.

        What is found for a row does not depend on the other rows.
        """
        order = np.argsort(points[:, -1], kind="stable")
        ends = np.searchsorted(points[order, -1], [(spell.start, spell.end) for spell in self.spells])
        in_time = np.zeros(len(points), bool)
        for first, last in ends:
            in_time[first:last] = True
        if not in_time.any():
            return np.empty(0, np.int64), np.empty(0, np.int64)
        ordered, radius = points[order], np.zeros(len(points))
        near, km = self.monitors.finder.nearest(at_time_zero(ordered[in_time, :-1]))
        radius[in_time] = km + self.radius_km[near]
        pull, site = np.full(len(points), -1.0), np.full(len(points), -1)
        for spell, (first, last) in zip(self.spells, ends, strict=True):
            km = np.linalg.norm(ordered[first:last, :-1] - self.monitors.places[spell.site, :-1], axis=1)
            within = km <= radius[first:last]
            rows = first + np.flatnonzero(within)
            time = ordered[rows, -1]
            reading = np.searchsorted((spell.times[1:] + spell.times[:-1]) / 2, time)
            steps = np.abs(time - spell.times[reading]) / self.step
            own = spell.deviations[reading] / (km[within] + SAME_SITE_KM) / (1 + 2 * steps) ** 2
            stronger = own > pull[rows]
            pull[rows[stronger]], site[rows[stronger]] = own[stronger], spell.site
        return order[site >= 0], site[site >= 0]


def _spells(posterior: Posterior, step: float) -> list[Spell]:
    """A spell reaches to its site's sound readings on either side, which screen it from later and earlier."""
    data, site_of = posterior.data, posterior.monitors.site_of
    suspect, time = data.extra > 0, data.points[:, -1]
    deviations = np.zeros(len(data))
    expected = posterior.at(data.points[suspect], data.design[suspect], "pointwise").mean
    deviations[suspect] = np.abs(data.value[suspect] - expected)
    field = posterior.model.field
    memory = _RANGES * max((part.range_days for part in field.parts), default=0.0)
    margin = np.inf if field.never_changes else (_STEPS + 0.5) * step
    own = np.flatnonzero(np.isin(site_of, site_of[suspect]))
    own = own[np.lexsort((time[own], site_of[own]))]
    runs = np.split(own, 1 + np.flatnonzero((np.diff(site_of[own]) != 0) | np.diff(suspect[own])))
    spells = []
    for number, run in enumerate(runs):
        if not suspect[run[0]]:
            continue
        site, times = int(site_of[run[0]]), time[run]
        start, end = times[0] - memory, times[-1] + memory
        if number > 0 and site_of[runs[number - 1][-1]] == site:
            start = max(start, time[runs[number - 1][-1]])
        if number + 1 < len(runs) and site_of[runs[number + 1][0]] == site:
            end = min(end, time[runs[number + 1][0]])
        spells.append(
            Spell(
                site=site,
                times=times,
                deviations=deviations[run],
                start=min(start, times[0] - margin),
                end=max(end, times[-1] + margin),
            )
        )
    return spells


def differs(law: Law, other: Law) -> Bools:
    """Whether another answer is materially different: by half an SD, and by 2% of the mean."""
    with np.errstate(invalid="ignore"):
        moved = np.abs(other.mu - law.mu) > _MATERIAL_SDS * law.sigma
        return moved & (np.abs(other.mean - law.mean) > _MATERIAL_SHARE * np.abs(law.mean))


def other_averages(groups: Law, weights: sparse.csr_array, rows: Law, other_rows: Law) -> Law:
    """The laws of the groups' means if their rows had other laws, and stayed as correlated as they are."""

    def alone_and_paired(law: Law) -> tuple[Floats, Floats]:
        """The variance of a sum of independent terms, and what full correlation would add to it."""
        alone = weights.power(2) @ law.variance
        return alone, np.maximum((weights @ np.sqrt(law.variance)) ** 2 - alone, 0)

    with np.errstate(over="ignore", invalid="ignore"):
        alone, paired = alone_and_paired(rows)
        correlation = np.clip((groups.variance - alone) / np.maximum(paired, 1e-300), 0, 1)
        alone, paired = alone_and_paired(other_rows)
        guess = replace(groups, mu=weights @ other_rows.mu, sigma=weights @ other_rows.sigma)
        return guess.matching(weights @ other_rows.mean, alone + correlation * paired)


@dataclass(frozen=True, kw_only=True)
class Widened:
    """Some laws, of which those at `rows` also allow for an `other` law.

    Each of their central intervals covers the other's too, and their median stays. Chances of exceeding agree
    with these quantiles, so the other law can move a chance toward one half, and no further.
    """

    law: Law
    rows: Ints
    other: Law
    """Of only those rows."""

    @classmethod
    def plain(cls, law: Law) -> "Widened":
        none = np.empty(0, np.int64)
        return cls(law=law, rows=none, other=law.take(none))

    def quantile(self, level: float) -> Floats:
        found = self.law.quantile(level)
        if level != 0.5:
            outer = np.fmax if level > 0.5 else np.fmin
            found[self.rows] = outer(found[self.rows], self.other.quantile(level))
        return found

    def exceedance(self, threshold: float) -> Floats:
        found = self.law.exceedance(threshold)
        own = found[self.rows]
        found[self.rows] = np.clip(self.other.exceedance(threshold), np.fmin(own, 0.5), np.fmax(own, 0.5))
        return found
