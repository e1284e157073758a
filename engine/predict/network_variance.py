"""Variances in a network of two blocks: the readings' latent values, and the targets after them."""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, load, maximum, splat, store, total
from engine.compute.networks import Conditionals
from engine.compute.threads import each, in_chunks, thread_count
from engine.model.covariance import Covariance, covariance_at, sill_of, traits_of
from engine.model.lags import lag_from
from engine.types import Floats, Ints

_STRIP_ROWS = 5000


def solved_variance(
    first: Conditionals, second: Conditionals, starts: Ints, nodes: Ints, weights: Floats, negligible: float
) -> Floats:
    """The variance of each weighted sum of nodes, by a sparse triangular solve that visits only ancestors.

    Sum i has the `nodes` and `weights` from `starts[i]` up to `starts[i + 1]`, as in a CSR matrix.
    A weight below `negligible` times the sum's largest is not passed on to that node's own neighbors.
    """
    out = np.empty(len(starts) - 1)
    size = len(first.variance) + len(second.variance)
    starts, nodes = starts.astype(np.int64), nodes.astype(np.int64)

    def work(rows: slice) -> None:
        _solve(
            first_neighbors=first.neighbors,
            first_weights=first.weights,
            first_variance=first.variance,
            second_neighbors=second.neighbors,
            second_weights=second.weights,
            second_variance=second.variance,
            starts=starts[rows.start : rows.stop + 1],
            nodes=nodes,
            weights=weights,
            negligible=negligible,
            loads=np.zeros(size),
            pending=np.zeros(size // 64 + 1, np.int64),
            out=out[rows],
        )

    in_chunks(work, len(out), 64)
    return out


def selected_inversion(
    covariance: Covariance,
    points: Floats,
    block: Conditionals,
    before: Conditionals | None = None,
    known: Floats | None = None,
) -> Floats:
    """(n, m + 1): each variable's covariance with its neighbors and, last, its variance.

    `known` is this for the block `before`, and `points` are those of both blocks. The recursion (Takahashi et
    al. 1973) lacks the covariance of two neighbors that are not linked. Taking it as zero puts variances on a
    fine grid off by up to a sixth. So their difference is taken to vary as it did before any reading, which
    holds for close points.
    """
    n, m = block.neighbors.shape
    moments = np.zeros((n, m + 1))
    width = (m // LANES + 1) * LANES
    if before is not None and known is not None:
        known_neighbors, known_moments = before.neighbors, known
    else:
        known_neighbors, known_moments = block.neighbors[:0], moments[:0]
    offset = len(points) - n
    stages = _stages(points[offset:], block.neighbors, offset)
    slots = np.full((len(stages[0]), len(points)), m, np.int32)

    def work(task: tuple[Ints, Ints]) -> None:
        rows, own_slots = task
        _invert(
            table=covariance.table,
            points=points,
            known_neighbors=known_neighbors,
            known=known_moments,
            neighbors=block.neighbors,
            weights=block.weights,
            variance=block.variance,
            rows=rows,
            slots=own_slots,
            members=np.zeros(m, np.int64),
            columns=np.zeros((points.shape[1], width)),
            among=np.zeros((m + 5, width)),
            moments=moments,
        )

    for strips in stages:
        each(work, [(rows, own) for rows, own in zip(strips, slots, strict=True) if len(rows)])
    return moments


def _stages(points: Floats, neighbors: Ints, offset: int) -> list[list[Ints]]:
    """The rows by stage, and then by strip of space. Within a stage, no strip depends on another."""
    n = len(points)
    strips = min(thread_count(), n // _STRIP_ROWS)
    if strips < 2:
        return [[np.arange(n)]]
    across = points[:, np.ptp(points[:, :-1], axis=0).argmax()]
    strip = np.searchsorted(np.quantile(across, np.arange(1, strips) / strips), across)
    stage = np.zeros(n, np.int64)
    _number_stages(neighbors, offset, strip, stage)
    key = stage * strips + strip
    sizes = np.bincount(key, minlength=(stage.max() + 1) * strips)
    rows = np.split(np.argsort(key, kind="stable"), np.cumsum(sizes)[:-1])
    return [rows[at : at + strips] for at in range(0, len(rows), strips)]


@kernel
def _number_stages(neighbors: Ints, offset: int, strip: Ints, stage: Ints) -> None:
    """Fills `stage`: no earlier than a neighbor's, and later than that of a neighbor in another strip."""
    for i in range(len(neighbors)):
        for j in neighbors[i]:
            if j >= offset:
                stage[i] = max(stage[i], stage[j - offset] + (strip[j - offset] != strip[i]))


@kernel
def _solve(
    first_neighbors: Ints,
    first_weights: Floats,
    first_variance: Floats,
    second_neighbors: Ints,
    second_weights: Floats,
    second_variance: Floats,
    starts: Ints,
    nodes: Ints,
    weights: Floats,
    negligible: float,
    loads: Floats,
    pending: Ints,
    out: Floats,
) -> None:
    """Fills `out` with each sum's variance, by passing its weights back from the last node to the first.

    `loads` is each node's weight so far; `pending` has a bit for each node that has one.
    """
    split = len(first_variance)
    for row in range(len(out)):
        top, least, variance = 0, 0.0, 0.0
        for at in range(starts[row], starts[row + 1]):
            loads[nodes[at]] += weights[at]
            pending[nodes[at] >> 6] |= 1 << (nodes[at] & 63)
            top, least = max(top, nodes[at]), max(least, abs(weights[at]) * negligible)
        for word in range(top >> 6, -1, -1):
            while pending[word]:
                bit = 63 - leading_zeros(pending[word])
                pending[word] ^= 1 << bit
                node = word * 64 + bit
                weight, loads[node] = loads[node], 0.0
                if node < split:
                    parents, shares, own = first_neighbors[node], first_weights[node], first_variance[node]
                else:
                    node -= split
                    parents, shares, own = second_neighbors[node], second_weights[node], second_variance[node]
                variance += weight * weight * own
                if abs(weight) > least:
                    for slot in range(len(parents)):
                        j = np.int64(parents[slot])
                        if j >= 0:
                            loads[j] += weight * shares[slot]
                            pending[j >> 6] |= 1 << (j & 63)
        out[row] = variance


@kernel
def _invert(
    table: Floats,
    points: Floats,
    known_neighbors: Ints,
    known: Floats,
    neighbors: Ints,
    weights: Floats,
    variance: Floats,
    rows: Ints,
    slots: Ints,
    members: Ints,
    columns: Floats,
    among: Floats,
    moments: Floats,
) -> None:
    """Fills these `rows` of `moments`, in order, from the moments of their neighbors.

    `slots[j]` is the place of j among the current neighbors, or m, which is a spare row.

    `among` holds the lower triangle of the neighbors' covariances, that spare row, and then rows for their
    variances, their weights, the weights so far, and sums.
    """
    split, m, width = len(known), neighbors.shape[1], among.shape[1]
    variances, shares, earlier, sums = among[m + 1], among[m + 2], among[m + 3], among[m + 4]
    sill, traits = sill_of(table), traits_of(table)
    for i in rows:
        count = 0
        for a in range(m):
            j = neighbors[i, a]
            if j >= 0:
                slots[j], members[count], shares[count] = count, j, weights[i, a]
                variances[count] = known[j, m] if j < split else moments[j - split, m]
                for axis in range(len(columns)):
                    columns[axis, count] = points[j, axis]
                count += 1
        for a in range(1, count):
            for at in range(0, a, LANES):
                lag = lag_from(points[members[a]], columns, at, traits)
                entry = (load(variances, at) + variances[a]) * 0.5 - sill + covariance_at(table, lag)
                store(among, a * width + at, maximum(entry, 0.0))
        for a in range(count):
            j = members[a]
            parents = known_neighbors[j] if j < split else neighbors[j - split]
            theirs = known[j] if j < split else moments[j - split]
            for at in range(m):
                if parents[at] >= 0:
                    b = slots[np.uint32(parents[at])]
                    among[np.uint32(max(a, b)), np.uint32(min(a, b))] = theirs[at]
        for at in range(0, count, LANES):
            store(earlier, at, splat(0.0))
            store(sums, at, splat(0.0))
        for a in range(count):
            row = splat(0.0)
            for at in range(0, a, LANES):
                entries = load(among, a * width + at)
                row += entries * load(earlier, at)
                store(sums, at, load(sums, at) + entries * shares[a])
            sums[a], earlier[a] = total(row) + shares[a] * variances[a], shares[a]
        inherited = 0.0
        for a in range(m):
            j = neighbors[i, a]
            if j >= 0:
                moments[i, a], slots[j] = sums[slots[j]], m
                inherited += weights[i, a] * moments[i, a]
        moments[i, m] = variance[i] + max(inherited, 0.0)
