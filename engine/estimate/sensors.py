"""Finds the faults of sensors, beyond those of any monitor, by comparing each with those nearby."""

import numpy as np

from engine.data import Flag
from engine.estimate.screening import Suspects, median_by, robust_sd, row_medians, screen
from engine.neighbors.other_sites import other_sites
from engine.places import distinct
from engine.types import Bools, Floats

_NEIGHBORS, _RECORD, _FEWEST_DEVICES = 8, 14, 6
_SDS = 5.0
_FOLLOWS = 0.45
"""A sensor is taken to be indoors if it rises and falls by less than this share of what its neighbors do."""


def screen_sensors(points: Floats, value: Floats, design: Floats) -> Suspects:
    """The suspects among the rows of one source, which are in time order and on its own transformed scale."""
    found, site = screen(points, value, design), distinct(points[:, :-1])[1]
    others = other_sites(points, site, _NEIGHBORS)
    rows = np.flatnonzero(((others >= 0).sum(axis=1) >= 2) & (found.flags & (Flag.WILD | Flag.STUCK) == 0))
    rows = rows[np.bincount(site[rows], minlength=site.max() + 1)[site[rows]] >= _RECORD]
    devices, device = np.unique(site[rows], return_inverse=True)
    if len(devices) < _FEWEST_DEVICES:
        return found
    around = row_medians(np.where(others[rows] >= 0, value[others[rows]], np.nan))
    deviation, counts = value[rows] - around, np.bincount(device)

    def slopes_on(cause: Floats) -> tuple[Floats, Floats, Floats]:
        """For each device: its deviations' slope on a cause, that slope's error, and the cause's SD."""
        cause = cause - (np.bincount(device, cause) / counts)[device]
        effect = deviation - (np.bincount(device, deviation) / counts)[device]
        squares = np.bincount(device, cause**2) + 1e-300
        slope = np.bincount(device, cause * effect) / squares
        errors = np.bincount(device, (effect - slope[device] * cause) ** 2) / counts
        return slope, np.sqrt(errors / squares), np.sqrt(squares / counts)

    level = median_by(device, deviation)
    usual = robust_sd(deviation - level[device])

    def stands_out(sizes: Floats, *, least: float) -> Bools:
        return np.abs(sizes - np.median(sizes)) > max(_SDS * robust_sd(sizes - np.median(sizes)), least)

    on_neighbors, error, _ = slopes_on(around)
    on_time, _, days = slopes_on(points[rows, -1])
    follows = np.median(1 + on_neighbors)
    indoors = (1 + on_neighbors + 2 * error < _FOLLOWS * follows) & (follows > 0.5)
    faults = {
        "it barely follows its neighbors, as a sensor indoors would": indoors,
        "it drifts away from its neighbors": stands_out(on_time * days, least=usual),
        "its level is far from that of its neighbors": stands_out(level, least=3 * usual),
    }
    extra, flags, monitors = found.extra.copy(), found.flags.copy(), list(found.monitors)
    squares = np.bincount(device, deviation**2) / counts
    for reason, faulty in faults.items():
        for k in np.flatnonzero(faulty):
            own = np.flatnonzero(site == devices[k])
            if not (flags[own] & Flag.ERRATIC).all():
                extra[own] += 10 * len(own) * (squares[k] + usual**2)
                flags[own] |= Flag.ERRATIC
                monitors.append((own, reason))
    return Suspects(extra, flags, tuple(monitors))
