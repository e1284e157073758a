"""The readings as the engine takes them: one for each place and time, in one canonical order.

Coincident points would make the latent blocks singular. So k replicates share one latent value, and merge
into their mean, whose noise is a k-th of theirs. Their scatter about that mean still informs the noise and
the trend, and is kept, so that an update can take the rows apart again.
"""

from dataclasses import dataclass, replace
from enum import IntFlag
from functools import cached_property, partial
from typing import Any

import numpy as np

from engine.compute.lanes import aligned, whole_vectors
from engine.compute.networks import summing
from engine.compute.threads import in_chunks, rows_made
from engine.places import Domain, distinct, with_source, without_source
from engine.types import Bools, Floats, Ints


class Flag(IntFlag):
    """Why a reading was given less weight."""

    WILD = 1
    ERRATIC = 2
    STUCK = 4
    OFF_LEVEL = 8


def canonical_order(points: Floats, value: Floats) -> Ints:
    """The one sort of the rows: by time, then by the coordinates from the last back, then by value."""
    return np.lexsort((value, *points.T))


@dataclass(frozen=True)
class Replicates:
    """The rows that share their place and time with another."""

    deviations: Floats
    """(rows, 1 + p): each one's value and design, less those of the reading that it merged into."""
    reading: Ints
    """That reading's place in the canonical order."""
    informative: Bools
    """Whether the row and another at its point are both sound, so that their scatter shows the noise."""

    @classmethod
    def none(cls, width: int) -> "Replicates":
        return cls(np.empty((0, width)), np.empty(0, np.int64), np.empty(0, bool))

    def only(self, wanted: Bools) -> "Replicates":
        return Replicates(self.deviations[wanted], self.reading[wanted], self.informative[wanted])


@dataclass(frozen=True, kw_only=True)
class Censored:
    """Which readings are known only to lie below a limit. Their values are working ones: see
    `engine.censoring`.
    """

    below: Bools
    limit: Floats
    slack: Floats
    """The variance that a working value has beyond its noise. Zero for the other readings."""

    @classmethod
    def of(cls, below: Bools, limit: Floats) -> "Censored | None":
        return cls(below=below, limit=limit * below, slack=np.zeros(len(below))) if below.any() else None

    def take(self, rows: Ints) -> "Censored":
        return Censored(below=self.below[rows], limit=self.limit[rows], slack=self.slack[rows])


