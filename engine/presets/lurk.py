"""LURK-Vecchia (Messier and Katzfuss 2021): a penalized trend and a field of one part, under SGV.

A first round uses a sample of the cheaper response form; the estimate and its likelihood are those of SGV.
"""

import math
from dataclasses import replace
from functools import partial

from engine.data import Data
from engine.estimate.alternating import Round, alternate, finished, first_round, given_trend
from engine.estimate.fit import Fit, Settings
from engine.estimate.selection.select import select_whitened
from engine.model.model import Model
from engine.neighbors.extension import Extension
from engine.neighbors.locality import renumbered
from engine.neighbors.tree import build_tree, leaf_order
from engine.predict.rules import Nearest
from engine.solvers.response import Response
from engine.solvers.sgv import SparseGeneral
from engine.types import Progress, span

_ROUGH_TOLERANCE = 5e-5
_REORDERINGS = 4


class _Ordering:
    """A maxmin ordering and its neighbors, redone when the ratio of the ranges has moved by a fifth."""

    def __init__(self, data: Data, neighbors: int) -> None:
        self.data, self.size = data, min(neighbors, len(data) - 1)
        self.aspect, self.renewals = math.inf, 0
        self._response: Response
        self._sgv: SparseGeneral | None = None

    def response(self, model: Model) -> Response:
        part, domain = model.field.parts[0], self.data.domain
        # An ordering changes the estimate a little and the estimate the ordering, so they could cycle.
        if abs(math.log(part.aspect(domain)) - math.log(self.aspect)) > 0.2 and self.renewals <= _REORDERINGS:
            self._sgv = None
            scaled = part.scaled(self.data.points, domain)
            ordered = Extension.of(scaled, self.size)
            local, neighbors = renumbered(ordered.neighbors, leaf_order(build_tree(scaled[ordered.order])))
            self._response = Response(self.data.take(ordered.order[local]), neighbors)
            self.aspect, self.renewals = part.aspect(domain), self.renewals + 1
        return self._response

    def sgv(self, model: Model) -> SparseGeneral:
        response = self.response(model)
        if self._sgv is None:
            self._sgv = SparseGeneral(response.data, response.sets.neighbors)
        return self._sgv


def fit_lurk(data: Data, settings: Settings, progress: Progress) -> Fit:
    progress(0.0, "Finding starting values")
    state, limits = first_round(data, settings)
    ordering = _Ordering(data, settings.neighbors)

    def roughly(state: Round) -> Round:
        found = given_trend(
            ordering.response(state.model).sampled(),
            state,
            limits,
            tolerance=max(_ROUGH_TOLERANCE * len(data), 0.03),
            tick=partial(progress, 0.2, "Estimating the covariance roughly"),
        )
        return replace(state, model=found.model)

    state = roughly(state)
    trend = select_whitened(ordering.response(state.model), state.model, settings.selector)
    state = roughly(replace(state, trend=trend))
    state = alternate(ordering.sgv, state, limits, settings.selector, span(progress, 0.45, 1.0))
    return finished(data, state, limits, Nearest(settings.neighbors, rf_full=True))
