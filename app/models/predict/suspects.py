"""Answers that a reading with less weight would change: which they are, by which site, and how much wider."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from app.models.model import FittedModel
from app.models.predict.statuses import SUSPECT, Caution
from engine.full_weight import Widened, differs, other_averages
from engine.model.law import Law
from engine.types import Floats, Ints

_NAMED_SHARE = 0.25
"""A group names each site that moves it by this share of what the strongest one does."""


class SecondOpinion:
    """The laws of some rows with every reading at full weight, beside their own."""

    def __init__(self, model: FittedModel, points: Floats, design: Floats, law: Law, noisy: bool) -> None:
        """`law` includes a measurement's noise if `noisy`."""
        self.model, self.law = model, law
        self.rows = self.sites = np.empty(0, np.int64)
        self.other = law.take(self.rows)
        if model.full_weight is None:
            return
        self.rows, self.sites = model.full_weight.touched(points)
        if len(self.rows):
            joint = model.full_weight.posterior.at(points[self.rows], design[self.rows], "pointwise")
            variance = joint.variance + joint.noise if noisy else joint.variance
            self.other = replace(law, mu=joint.mean, sigma=np.sqrt(variance))

    def for_rows(self) -> tuple[Widened, list[Caution]]:
        changed = differs(self.law.take(self.rows), self.other)
        rows = self.rows[changed]
        widened = Widened(law=self.law, rows=rows, other=self.other.take(changed))
        return widened, self._cautions(rows, self.sites[changed])

    def for_groups(self, law: Law, weights: sparse.csr_array) -> tuple[Widened, list[Caution]]:
        """`law` is that of the groups' means, and `weights` is (groups, rows)."""
        if not len(self.rows):
            return Widened.plain(law), []
        mu, sigma = self.law.mu.copy(), self.law.sigma.copy()
        mu[self.rows], sigma[self.rows] = self.other.mu, self.other.sigma
        other_rows = replace(self.law, mu=mu, sigma=sigma)
        moves = np.nan_to_num(np.abs(self.other.mean - self.law.mean[self.rows]))
        shape = (len(mu), int(self.sites.max()) + 1)
        by_site = weights @ sparse.csr_array((moves, (self.rows, self.sites)), shape)
        touched = np.flatnonzero(by_site.sum(axis=1) > 0)
        own = law.take(touched)
        other = other_averages(own, weights[touched], self.law, other_rows)
        changed = differs(own, other)
        groups = touched[changed]
        pulls = by_site[groups].tocoo()
        strongest = np.zeros(len(groups))
        np.maximum.at(strongest, pulls.row, pulls.data)
        named = pulls.data >= _NAMED_SHARE * strongest[pulls.row]
        widened = Widened(law=law, rows=groups, other=other.take(changed))
        return widened, self._cautions(groups[pulls.row[named]], pulls.col[named])

    def _cautions(self, rows: Ints, sites: Ints) -> list[Caution]:
        """One for each site, from pairs of a row and a site."""
        if not len(rows):
            return []
        order = np.argsort(sites, kind="stable")
        named, starts = np.unique(sites[order], return_index=True)
        return [
            Caution(status=SUSPECT, reason=f"reading at {self.model.site_ids[site]}", rows=some)
            for site, some in zip(named, np.split(rows[order], starts[1:]), strict=True)
        ]
