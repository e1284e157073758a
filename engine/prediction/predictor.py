"""The joint predictive distribution of trend, site field and space-time field, on the model's scale.

With A the kriging weights and X the readings' design, a target's load on the error in the coefficients is
x - AX: what the kriged residuals do not make up for.
"""

import threading
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.dense import Multiplier, square_root
from engine.geometry.monitors import Monitors
from engine.posterior import Posterior
from engine.prediction.contract import Field, Kriging, Method, Streams
from engine.prediction.dense import DenseKriging
from engine.prediction.local import LocalField, LocalKriging
from engine.prediction.quadratic import merged_columns
from engine.prediction.rf_full import RfFullKriging
from engine.prediction.sites import SiteKriging, SiteTerms
from engine.threads import in_chunks
from engine.types import Floats, Ints

DRAW_BLOCK = 16
_SUMS, _ROWS = 2048, 8192


class Predictor:
    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.monitors = posterior, Monitors(posterior.points)
        self.p = len(posterior.coefficients)
        self.trend_uncertainty = Multiplier(posterior.uncertainty[: self.p, : self.p])
        self.sites = None if posterior.sites is None else SiteKriging(posterior.sites, posterior.uncertainty)
        self._krigings: dict[type, Kriging] = {}
        self._lock = threading.Lock()

    @cached_property
    def root(self) -> Floats:
        return square_root(self.posterior.uncertainty)

    def _kriging(self, method: Method) -> Kriging:
        posterior, covariance = self.posterior, self.posterior.covariance
        kind: type[LocalKriging | DenseKriging | RfFullKriging] = LocalKriging
        if posterior.kriging == "dense":
            kind = DenseKriging
        # RF-full's neighbors would miss the long memory of Gneiting's form, and so understate a mean's error.
        elif posterior.kriging != "parts" and covariance.parts and not covariance.interacting:
            local = method == "pointwise" or (method, posterior.kriging) == ("rf_full", "local")
            kind = LocalKriging if local else RfFullKriging
        with self._lock:
            if kind not in self._krigings:
                columns = [posterior.residual, posterior.design]
                if posterior.sites is not None:
                    columns.append(posterior.uncertainty[self.p :, : self.p][posterior.sites.knot_of])
                self._krigings[kind] = kind(posterior, self.monitors, np.column_stack(columns))
            return self._krigings[kind]

    def at(self, points: Floats, design: Floats, method: Method) -> "Joint":
        targets, which = self.monitors.locate(points)
        return Joint(self, self._kriging(method).at(targets), which, design)


class Joint:
    """Of the noise-free values at some rows. Rows at one place and time share everything but their design."""

    def __init__(self, predictor: Predictor, field: Field, which: Ints, design: Floats) -> None:
        self.predictor, self.field, self.which = predictor, field, which
        self.loads, self.mean = np.empty(design.shape), np.empty(len(design))

        def work(rows: slice) -> None:
            kriged = field.kriged.take(which[rows], axis=0)
            np.subtract(design[rows], kriged[:, 1 : 1 + predictor.p], out=self.loads[rows])
            self.mean[rows] = (design[rows] * predictor.posterior.coefficients).sum(axis=1) + kriged[:, 0]

        in_chunks(work, len(design), _ROWS)
        self.noise = np.full(
            len(which), predictor.posterior.covariance.nugget - predictor.posterior.unexplained
        )
        self.sites = None
        if predictor.sites is not None:
            assert isinstance(field, LocalField)
            self.sites = SiteTerms(predictor.sites, field)
            self.mean += self.sites.moments[0][field.targets.place_of[which]]

    @cached_property
    def variance(self) -> Floats:
        variance, with_trend, p = self.field.variance, None, self.predictor.p
        if self.sites is not None:
            _, of_sites, by_place = self.sites.moments
            variance = variance + of_sites
            with_trend = by_place[self.sites.targets.place_of] - self.field.kriged[:, 1 + p :]

        def work(rows: slice) -> Floats:
            which, loads = self.which[rows], self.loads[rows]
            moved = self.predictor.trend_uncertainty(loads)
            if with_trend is not None:
                moved += 2 * with_trend[which]
            return np.maximum(variance[which] + (moved * loads).sum(axis=1), 0)

        return np.concatenate(in_chunks(work, len(self.which), _ROWS))

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        on_targets = merged_columns(weights, self.which[weights.indices], len(self.field.kriged))
        variance = self.field.combination_variance(on_targets)
        for at in range(0, len(variance), _SUMS):
            some = slice(at, at + _SUMS)
            loads = weights[some] @ self.loads
            if self.sites is not None:
                on_knots, open_variance = self.sites.combine(on_targets[some])
                loads = np.hstack([loads, on_knots])
                variance[some] += open_variance
            variance[some] += (loads @ self.predictor.posterior.uncertainty * loads).sum(axis=1)
        return np.maximum(variance, 0)

    def draws(self, streams: Streams) -> Floats:
        """(rows, count). Coefficients, the site field's knots and the field at the readings are shared."""
        p, root = self.predictor.p, self.predictor.root
        unknowns = root @ streams.shared.standard_normal((len(root), streams.count))
        errors = self.field.errors(streams)
        if self.sites is not None:
            errors += self.sites.errors(unknowns[p:], streams)
        return self.mean[:, None] + self.loads @ unknowns[:p] + errors[self.which]


def streams_for(seed: int, part: int, block: int) -> Streams:
    """The streams of one block of draws in one part of a job."""
    shared, own = np.random.default_rng([seed, block, 0]), np.random.default_rng([seed, block, 1 + part])
    return Streams(shared, own, DRAW_BLOCK)
