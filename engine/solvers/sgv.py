"""The sparse general Vecchia likelihood (Katzfuss and Guinness 2021), as in Messier and Katzfuss (2021).

Each latent value y is conditioned on some neighbors' latent values, with weights B, and on the others'
readings z, which add s to its mean. With D the conditional variances and N the noise variances, the latent
values given the readings have the precision and mean

    W = (I - B)' D^-1 (I - B) + N^-1,        W^-1 ((I - B)' D^-1 s + N^-1 z).

The conditioning rule keeps the factor V of W as sparse as B. The pseudo-data are the 2n standardized
residuals at that mean: in the paper's notation B'z - A' W^-1 A B'z (its equation 8 has the wrong sign).
"""

import math
import threading
from dataclasses import dataclass, replace

import numpy as np

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, aligned, load, store
from engine.compute.networks import Conditionals, propagate, weighted_sums
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.model import Model
from engine.parameters import Score
from engine.solvers.conditionals import Sets, condition
from engine.solvers.response import Response
from engine.solvers.score import vecchia_score
from engine.solvers.solver import Whitened, gram_with_scatter
from engine.types import Bools, Floats, Ints

_WIDTH = 2 * LANES
"""The columns that a thread whitens at once."""


def latent_rule(neighbors: Ints) -> Bools:
    """The latent neighbors: the one whose own latent set overlaps most, and that overlap."""
    n, m = neighbors.shape
    latent = np.zeros((n, m), bool)
    _choose(neighbors, np.full(n, -1, np.int32), np.empty((n, m), np.int32), np.zeros(n, np.int32), latent)
    return latent


@dataclass(frozen=True)
class _Factor:
    """W = (I - E)' P (I - E): `posterior` holds E and 1 / P, which make up V."""

    latent: Conditionals
    response: Conditionals
    posterior: Conditionals
    noise: Floats

    def pseudo_data(self, given: Floats, room: Floats) -> tuple[Floats, Floats]:
        """The two halves of the pseudo-data, for each of the given columns.

        They are made in the four rows of `room`: fresh memory costs more than the arithmetic.
        """
        variance, noise = self.latent.variance[:, None], self.noise[:, None]
        columns, shift, mean, pushed = (row[: given.size].reshape(given.shape) for row in room)
        columns[:], shift[:] = given, 0
        np.divide(weighted_sums(self.response, columns, onto=shift), variance, out=pushed)
        np.divide(columns, noise, out=mean)
        mean += pushed
        _send_back(self.latent.neighbors, self.posterior.weights, self.latent.weights, pushed, mean)
        mean *= self.posterior.variance[:, None]
        propagate(self.posterior, mean)
        first = np.subtract(mean, weighted_sums(self.latent, mean, onto=shift), out=shift)
        second = np.subtract(columns, mean, out=pushed)
        first /= np.sqrt(variance)
        second /= np.sqrt(noise)
        return first, second


@dataclass(frozen=True, kw_only=True)
class _Whitened(Whitened):
    factor: _Factor
    first: Floats
    second: Floats
    """With `first`, the residuals' pseudo-data."""


