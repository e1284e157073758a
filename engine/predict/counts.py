"""The chance that a limit is exceeded on more than k days, which only joint draws can give.

Exceedances come in spells, and an error at a place lasts, so a count varies far more than a binomial one.
"""

from collections.abc import Iterable

import numpy as np
from scipy import sparse

from engine.types import Floats


def chance_of_more_days(
    blocks: Iterable[Floats], weights: sparse.csr_array, time: Floats, limit: float, days: int
) -> Floats:
    """(groups,): the share of the draws in which a group is above `limit` on more than `days` days.

    `blocks` are (rows, draws) of concentrations, and `weights` is (groups, rows). A group's value on a day is
    the weighted mean of its rows of that day.
    """
    entries = weights.tocoo()
    day = np.unique(np.floor(time), return_inverse=True)[1]
    span = int(day.max()) + 1
    cells, cell_of = np.unique(entries.row.astype(np.int64) * span + day[entries.col], return_inverse=True)
    shares = entries.data / np.bincount(cell_of, entries.data)[cell_of]
    by_day = sparse.csr_array((shares, (cell_of, entries.col)), (len(cells), len(time)))
    by_group = sparse.csr_array(
        (np.ones(len(cells)), (cells // span, np.arange(len(cells)))), (weights.shape[0], len(cells))
    )
    hits = np.zeros(weights.shape[0])
    total = 0
    for values in blocks:
        days_above = by_group @ (by_day @ values > limit)
        hits += (days_above > days).sum(axis=1)
        total += values.shape[1]
    return hits / total
