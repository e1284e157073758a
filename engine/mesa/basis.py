"""The temporal basis: smoothed singular vectors of the long-running monitors (Fuentes et al. 2006)."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from engine.geometry.monitors import Monitors
from engine.types import Bools, EngineError, Floats, Ints

_TRIED, _FOLDS = 3, 10
_FEWEST_TIMES, _LONG_SHARE = 12, 0.25
_MOST_SITES, _MOST_SPLINES = 300, 200
_GAP_STEPS = 3.5
_ROUNDS, _TRIAL_ROUNDS = 200, 30
"""Only a vector that is mostly noise settles slowly, and cross-validation need not wait for that."""


@dataclass(frozen=True)
class Basis:
    """The curves other than the constant. They are linear between nearby times.

    In a long gap, and beyond either end, a curve is not known. There it is a first-order autoregression about
    its mean, tied to the known values on both sides.
    """

    times: Floats
    values: Floats
    """(times, curves)."""

    @property
    def count(self) -> int:
        return self.values.shape[1]

    @cached_property
    def _step(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 1.0

    @cached_property
    def spread(self) -> Floats:
        return self.values.std(axis=0)

    @cached_property
    def memory_days(self) -> float:
        """A sine wave's correlation falls to 1 / e in about the time that it takes to change by its SD."""
        if not self.count or len(self.times) < 2:
            return self._step
        slopes = np.diff(self.values, axis=0) / np.diff(self.times)[:, None]
        days = math.sqrt(np.sum(self.spread**2) / max(np.mean(slopes**2, axis=0).sum(), 1e-300))
        return min(max(days, self._step), float(np.ptp(self.times)))

    def _around(self, time: Floats) -> tuple[Ints, Floats, Floats]:
        """The count of known times up to each time; and the days since the last one, and until the next."""
        after = np.searchsorted(self.times, time, side="right")
        edges = np.r_[-np.inf, self.times, np.inf]
        return after, time - edges[after], edges[after + 1] - time

    def unknown(self, time: Floats) -> Bools:
        _, since, until = self._around(time)
        return (since > 0) & (since + until > _GAP_STEPS * self._step) & (self.count > 0)

    def at(self, time: Floats) -> Floats:
        """(times, 1 + curves): the constant, and each curve's expected value."""
        out = np.ones((len(time), 1 + self.count))
        for j, curve in enumerate(self.values.T, 1):
            out[:, j] = np.interp(time, self.times, curve)
        if (unknown := self.unknown(time)).any():
            after, since, until = self._around(time[unknown])
            left, right = (
                np.exp(-since / self.memory_days)[:, None],
                np.exp(-until / self.memory_days)[:, None],
            )
            mean = self.values.mean(axis=0)
            ends = np.pad(self.values - mean, ((1, 1), (0, 0)))
            pulled = left * (1 - right**2) * ends[after] + right * (1 - left**2) * ends[after + 1]
            out[unknown, 1:] = mean + pulled / (1 - (left * right) ** 2)
        return out

    def doubt(self, time: Floats) -> tuple[Floats, Floats]:
        """At unknown times in increasing order, the error of a curve of variance 1, as a Markov chain.

        Each error's variance, and its coefficient on the error before it.
        """
        after, since, until = self._around(time)
        left, right = -np.expm1(-2 * since / self.memory_days), -np.expm1(-2 * until / self.memory_days)
        kept = np.exp(-np.diff(time) / self.memory_days) * right[1:] / right[:-1] * (np.diff(after) == 0)
        return left * right / (left + right - left * right), np.r_[0.0, kept][: len(time)]


def long_running(site_of: Ints) -> Bools:
    """For each site, given the site of each reading at a time of its own."""
    counts = np.bincount(site_of)
    return counts >= _LONG_SHARE * counts.max()


def estimate_basis(monitors: Monitors, values: Floats, count: int | None) -> tuple[Basis, list[float]]:
    """With no count, also each count's BIC at left-out sites, from none up."""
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
        return Basis(monitors.times[:1], np.empty((1, 0))), []
    table = np.full((len(times), len(sites)), np.nan)
    table[time_of, np.searchsorted(sites, monitors.site_of[rows])] = values[rows]
    table -= np.nanmean(table, axis=0)
    table /= np.maximum(np.nanstd(table, axis=0), 1e-9 * values.std())
    smoother, scores = _Smoother(times), []
    if count is None:
        scores = _left_out_scores(table, smoother, min(_TRIED, most - 1))
        count = int(np.argmin(scores))
    return Basis(times, _curves(table, smoother, count)), scores


