"""What the standing devices of a model's other sources already tell a network design."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from engine.compute.dense import cholesky
from engine.neighbors.maxmin import maxmin_order
from engine.places import Domain, at_time_zero, distinct, source_of, with_source
from engine.posterior import Posterior
from engine.predict.siting import Siting
from engine.types import Floats

MOST_READINGS = 2000
STANDING_SHARE = 0.1
"""A place stands if it has readings at this share of a model's times."""


@dataclass(frozen=True, kw_only=True)
class Devices:
    posterior: Posterior
    points: Floats
    """(readings, d): with a coordinate of source."""
    count: int
    is_thinned: bool
    """Whether some of their readings in the design's period had to be left out."""

    @classmethod
    def of(cls, posterior: Posterior, times: Floats, mapped: float, *, known: int) -> "Devices | None":
        """None if no device stands. Of too many readings, those nearest in time to the map are kept.

        `known` is the count of the model's times.
        """
        if posterior.others is None:
            return None
        sound = posterior.others.points[posterior.others.extra == 0]
        first, device = distinct(sound[:, :-1])
        standing = np.bincount(device) >= min(max(STANDING_SHARE * known, 2), known)
        places = at_time_zero(sound[first[standing], :-1])
        count = len(places)
        if not count:
            return None
        if count > MOST_READINGS:
            places = places[maxmin_order(Domain.around(places).scaled(places))[:MOST_READINGS]]
        kept = times[np.argsort(np.abs(times - mapped), kind="stable")[: MOST_READINGS // len(places)]]
        points = np.repeat(places, len(kept), axis=0)
        points[:, -1] = np.tile(kept, len(places))
        return cls(
            posterior=posterior, points=points, count=count, is_thinned=len(points) < count * len(times)
        )

    def informing(self, design: Siting) -> Siting:
        """The design, with the covariance that is left once these readings are known."""
        whole = self.posterior.whole
        noise = whole.model.observation.by_kind[source_of(self.points)] + 1e-9 * design.variance
        factor = cholesky(whole.between(self.points, self.points) + np.diag(noise))

        def whitened(points: Floats) -> Floats:
            cross = whole.between(self.points, with_source(points, 0))
            return solve_triangular(factor, cross, lower=True, check_finite=False)

        of_targets = whitened(design.targets)

        def prior(first: Floats, second: Floats) -> Floats:
            left = whitened(first)
            if second is first:
                return design.prior(first, first) - left.T @ left
            right = of_targets if second is design.targets else whitened(second)
            return design.prior(first, second) - left.T @ right

        return replace(design, prior=prior)
