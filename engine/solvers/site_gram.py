"""The site fields' columns Z in a Vecchia likelihood.

Z is never formed: a column of U touches only the knots of its own neighbors, one for each site field.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, Lanes, aligned, load, splat, store, total
from engine.compute.networks import Conditionals, add_rows
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.model import Model
from engine.neighbors.knots import knot_of
from engine.places import at_time_zero, distinct, without_traits
from engine.types import Floats, Ints


@dataclass(frozen=True)
class SiteColumns:
    """The entries of Z that are not zero, as (readings, site fields) arrays."""

    unknown_of: Ints
    loadings: Floats
    width: int

    @classmethod
    def of(cls, model: Model, data: Data) -> "SiteColumns":
        """Each reading takes its nearest knot's value, so the site fields must not be reduced."""
        points = without_traits(data.points, data.traits)
        first, site_of = distinct(points[:, :-1])
        sites, width = at_time_zero(points[first, :-1]), 0
        unknown_of = np.empty((len(data), len(model.site_fields)), np.int32)
        for j, site_field in enumerate(model.site_fields):
            assert not site_field.is_reduced
            unknown_of[:, j] = width + knot_of(site_field, sites)[site_of]
            width += site_field.width
        design = data.design if any(one.input for one in model.site_fields) else np.empty((len(data), 0))
        return cls(unknown_of, np.ascontiguousarray(model.loadings(points, design)), width)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Z itself."""
        n, count = self.unknown_of.shape
        entries = self.loadings.ravel(), self.unknown_of.ravel(), np.arange(n + 1) * count
        return sparse.csr_array(entries, (n, self.width))

    def _kernel_arguments(
        self, members: Ints, conditionals: Conditionals, white: Floats
    ) -> tuple[Ints, Floats, Floats, Floats, Ints, Floats, Floats, Ints]:
        size = members.shape[1] * self.unknown_of.shape[1]
        room = np.zeros(size), np.zeros(size, np.int64)
        return (
            members,
            conditionals.weights,
            conditionals.variance,
            white,
            self.unknown_of,
            self.loadings,
            *room,
        )

    def gram(self, members: Ints, conditionals: Conditionals, white: Floats) -> tuple[Floats, Floats]:
        """Z'U `white` and Z'UU'Z, over some columns of U. `members` are each one's neighbors, then itself."""
        cross, among = aligned(self.width, white.shape[1]), np.zeros((self.width, self.width))
        if self.width:
            _site_gram(*self._kernel_arguments(members, conditionals, white), cross, among)
        return cross, among + among.T

    def by_column(
        self,
        members: Ints,
        conditionals: Conditionals,
        *,
        white: Floats,
        columns: Floats,
        moments: Floats,
        width: int,
    ) -> Floats:
        """The deviance's gradient in each column u of U, at its members: 2 [z X Z] M [z X Z]'u.

        M is `moments`. `columns` and `white` are [z X] and U'[z X], padded from `width` to whole vectors.
        """
        top = np.pad(moments[:width, :width], (0, columns.shape[1] - width))
        cross, among = aligned(self.width, columns.shape[1]), moments[width:, width:].copy()
        cross[:, :width] = moments[width:, :width]
        out = np.zeros(members.shape)

        def work(rows: slice) -> None:
            moved = np.matmul(white[rows], top, out=aligned(*white[rows].shape))
            block = self._kernel_arguments(members[rows], conditionals.take(rows), white[rows])
            _by_column(*block, columns, moved, cross, among, out[rows])

        in_chunks(work, len(out), 1024)
        return out


@inlined
def _column(
    members: Ints,
    weights: Floats,
    variance: float,
    unknown_of: Ints,
    loadings: Floats,
    u: Floats,
    unknowns: Ints,
) -> None:
    """Z'u for one column u of U, an entry for each member and site field. Padding is a zero at unknown 0."""
    scale, count = 1.0 / np.sqrt(variance), unknown_of.shape[1]
    for slot in range(len(members)):
        member = members[slot]
        entry = (-weights[slot] if slot < len(weights) else 1.0) * scale
        for j in range(count):
            u[slot * count + j] = entry * loadings[member, j] if member >= 0 else 0.0
            unknowns[slot * count + j] = unknown_of[member, j] if member >= 0 else 0


@kernel
def _site_gram(
    members: Ints,
    weights: Floats,
    variance: Floats,
    white: Floats,
    unknown_of: Ints,
    loadings: Floats,
    u: Floats,
    unknowns: Ints,
    cross: Floats,
    among: Floats,
) -> None:
    """Add to Z'U `white`, and to a matrix that with its transpose makes Z'UU'Z."""
    width = white.shape[1]
    for i in range(len(members)):
        _column(members[i], weights[i], variance[i], unknown_of, loadings, u, unknowns)
        for a in range(len(u)):
            row, weight = among[unknowns[a]], u[a]
            row[unknowns[a]] += weight * weight / 2
            for b in range(a):
                row[np.uint64(unknowns[b])] += weight * u[b]
            for column in range(0, width, LANES):
                at = unknowns[a] * width + column
                store(cross, at, load(cross, at) + load(white, i * width + column) * weight)


@inlined
def _dot(first: Floats, second: Floats) -> Lanes:
    """Its lanes add up to the product of two rows of whole vectors."""
    even, odd = splat(0.0), splat(0.0)
    for at in range(0, len(first), LANES):
        even, odd = odd, even + load(first, at) * load(second, at)
    return even + odd


@kernel
def _by_column(
    members: Ints,
    weights: Floats,
    variance: Floats,
    white: Floats,
    unknown_of: Ints,
    loadings: Floats,
    u: Floats,
    unknowns: Ints,
    columns: Floats,
    moved: Floats,
    cross: Floats,
    among: Floats,
    out: Floats,
) -> None:
    """`cross` and `among` are the site rows of M. `moved` is `white` times the rest, and is overwritten."""
    count = unknown_of.shape[1]
    for i in range(len(members)):
        _column(members[i], weights[i], variance[i], unknown_of, loadings, u, unknowns)
        add_rows(unknowns, u, cross, moved[i])
        for a in range(members.shape[1]):
            member = members[i, a]
            if member < 0:
                continue
            sums, of_sites = _dot(columns[member], moved[i]), 0.0
            for j in range(count):
                unknown, even, odd = unknowns[a * count + j], 0.0, 0.0
                sums += _dot(cross[unknown], white[i]) * loadings[member, j]
                row = among[unknown]
                for b in range(len(u)):
                    even, odd = odd, even + row[np.uint64(unknowns[b])] * u[b]
                of_sites += (even + odd) * loadings[member, j]
            out[i, a] = 2 * (total(sums) + of_sites)
