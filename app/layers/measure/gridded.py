"""Covariates from rasters and gridded series: values, buffer means and sums, and class shares."""

from collections.abc import Iterator

import numpy as np

from app.layers.contents.variable import GriddedVariable
from app.layers.measure import sampling
from app.layers.measure.covariates import Covariate
from app.layers.measure.queries import Queries, Replies, rounded
from app.layers.measure.sampling import Buffers, ratio
from app.layers.spec import LayerUse
from engine.types import Bools, Floats, Ints


class _Sampler:
    """One variable, asked some queries. Each method takes `these`, the positions of the queries to answer."""

    def __init__(self, variable: GriddedVariable, use: LayerUse, queries: Queries) -> None:
        self.variable = variable
        self.use = use
        self.queries = queries
        columns, rows = variable.grid.pixels(queries.lon[:, None], queries.lat[:, None])
        self.columns, self.rows = columns[queries.place, 0], rows[queries.place, 0]
        self.slots: Ints = np.zeros(queries.place.size, int)
        if variable.timeline is not None and queries.day is not None:
            self.slots = variable.timeline.slots(queries.day)
        self.overhang = np.zeros(queries.place.size, bool)
        """The queries so far whose buffer passed the grid's edge, and still gave a value."""

    def measure(self, these: Ints, radius_km: float, covariates: list[Covariate]) -> Floats:
        """(queries, covariates): the values of covariates that share a radius. NaN in a gap."""
        if radius_km > 0:
            return self._in_buffers(these, radius_km, covariates)
        return self._at_points(these, covariates)

    def nearby(self, these: Ints) -> Floats:
        """(queries, 1): the mean of the nearest cells that have data."""
        means = sampling.nearest_mean(self.variable, *self._positions(these), reach=self.use.fill_reach or 0)
        return rounded(means)[:, None]

    def _positions(self, these: Ints) -> tuple[Ints, Floats, Floats]:
        """The slot, the column and the row of each query."""
        return self.slots[these], self.columns[these], self.rows[these]

    def _at_points(self, these: Ints, covariates: list[Covariate]) -> Floats:
        if self.use.interpolation == "bilinear":
            return rounded(sampling.bilinear(self.variable, *self._positions(these)))[:, None]
        values = sampling.cells(self.variable, *self._positions(these))
        if self.use.measure == "shares":
            shares = np.stack([np.isin(values, covariate.members or ()) for covariate in covariates], axis=1)
            return np.where(np.isnan(values)[:, None], np.nan, shares)
        if self.use.measure == "sum":  # a buffer of no size holds nothing
            return np.where(np.isfinite(values), 0.0, np.nan)[:, None]
        return values[:, None]

    def _in_buffers(self, these: Ints, radius_km: float, covariates: list[Covariate]) -> Floats:
        grid = self.variable.grid
        places, ring_of = np.unique(self.queries.place[these], return_inverse=True)
        buffers = Buffers.around(grid, self.queries.lon[places], self.queries.lat[places], radius_km)

        def channels(values: Floats, areas: Floats) -> Iterator[Floats | Bools]:
            """The cells that have data, their area, and then what each covariate adds up."""
            known = ~np.isnan(values)
            yield known
            yield np.where(known, areas, 0)
            if self.use.measure == "shares":
                for covariate in covariates:
                    yield np.where(np.isin(values, covariate.members or ()), areas, 0)
            elif self.use.measure == "sum":
                yield np.where(known, values, 0)
            else:
                yield np.where(known, values, 0) * areas

        totals = sampling.integrals(
            self.variable,
            buffers,
            ring_of=ring_of,
            slots=self.slots[these],
            channels=channels,
            n_channels=2 + len(covariates),
        )
        known_cells, known_area, amounts = totals[:, 0], totals[:, 1], totals[:, 2:]
        coverage = known_cells / np.abs(buffers.areas[ring_of])
        defined = (coverage >= max(self.use.min_coverage - 1e-6, 1e-6)) & (known_area > 0)
        self.overhang[these] |= buffers.overhang(grid)[ring_of] & defined
        divisor = np.ones(these.size) if self.use.measure == "sum" else known_area
        return rounded(ratio(amounts, divisor[:, None], defined=defined[:, None]))


def from_grid(
    use: LayerUse,
    covariates: list[Covariate],
    variable: GriddedVariable,
    queries: Queries,
    *,
    filling: GriddedVariable | None,
) -> Replies:
    """The covariates of a raster or a gridded series at each query.

    Gaps are filled from `filling`, then from the variable's own nearest cells, and else stay NaN.
    """
    sampler = _Sampler(variable, use, queries)
    fallback = _Sampler(filling, use, queries) if filling else None
    n = queries.place.size
    replies = Replies(values=[], filled=np.zeros(n, bool))

    def fill(values: Floats, gaps: Ints, found: Floats, source: str) -> Ints:
        """Put what was found in the gaps, and return the gaps that remain."""
        values[gaps] = found
        filled = np.zeros(n, bool)
        filled[gaps] = ~np.isnan(found[:, 0])
        replies.filled |= filled
        replies.note(f"fell in a gap, and were filled from {source}", filled)
        return gaps[~filled[gaps]]

    by_name: dict[str, Floats] = {}
    for radius_km in dict.fromkeys(covariate.size_km for covariate in covariates):
        alike = [covariate for covariate in covariates if covariate.size_km == radius_km]
        values = sampler.measure(np.arange(n), radius_km, alike)
        gaps = np.flatnonzero(np.isnan(values[:, 0]))
        if gaps.size and fallback is not None:
            found = fallback.measure(gaps, radius_km, alike)
            gaps = fill(values, gaps, found, source=f"'{fallback.variable.name}'")
        if gaps.size and use.fill_reach:
            fill(values, gaps, sampler.nearby(gaps), source="the nearest cells")
        blank = np.isnan(values[:, 0])
        replies.note("lie outside its dates, and are blank", blank & (sampler.slots < 0))
        replies.note("lie off the layer or where it has no data, and are blank", blank & (sampler.slots >= 0))
        by_name |= {covariate.name: column for covariate, column in zip(alike, values.T, strict=True)}
    replies.note("have a buffer that passes the layer's edge, and use the part inside", sampler.overhang)
    replies.warnings += variable.warnings
    replies.values = [by_name[covariate.name] for covariate in covariates]
    return replies
