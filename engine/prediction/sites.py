"""The site field at targets.

Its value at a place is k'a + r: a holds its values at the knots, k = C^-1 c kriges from them, and r is what
they leave open. The error in a also reaches a prediction through the readings' residuals, with the kriging
weights summed by knot, s. So a target's load on a is k - s.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.compiled import kernel
from engine.dense import Multiplier, cholesky, inverse_from
from engine.geometry.monitors import PlaceFinder
from engine.geometry.places import distinct
from engine.posterior import SiteField
from engine.prediction.contract import Streams
from engine.prediction.local import LocalField
from engine.prediction.quadratic import PlacedPoints, merged_columns, quadratic_forms
from engine.prediction.simulation import place_network
from engine.threads import in_chunks
from engine.types import Floats, Ints
from engine.vecchia.conditionals import Conditionals
from engine.vecchia.network import propagate

_ENTRIES = 2**21


class SiteKriging:
    """`uncertainty` is the joint covariance of the coefficients and the knots' values."""

    def __init__(self, sites: SiteField, uncertainty: Floats) -> None:
        self.sites, self.p = sites, len(uncertainty) - len(sites.knots)
        self.finder = PlaceFinder(sites.knots)
        self.precision = inverse_from(cholesky(sites.covariance.between(sites.knots, sites.knots)))
        self.among_knots = np.ascontiguousarray(uncertainty[self.p :, self.p :])
        self.to_weights, self.to_covariances = Multiplier(self.precision), Multiplier(uncertainty[self.p :])


class SiteTerms:
    def __init__(self, kriging: SiteKriging, field: LocalField) -> None:
        self.kriging, self.sites, self.field, self.targets = kriging, kriging.sites, field, field.targets
        knot, km = kriging.finder.nearest(self.targets.places)
        self.at_knot = km <= self.sites.reach_km
        self.places = np.where(self.at_knot[:, None], self.sites.knots[knot], self.targets.places)
        self.knot_of = self.sites.knot_of.astype(np.int64)

    def _crosses(self, places: Floats) -> Iterator[tuple[slice, Floats]]:
        step = max(_ENTRIES // len(self.sites.knots), 1)
        for at in range(0, len(places), step):
            some = slice(at, min(at + step, len(places)))
            yield some, self.sites.covariance.between(places[some], self.sites.knots)

    @cached_property
    def moments(self) -> tuple[Floats, Floats, Floats]:
        """By place, k'a; by target, the variance of (k - s)'a + r; by place, Cov(k'a, beta)."""
        p, place_of = self.kriging.p, self.targets.place_of
        mean, variance = np.empty(len(self.places)), np.empty(len(place_of))
        with_trend = np.empty((len(self.places), p))
        for some, cross in self._crosses(self.places):
            weights = self.kriging.to_weights(cross)
            covariances = self.kriging.to_covariances(weights)
            mean[some], with_trend[some] = (weights * self.sites.values).sum(axis=1), covariances[:, :p]
            own = self.sites.covariance.variance + (weights * (covariances[:, p:] - cross)).sum(axis=1)
            rows = slice(*np.searchsorted(place_of, [some.start, some.stop]))
            places = place_of[rows] - some.start
            variance[rows] = own[places] + self._through_readings(rows, places, covariances[:, p:].copy())
        return mean, variance, with_trend

    def _through_readings(self, rows: slice, places: Ints, covariances: Floats) -> Floats:
        neighbors, weights = self.field.conditionals.neighbors[rows], self.field.conditionals.weights[rows]
        out, among = np.empty(len(places)), self.kriging.among_knots

        def work(some: slice) -> None:
            room = np.zeros(len(among)), np.zeros(neighbors.shape[1] + 1, np.int64)
            _cross_terms(
                neighbors[some],
                weights[some],
                self.knot_of,
                places[some],
                covariances,
                among,
                *room,
                out[some],
            )

        in_chunks(work, len(out))
        return out

    @cached_property
    def _by_knot(self) -> sparse.csr_array:
        """(targets, knots): s."""
        matrix = self.field.matrix
        shape = matrix.shape[0], len(self.sites.knots)
        return sparse.csr_array((matrix.data, self.knot_of[matrix.indices], matrix.indptr), shape)

    def combine(self, weights: sparse.csr_array) -> tuple[Floats, Floats]:
        """For each weighted sum of targets, its load on a, and the variance of its sum of r."""
        used, place = np.unique(self.targets.place_of[weights.indices], return_inverse=True)
        by_place = merged_columns(weights, place, len(used))
        places, columns = self.places[used], by_place.tocsc()
        cross = np.zeros((weights.shape[0], len(self.sites.knots)))
        for some, block in self._crosses(places):
            cross += columns[:, some] @ block
        loads = cross @ self.kriging.precision
        first, place_of = distinct(places)
        whole = quadratic_forms(
            self.sites.covariance, PlacedPoints(places, places[first], place_of), by_place
        )
        return loads - (weights @ self._by_knot).toarray(), whole - (loads * cross).sum(axis=1)

    @cached_property
    def _open(self) -> tuple[Conditionals, Ints]:
        return place_network(self.sites.covariance, self.sites.knots, self.places[~self.at_knot])

    def errors(self, at_knots: Floats, streams: Streams) -> Floats:
        """Draws of (k - s)'a + r, given draws of the error in a."""
        solved = self.kriging.precision @ at_knots
        by_place = np.vstack([cross @ solved for _, cross in self._crosses(self.places)])
        if not self.at_knot.all():
            network, position = self._open
            own = (
                streams.own.standard_normal((len(position), streams.count))
                * np.sqrt(network.variance)[:, None]
            )
            drawn = propagate(network, np.vstack([np.zeros(at_knots.shape), own]))
            by_place[~self.at_knot] += drawn[len(at_knots) + position]
        return by_place[self.targets.place_of] - self._by_knot @ at_knots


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
    """s'Ss - 2 k'Ss. `sums` gathers s, and `knots` lists where it may be nonzero."""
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
