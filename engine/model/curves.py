"""Curves in time, by which the trend's columns and the site fields may be multiplied."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.types import Bools, Floats, Ints

_GAP_STEPS = 3.5


@dataclass(frozen=True)
class Harmonics:
    """A cosine and a sine for each period of the day."""

    periods: tuple[int, ...]
    """In hours."""
    centers: Floats
    """Each wave's mean over the readings, which is taken off, so that the constant has the average effect."""

    @classmethod
    def centered_on(cls, time: Floats, periods: tuple[int, ...]) -> "Harmonics":
        return cls(periods, _waves(time, periods).mean(axis=0))

    @property
    def count(self) -> int:
        """Of the curves other than the constant."""
        return len(self.centers)

    def at(self, time: Floats) -> Floats:
        """(times, 1 + curves): the constant, then each curve."""
        return np.column_stack([np.ones(len(time)), _waves(time, self.periods) - self.centers])


def _waves(time: Floats, periods: tuple[int, ...]) -> Floats:
    angles = 2 * np.pi * (time % 1)[:, None] * (24 / np.array(periods, float))
    return np.hstack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Seasons:
    """Smooth seasonal curves, given by a table. They are linear between nearby times.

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
        """Each curve's SD."""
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
        """Whether each time lies in a long gap, or beyond either end."""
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
            drawn_in = left * (1 - right**2) * ends[after] + right * (1 - left**2) * ends[after + 1]
            out[unknown, 1:] = mean + drawn_in / (1 - (left * right) ** 2)
        return out

    def error_chain(self, time: Floats) -> tuple[Floats, Floats]:
        """At unknown times in increasing order, the error of a curve of variance 1, as a Markov chain.

        Each error's variance, and its coefficient on the error before it.
        """
        after, since, until = self._around(time)
        left, right = -np.expm1(-2 * since / self.memory_days), -np.expm1(-2 * until / self.memory_days)
        kept = np.exp(-np.diff(time) / self.memory_days) * right[1:] / right[:-1] * (np.diff(after) == 0)
        return left * right / (left + right - left * right), np.r_[0.0, kept][: len(time)]
