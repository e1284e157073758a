"""Finds wild readings and broken monitors before a fit, by comparing each reading with other sites near it.

A suspect is never dropped. It gets more noise variance, so that it weighs little. Medians do all the work, so
suspects cannot hide each other, and an episode that neighbors share is not suspect.
"""

from dataclasses import dataclass, replace

import numpy as np

from engine.compute.threads import in_chunks
from engine.data import Data, Flag
from engine.neighbors.other_sites import other_sites
from engine.places import distinct
from engine.stuck import stuck_runs
from engine.types import Bools, Floats, Ints

_NEIGHBORS = 8
_WILD_SDS, _ERRATIC_RATIO = 7.0, 4.0
_RECORD, _LONG_RECORD = 5, 20


@dataclass(frozen=True)
class Suspects:
    extra: Floats
    """Noise variance to add to each row."""
    flags: Ints
    """For each row, a sum of `Flag`."""
    monitors: tuple[tuple[Ints, str], ...] = ()
    """The rows concerned, and the reason."""

    @classmethod
    def none(cls, n: int) -> "Suspects":
        return cls(np.zeros(n), np.zeros(n, np.int64))

    @property
    def wild(self) -> Bools:
        return self.flags & Flag.WILD > 0


def robust_sd(deviations: Floats) -> float:
    """An SD from the deviations' upper quartile, which survives rounding that makes half of them equal."""
    return float(np.quantile(np.abs(deviations), 0.75)) / 1.15


def screen(points: Floats, value: Floats, design: Floats) -> Suspects:
    """The suspects among some rows, which are in time order and on the model's scale."""
    site = distinct(points[:, :-1])[1]
    found, usual = _against_neighbors(points, site, value, design)
    stuck = np.zeros(len(value), bool)
    for rows in stuck_runs(site, points[:, -1], value):
        stuck[rows] = True
    if not stuck.any():
        return found
    frozen = [
        (np.flatnonzero(stuck & (site == one)), "it repeats one value too many times in a row")
        for one in np.unique(site[stuck])
    ]
    return Suspects(
        extra=found.extra + stuck * 1e4 * (usual**2 or np.var(value)),
        flags=np.where(stuck, found.flags & ~Flag.WILD.value | Flag.STUCK, found.flags),
        monitors=(*found.monitors, *frozen),
    )


def _against_neighbors(points: Floats, site: Ints, value: Floats, design: Floats) -> tuple[Suspects, float]:
    """The wild readings and the erratic monitors; and a usual deviation, or 0 with too few to tell."""
    counts = np.bincount(site)
    residual = _less_trend(value, design)
    residual -= np.where(counts >= _RECORD, median_by(site, residual), 0)[site]
    others = other_sites(points, site, _NEIGHBORS)
    comparable = (others >= 0).sum(axis=1) >= 2
    if comparable.sum() < _LONG_RECORD:
        return Suspects.none(len(value)), 0.0
    deviation, spread, shared = np.zeros((3, len(value)))

    def compare(rows: slice) -> None:
        near = np.where(others[rows] >= 0, residual[others[rows]], np.nan)
        middle = row_medians(near)
        near -= middle[:, None]
        deviation[rows] = np.where(comparable[rows], residual[rows] - middle, 0)
        spread[rows] = 1.48 * row_medians(np.abs(near))
        alike = near * deviation[rows, None] > deviation[rows, None] ** 2 / 2
        shared[rows] = alike[:, 0] | (alike.sum(axis=1) >= 2)

    in_chunks(compare, len(value), 2**15)
    usual = max(robust_sd(deviation[comparable]), 0.05 * robust_sd(value - np.median(value)))
    if usual == 0:
        return Suspects.none(len(value)), 0.0
    own = np.where(counts >= _LONG_RECORD, median_by(site, np.abs(deviation)) * 1.48, 0)
    wild = (np.abs(deviation) > _WILD_SDS * np.fmax(np.maximum(own, usual)[site], spread)) & (shared == 0)
    # With only the square of its distance, a wild reading would still count for one SD in the variances.
    extra = np.where(wild, 10 * deviation**2, 0.0)
    flags = np.where(wild, Flag.WILD, 0)
    monitors = []
    for erratic in np.flatnonzero(own > _ERRATIC_RATIO * usual):
        rows = np.flatnonzero(site == erratic)
        extra[rows] += len(rows) * own[erratic] ** 2
        flags[rows] |= Flag.ERRATIC
        monitors.append(
            (rows, f"it strays {own[erratic] / usual:.0f} times as far from its neighbors as others do")
        )
    return Suspects(extra, flags, tuple(monitors)), usual


def with_off_level(data: Data, earlier: Data) -> Data:
    """The readings, where each site whose level an earlier fit found to be off keeps its low weight."""
    extra, flags = data.extra.copy(), data.flags.copy()
    flagged = earlier.take(np.flatnonzero(earlier.flags & Flag.OFF_LEVEL))
    first, site_of = distinct(flagged.points[:, :-1])
    for site, place in enumerate(flagged.points[first, :-1]):
        rows, before = (data.points[:, :-1] == place).all(axis=1), flagged.extra[site_of == site]
        # It grows with the count of the readings, so that together they weigh as little as they did.
        extra[rows] += before.min() * rows.sum() / len(before)
        flags[rows] |= Flag.OFF_LEVEL
    return replace(data, extra=extra, flags=flags)


def _less_trend(value: Floats, design: Floats) -> Floats:
    """The values less a light ridge fit to them, once clipped, so a hot spot with a cause is not wild."""
    middle = np.median(value)
    reach = 4 * robust_sd(value - middle)
    gram = design.T @ design + np.diag(np.r_[0.0, np.full(design.shape[1] - 1, design.shape[1])])
    clipped = np.clip(value - middle, -reach, reach)
    return value - middle - design @ np.linalg.solve(gram, clipped @ design)


def median_by(group: Ints, values: Floats) -> Floats:
    """Each group's median; the lower of the two middle values, where its count is even."""
    counts = np.bincount(group)
    return values[np.lexsort((values, group))][np.cumsum(counts) - counts + (counts - 1) // 2]


def row_medians(values: Floats) -> Floats:
    """Each row's median, ignoring NaN."""
    ordered, count, rows = np.sort(values, axis=1), (~np.isnan(values)).sum(axis=1), np.arange(len(values))
    return (ordered[rows, np.maximum(count - 1, 0) // 2] + ordered[rows, count // 2]) / 2