@dataclass(frozen=True, kw_only=True)
class Data:
    """Readings on the model's scale. Reordering them shares the wide design rather than copying it."""

    points: Floats
    value: Floats
    canonical_design: Floats
    """(all readings, p), in canonical order. Its first column is the intercept, unless p is 0."""
    position: Ints
    """Each reading's place in the canonical order, by which folds are drawn too."""
    count: Ints
    """How many rows each is the mean of."""
    kind: Ints
    """Which of the observation term's kinds of noise each has."""
    extra: Floats
    """More noise variance, for readings that are suspect."""
    flags: Ints
    """Sums of `Flag`."""
    replicates: Replicates
    traits: int = 0
    """How many of the points' coordinates are traits."""
    censored: Censored | None = None

    @classmethod
    def merged(
        cls,
        points: Floats,
        value: Floats,
        design: Floats,
        *,
        kind: Ints | None = None,
        extra: Floats | None = None,
        flags: Ints | None = None,
        censored: Censored | None = None,
    ) -> "Data":
        """Rows as readings in canonical order. A suspect row gives way to a replicate that is sound.

        So does a censored row to one that is not. Rows that are in that order already are not sorted again,
        and their design is shared.
        """
        first, reading_of = distinct(points)
        n = len(first)
        kind = np.zeros(len(points), np.int64) if kind is None else kind
        extra = np.zeros(len(points)) if extra is None else extra
        flags = np.zeros(len(points), np.int64) if flags is None else flags
        build = partial(cls, points=points[first], position=np.arange(n), kind=kind[first])
        if n == len(points):
            return build(
                value=value[first],
                canonical_design=np.ascontiguousarray(design)
                if _counts_up(first)
                else _rows_of(design, first),
                count=np.ones(n, np.int64),
                extra=extra[first],
                flags=flags[first],
                censored=censored and censored.take(first),
                replicates=Replicates.none(1 + design.shape[1]),
            )
        sound = extra == 0
        used = sound | (np.bincount(reading_of, sound, n) == 0)[reading_of]
        if censored is not None:
            sound &= ~censored.below
            measured = np.bincount(reading_of, used & ~censored.below, n) > 0
            used &= ~(censored.below & measured[reading_of])
            limit = np.full(n, np.inf)
            np.minimum.at(limit, reading_of[used], censored.limit[used])
            censored = Censored.of(~measured, limit)
        count = np.bincount(reading_of[used], minlength=n)
        averaging = summing(reading_of, used / count[reading_of])
        mean_value, mean_design = averaging @ value, averaging @ design
        merged_flags = np.zeros(n, np.int64)
        np.bitwise_or.at(merged_flags, reading_of[used], flags[used])
        shared = np.flatnonzero(np.bincount(reading_of)[reading_of] > 1)
        owner = reading_of[shared]
        deviations = np.column_stack([value[shared] - mean_value[owner], design[shared] - mean_design[owner]])
        return build(
            value=mean_value,
            canonical_design=mean_design,
            count=count,
            extra=averaging @ extra,
            flags=merged_flags,
            censored=censored,
            replicates=Replicates(deviations, owner, informative=sound[shared] & (count[owner] > 1)),
        )

    def unmerged(self) -> tuple[Ints, Floats, Floats]:
        """The rows that were merged, in the readings' order: each one's reading, its value and its design."""
        if not len(self.replicates.reading):
            return np.arange(len(self)), self.value, self.design
        replicated = self._index_of(self.replicates.reading)
        single = np.setdiff1d(np.arange(len(self)), replicated)
        reading = np.r_[single, replicated]
        columns = self.columns_at(reading)
        columns[len(single) :] += self.replicates.deviations
        order = np.argsort(reading, kind="stable")
        return reading[order], columns[order, 0], columns[order, 1:]

    def __len__(self) -> int:
        return len(self.points)

    @property
    def width(self) -> int:
        """The count of the design's columns."""
        return self.canonical_design.shape[1]

    @cached_property
    def domain(self) -> Domain:
        return Domain.around(self.points, self.traits)

    @property
    def design(self) -> Floats:
        """(n, p), in these readings' own order."""
        whole = len(self) == len(self.canonical_design) and _counts_up(self.position)
        return self.canonical_design if whole else _rows_of(self.canonical_design, self.position)

    def columns_at(self, rows: Ints | slice) -> Floats:
        """(rows, 1 + p): the value, then the design."""
        return np.column_stack([self.value[rows], self.canonical_design.take(self.position[rows], axis=0)])

    @cached_property
    def columns(self) -> Floats:
        """`columns_at` every reading."""
        return rows_made(self.columns_at, (len(self), 1 + self.width))

    @cached_property
    def padded_columns(self) -> Floats:
        """`columns`, with zeros after them up to a whole number of vectors."""
        padded = aligned(len(self), whole_vectors(1 + self.width))
        in_chunks(lambda rows: np.copyto(padded[rows, : 1 + self.width], self.columns_at(rows)), len(self))
        return padded

    @cached_property
    def scatter(self) -> Replicates:
        """The replicates that show the noise."""
        return self.replicates.only(self.replicates.informative)

    @cached_property
    def scatter_owners(self) -> Ints:
        """For each row of `scatter`, the index of its reading among these."""
        return self._index_of(self.scatter.reading)

    @property
    def scatter_freedom(self) -> int:
        """The degrees of freedom that the replicates add."""
        return len(self.scatter.reading) - len(np.unique(self.scatter.reading))

    def _index_of(self, positions: Ints) -> Ints:
        index = np.empty(len(self.canonical_design), np.int64)
        index[self.position] = np.arange(len(self))
        return index[positions]

    def take(self, order: Ints) -> "Data":
        """Some of the readings, or all in another order."""
        return replace(
            self,
            points=self.points[order],
            value=self.value[order],
            position=self.position[order],
            count=self.count[order],
            kind=self.kind[order],
            extra=self.extra[order],
            flags=self.flags[order],
            censored=self.censored and self.censored.take(order),
            replicates=self.replicates.only(np.isin(self.replicates.reading, self.position[order])),
        )

    def subset(self, rows: Ints) -> "Data":
        """Some of the readings, in rising order, as readings in a canonical order of their own."""
        some = self.take(rows)
        replicates = replace(some.replicates, reading=np.searchsorted(some.position, some.replicates.reading))
        return replace(
            some,
            canonical_design=some.design,
            position=np.arange(len(rows)),
            replicates=replicates,
            censored=some.censored if some.censored and some.censored.below.any() else None,
        )

    def joined(self, other: "Data") -> "Data":
        """With more readings, none of them at one of its points. Both are in canonical order, as is the
        result.
        """
        order, place_of = distinct(np.vstack([self.points, other.points]))

        def both(first: Any, second: Any, name: str) -> Any:
            return np.concatenate([getattr(first, name), getattr(second, name)])

        names = "points", "value", "canonical_design", "count", "kind", "extra", "flags"
        replicates = Replicates(
            deviations=both(self.replicates, other.replicates, "deviations"),
            reading=place_of[np.r_[self.replicates.reading, len(self) + other.replicates.reading]],
            informative=both(self.replicates, other.replicates, "informative"),
        )
        censored = None
        if self.censored or other.censored:
            pair = [one.censored or _uncensored(len(one)) for one in (self, other)]
            censored = Censored(
                **{name: both(pair[0], pair[1], name)[order] for name in ("below", "limit", "slack")}
            )
        arrays = {name: both(self, other, name)[order] for name in names}
        return replace(
            self, **arrays, position=np.arange(len(order)), replicates=replicates, censored=censored
        )

    def padded(self, columns: Floats) -> "Data":
        """Readings in canonical order, with more columns of design, in which replicates agree."""
        deviations = np.pad(self.replicates.deviations, ((0, 0), (0, columns.shape[1])))
        return replace(
            self,
            canonical_design=np.hstack([self.canonical_design, columns]),
            replicates=replace(self.replicates, deviations=deviations),
        )

    @property
    def exact(self) -> Bools:
        """Which readings are neither suspect nor censored."""
        return (self.extra == 0) if self.censored is None else (self.extra == 0) & ~self.censored.below

    def keep(self, columns: Ints) -> "Data":
        """With only these columns of the design."""
        if len(columns) == self.width and _counts_up(columns):
            return self
        deviations = self.replicates.deviations[:, np.r_[0, 1 + columns]]
        return replace(
            self,
            canonical_design=self.canonical_design.take(columns, axis=1),
            replicates=replace(self.replicates, deviations=deviations),
        )

    def less(self, coefficients: Floats) -> "Data":
        """The residuals from a trend, with no design."""
        deviations = self.replicates.deviations @ np.r_[1.0, -coefficients][:, None]
        return replace(
            self,
            value=self.value - (self.canonical_design @ coefficients)[self.position],
            canonical_design=np.empty((len(self.canonical_design), 0)),
            replicates=replace(self.replicates, deviations=deviations),
        )

    def without_scatter(self) -> "Data":
        """With the replicates' means alone."""
        return replace(self, replicates=Replicates.none(1 + self.width))

    def barely_changing(self, site_of: Ints) -> Bools:
        """For each column of the design: whether at most a tenth of its variance lies within sites."""
        design, n = self.design, len(self)
        sums = summing(site_of, np.ones(n)) @ design
        squares = np.einsum("ij,ij->j", design, design)
        within = squares - (1 / np.bincount(site_of)) @ sums**2
        whole = squares - sums.sum(axis=0) ** 2 / n
        return np.asarray(within <= 0.1 * whole + 1e-12 * n)


def _uncensored(count: int) -> Censored:
    return Censored(below=np.zeros(count, bool), limit=np.zeros(count), slack=np.zeros(count))


def pooled(reference: Data, others: Data | None, count: int) -> Data:
    """The readings of the reference and of `count` other sources as one, with a coordinate of source.

    A reading's `kind` is its source, and the design gains a column for each of the others' offsets.
    """
    data = replace(reference, points=with_source(reference.points, 0))
    if others is not None:
        data = data.joined(others)
    return data.padded((data.kind[:, None] == 1 + np.arange(count)).astype(float))


def parted(data: Data, count: int, width: int) -> tuple[Data, Data | None]:
    """The inverse of `pooled`. The reference's points get `width` coordinates."""
    data = data.keep(np.arange(data.width - count))
    reference, others = data.subset(np.flatnonzero(data.kind == 0)), data.subset(np.flatnonzero(data.kind))
    return replace(reference, points=without_source(reference.points, width)), others if len(others) else None


def _counts_up(indices: Ints) -> bool:
    return bool((indices[1:] > indices[:-1]).all())


def _rows_of(table: Floats, rows: Ints) -> Floats:
    return rows_made(lambda some: table.take(rows[some], axis=0), (len(rows), table.shape[1]))
