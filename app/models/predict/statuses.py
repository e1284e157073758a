"""What is not plain about some answers, as their `status` and their `status_reason`."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from engine.types import Bools, Ints

IMPUTED, SUSPECT, EXTRAPOLATED = "imputed", "suspect", "extrapolated"
OUT_OF_RANGE = "out_of_range"
"""The status of a row with a covariate so far from the training range that the numbers would overflow."""
ANSWERED = ("ok", IMPUTED, SUSPECT, EXTRAPOLATED)
"""The statuses of rows that have numbers."""
_STATUSES = (*ANSWERED, OUT_OF_RANGE)
"""A row gets the last that applies."""


@dataclass(frozen=True, kw_only=True)
class Caution:
    """One reason why some rows are not plain."""

    status: str
    reason: str
    rows: Ints


def having(cautions: list[Caution], status: str, count: int) -> Bools:
    """For each of `count` rows, whether a caution of this status applies to it."""
    found = np.zeros(count, bool)
    for caution in cautions:
        if caution.status == status:
            found[caution.rows] = True
    return found


def in_groups(cautions: list[Caution], weights: sparse.csr_array) -> list[Caution]:
    """A group has each caution that one of its rows has. `weights` is (groups, rows)."""
    found = []
    for caution in cautions:
        applies = np.zeros(weights.shape[1])
        applies[caution.rows] = 1
        groups = np.flatnonzero(weights @ applies > 0)
        found.append(Caution(status=caution.status, reason=caution.reason, rows=groups))
    return found


def status_columns(cautions: list[Caution], failed: Bools) -> list[pl.Series]:
    """`status` and `status_reason`. Text is joined once for each combination of reasons, not for each row."""
    status, combination = np.zeros((2, len(failed)), np.uint32)
    reasons: list[tuple[str, ...]] = [()]
    for caution in cautions:
        rows = caution.rows
        status[rows] = np.maximum(status[rows], _STATUSES.index(caution.status))
        before = combination[rows]
        present = np.bincount(before) > 0
        combination[rows] = len(reasons) + np.cumsum(present)[before] - 1
        reasons += [(*reasons[earlier], caution.reason) for earlier in np.flatnonzero(present)]
    status[failed] = _STATUSES.index(OUT_OF_RANGE)
    combination[failed & (combination == 0)] = len(reasons)
    texts = ["; ".join(dict.fromkeys(some)) or None for some in (*reasons, (OUT_OF_RANGE,))]
    return [
        pl.Series("status", _STATUSES).gather(status),
        pl.Series("status_reason", texts, pl.String).gather(combination),
    ]
