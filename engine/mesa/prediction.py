"""Predictions of the MESA Air model, exact given its parameters.

Let h be a target's loads on the coefficients and on the fields' standard normals, H those of the readings of
its time, and w its weights for kriging the residual field from them. Its error has four independent parts:
h - w'H times the error of those estimates; the residual field's kriging error; what the sites leave open of
each field; and, at times when the basis is not known, the error in that.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.covariance import Covariance, Part
from engine.dense import Multiplier, cholesky
from engine.geometry.monitors import Monitors, Targets
from engine.mesa.fields import MOST_ANCHORS, Conditioned, Field, spread_out, whitening
from engine.mesa.model import Seasonal
from engine.posterior import Posterior
from engine.prediction.contract import Method, Streams
from engine.prediction.quadratic import PlacedPoints, quadratic_forms
from engine.prediction.simulation import Simulation, place_network
from engine.types import Floats, Ints
from engine.vecchia.conditionals import Conditionals
from engine.vecchia.network import propagate

_ENTRIES = 2**21
_INSTANT_DAYS = 1e-12


class _FieldAt:
    """One field at any places."""

    def __init__(self, field: Field, model: Seasonal, sites: Floats) -> None:
        self.field, self.plane, self.sites = field, model.trend.plane, sites
        self.mix = Multiplier(field.mixing()) if field.rank else None
        self.processes = [
            Conditioned(covariance, sites if self._on_sites(covariance) else spread_out(sites, MOST_ANCHORS))
            for covariance in field.covariances
        ]

    def _on_sites(self, covariance: Covariance) -> bool:
        """Whether the process's values at the sites are among the unknowns."""
        return self.field.spatial == "full" or covariance.parts[0].range_km == 0

    def at(self, places: Floats) -> tuple[Floats, Floats]:
        """The loads on its unknowns, and the variance that is left open."""
        loads = [self.mix(self.field.radial(places, self.plane)) if self.mix else np.empty((len(places), 0))]
        left = np.zeros(len(places))
        for process in self.processes:
            own = process.loads(places)
            left += np.maximum(process.covariance.variance - np.square(own).sum(axis=1), 0)
            loads += [own] * self._on_sites(process.covariance)
        return np.hstack(loads), left


@dataclass(frozen=True)
class _Moment:
    """The readings of one time."""

    rows: slice
    whitening: Floats


