"""The site fields at targets.

A field's value at a place is k'a + r: a holds its unknowns, k is its basis there, and r is what they leave
open. The error in a also reaches a prediction through the readings' residuals: with the kriging weights,
their loads on a sum to s. So with f its loading, a row's load on a is f k - s.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compute.compiled import kernel
from engine.compute.dense import Multiplier, square_root
from engine.compute.networks import Conditionals, as_matrix, propagate
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.model import Model
from engine.model.site_fields import SiteField
from engine.neighbors.knots import knot_of
from engine.neighbors.monitors import Monitors, PlaceFinder
from engine.places import distinct, without_traits
from engine.predict.contract import Streams
from engine.predict.local import LocalKriging, Weighted
from engine.predict.sums import PlacedPoints, merged_columns, quadratic_forms
from engine.solvers.field_network import place_network
from engine.solvers.solver import Unknowns
from engine.types import Floats, Ints

_ENTRIES = 2**21


class _AtPlaces:
    """One site field at some places. A place within reach of a knot is moved onto it."""

    def __init__(self, site_field: SiteField, finder: PlaceFinder, places: Floats) -> None:
        self.site_field = site_field
        self.knot, km = finder.nearest(places)
        self.at_knot = km <= site_field.reach_km
        self.places = np.where(self.at_knot[:, None], finder.places[self.knot], places)

    def runs(self, count: int) -> Iterator[slice]:
        """Slices of so many places, each few enough for their covariances with all knots."""
        step = max(_ENTRIES // len(self.site_field.pinned.knots), 1)
        return (slice(at, min(at + step, count)) for at in range(0, count, step))

    @cached_property
    def _whole_basis(self) -> tuple[Floats, Floats] | None:
        few = len(self.places) * len(self.site_field.pinned.knots) <= 4 * _ENTRIES
        return self.site_field.basis_at(self.places) if few else None

    def basis(self, places: Ints | slice) -> tuple[Floats, Floats]:
        """`SiteField.basis_at` some of the places."""
        if self._whole_basis is None:
            return self.site_field.basis_at(self.places[places])
        return self._whole_basis[0][places], self._whole_basis[1][places]

    def summed(self, by_place: sparse.csr_array) -> tuple[Floats, Floats]:
        """For weighted sums of the places: the sum of k, and the variance of the sum of r."""
        site_field = self.site_field
        used, place = np.unique(by_place.indices, return_inverse=True)
        by_place, places = merged_columns(by_place, place, len(used)), self.places[used]
        columns = by_place.tocsc()

        def sums_of(values_at: Callable[[slice], Floats], width: int) -> Floats:
            return sum(
                (columns[:, run] @ values_at(run) for run in self.runs(len(used))),
                np.zeros((by_place.shape[0], width)),
            )

        loads = (
            sums_of(lambda run: self.basis(used[run])[0], site_field.width) if site_field.is_reduced else None
        )
        if site_field.spline:
            assert loads is not None
            return loads, np.zeros(len(loads))
        pinned = site_field.pinned
        cross = sums_of(lambda run: pinned.covariance.between(places[run], pinned.knots), pinned.width)
        on_pins = cross @ pinned.precision
        first, place_of = distinct(places)
        whole = quadratic_forms(pinned.covariance, PlacedPoints(places, places[first], place_of), by_place)
        return on_pins if loads is None else loads, whole - (on_pins * cross).sum(axis=1)

    @cached_property
    def _open(self) -> tuple[Conditionals, Ints]:
        pinned = self.site_field.pinned
        return place_network(pinned.covariance, pinned.knots, self.places[~self.at_knot])

    def draws(self, unknowns: Floats, streams: Streams) -> Floats:
        """(places, count): draws of k'a + r, given draws of a."""
        site_field, runs = self.site_field, self.runs(len(self.places))
        if site_field.is_reduced:
            drawn = np.vstack([self.basis(run)[0] @ unknowns for run in runs])
        else:
            solved = site_field.precision @ unknowns
            drawn = np.vstack(
                [site_field.covariance.between(self.places[run], site_field.knots) @ solved for run in runs]
            )
        if site_field.spline is None and not self.at_knot.all():
            (network, position), known = self._open, site_field.pinned.width
            own = (
                streams.own.standard_normal((len(position), streams.count))
                * np.sqrt(network.variance)[:, None]
            )
            left_open = propagate(network, np.vstack([np.zeros((known, streams.count)), own]))
            drawn[~self.at_knot] += left_open[known + position]
        return drawn


