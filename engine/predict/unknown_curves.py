"""The error at times when the seasonal curves are not known: in a long gap, or beyond the record.

Each curve's error there is a Markov chain in time, which moves a row by that curve's coefficient at its
place.
"""

import numpy as np
from scipy import sparse

from engine.compute.networks import summing
from engine.model.curves import Seasons
from engine.predict.contract import Streams
from engine.types import Floats


class CurveErrors:
    """`sensitivity` is (rows, curves): how far one SD of each curve moves a row."""

    def __init__(self, seasons: Seasons, time: Floats, sensitivity: Floats) -> None:
        self.sensitivity = sensitivity
        times, self.time_of = np.unique(time, return_inverse=True)
        self.unknown, self.count = np.flatnonzero(seasons.unknown(times)), len(times)
        variance, self.kept = seasons.error_chain(times[self.unknown])
        self.fresh_sd = np.sqrt(np.maximum(variance - self.kept**2 * np.roll(variance, 1), 0))
        by_time = np.zeros(len(times))
        by_time[self.unknown] = variance
        self.variance = by_time[self.time_of] * np.square(sensitivity).sum(axis=1)

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        """Backward in time, a sum of a Markov chain becomes a sum of its independent innovations."""
        total = np.zeros(sums.shape[0])
        for sensitivity in self.sensitivity.T:
            by_time, carried = (sums @ summing(self.time_of, sensitivity).T).tocsc(), np.zeros(len(total))
            for k in reversed(range(len(self.unknown))):
                entries = slice(*by_time.indptr[self.unknown[k] : self.unknown[k] + 2])
                carried[by_time.indices[entries]] += by_time.data[entries]
                total += (self.fresh_sd[k] * carried) ** 2
                carried *= self.kept[k]
        return total

    def errors(self, streams: Streams) -> Floats:
        """(rows, count)."""
        chain = np.zeros((self.count, self.sensitivity.shape[1], streams.count))
        state = np.zeros(chain.shape[1:])
        for time, kept, fresh_sd in zip(self.unknown, self.kept, self.fresh_sd, strict=True):
            state = chain[time] = kept * state + fresh_sd * streams.own.standard_normal(state.shape)
        return np.einsum("rc,rcd->rd", self.sensitivity, chain[self.time_of])
