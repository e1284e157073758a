"""The small dense algebra under every Vecchia kernel, on eight observations at a time.

A block is the covariance matrix of one point's m neighbors and, last, the point itself. Arrays are flat
sequences of vectors (`engine.lanes`), with one observation in each lane:

    members   (m + 1, d + 2)   each member's coordinates, its noise variance, and 1, or 0 for padding
    matrix    the lower triangle, row after row; then its Cholesky factor, with reciprocals on the diagonal

With 25 neighbors the matrix takes 22 kB, and stays in the first-level cache.
"""

from engine.compute.compiled import inlined
from engine.compute.lanes import LANES, Lanes, load, maximum, sqrt, store
from engine.types import Bools, Floats, Ints


@inlined
def row_start(row: int) -> int:
    return row * (row + 1) // 2 * LANES


@inlined
def gather(
    queries: Floats,
    own_noise: Floats,
    points: Floats,
    noise: Floats,
    neighbors: Ints,
    latent: Bools,
    first: int,
    members: Floats,
) -> None:
    """Fill `members` for queries `first` to `first + 7`. Lanes past the last query repeat it."""
    m, d = neighbors.shape[1], points.shape[1]
    for lane in range(LANES):
        i = min(first + lane, len(queries) - 1)
        for slot in range(m + 1):
            at = slot * (d + 2) * LANES + lane
            j = neighbors[i, slot] if slot < m else -1
            source = points[j] if j >= 0 else queries[i]
            for axis in range(d):
                members[at + axis * LANES] = source[axis]
            members[at + d * LANES] = own_noise[i] if j < 0 else noise[j] * (not latent[i, slot])
            members[at + (d + 1) * LANES] = j >= 0 or slot == m


@inlined
def factor_block(matrix: Floats, size: int, least_pivot: float) -> None:
    """Replace `matrix` by its Cholesky factor.

    It goes column by column, four rows at a time so that their sums share loads and overlap in the pipeline.
    """
    for column in range(size):
        top, here = row_start(column), column * LANES
        pivot = load(matrix, top + here)
        for at in range(0, here, LANES):
            shared = load(matrix, top + at)
            pivot -= shared * shared
        inverse = 1.0 / sqrt(maximum(pivot, least_pivot))
        store(matrix, top + here, inverse)
        for row in range(column + 1, size, 4):
            a, b = row_start(row), row_start(min(row + 1, size - 1))
            c, e = row_start(min(row + 2, size - 1)), row_start(min(row + 3, size - 1))
            sum_a, sum_b = load(matrix, a + here), load(matrix, b + here)
            sum_c, sum_e = load(matrix, c + here), load(matrix, e + here)
            for at in range(0, here, LANES):
                shared = load(matrix, top + at)
                sum_a -= shared * load(matrix, a + at)
                sum_b -= shared * load(matrix, b + at)
                sum_c -= shared * load(matrix, c + at)
                sum_e -= shared * load(matrix, e + at)
            store(matrix, a + here, sum_a * inverse)
            store(matrix, b + here, sum_b * inverse)
            store(matrix, c + here, sum_c * inverse)
            store(matrix, e + here, sum_e * inverse)


@inlined
def kriging_weights(matrix: Floats, m: int, weights: Floats) -> Lanes:
    """Write the last member's weights on the others, and return 1 / its conditional SD."""
    last = row_start(m)
    for at in range(0, m * LANES, LANES):
        store(weights, at, load(matrix, last + at))
    for row in range(m - 1, -1, -1):
        start = row_start(row)
        weight = load(weights, row * LANES) * load(matrix, start + row * LANES)
        store(weights, row * LANES, weight)
        for at in range(0, row * LANES, LANES):
            store(weights, at, load(weights, at) - weight * load(matrix, start + at))
    return load(matrix, last + m * LANES)


@inlined
def forward_solve(matrix: Floats, size: int, vectors: Floats, count: int) -> None:
    """Replace each of the `count` columns of `vectors`, laid out (size, count), by L^-1 times it."""
    stride = count * LANES
    for row in range(size):
        start = row_start(row)
        for column in range(0, stride, LANES):
            rest = load(vectors, row * stride + column)
            for k in range(row):
                rest -= load(matrix, start + k * LANES) * load(vectors, k * stride + column)
            store(vectors, row * stride + column, rest * load(matrix, start + row * LANES))