class SparseGeneral:
    """For a model with no site field. Its likelihood is that of residuals, which have no design."""

    def __init__(self, data: Data, neighbors: Ints, latent: Bools | None = None) -> None:
        self.data = data
        latent = latent_rule(neighbors) if latent is None else latent
        latent_first = np.argsort(~latent, axis=1, kind="stable")
        neighbors = np.take_along_axis(neighbors, latent_first, axis=1)
        latent = np.take_along_axis(latent, latent_first, axis=1)
        self.sets = Sets(data.points, data.points, neighbors, latent)
        self._parents, self._others = np.where(latent, neighbors, -1), np.where(latent, -1, neighbors)
        self._information: Score | None = None
        self._last: tuple[Model, _Factor] | None = None

    def _factor(self, model: Model) -> _Factor:
        """The last one is kept, as the trend is selected at the covariance where the search ended."""
        if self._last is None or not model.same_errors_as(self._last[0]):
            self._last = None
            self._last = model, self._factorize(model)
        return self._last[1]

    def _factorize(self, model: Model) -> _Factor:
        noise = model.observation.variance(self.data)
        prior = condition(model.field, self.sets, noise)
        weights, variance = np.zeros(prior.weights.shape), 1 / noise
        slots, room = np.zeros(len(noise), np.int32), np.zeros((2, self._parents.shape[1] + 1))
        _eliminate(self._parents, prior.weights, prior.variance, slots, room, weights, variance)
        return _Factor(
            Conditionals(self._parents, prior.weights, prior.variance),
            Conditionals(self._others, prior.weights, prior.variance),
            Conditionals(self._parents, weights, variance),
            noise,
        )

    def pseudo_data(self, model: Model) -> list[Floats]:
        factor, data, own = self._factor(model), self.data, threading.local()
        first, second = np.empty((len(data), 1 + data.width)), np.empty((len(data), 1 + data.width))

        def work(some: slice) -> None:
            if not hasattr(own, "room"):
                own.room = aligned(4, len(data) * _WIDTH)
            columns = data.canonical_design[data.position, max(some.start - 1, 0) : some.stop - 1]
            if some.start == 0:
                columns = np.column_stack([data.value, columns])
            first[:, some], second[:, some] = factor.pseudo_data(columns, own.room)

        in_chunks(work, 1 + data.width, _WIDTH)
        return [first, second]

    def whiten(self, model: Model, data: Data | None = None) -> _Whitened:
        data = data or self.data
        assert not data.width
        factor = self._factor(model)
        first, second = factor.pseudo_data(data.value[:, None], np.empty((4, len(data))))
        ratios = 2 * math.pi * factor.noise * factor.latent.variance / factor.posterior.variance
        squares = np.full((1, 1), np.sum(first**2) + np.sum(second**2))
        gram = gram_with_scatter(model, data, squares, np.log(ratios).sum())
        return _Whitened(data=data, gram=gram, factor=factor, first=first[:, 0], second=second[:, 0])

    def gradient(self, whitened: _Whitened) -> Score:
        """The gradient is exact. The response form's information, taken once, stands in for the Hessian."""
        data, model = whitened.data, whitened.gram.model
        if self._information is None:
            response = Response(data, self.sets.neighbors).sampled()
            self._information = response.gradient(response.whiten(model))
        score = self._score(whitened) + model.observation.scatter_score(data, np.ones((1, 1)))
        return replace(score, hessian=self._information.by(score.names).hessian)

    def _score(self, whitened: _Whitened) -> Score:
        """With v the latent values and readings that a column u of U touches, its gradient is 2 E[vv'] u."""
        data, model, factor = whitened.data, whitened.gram.model, whitened.factor
        residual, first, second = data.value, whitened.first, whitened.second
        n, m = self._parents.shape
        moments, by_column = np.zeros((n, m + 1)), np.zeros((n, m + 1))
        mean = residual - second * np.sqrt(factor.noise)
        conditionals = (
            factor.latent.weights,
            factor.latent.variance,
            factor.posterior.weights,
            factor.posterior.variance,
        )
        room = np.zeros(n, np.int32), np.zeros((m + 1, 4))
        _by_column(
            self._parents, self._others, *conditionals, mean, residual, first, *room, moments, by_column
        )
        noisy = np.column_stack([self._others, np.full(n, -1, np.int32)])
        score = vecchia_score(model, data, self.sets, noisy=noisy, own_noise=np.zeros(n), by_column=by_column)
        # Each reading's own noise, given its latent value, is a term apart from the columns of U.
        observation, count = model.observation, len(model.observation.names)
        own = observation.derivatives(data) / factor.noise * (1 - second**2 - moments[:, m] / factor.noise)
        by_nugget = np.asarray(np.bincount(data.kind, own, count), float)
        return score + Score(observation.names, by_nugget, np.zeros((count, count)))


@kernel
def _choose(neighbors: Ints, marks: Ints, parents: Ints, counts: Ints, latent: Bools) -> None:
    """`marks[j]` is the last point that had j as a neighbor. Among equal overlaps the nearest wins."""
    m = neighbors.shape[1]
    for i in range(len(neighbors)):
        for slot in range(m):
            if neighbors[i, slot] >= 0:
                marks[neighbors[i, slot]] = i
        best, most = -1, -1
        for slot in range(m):
            j = neighbors[i, slot]
            if j >= 0 and counts[j] > most:
                overlap = 0
                for at in range(counts[j]):
                    overlap += marks[parents[j, at]] == i
                if overlap > most:
                    best, most = j, overlap
        if best < 0:
            continue
        marks[best] = -1
        for at in range(counts[best]):
            marks[parents[best, at]] = -1
        for slot in range(m):
            j = neighbors[i, slot]
            if j >= 0 and marks[j] != i:
                latent[i, slot] = True
                parents[i, counts[i]] = j
                counts[i] += 1