def singular_vectors(table: Floats, count: int, rounds: int = _ROUNDS) -> Floats:
    """The leading left ones of a table with blanks, which are filled again and again from the last fit."""
    blank = np.isnan(table)
    filled = np.where(blank, 0.0, table)
    filled = np.where(blank, (filled.sum(axis=1) / np.maximum((~blank).sum(axis=1), 1))[:, None], filled)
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
    """Of mean 0 and SD 1, each with its largest swing upward."""
    if not count:
        return np.empty((len(table), 0))
    curves = np.column_stack([smoother(vector) for vector in singular_vectors(table, count, rounds).T])
    curves -= curves.mean(axis=0)
    curves /= np.maximum(curves.std(axis=0), 1e-12)
    return curves * np.where(np.sum(curves**3, axis=0) < 0, -1, 1)


def _left_out_scores(table: Floats, smoother: "_Smoother", most: int) -> list[float]:
    """Each site is regressed on curves that were found without it."""
    fold_of, scores = np.arange(table.shape[1]) % _FOLDS, np.zeros(1 + most)
    for fold in np.unique(fold_of):
        for count in range(1 + most):
            curves = np.column_stack(
                [np.ones(len(table)), _curves(table[:, fold_of != fold], smoother, count, _TRIAL_ROUNDS)]
            )
            for series in table[:, fold_of == fold].T:
                seen = ~np.isnan(series)
                misfit = series[seen] - curves[seen] @ np.linalg.lstsq(curves[seen], series[seen])[0]
                scores[count] += seen.sum() * math.log(np.mean(misfit**2) + 1e-12) + count * math.log(
                    seen.sum()
                )
    return (scores / table.shape[1]).tolist()


class _Smoother:
    """A penalized cubic spline (Eilers and Marx 1996), with its penalty by generalized cross-validation.

    One decomposition serves every curve and every penalty, which scipy's smoothing spline cannot offer.
    """

    def __init__(self, times: Floats) -> None:
        from scipy.interpolate import BSpline  # slow to import

        pieces = min(max(len(times) // 4, 2), _MOST_SPLINES)
        position = (times - times[0]) / np.ptp(times)
        splines = BSpline.design_matrix(position, np.arange(-3, pieces + 4) / pieces, 3).toarray()
        bends, gram = np.diff(np.eye(pieces + 3), 2, axis=0), splines.T @ splines
        shares, vectors = linalg.eigh(gram, gram + bends.T @ bends)
        real = shares > 1e-9
        self.axes = splines @ vectors[:, real] / np.sqrt(shares[real])
        self.kept = 1 / (1 + np.geomspace(1e-3, 1e7, 61)[:, None] * np.maximum(1 / shares[real] - 1, 0))

    def __call__(self, series: Floats) -> Floats:
        scores = series @ self.axes
        squares = series @ series - scores @ scores + ((1 - self.kept) * scores) ** 2 @ np.ones(len(scores))
        best = np.argmin(squares / np.maximum(len(series) - self.kept.sum(axis=1), 1e-3) ** 2)
        return self.axes @ (self.kept[best] * scores)


def continued(old: Basis, monitors: Monitors, values: Floats) -> Basis:
    """An earlier basis at these readings' times. Where it is not known, a new one is turned to match it."""
    if not old.count:
        return old
    times = monitors.times[~old.unknown(monitors.times)]
    curves = old.at(times)[:, 1:]
    if len(times) < len(monitors.times):
        new = estimate_basis(monitors, values, old.count)[0]
        fresh = old.unknown(new.times)
        if (~fresh).sum() < 6 * old.count:
            raise EngineError(
                "The readings share too few times with the model to continue its basis. Refit it."
            )
        turn = np.linalg.lstsq(new.at(new.times[~fresh]), old.at(new.times[~fresh])[:, 1:])[0]
        times, curves = np.r_[times, new.times[fresh]], np.vstack([curves, new.at(new.times[fresh]) @ turn])
    order = np.argsort(times)
    return Basis(times[order], curves[order])
