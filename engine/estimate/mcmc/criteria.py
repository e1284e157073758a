"""DIC (Spiegelhalter et al. 2002) and posterior predictive loss (Gelfand and Ghosh 1998), from running sums.

As in the paper, the deviance is that of the readings given the field.
"""

import math
from dataclasses import dataclass

import numpy as np

from engine.types import Floats


@dataclass(frozen=True)
class Criteria:
    dic: float
    effective_parameters: float
    misfit: float
    """G: the sum of squares of the readings about the means of their replicates."""
    penalty: float
    """P: the sum of the replicates' variances."""


@dataclass
class Tally:
    """One chain's running sums, from which the criteria follow."""

    noise: Floats
    """For each reading, summed over the draws."""
    totals: Floats
    """The count of draws, and the sums of the deviance, the nugget and the squared noise."""

    @classmethod
    def empty(cls, n: int) -> "Tally":
        return cls(np.zeros(n), np.zeros(4))

    def add(self, mean: Floats, variance: Floats, nugget: float, share: Floats) -> None:
        """Count one draw. `mean` and `variance` are of each reading's noise, given that draw."""
        squares = mean**2 + variance
        self.noise += mean
        self.totals += (1, _deviance(squares, nugget * share), nugget, squares.sum())


def _deviance(squares: Floats, noise: Floats) -> float:
    return float(np.sum(np.log(2 * math.pi * noise) + squares / noise))


def criteria(tallies: list[Tally], share: Floats) -> Criteria:
    """The criteria over all chains. `share` is the fraction of the nugget in each reading's noise."""
    totals = np.sum([tally.totals for tally in tallies], axis=0)
    draws = totals[0]
    _, deviance, nugget, squares = (totals / draws).tolist()
    misfits = (np.sum([tally.noise for tally in tallies], axis=0) / draws) ** 2
    misfit = float(misfits.sum())
    effective = deviance - _deviance(misfits, nugget * share)
    return Criteria(
        dic=deviance + effective,
        effective_parameters=effective,
        misfit=misfit,
        penalty=squares - misfit + nugget * float(share.sum()),
    )