@kernel
def _eliminate(
    parents: Ints, b: Floats, d: Floats, slots: Ints, room: Floats, lower: Floats, diagonal: Floats
) -> None:
    """Factor W from its last row up. `lower` and `diagonal` gather its entries, and end as E and 1 / P.

    Row i's own term and its elimination are applied together, in a form with no 1 / d in it to cancel.
    `slots[j]` is 1 + the place of j among the current row's parents, or 0, where `room` holds zeros.
    """
    m = parents.shape[1]
    for i in range(len(parents) - 1, -1, -1):
        scale = 1.0 / (1.0 + diagonal[i] * d[i])
        count = 0
        while count < m and parents[i, count] >= 0:
            slots[parents[i, count]] = count + 1
            room[0, count + 1], room[1, count + 1] = b[i, count], lower[i, count]
            count += 1
        for slot in range(count):
            j = parents[i, slot]
            f = (diagonal[i] * b[i, slot] + lower[i, slot]) * scale
            e = (b[i, slot] - d[i] * lower[i, slot]) * scale
            diagonal[j] += f * b[i, slot] + e * lower[i, slot]
            for at in range(m):
                k = parents[j, at]
                if k < 0:
                    break
                place = np.uint32(slots[np.uint32(k)])
                lower[j, at] += f * room[0, place] + e * room[1, place]
            lower[i, slot] = e
        for slot in range(count):
            slots[parents[i, slot]] = 0
        diagonal[i] = d[i] * scale


@kernel
def _send_back(parents: Ints, e: Floats, b: Floats, pushed: Floats, values: Floats) -> None:
    """Replace `values` by (I - E')^-1 (values - B' pushed)."""
    width = values.shape[1]
    whole = width - width % LANES
    for i in range(len(parents) - 1, -1, -1):
        for slot in range(parents.shape[1]):
            j = parents[i, slot]
            if j < 0:
                break
            for column in range(0, whole, LANES):
                here, there = i * width + column, j * width + column
                change = load(values, here) * e[i, slot] - load(pushed, here) * b[i, slot]
                store(values, there, load(values, there) + change)
            for column in range(whole, width):
                values[j, column] += values[i, column] * e[i, slot] - pushed[i, column] * b[i, slot]


@kernel
def _by_column(
    parents: Ints,
    others: Ints,
    b: Floats,
    d: Floats,
    e: Floats,
    variance: Floats,
    mean: Floats,
    residual: Floats,
    white: Floats,
    slots: Ints,
    room: Floats,
    moments: Floats,
    by_column: Floats,
) -> None:
    """`moments` becomes each latent value's posterior covariance with its parents, then its variance.

    Any two parents are linked, so this selected inversion is exact. With S their covariance, a row of `room`
    holds a parent's e, e - b, and entries of S e and S (e - b). `slots` is as in `_eliminate`.
    """
    m = parents.shape[1]
    for i in range(len(parents)):
        count = 0
        while count < m and parents[i, count] >= 0:
            slots[parents[i, count]] = count + 1
            room[count + 1, 0], room[count + 1, 1] = e[i, count], e[i, count] - b[i, count]
            room[count + 1, 2] = room[count + 1, 3] = 0.0
            count += 1
        for slot in range(count):
            j, weight, change = parents[i, slot], room[slot + 1, 0], room[slot + 1, 1]
            by_weight, by_change = weight * moments[j, m], change * moments[j, m]
            for at in range(m):
                if parents[j, at] < 0:
                    break
                other = np.uint32(slots[np.uint32(parents[j, at])])
                by_weight += room[other, 0] * moments[j, at]
                by_change += room[other, 1] * moments[j, at]
                if other:
                    room[other, 2] += weight * moments[j, at]
                    room[other, 3] += change * moments[j, at]
            room[slot + 1, 2] += by_weight
            room[slot + 1, 3] += by_change
        scale, own = 1.0 / np.sqrt(d[i]), variance[i]
        moments[i, m] = variance[i]
        for slot in range(m):
            if slot < count:
                slots[parents[i, slot]] = 0
                moments[i, slot] = room[slot + 1, 2]
                moments[i, m] += e[i, slot] * room[slot + 1, 2]
                own += e[i, slot] * room[slot + 1, 3]
                by_column[i, slot] = 2 * (mean[parents[i, slot]] * white[i] + room[slot + 1, 3] * scale)
            elif others[i, slot] >= 0:
                by_column[i, slot] = 2 * residual[others[i, slot]] * white[i]
        by_column[i, m] = 2 * (mean[i] * white[i] + own * scale)
