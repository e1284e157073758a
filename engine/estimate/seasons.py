"""The temporal basis: smoothed singular vectors of the long-running monitors (Fuentes et al. 2006)."""

import math

import numpy as np
from scipy import linalg

from engine.model.curves import Seasons
from engine.neighbors.monitors import Monitors
from engine.types import Bools, EngineError, Floats, Ints

_TRIED, _FOLDS = 3, 10
_FEWEST_TIMES, _LONG_SHARE = 12, 0.25
_MOST_SITES, _MOST_SPLINES = 300, 200
_ROUNDS, _TRIAL_ROUNDS = 200, 30
"""Only a vector that is mostly noise settles slowly, and cross-validation need not wait for that."""


def long_running(site_of: Ints) -> Bools:
    """Whether each site has a long record, given the site of each reading at a time of its own."""
    counts = np.bincount(site_of)
    return counts >= _LONG_SHARE * counts.max()


def estimate_seasons(monitors: Monitors, values: Floats, count: int | None) -> tuple[Seasons, list[float]]:
    """The curves. With no `count` it is chosen, and each count's BIC at left-out sites is given too."""
    counts = np.bincount(monitors.site_of)
    sites = np.flatnonzero(long_running(monitors.site_of) & (counts >= _FEWEST_TIMES))
    sites = np.sort(sites[np.argsort(-counts[sites], kind="stable")[:_MOST_SITES]])
    rows = np.flatnonzero(np.isin(monitors.site_of, sites))
    times, time_of = np.unique(monitors.points[rows, -1], return_inverse=True)
    most = min(len(sites) - 1, len(times) // 6)
    if count is not None and count > max(most, 0):
        raise EngineError(
            f"The readings support at most {max(most, 0)} temporal basis functions: each needs another site "
            f"with {_FEWEST_TIMES} or more times, and six more times. Lower 'mesa.basis_functions', or give "
            "'mesa.basis'."
        )
    if count == 0 or most < 1:
        return Seasons(monitors.times[:1], np.empty((1, 0))), []
    table = np.full((len(times), len(sites)), np.nan)
    table[time_of, np.searchsorted(sites, monitors.site_of[rows])] = values[rows]
    table -= np.nanmean(table, axis=0)
    table /= np.maximum(np.nanstd(table, axis=0), 1e-9 * values.std())
    smoother = _Smoother(times)
    scores = []
    if count is None:
        by_site = _left_out_scores(table, smoother, min(_TRIED, most - 1))
        count = fewest_that_suffice(by_site)
        scores = by_site.mean(axis=0).tolist()
    return Seasons(times, _curves(table, smoother, count)), scores


def fewest_that_suffice(scores: Floats) -> int:
    """The fewest curves whose mean score is within one standard error of the least, given (sites, counts).

    A curve that wins narrowly, by the gains of a few sites, is likely their own history, and misleads at
    other places. Sites differ far more than counts do, so the standard error is that of each site's
    difference from the best count.
    """
    excess = scores - scores[:, [scores.mean(axis=0).argmin()]]
    error = excess.std(axis=0, ddof=1) / math.sqrt(len(scores))
    return int(np.flatnonzero(excess.mean(axis=0) <= error)[0])


def singular_vectors(table: Floats, count: int, rounds: int = _ROUNDS) -> Floats:
    """(times, count): the leading left singular vectors of a table of (times, sites).

    Its blanks are filled again and again from the last fit.
    """
    blank = np.isnan(table)
    filled = np.where(blank, 0.0, table)
    row_means = filled.sum(axis=1) / np.maximum((~blank).sum(axis=1), 1)
    filled = np.where(blank, row_means[:, None], filled)
    right = np.linalg.eigh(filled.T @ filled)[1][:, ::-1][:, :count]
    for _ in range(rounds):
        # One step of subspace iteration stands in for each decomposition.
        right = np.linalg.qr(filled.T @ (filled @ right))[0]
        fitted = filled @ right @ right.T
        change = np.abs(fitted[blank] - filled[blank]).max(initial=0)
        filled[blank] = fitted[blank]
        if change < 1e-3:
            break
    return np.linalg.svd(filled @ right, full_matrices=False)[0]


def _curves(table: Floats, smoother: "_Smoother", count: int, rounds: int = _ROUNDS) -> Floats:
    """(times, count): curves of mean 0 and SD 1, each with its largest peak upward."""
    if not count:
        return np.empty((len(table), 0))
    curves = np.column_stack([smoother(vector) for vector in singular_vectors(table, count, rounds).T])
    curves -= curves.mean(axis=0)
    curves /= np.maximum(curves.std(axis=0), 1e-12)
    return curves * np.where(np.sum(curves**3, axis=0) < 0, -1, 1)


def _left_out_scores(table: Floats, smoother: "_Smoother", most: int) -> Floats:
    """(sites, 1 + most): each site's BIC on 0 to `most` curves that were found without it."""
    fold_of = np.arange(table.shape[1]) % _FOLDS
    scores = np.zeros((table.shape[1], 1 + most))
    for fold in np.unique(fold_of):
        for count in range(1 + most):
            curves = np.column_stack(
                [np.ones(len(table)), _curves(table[:, fold_of != fold], smoother, count, _TRIAL_ROUNDS)]
            )
            for site in np.flatnonzero(fold_of == fold):
                series = table[:, site]
                seen = ~np.isnan(series)
                misfit = series[seen] - curves[seen] @ np.linalg.lstsq(curves[seen], series[seen])[0]
                n = seen.sum()
                scores[site, count] = n * math.log(np.mean(misfit**2) + 1e-12) + count * math.log(n)
    return scores


class _Smoother:
    """A penalized cubic spline (Eilers and Marx 1996), with its penalty by generalized cross-validation.

    One decomposition serves every curve and every penalty, which scipy's smoothing spline cannot offer.
    """

    def __init__(self, times: Floats) -> None:
        from scipy.interpolate import BSpline  # slow to import

        pieces = min(max(len(times) // 4, 2), _MOST_SPLINES)
        position = (times - times[0]) / np.ptp(times)
        splines = BSpline.design_matrix(position, np.arange(-3, pieces + 4) / pieces, 3).toarray()
        differences = np.diff(np.eye(pieces + 3), 2, axis=0)
        gram = splines.T @ splines
        shares, vectors = linalg.eigh(gram, gram + differences.T @ differences)
        real = shares > 1e-9
        self.axes = splines @ vectors[:, real] / np.sqrt(shares[real])
        # (penalties, axes): the share of each axis that each penalty keeps.
        self.kept = 1 / (1 + np.geomspace(1e-3, 1e7, 61)[:, None] * np.maximum(1 / shares[real] - 1, 0))

    def __call__(self, series: Floats) -> Floats:
        scores = series @ self.axes
        squares = series @ series - scores @ scores + ((1 - self.kept) * scores) ** 2 @ np.ones(len(scores))
        best = np.argmin(squares / np.maximum(len(series) - self.kept.sum(axis=1), 1e-3) ** 2)
        return self.axes @ (self.kept[best] * scores)


def continued(old: Seasons, monitors: Monitors, values: Floats) -> Seasons:
    """An earlier basis at these readings' times. Where it is not known, a new one is mapped to match it."""
    if not old.count:
        return old
    times = monitors.times[~old.unknown(monitors.times)]
    curves = old.at(times)[:, 1:]
    if len(times) < len(monitors.times):
        new = estimate_seasons(monitors, values, old.count)[0]
        fresh = old.unknown(new.times)
        if (~fresh).sum() < 6 * old.count:
            raise EngineError(
                "The readings share too few times with the model to continue its basis. Refit it."
            )
        mapping = np.linalg.lstsq(new.at(new.times[~fresh]), old.at(new.times[~fresh])[:, 1:])[0]
        times = np.r_[times, new.times[fresh]]
        curves = np.vstack([curves, new.at(new.times[fresh]) @ mapping])
    order = np.argsort(times)
    return Seasons(times[order], curves[order])
