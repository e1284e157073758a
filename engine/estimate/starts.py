"""Starting values for a one-part covariance, from the data alone.

The likelihood often has one optimum where the field lasts at each site and another where a region shares each
day. Both are tried, on a sample of readings whose neighbors would serve either.
"""

import numpy as np

from engine.compute.threads import each
from engine.data import Data
from engine.estimate.fit import Settings
from engine.estimate.likelihood import Estimate, estimate, usual_limits
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.neighbors.nearest import in_turn, nearest, union
from engine.neighbors.tree import build_tree
from engine.solvers.response import Response
from engine.types import Ints

_SAMPLE, _NEIGHBORS = 2000, 21
_RANGES = ((0.1, 0.1), (0.5, 0.005), (0.005, 0.2))
"""As shares of the data's extent in space and in time."""


def starting_model(residuals: Data, settings: Settings) -> Model:
    """A field of one part, and noise, for residuals that have no design."""
    n, domain = len(residuals), residuals.domain
    variance = float(np.mean(residuals.value**2))
    parts = [
        settings.part.started(
            domain, variance=0.7 * variance, range_km=km * domain.km, range_days=days * domain.days
        )
        for km, days in _RANGES
    ]
    # The scatter of all replicates would outweigh a sample.
    shuffled = residuals.without_scatter().take(np.random.default_rng(settings.seed).permutation(n))
    terms = np.unique(np.linspace(0, n - 1, _SAMPLE).astype(np.int32))
    size = min(_NEIGHBORS, n - 1)

    def search(part: Part) -> Ints:
        scaled = part.scaled(shuffled.points, domain)
        return nearest(build_tree(scaled), scaled[terms], size, terms)

    sample = Response(shuffled, union([in_turn(each(search, parts))], size), terms=terms)

    def from_start(part: Part) -> Estimate:
        start = Model(field=Covariance.of(part), observation=Observation.of(0.3 * variance))
        return estimate(sample, start, start.within(usual_limits(domain, variance)), tolerance=0.05)

    return min(each(from_start, parts), key=lambda found: round(found.objective)).model