class SiteLoads:
    """The readings' loads on the site fields' unknowns, and what else serves any targets."""

    def __init__(self, model: Model, data: Data, monitors: Monitors, unknowns: Unknowns) -> None:
        self.site_fields, self.unknowns = model.site_fields, unknowns
        ends = np.cumsum([0, *(site_field.width for site_field in self.site_fields)])
        self.spans, self.p = list(map(slice, ends, ends[1:])), len(unknowns.mean) - int(ends[-1])
        self.finders = [PlaceFinder(site_field.pinned.knots) for site_field in self.site_fields]
        self.loadings = model.loadings(data.points, data.design)
        # A reading's loads are its loading times a row of a table: a reduced field's basis at the sites, or
        # else the identity, for which None stands.
        self.tables: list[Floats | None] = []
        self.row_of: list[Ints] = []
        for site_field in self.site_fields:
            reduced = site_field.is_reduced
            self.tables.append(site_field.basis_at(monitors.places)[0] if reduced else None)
            self.row_of.append(
                monitors.site_of if reduced else knot_of(site_field, monitors.places)[monitors.site_of]
            )

    @property
    def is_plain(self) -> bool:
        """Whether there is one field, of full rank and with no loading. Then s has few entries."""
        first = self.site_fields[0]
        return len(self.site_fields) == 1 and not (first.is_reduced or first.input or first.curve)

    def at_readings(self, values: Floats) -> Floats:
        """(readings, columns): the fields' sum, for columns of values of all their unknowns."""
        total = np.zeros((len(self.loadings), values.shape[1]))
        for j, (table, span) in enumerate(zip(self.tables, self.spans, strict=True)):
            by_row = values[span] if table is None else table @ values[span]
            total += self.loadings[:, j, None] * by_row[self.row_of[j]]
        return total

    @cached_property
    def _table_products(self) -> list[Multiplier | None]:
        return [None if table is None else Multiplier(table) for table in self.tables]

    def weighted(self, weights: sparse.csr_array) -> Floats:
        """(rows, unknowns): s, for rows of weights on the readings."""
        loads = []
        for j, (table, product) in enumerate(zip(self.tables, self._table_products, strict=True)):
            width = self.site_fields[j].width if table is None else len(table)
            by_row = np.zeros((weights.shape[0], width))
            entries = (
                weights.indptr.astype(np.int64),
                weights.indices.astype(np.int64, copy=False),
                weights.data,
            )
            _gather(*entries, self.row_of[j].astype(np.int64, copy=False), self.loadings, j, by_row)
            loads.append(product(by_row) if product else by_row)
        return np.hstack(loads)

    @cached_property
    def times_covariance(self) -> Multiplier:
        """Takes loads on the site fields' unknowns to their covariances with all unknowns."""
        return Multiplier(self.unknowns.covariance[self.p :])

    @cached_property
    def times_root(self) -> Multiplier:
        """Takes loads on all unknowns to loads on independent standard normals."""
        return Multiplier(square_root(self.unknowns.covariance))

    @cached_property
    def among(self) -> Floats:
        """The covariance of the site fields' unknowns."""
        return np.ascontiguousarray(self.unknowns.covariance[self.p :, self.p :])


