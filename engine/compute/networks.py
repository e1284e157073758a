"""Linear algebra with conditionals, which form a sparse triangular system: a network of Gaussian variables.

Values are (variables, columns) arrays, so that many columns share one pass over the weights. Each row is
summed in one fixed order, whatever other rows are there.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, aligned, load, store
from engine.compute.threads import in_chunks
from engine.types import Floats, Ints


@dataclass(frozen=True)
class Conditionals:
    """Variable i is the sum of weights[i] times the variables neighbors[i], plus independent noise."""

    neighbors: Ints
    weights: Floats
    variance: Floats

    def take(self, rows: Ints | slice) -> "Conditionals":
        return Conditionals(self.neighbors[rows], self.weights[rows], self.variance[rows])


def summing(group_of: Ints, weights: Floats) -> sparse.csr_array:
    """(groups, rows): the matrix that adds up the weighted rows of each group."""
    return sparse.csr_array((weights, (group_of, np.arange(len(group_of)))))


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


def covariance_of_sums(conditionals: Conditionals, loads: Floats) -> Floats:
    """loads' K loads, where K is the covariance that the network implies. `loads` is (variables, sums)."""
    loads = np.array(loads, order="C")
    _to_innovations(conditionals.neighbors, conditionals.weights, loads)
    loads *= np.sqrt(conditionals.variance)[:, None]
    return loads.T @ loads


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


@kernel
def _to_innovations(neighbors: Ints, weights: Floats, loads: Floats) -> None:
    """From the last variable back, each passes its load on to its neighbors."""
    for i in range(len(loads) - 1, -1, -1):
        for slot in range(neighbors.shape[1]):
            j = neighbors[i, slot]
            if j >= 0:
                for column in range(loads.shape[1]):
                    loads[j, column] += weights[i, slot] * loads[i, column]
