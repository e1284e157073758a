"""Linear algebra with conditionals, which form a sparse triangular system: a network of Gaussian variables.

Values are (variables, columns) arrays, so that many columns share one pass over the weights. Each row is
summed in one fixed order, whatever other rows are there.
"""

import numpy as np
from scipy import sparse

from engine.compiled import inlined, kernel
from engine.lanes import LANES, aligned, load, store
from engine.threads import in_chunks
from engine.types import Floats, Ints
from engine.vecchia.conditionals import Conditionals


def weighted_sums(conditionals: Conditionals, values: Floats, onto: Floats | None = None) -> Floats:
    """For each variable, its weights times its neighbors' rows of `values`. They may go `onto` others."""
    values = np.ascontiguousarray(values)
    out = aligned(len(conditionals.variance), values.shape[1]) if onto is None else onto
    neighbors, weights = conditionals.neighbors, conditionals.weights
    in_chunks(lambda rows: _accumulate(neighbors[rows], weights[rows], values, out[rows]), len(out))
    return out


def propagate(conditionals: Conditionals, values: Floats) -> Floats:
    """In place and in order, add to each of the last rows of `values` its weighted neighbors."""
    _accumulate(
        conditionals.neighbors,
        conditionals.weights,
        values,
        values[len(values) - len(conditionals.variance) :],
    )
    return values


def simulate(conditionals: Conditionals, normals: Floats) -> Floats:
    """Draws of the variables, one for each column of independent standard normals."""
    return propagate(conditionals, np.ascontiguousarray(normals * np.sqrt(conditionals.variance)[:, None]))


def as_matrix(conditionals: Conditionals, width: int) -> sparse.csr_array:
    """The weights, with a row for each variable and a column for each possible neighbor."""
    real = conditionals.neighbors >= 0
    starts = np.r_[0, np.cumsum(real.sum(axis=1))]
    return sparse.csr_array(
        (conditionals.weights[real], conditionals.neighbors[real], starts), (len(real), width)
    )


@inlined
def add_rows(sources: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    """Add weights times rows of `values` to the vector `out`. A source of -1 is skipped."""
    width = values.shape[1]
    fours, whole = width - width % (4 * LANES), width - width % LANES
    # Four sums at once overlap in the pipeline, and read a neighbor's row in longer runs.
    for column in range(0, fours, 4 * LANES):
        a, b = load(out, column), load(out, column + LANES)
        c, d = load(out, column + 2 * LANES), load(out, column + 3 * LANES)
        for slot in range(len(sources)):
            if sources[slot] >= 0:
                at, weight = sources[slot] * width + column, weights[slot]
                a, b = a + load(values, at) * weight, b + load(values, at + LANES) * weight
                c, d = c + load(values, at + 2 * LANES) * weight, d + load(values, at + 3 * LANES) * weight
        for k, lanes in enumerate((a, b, c, d)):
            store(out, column + k * LANES, lanes)
    for column in range(fours, whole, LANES):
        lanes = load(out, column)
        for slot in range(len(sources)):
            if sources[slot] >= 0:
                lanes += load(values, sources[slot] * width + column) * weights[slot]
        store(out, column, lanes)
    for column in range(whole, width):
        single = out[column]
        for slot in range(len(sources)):
            if sources[slot] >= 0:
                single += values[sources[slot], column] * weights[slot]
        out[column] = single


@kernel
def _accumulate(neighbors: Ints, weights: Floats, values: Floats, out: Floats) -> None:
    for i in range(len(neighbors)):
        add_rows(neighbors[i], weights[i], values, out[i])
