"""Chooses the shift c of log(value + c), by how well a reading then follows from its neighbors.

It is the likelihood of Box and Cox (1964), with the Jacobian, of each reading given a light trend and the
mean of the nearest other sites. Student errors keep a few wild readings from deciding it.
"""

import numpy as np

from engine.model.transform import FLOOR_SHARE, typical_level
from engine.neighbors.other_sites import other_sites
from engine.places import distinct
from engine.types import Floats

USUAL_MEDIANS = 0.3
"""The shift that real networks most often choose, in medians of their readings."""
_MEDIANS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1.0])
_SAMPLE, _BLOCKS, _NEIGHBORS, _FREEDOM = 24_000, 12, 4, 5
_SURE = 2.0
"""A shift must gain so many standard errors, with the readings of a site as a cluster."""


def choose_shift(points: Floats, values: Floats, design: Floats) -> tuple[float, float]:
    """For rows in canonical order: the shift, and its gain in mean log score. Zero unless that is clear."""
    floor, shifts = FLOOR_SHARE * typical_level(values), typical_level(values) * _MEDIANS
    if len(values) > _SAMPLE:
        starts = np.linspace(0, len(values) - _SAMPLE // _BLOCKS, _BLOCKS).astype(int)
        rows = (starts[:, None] + np.arange(_SAMPLE // _BLOCKS)).ravel()
        points, values, design = points[rows], values[rows], design[rows]
    site = distinct(points[:, :-1])[1]
    others = other_sites(points, site, _NEIGHBORS)
    logs = np.log(np.maximum(values, floor)[:, None] + shifts)
    design = np.clip(design, -4, 4)
    gram = design.T @ design + np.diag(np.r_[0.0, np.full(design.shape[1] - 1, 0.02 * len(design))])
    residuals = logs - design @ np.linalg.solve(gram, design.T @ logs)
    real = others >= 0
    around = (residuals[others] * real[:, :, None]).sum(axis=1) / np.maximum(real.sum(axis=1), 1)[:, None]
    errors = residuals - around * (residuals * around).sum(axis=0) / (np.square(around).sum(axis=0) + 1e-300)
    # Readings at the floor have no density to compare.
    usable = values > floor
    squares, variance = errors[usable] ** 2, np.mean(errors**2, axis=0) + 1e-300
    for _ in range(10):
        variance = np.mean((_FREEDOM + 1) * squares / (_FREEDOM + squares / variance), axis=0) + 1e-300
    deviances = (
        np.log(variance) + (_FREEDOM + 1) * np.log1p(squares / (_FREEDOM * variance)) + 2 * logs[usable]
    )
    best = int(deviances.mean(axis=0).argmin())
    gains = (deviances[:, 0] - deviances[:, best]) / 2
    if gains.sum() <= _SURE * np.linalg.norm(np.bincount(site[usable], gains - gains.mean())):
        return 0.0, 0.0
    return float(shifts[best]), float(gains.mean())