class SeasonalPredictor:
    def __init__(self, model: Seasonal, posterior: Posterior) -> None:
        self.model, self.posterior, self.monitors = model, posterior, Monitors(posterior.points)
        parameters, monitors = model.parameters, self.monitors
        self.field = Covariance(
            (Part(parameters.variance, parameters.range_km, _INSTANT_DAYS, "separable"),), 0.0
        )
        self.fields = [_FieldAt(field, model, monitors.places) for field in parameters.fields]
        widths = [field.width(len(monitors.places)) for field in parameters.fields]
        self.p, self.field_of = len(model.trend.sources), np.repeat(np.arange(len(widths)), widths)
        self.curves = model.trend.basis.at(monitors.times)
        self.columns = model.trend.columns(posterior.points, posterior.design, self.curves[monitors.time_of])
        self.starts = np.searchsorted(monitors.time_of, np.arange(len(monitors.times) + 1))
        self.at_sites = self.loads_at(monitors.places)[0]
        readings = posterior.residual + posterior.design @ posterior.coefficients
        self.residual = readings - self.at_readings(model.estimates[:, None])[:, 0]
        self.spread, self.chunk = Multiplier(model.root), max(_ENTRIES // len(model.root), 1)

    def loads_at(self, places: Floats) -> tuple[Floats, Floats]:
        """On all fields' unknowns, side by side; and each field's open variance."""
        found = [field.at(places) for field in self.fields]
        return np.hstack([loads for loads, _ in found]), np.column_stack([left for _, left in found])

    def by_field(self, loads: Floats, values: Floats) -> Iterator[Floats]:
        """Each field at some places, for columns of values of all the estimates."""
        for j in range(len(self.fields)):
            yield loads[:, self.field_of == j] @ values[self.p :][self.field_of == j]

    def at_readings(self, values: Floats) -> Floats:
        out, monitors = self.columns @ values[: self.p], self.monitors
        for curve, field in zip(self.curves.T, self.by_field(self.at_sites, values), strict=True):
            out += curve[monitors.time_of, None] * field[monitors.site_of]
        return out

    def moment(self, time: float) -> _Moment | None:
        at = int(np.searchsorted(self.monitors.times, time))
        if at == len(self.monitors.times) or self.monitors.times[at] != time:
            return None
        rows = slice(self.starts[at], self.starts[at + 1])
        points = self.posterior.points[rows]
        matrix = self.field.between(points, points) + np.diag(self.posterior.noise[rows])
        return _Moment(rows, whitening(cholesky(matrix)))

    def white_readings(self, moment: _Moment) -> Floats:
        """Their residuals and then their loads, whitened."""
        monitors, rows = self.monitors, moment.rows
        fields = (
            self.at_sites[monitors.site_of[rows]] * self.curves[monitors.time_of[rows.start], self.field_of]
        )
        return moment.whitening.T @ np.column_stack([self.residual[rows], self.columns[rows], fields])

    def at(self, points: Floats, design: Floats, method: Method) -> "SeasonalJoint":
        """Every method gives the same, since nothing is approximated."""
        points = np.column_stack([points[:, :-1], self.model.periods(points[:, -1], self.monitors.times)])
        return SeasonalJoint(self, *self.monitors.locate(points), design)


class SeasonalJoint:
    def __init__(self, predictor: SeasonalPredictor, targets: Targets, which: Ints, design: Floats) -> None:
        self.predictor, self.targets, self.which, model = predictor, targets, which, predictor.model
        self.points, self.place_of, n = targets.points[which], targets.place_of[which], len(which)
        self.times, self.time_of = np.unique(self.points[:, -1], return_inverse=True)
        self.curves = model.trend.basis.at(self.times)[self.time_of]
        self.columns = model.trend.columns(self.points, design, self.curves)
        site = targets.site_of[which]
        self.noise = np.where(
            site >= 0, model.parameters.noise[model.type_of[site]], predictor.posterior.covariance.nugget
        )
        self._moments: dict[float, _Moment] = {}
        few = len(targets.places) <= 8 * predictor.chunk
        self._of_places = predictor.loads_at(targets.places) if few else None
        self.mean, self.variance = np.empty(n), np.empty(n)
        for _, pieces in self._by_time(np.arange(n)):
            for piece in pieces:
                self.mean[piece.rows] = piece.mean
                self.variance[piece.rows] = (
                    np.square(predictor.spread(piece.loads)).sum(axis=1)
                    + np.maximum(model.parameters.variance - np.square(piece.white).sum(axis=1), 0)
                    + piece.left
                )
        self.unknown = model.trend.basis.unknown(self.times)
        self.swings = np.zeros((n, model.trend.basis.count))
        if self.unknown.any():
            self._doubt_basis(design)

    def _loads(self, place_of: Ints) -> tuple[Floats, Floats]:
        if self._of_places is None:
            return self.predictor.loads_at(self.targets.places[place_of])
        return self._of_places[0][place_of], self._of_places[1][place_of]

    def _doubt_basis(self, design: Floats) -> None:
        """`swings` is how far one SD of each curve moves a row, where the curve is not known."""
        predictor, trend = self.predictor, self.predictor.model.trend
        estimates, doubted = predictor.model.estimates, np.flatnonzero(self.unknown[self.time_of])
        curve_of = np.r_[trend.curve_of, predictor.field_of]
        for rows in np.array_split(doubted, -(-len(doubted) // predictor.chunk)):
            plain = trend.columns(self.points[rows], design[rows], np.ones(self.curves[rows].shape))
            terms = np.hstack([plain, self._loads(self.place_of[rows])[0]]) * estimates
            for j, spread in enumerate(trend.basis.spread):
                self.swings[rows, j] = spread * (terms * (curve_of == j + 1)).sum(axis=1)
        variance = np.zeros(len(self.times))
        variance[self.unknown] = trend.basis.doubt(self.times[self.unknown])[0]
        self.variance += variance[self.time_of] * np.square(self.swings).sum(axis=1)

    def _grouped(self, rows: Ints) -> Iterator[tuple[Ints, _Moment | None]]:
        rows = rows[np.argsort(self.time_of[rows], kind="stable")]
        for some in np.split(rows, 1 + np.flatnonzero(np.diff(self.time_of[rows]))) if len(rows) else ():
            time = self.points[some[0], -1]
            moment = self._moments.get(time) or self.predictor.moment(time)
            # Sums and each block of draws come back to the same times.
            if moment and len(self.times) * moment.whitening.size <= 8 * _ENTRIES:
                self._moments[time] = moment
            yield some, moment

    def _by_time(self, rows: Ints) -> Iterator[tuple[Ints, Iterator["_Piece"]]]:
        return ((some, self._pieces(some, moment)) for some, moment in self._grouped(rows))

    def _pieces(self, together: Ints, moment: _Moment | None) -> Iterator["_Piece"]:
        predictor = self.predictor
        if moment:
            whiten, explain = Multiplier(moment.whitening), Multiplier(predictor.white_readings(moment))
        size = min(predictor.chunk, _ENTRIES // len(moment.whitening)) if moment else predictor.chunk
        for rows in (together[at : at + size] for at in range(0, len(together), size)):
            of_fields, left = self._loads(self.place_of[rows])
            loads = np.hstack([self.columns[rows], of_fields * self.curves[rows[0], predictor.field_of]])
            mean, left = (
                (loads * predictor.model.estimates).sum(axis=1),
                (left * self.curves[rows] ** 2).sum(axis=1),
            )
            piece = _Piece(rows, mean, loads, np.empty((len(rows), 0)), left)
            if moment:
                white = whiten(
                    predictor.field.between(self.points[rows], predictor.posterior.points[moment.rows])
                )
                kriged = explain(white)
                piece = replace(piece, mean=mean + kriged[:, 0], loads=loads - kriged[:, 1:], white=white)
            yield piece

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        size = 4 * self.predictor.chunk
        parts = (self._combined(weights[at : at + size]) for at in range(0, weights.shape[0], size))
        return np.maximum(np.concatenate(list(parts)), 0)

    def _combined(self, weights: sparse.csr_array) -> Floats:
        predictor, by_row, count = self.predictor, weights.tocsc(), weights.shape[0]
        variance = quadratic_forms(
            predictor.field, PlacedPoints(self.points, self.targets.places, self.place_of), weights
        )
        loads = np.zeros((count, len(predictor.model.root)))
        for together, pieces in self._by_time(np.unique(weights.indices)):
            sums, white = np.unique(by_row[:, together].indices), np.zeros((1, 1))
            for piece in pieces:
                some = by_row[:, piece.rows].tocsr()[sums]
                loads[sums] += some @ piece.loads
                white = white + some @ piece.white
            variance[sums] -= np.square(white).sum(axis=1)
        variance += np.square(loads @ predictor.model.root).sum(axis=1)
        used, place = np.unique(self.place_of[weights.indices], return_inverse=True)
        places = self.targets.places[used]
        for curve, field in zip(self.curves.T, predictor.fields, strict=True):
            entries = weights.data * curve[weights.indices], place, weights.indptr
            by_place = sparse.csr_array(entries, (count, len(used)), copy=True)
            by_place.sum_duplicates()
            variance += sum(_open_variance(process, places, by_place) for process in field.processes)
        return variance + self._basis_variance(weights)

    def _basis_variance(self, weights: sparse.csr_array) -> Floats:
        """Backward in time, a sum of a Markov chain becomes a sum of its independent innovations."""
        total, unknown = np.zeros(weights.shape[0]), np.flatnonzero(self.unknown)
        kept, fresh = self._chain
        for swing in self.swings.T if len(unknown) else ():
            on_times = sparse.csr_array((swing, (np.arange(len(swing)), self.time_of)))
            by_time, carried = (weights @ on_times).tocsc(), np.zeros(len(total))
            for k in range(len(unknown) - 1, -1, -1):
                entries = slice(*by_time.indptr[unknown[k] : unknown[k] + 2])
                carried[by_time.indices[entries]] += by_time.data[entries]
                total += (fresh[k] * carried) ** 2
                carried *= kept[k]
        return total

    @cached_property
    def _chain(self) -> tuple[Floats, Floats]:
        """At each unknown time, the coefficient on the error before, and the SD of the innovation."""
        variance, kept = self.predictor.model.trend.basis.doubt(self.times[self.unknown])
        return kept, np.sqrt(np.maximum(variance - kept**2 * np.roll(variance, 1), 0))

    @cached_property
    def _simulation(self) -> Simulation:
        return Simulation(self.predictor.field, self.predictor.monitors, self.targets)

    @cached_property
    def _open(self) -> list[tuple[int, int, Conditionals, Ints]]:
        """For each process: its field, its count of anchors, and a network of the places given them."""
        return [
            (
                j,
                len(process.anchors),
                *place_network(process.covariance, process.anchors, self.targets.places),
            )
            for j, field in enumerate(self.predictor.fields)
            for process in field.processes
        ]

    def draws(self, streams: Streams) -> Floats:
        """Everything is drawn about zero, and the residual field is kriged from its own noisy readings."""
        predictor, root, count = self.predictor, self.predictor.model.root, streams.count
        errors = root @ streams.shared.standard_normal((len(root), count))
        readings, at_targets = self._simulation.draw(streams)
        readings += np.sqrt(predictor.posterior.noise)[:, None] * streams.shared.standard_normal(
            readings.shape
        )
        readings += predictor.at_readings(errors)
        drawn = self.mean[:, None] + at_targets[self.which] + self.columns @ errors[: predictor.p]
        places = np.arange(len(self.targets.places))
        fields = np.hstack(
            [
                np.array(list(predictor.by_field(self._loads(some)[0], errors)))
                for some in np.array_split(places, -(-len(places) // predictor.chunk))
            ]
        )
        for j, anchors, network, position in self._open:
            fresh = streams.own.standard_normal((len(position), count)) * np.sqrt(network.variance)[:, None]
            fields[j] += propagate(network, np.vstack([np.zeros((anchors, count)), fresh]))[
                anchors + position
            ]
        for curve, field in zip(self.curves.T, fields, strict=True):
            drawn += curve[:, None] * field[self.place_of]
        for together, moment in self._grouped(np.arange(len(drawn))):
            if moment:
                solved = moment.whitening @ (moment.whitening.T @ readings[moment.rows])
                known = predictor.posterior.points[moment.rows]
                for rows in np.array_split(together, -(-len(together) * len(known) // _ENTRIES)):
                    drawn[rows] -= predictor.field.between(self.points[rows], known) @ solved
        chain, state = np.zeros((len(self.times), self.swings.shape[1], count)), np.zeros((1, 1))
        for time, kept, fresh_sd in zip(np.flatnonzero(self.unknown), *self._chain, strict=True):
            state = chain[time] = kept * state + fresh_sd * streams.own.standard_normal(chain.shape[1:])
        for j, swing in enumerate(self.swings.T):
            drawn += swing[:, None] * chain[self.time_of, j]
        return drawn


@dataclass(frozen=True)
class _Piece:
    """Some rows of one time."""

    rows: Ints
    mean: Floats
    loads: Floats
    """On the errors of the estimates."""
    white: Floats
    """The residual field's covariances with that time's whitened readings."""
    left: Floats
    """The variance that the sites leave open of the fields."""


def _open_variance(process: Conditioned, places: Floats, weights: sparse.csr_array) -> Floats:
    by_place, size = weights.tocsc(), max(_ENTRIES // len(process.anchors), 1)
    cross = np.zeros((weights.shape[0], len(process.anchors)))
    for at in range(0, len(places), size):
        cross += by_place[:, at : at + size] @ process.covariance.between(
            places[at : at + size], process.anchors
        )
    whole = quadratic_forms(process.covariance, PlacedPoints(places, places, np.arange(len(places))), weights)
    return whole - np.square(process.whiten(cross)).sum(axis=1)
