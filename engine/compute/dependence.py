"""Finds the columns that others determine."""

import numpy as np

from engine.types import Floats, Ints

DEPENDENT = 1e-8
"""A column is dependent if no more than this share of its sum of squares is its own."""


def sweep(gram: Floats, j: int) -> None:
    """In place, projects column j out of a Gram matrix."""
    gram -= np.outer(gram[j], gram[j] / gram[j, j])


def independent(columns: Floats, wanted: Ints) -> Ints:
    """Those of the wanted columns that the ones before them do not span. They must be of about one size."""
    gram, kept = columns[:, wanted].T @ columns[:, wanted], []
    sizes = np.maximum(np.diag(gram), 1e-9 * gram.max(initial=0))
    for j, column in enumerate(wanted):
        if gram[j, j] > DEPENDENT * sizes[j]:
            sweep(gram, j)
            kept.append(column)
    return np.array(kept, int)