class SiteTerms:
    """The site fields at some rows, each of which is the target `which`, with these `loadings`."""

    def __init__(self, readings: SiteLoads, kriged: Weighted, which: Ints, loadings: Floats) -> None:
        self.readings, self.kriged, self.which, self.loadings = readings, kriged, which, loadings
        places = without_traits(kriged.targets.places, kriged.observed.covariance.traits)
        self.place_of = kriged.targets.place_of[which]
        self.fields = [
            _AtPlaces(*pair, places) for pair in zip(readings.site_fields, readings.finders, strict=True)
        ]

    @cached_property
    def values(self) -> Floats:
        """(rows, site fields): the mean of each, before its loading."""
        means = self.readings.unknowns.mean[self.readings.p :]
        columns = []
        for field, span in zip(self.fields, self.readings.spans, strict=True):
            runs = field.runs(len(field.places))
            columns.append(
                np.concatenate([field.site_field.at(field.places[run], means[span]) for run in runs])
            )
        return np.column_stack(columns)[self.place_of]

    def variance(self, trend_loads: Floats) -> Floats:
        """Of each row's error in all unknowns and in what is left open, given its loads on the trend."""
        if self.readings.is_plain and isinstance(self.kriged.kriging, LocalKriging):
            return self._sparse_variance(trend_loads)
        readings, kriged, out = self.readings, self.kriged, np.empty(len(self.which))
        order = np.argsort(kriged.targets.points[self.which, -1], kind="stable")
        step = max(_ENTRIES // 8 // max(len(readings.unknowns.mean), kriged.kriging.size), 1024)

        def work(run: slice) -> None:
            rows = order[run]
            weights = as_matrix(kriged.weights(self.which[rows]), len(readings.loadings))
            loads = np.hstack([trend_loads[rows], -readings.weighted(weights)])
            variance = np.zeros(len(rows))
            for j, (field, span) in enumerate(zip(self.fields, readings.spans, strict=True)):
                basis, left_open = field.basis(self.place_of[rows])
                loads[:, readings.p :][:, span] += self.loadings[rows, j, None] * basis
                variance += self.loadings[rows, j] ** 2 * left_open
            out[rows] = variance + np.square(readings.times_root(loads)).sum(axis=1)

        in_chunks(work, len(order), step)
        return out

    def _sparse_variance(self, trend_loads: Floats) -> Floats:
        """With S the unknowns' covariance, k'S is worked out once for a place, and s has few entries."""
        readings, kriged, (field,), p = self.readings, self.kriged, self.fields, self.readings.p
        place_of = kriged.targets.place_of
        of_target, with_trend = np.empty(len(place_of)), np.empty((len(field.places), p))
        for run in field.runs(len(field.places)):
            basis, left_open = field.site_field.basis_at(field.places[run])
            covariances = readings.times_covariance(basis)
            with_trend[run], with_knots = covariances[:, :p], covariances[:, p:].copy()
            of_place = left_open + (basis * with_knots).sum(axis=1)
            rows = slice(*np.searchsorted(place_of, [run.start, run.stop]))
            places = place_of[rows] - run.start
            of_target[rows] = of_place[places] + self._through_readings(
                kriged.weights(rows), places, with_knots
            )
        times_trend = Multiplier(readings.unknowns.covariance[:p, :p])

        def work(rows: slice) -> Floats:
            which, loads = self.which[rows], trend_loads[rows]
            # The last of the kriged columns are the readings' covariances of site field and coefficients.
            moved = times_trend(loads) + 2 * (with_trend[place_of[which]] - kriged.columns[which, 1 + p :])
            return of_target[which] + (moved * loads).sum(axis=1)

        return np.concatenate(in_chunks(work, len(self.which), 8192))

    def _through_readings(self, weights: Conditionals, places: Ints, covariances: Floats) -> Floats:
        out, among, knot_of = (
            np.empty(len(places)),
            self.readings.among,
            self.readings.row_of[0].astype(np.int64),
        )

        def work(some: slice) -> None:
            room = np.zeros(len(among)), np.zeros(weights.neighbors.shape[1] + 1, np.int64)
            _cross_terms(
                weights.neighbors[some],
                weights.weights[some],
                knot_of,
                places[some],
                covariances,
                among,
                *room,
                out[some],
            )

        in_chunks(work, len(out))
        return out

    def summed(self, sums: sparse.csr_array, on_readings: sparse.csr_array) -> tuple[Floats, Floats]:
        """For weighted sums of the rows: their loads on the site fields' unknowns, and the variance of r."""
        loads, variance = -self.readings.weighted(on_readings), np.zeros(sums.shape[0])
        for j, (field, span) in enumerate(zip(self.fields, self.readings.spans, strict=True)):
            entries = sums.data * self.loadings[sums.indices, j], self.place_of[sums.indices], sums.indptr
            own, left_open = field.summed(sparse.csr_array(entries, (sums.shape[0], len(field.places))))
            loads[:, span] += own
            variance += left_open
        return loads, variance

    def errors(self, unknowns: Floats, streams: Streams) -> Floats:
        """(rows, count): draws of the sum of (f k - s)'a + f r, given draws of the errors in a."""
        errors = -self.kriged.krige(self.readings.at_readings(unknowns))[self.which]
        for j, (field, span) in enumerate(zip(self.fields, self.readings.spans, strict=True)):
            errors += self.loadings[:, j, None] * field.draws(unknowns[span], streams)[self.place_of]
        return errors


@kernel
def _gather(
    starts: Ints, readings: Ints, weights: Floats, row_of: Ints, loadings: Floats, j: int, out: Floats
) -> None:
    """Add each row's weights, times the readings' loadings on field j, at the readings' rows of its table."""
    for i in range(len(out)):
        for at in range(starts[i], starts[i + 1]):
            out[i, row_of[readings[at]]] += weights[at] * loadings[readings[at], j]


@kernel
def _cross_terms(
    neighbors: Ints,
    weights: Floats,
    knot_of: Ints,
    places: Ints,
    covariances: Floats,
    among: Floats,
    sums: Floats,
    knots: Ints,
    out: Floats,
) -> None:
    """What the readings add to each target's variance: s'Ss - 2 k'Ss, with k'S in `covariances`.

    `sums` gathers s, and `knots` lists where it may be nonzero.
    """
    for i in range(len(out)):
        count = 0
        for slot in range(neighbors.shape[1]):
            if neighbors[i, slot] >= 0:
                knot = knot_of[neighbors[i, slot]]
                knots[count] = knot
                count += sums[knot] == 0
                sums[knot] += weights[i, slot]
        value = 0.0
        for a in range(count):
            knot = knots[a]
            weight, sums[knot] = sums[knot], 0.0
            inner = weight * among[knot, knot] / 2 - covariances[places[i], knot]
            for b in range(a + 1, count):
                inner += among[knot, knots[b]] * sums[knots[b]]
            value += 2 * weight * inner
        out[i] = value
