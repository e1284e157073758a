"""The response form of the Vecchia likelihood: each reading is conditioned on earlier readings."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from engine.compute.networks import Conditionals, weighted_sums
from engine.compute.threads import in_chunks
from engine.data import Data
from engine.model.model import Model
from engine.neighbors.by_parts import PartNeighbors
from engine.neighbors.monitors import Monitors
from engine.parameters import Score
from engine.solvers.conditionals import Sets, condition
from engine.solvers.score import vecchia_score
from engine.solvers.site_gram import SiteColumns
from engine.solvers.solver import Whitened, gram_with_scatter
from engine.types import Floats, Ints

_SAMPLED_TERMS = 8000


@dataclass(frozen=True, kw_only=True)
class _Whitened(Whitened):
    conditionals: Conditionals
    white: Floats
    """U'[z X]."""
    sites: SiteColumns


class Response:
    """With `terms`, only those readings have neighbors and a term, and each counts `weight` times."""

    def __init__(
        self, data: Data, neighbors: Ints, *, terms: Ints | None = None, weight: float = 1.0
    ) -> None:
        self.data, self.weight = data, weight
        self.terms = slice(None) if terms is None else terms
        self.sets = Sets(data.points[self.terms], data.points, neighbors)
        self._sites: dict[int, SiteColumns] = {}

    @classmethod
    def by_parts(cls, model: Model, data: Data, size: int) -> "Response":
        """For readings in time order, with up to `size` neighbors chosen under each part of the field."""
        if not model.field.parts:
            return cls(data, np.empty((len(data), 0), np.int32))
        search = PartNeighbors(Monitors(data.points, data.traits), model.field)
        return cls(data, search.earlier(max(min(size, len(data) - 1), 1)))

    def sampled(self) -> "Response":
        """A quick estimate of the same likelihood, from evenly spaced terms."""
        n = len(self.data)
        terms = np.arange(0, n, max(n // _SAMPLED_TERMS, 1), dtype=np.int32)
        return Response(self.data, self.sets.neighbors[terms], terms=terms, weight=n / len(terms))

    @cached_property
    def _members(self) -> Ints:
        """Each term's neighbors, then the reading itself."""
        own = np.arange(len(self.data), dtype=np.int32)[self.terms]
        return np.column_stack([self.sets.neighbors, own])

    def site_columns(self, model: Model) -> SiteColumns:
        """They do not depend on the parameters, so those of each count of site fields are made once."""
        count = len(model.site_fields)
        if count not in self._sites:
            self._sites[count] = SiteColumns.of(model, self.data)
        return self._sites[count]

    def _conditionals(self, model: Model, data: Data) -> Conditionals:
        noise = model.observation.variance(data)
        return condition(model.field, self.sets, noise, noise[self.terms])

    def _whitened(self, conditionals: Conditionals, columns: Floats) -> Floats:
        """U' times the columns."""
        white = weighted_sums(conditionals, columns)
        np.subtract(columns[self.terms], white, out=white)
        white /= np.sqrt(conditionals.variance)[:, None]
        return white

    def whiten_columns(self, model: Model, columns: Floats) -> Floats:
        """U' times any columns that have a row for each reading."""
        return self._whitened(self._conditionals(model, self.data), columns)

    def pseudo_data(self, model: Model) -> list[Floats]:
        return [self.whiten_columns(model, self.data.columns_at(slice(None)))]

    def whiten(self, model: Model, data: Data | None = None) -> _Whitened:
        data = data or self.data
        conditionals, sites, w = self._conditionals(model, data), self.site_columns(model), 1 + data.width
        white = self._whitened(
            conditionals, data.padded_columns if w + sites.width > 1 else data.value[:, None]
        )

        def work(rows: slice) -> Floats:
            cross, among = sites.gram(self._members[rows], conditionals.take(rows), white[rows])
            some = white[rows, :w]
            return np.block([[some.T @ some, cross[:, :w].T], [cross[:, :w], among]])

        size = w + sites.width
        pieces = min(max(2**23 // size**2, 2), 16) if size > 1 else 1
        matrix = sum(in_chunks(work, len(white), max(-(-len(white) // pieces), 2048)), np.zeros((size, size)))
        constant = np.log(2 * math.pi * conditionals.variance).sum()
        gram = gram_with_scatter(model, data, self.weight * matrix, self.weight * constant)
        return _Whitened(data=data, gram=gram, conditionals=conditionals, white=white, sites=sites)

    def gradient(self, whitened: _Whitened) -> Score:
        return self.gradient_given(whitened, whitened.gram.integrated.moments)

    def gradient_given(self, whitened: _Whitened, moments: Floats) -> Score:
        """With `Unknowns.moments` from elsewhere."""
        data, model = whitened.data, whitened.gram.model
        width = 1 + data.width
        if len(moments) == 1:
            by_column = data.value[self._members] * (2 * whitened.white)
        else:
            by_column = whitened.sites.by_column(
                self._members,
                whitened.conditionals,
                white=whitened.white,
                columns=data.padded_columns,
                moments=moments,
                width=width,
            )
        own_noise = model.observation.variance(data)[self.terms]
        score = vecchia_score(
            model, data, self.sets, noisy=self._members, own_noise=own_noise, by_column=by_column
        )
        return score.times(self.weight) + model.observation.scatter_score(data, moments[:width, :width])
