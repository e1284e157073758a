"""Neighbors chosen one at a time, each the candidate that most lowers the variance left by those before it.

The most correlated points mostly repeat each other: under a long memory they are all one site's own record.
This is a Cholesky factorization with pivoting, as in the conditional selection of Huan et al. (2023).
"""

import numpy as np

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, load, store
from engine.compute.threads import in_chunks
from engine.model.covariance import Covariance, covariances_from, sill_of
from engine.types import Floats, Ints

_LEAD = 1e-6
"""A later candidate must be better by this share to win, so that rounding errors decide no tie."""


def most_informative(
    covariance: Covariance, queries: Floats, points: Floats, noise: Floats, candidates: Ints, m: int
) -> Ints:
    """(queries, m): the chosen `candidates`, from the highest index down, padded with -1.

    Candidates are rows of `points`, and `noise` is each point's noise variance.
    """
    found = np.full((len(queries), m), -1, np.int32)
    width = -(-candidates.shape[1] // LANES) * LANES
    least = 1e-8 * covariance.variance

    def work(rows: slice) -> None:
        _choose(
            table=covariance.table,
            queries=queries[rows],
            points=points,
            noise=noise + least,
            candidates=candidates[rows],
            columns=np.zeros((points.shape[1], width)),
            factor=np.zeros((m, width)),
            cross=np.zeros(width),
            variance=np.zeros(width),
            found=found[rows],
        )

    in_chunks(work, len(queries), 1024)
    return np.ascontiguousarray(np.sort(found, axis=1)[:, ::-1])


@kernel
def _choose(
    table: Floats,
    queries: Floats,
    points: Floats,
    noise: Floats,
    candidates: Ints,
    columns: Floats,
    factor: Floats,
    cross: Floats,
    variance: Floats,
    found: Ints,
) -> None:
    """Fills `found` with each query's neighbors, in the order in which they are chosen.

    `cross` is each candidate's covariance with the query, and `variance` its own, given those chosen so far.
    """
    width, sill = len(cross), sill_of(table)
    for i in range(len(queries)):
        count = 0
        while count < candidates.shape[1] and candidates[i, count] >= 0:
            for axis in range(len(columns)):
                columns[axis, count] = points[candidates[i, count], axis]
            variance[count] = sill + noise[candidates[i, count]]
            count += 1
        covariances_from(table, queries[i], columns, width, cross)
        for step in range(min(found.shape[1], count)):
            best, gain = -1, -sill
            for j in range(count):
                if variance[j] > 0 and cross[j] ** 2 > (gain * (1 + _LEAD) + 1e-16 * sill) * variance[j]:
                    best, gain = j, cross[j] ** 2 / variance[j]
            if best < 0:
                break
            found[i, step] = candidates[i, best]
            scale = 1 / np.sqrt(variance[best])
            explained = cross[best] * scale
            covariances_from(table, points[candidates[i, best]], columns, width, factor[step])
            for j in range(0, width, LANES):
                entry = load(factor, step * width + j)
                for earlier in range(step):
                    entry -= load(factor, earlier * width + j) * factor[earlier, best]
                entry *= scale
                store(factor, step * width + j, entry)
                store(cross, j, load(cross, j) - entry * explained)
                store(variance, j, load(variance, j) - entry * entry)
            variance[best] = 0.0
