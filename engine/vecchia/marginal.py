"""The response-form likelihood with the trend and the site field integrated out.

With H = [X Z] the design beside the readings' site indicators, and L the prior covariance of the coefficients
and the site field's values, the Woodbury identity leaves only the Gram matrix of U'[z H]:

    deviance = sum(log(2 pi d)) + z'UU'z - b'Sb + log|L| - log|S|,     S = (H'UU'H + L^-1)^-1,  b = H'UU'z.

Its slope in a column u of U is 2 [z H] M [z H]'u, where M is the posterior mean of cc' for c = (1,
-unknowns). Z is never formed: a column of U touches only the sites of its own neighbors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve

from engine.compiled import inlined, kernel
from engine.covariance import Covariance
from engine.dense import cholesky, inverse_from, log_determinant
from engine.lanes import LANES, Lanes, aligned, load, splat, store, total
from engine.readings import Readings
from engine.threads import in_chunks
from engine.types import Floats, Ints
from engine.vecchia.conditionals import Conditionals
from engine.vecchia.network import add_rows
from engine.vecchia.response import Response


@dataclass(frozen=True)
class Whitened:
    covariance: Covariance
    conditionals: Conditionals
    white: Floats
    gram: Floats
    """Of U'[z X Z], with the replicates' scatter."""
    constant: float


@dataclass(frozen=True)
class Unknowns:
    """The posterior of the coefficients and the site field's values."""

    mean: Floats
    factor: Floats
    """Of the precision."""
    deviance: float

    @property
    def covariance(self) -> Floats:
        return inverse_from(self.factor)


def integrate(gram: Floats, constant: float, precision: Floats, prior_determinant: float) -> Unknowns:
    factor = cholesky(gram[1:, 1:] + precision)
    mean = cho_solve((factor, True), gram[1:, 0], check_finite=False)
    deviance = constant + gram[0, 0] - mean @ gram[1:, 0] + prior_determinant + log_determinant(factor)
    return Unknowns(mean, factor, float(deviance))


