"""Covariates from rasters and gridded series: values, buffer means and sums, and class shares."""

from collections.abc import Iterator

import numpy as np

from app.layers import sampling
from app.layers.field import Field
from app.layers.places import Queries, Replies, rounded
from app.layers.sampling import Buffers, ratio
from app.layers.spec import LayerUse
from app.layers.terms import Term
from engine.types import Bools, Floats, Ints


class _Reader:
    """One field, asked some queries. Each method takes the positions of the queries to answer."""

    def __init__(self, field: Field, use: LayerUse, queries: Queries) -> None:
        self.field, self.use, self.queries = field, use, queries
        columns, rows = field.grid.pixels(queries.lon[:, None], queries.lat[:, None])
        self.columns, self.rows = columns[queries.place, 0], rows[queries.place, 0]
        self.slots: Ints = np.zeros(queries.place.size, int)
        if field.timeline is not None and queries.day is not None:
            self.slots = field.timeline.slots(queries.day)
        self.overhang = np.zeros(queries.place.size, bool)

    def measure(self, these: Ints, radius_km: float, terms: list[Term]) -> Floats:
        """(queries, terms), for terms that share a radius."""
        if radius_km > 0:
            return self._in_buffers(these, radius_km, terms)
        where = (self.field, self.slots[these], self.columns[these], self.rows[these])
        if self.use.interpolation == "bilinear":
            return rounded(sampling.bilinear(*where))[:, None]
        values = sampling.cells(*where)
        if self.use.measure == "shares":
            shares = np.stack([np.isin(values, term.members or ()) for term in terms], axis=1)
            return np.where(np.isnan(values)[:, None], np.nan, shares)
        return (np.abs(values) * 0 if self.use.measure == "sum" else values)[:, None]

    def nearby(self, these: Ints) -> Floats:
        where = (self.slots[these], self.columns[these], self.rows[these])
        return rounded(sampling.nearest_mean(self.field, *where, self.use.fill_reach or 0))[:, None]

    def _in_buffers(self, these: Ints, radius_km: float, terms: list[Term]) -> Floats:
        places, ring_of = np.unique(self.queries.place[these], return_inverse=True)
        buffers = Buffers.around(
            self.field.grid, self.queries.lon[places], self.queries.lat[places], radius_km
        )

        def channels(values: Floats, areas: Floats) -> Iterator[Floats | Bools]:
            known = ~np.isnan(values)
            yield known
            yield known * areas
            if self.use.measure == "shares":
                yield from (np.isin(values, term.members or ()) * areas for term in terms)
            else:
                yield np.where(known, values, 0) * (1 if self.use.measure == "sum" else areas)

        totals = sampling.integrals(self.field, buffers, ring_of, self.slots[these], channels, 2 + len(terms))
        coverage = totals[:, 0] / np.abs(buffers.areas[ring_of])
        defined = (coverage >= max(self.use.min_coverage - 1e-6, 1e-6)) & (totals[:, 1] > 0)
        self.overhang[these] |= buffers.overhang(self.field.grid)[ring_of] & defined
        divisor = np.ones((these.size, 1)) if self.use.measure == "sum" else totals[:, 1:2]
        return rounded(ratio(totals[:, 2:], divisor, defined[:, None]))


def from_grid(
    use: LayerUse, terms: list[Term], field: Field, second: Field | None, queries: Queries
) -> Replies:
    """Gaps are filled from the second field, then from the first one's nearest cells, and else stay NaN."""
    reader = _Reader(field, use, queries)
    fallback = _Reader(second, use, queries) if second else None
    n = queries.place.size
    replies = Replies([], np.zeros(n, bool))

    def fill(values: Floats, gaps: Ints, found: Floats, source: str) -> Ints:
        values[gaps] = found
        filled = np.zeros(n, bool)
        filled[gaps] = ~np.isnan(found[:, 0])
        replies.filled |= filled
        replies.note(f"fell in a gap, and were filled from {source}", filled)
        return gaps[~filled[gaps]]

    by_name: dict[str, Floats] = {}
    for radius_km in dict.fromkeys(term.size_km for term in terms):
        alike = [term for term in terms if term.size_km == radius_km]
        values = reader.measure(np.arange(n), radius_km, alike)
        gaps = np.flatnonzero(np.isnan(values[:, 0]))
        if gaps.size and fallback is not None:
            gaps = fill(values, gaps, fallback.measure(gaps, radius_km, alike), f"'{fallback.field.name}'")
        if gaps.size and use.fill_reach:
            fill(values, gaps, reader.nearby(gaps), "the nearest cells")
        blank = np.isnan(values[:, 0])
        replies.note("lie outside its dates, and are blank", blank & (reader.slots < 0))
        replies.note("lie off the layer or where it has no data, and are blank", blank & (reader.slots >= 0))
        by_name |= {term.name: column for term, column in zip(alike, values.T, strict=True)}
    replies.note("have a buffer that passes the layer's edge, and use the part inside", reader.overhang)
    replies.warnings += field.doubts
    replies.values = [by_name[term.name] for term in terms]
    return replies
