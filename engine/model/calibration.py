"""A source beyond the reference: on its own transformed scale, it reads

    center + gain (y + offset - level) + sum_k coefficient_k (term_k - mean_k) + errors

where y is the concentration on the model's scale. Its readings are taken to that scale before a fit. What is
left of the offset is a coefficient of the trend, and the errors are parts that only this source has.
"""

from dataclasses import dataclass

import numpy as np

from engine.model.transform import Transform
from engine.types import Floats


@dataclass(frozen=True, kw_only=True)
class Calibration:
    name: str
    transform: Transform
    center: float
    level: float
    """With `center`: the means of the source and of the reference, where they were compared."""
    slopes: Floats
    """The gain, and then each term's coefficient."""
    covariance: Floats
    """Of the slopes."""
    means: Floats
    """Of the terms. A blank takes its term's."""
    pairs: int
    collocated: int
    """How many readings were compared with the reference, and how many of those at its very place."""

    @property
    def gain(self) -> float:
        return float(self.slopes[0])

    def to_reference(self, values: Floats, terms: Floats) -> Floats:
        """Readings in the source's own unit, on the model's scale. `terms` is (readings, terms)."""
        of_terms = (np.nan_to_num(terms - self.means) * self.slopes[1:]).sum(axis=1)
        return np.asarray(self.level + (self.transform.forward(values) - self.center - of_terms) / self.gain)