class Marginal:
    """`knot_of` picks each reading's value among the site field's `knots`, which may be zero."""

    def __init__(self, readings: Readings, neighbors: Ints, knot_of: Ints, knots: int) -> None:
        self.readings, self.response = readings, Response(readings, neighbors)
        self.knot_of, self.knots = knot_of.astype(np.int32), knots
        self.width = readings.columns.shape[1]
        self.columns = aligned(len(readings), -(-self.width // LANES) * LANES)
        self.columns[:, : self.width] = readings.columns
        self.scatter_gram = readings.scatter.T @ readings.scatter

    def whiten(self, covariance: Covariance) -> Whitened:
        conditionals = self.response.conditionals(covariance)
        white = self.response.whiten(conditionals, self.columns)
        n, w, q = len(white), self.width, self.knots

        def work(rows: slice) -> Floats:
            among, cross = np.zeros((q, q)), aligned(q, white.shape[1])
            if q:
                _site_gram(*self._block(conditionals, white, rows), cross, among)
            some = white[rows, :w]
            return np.block([[some.T @ some, cross[:, :w].T], [cross[:, :w], among + among.T]])

        pieces = min(max(2**23 // (w + q) ** 2, 2), 16)
        gram = sum(in_chunks(work, n, max(-(-n // pieces), 2048)), np.zeros((w + q, w + q)))
        gram[:w, :w] += self.scatter_gram / covariance.nugget
        constant = np.log(2 * math.pi * conditionals.variance).sum() + self.readings.scatter_constant(
            covariance.nugget
        )
        return Whitened(covariance, conditionals, white, gram, float(constant))

    def _block(
        self, conditionals: Conditionals, white: Floats, rows: slice
    ) -> tuple[Ints, Floats, Floats, Floats, Ints, Floats, Ints]:
        size = conditionals.weights.shape[1] + 1
        weights, variance = conditionals.weights[rows], conditionals.variance[rows]
        return (
            self.response.members[rows],
            weights,
            variance,
            white[rows],
            self.knot_of,
            np.zeros(size),
            np.zeros(size, np.int64),
        )

    def slopes(self, whitened: Whitened, mean: Floats, uncertainty: Floats) -> tuple[Floats, Floats]:
        """The gradient and expected Hessian in the covariance's log parameters."""
        w, padding = self.width, self.columns.shape[1] - self.width
        contrast = np.r_[1.0, -mean]
        second = np.outer(contrast, contrast)
        second[1:, 1:] += uncertainty
        top, cross = np.pad(second[:w, :w], (0, padding)), aligned(self.knots, w + padding)
        cross[:, :w] = second[w:, :w]
        among, pull = second[w:, w:].copy(), np.zeros(self.response.members.shape)

        def work(rows: slice) -> None:
            block = self._block(whitened.conditionals, whitened.white, rows)
            moved = np.matmul(whitened.white[rows], top, out=aligned(*whitened.white[rows].shape))
            _pull(*block, self.columns, moved, cross, among, pull[rows])

        in_chunks(work, len(pull), 1024)
        gradient, hessian = self.response.slopes(whitened.covariance, pull)
        freedom = self.readings.scatter_freedom
        gradient[-1] += freedom - np.vdot(second[:w, :w], self.scatter_gram) / whitened.covariance.nugget
        hessian[-1, -1] += freedom
        return gradient, hessian


@inlined
def _column(members: Ints, weights: Floats, variance: float, knot_of: Ints, u: Floats, knots: Ints) -> None:
    """One column of U, and the knot of each of its entries. Padding gets a zero at knot 0."""
    scale = 1.0 / np.sqrt(variance)
    for slot in range(len(members)):
        real = members[slot] >= 0
        u[slot] = (-weights[slot] if slot < len(weights) else 1.0) * scale if real else 0.0
        knots[slot] = knot_of[members[slot]] if real else 0


@kernel
def _site_gram(
    members: Ints,
    weights: Floats,
    variance: Floats,
    white: Floats,
    knot_of: Ints,
    u: Floats,
    knots: Ints,
    cross: Floats,
    among: Floats,
) -> None:
    """Add to Z'U `white`, and to a matrix that with its transpose makes Z'UU'Z."""
    width = white.shape[1]
    for i in range(len(members)):
        _column(members[i], weights[i], variance[i], knot_of, u, knots)
        for a in range(len(u)):
            row, weight = among[knots[a]], u[a]
            row[knots[a]] += weight * weight / 2
            for b in range(a):
                row[np.uint64(knots[b])] += weight * u[b]
            for column in range(0, width, LANES):
                at = knots[a] * width + column
                store(cross, at, load(cross, at) + load(white, i * width + column) * weight)


@inlined
def _dot(first: Floats, second: Floats) -> Lanes:
    """Its lanes add up to the product of two rows of whole vectors."""
    even, odd = splat(0.0), splat(0.0)
    for at in range(0, len(first), LANES):
        even, odd = odd, even + load(first, at) * load(second, at)
    return even + odd


@kernel
def _pull(
    members: Ints,
    weights: Floats,
    variance: Floats,
    white: Floats,
    knot_of: Ints,
    u: Floats,
    knots: Ints,
    columns: Floats,
    moved: Floats,
    cross: Floats,
    among: Floats,
    pull: Floats,
) -> None:
    """`cross` and `among` are the site rows of M.

    `moved` is `white` times the rest of M, and is overwritten.
    """
    for i in range(len(members)):
        if len(among):
            _column(members[i], weights[i], variance[i], knot_of, u, knots)
            add_rows(knots, u, cross, moved[i])
        for a in range(len(u)):
            if members[i, a] < 0:
                continue
            sums, even, odd = _dot(columns[members[i, a]], moved[i]), 0.0, 0.0
            if len(among):
                sums += _dot(cross[knots[a]], white[i])
                row = among[knots[a]]
                for b in range(len(u)):
                    even, odd = odd, even + row[np.uint64(knots[b])] * u[b]
            pull[i, a] = 2 * (total(sums) + even + odd)
