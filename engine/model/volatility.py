"""A variance for each place and time, which follows the level and what the monitors nearby show.

An error has a *passing* part, of the space-time field and the noise, and a *lasting* one, of the trend and
the site fields. The variance of each is multiplied by the exponential of a weighted sum of some signs:

    level, level_squared    the predicted value, in SDs of the readings
    nearby                  how far the monitors around stray from their own neighbors, at that time
    fortnight               the same, over the two weeks around
    network                 the same, for all monitors at that time
    spread                  how much the monitors around differ from each other

The lasting part follows the level alone. The signs and the factors are bounded, and no error is made wider
than the readings themselves, since under log a wide error raises the mean.
"""

from dataclasses import dataclass

import numpy as np

from engine.types import Floats

SIGNS = ("constant", "level", "level_squared", "nearby", "fortnight", "network", "spread")
LEVEL = SIGNS.index("level")
MOST_FACTOR = 20.0
_FULLY_SHOWN = 0.3
"""The passing part's factor applies in full where the readings explain this share of the field."""


@dataclass(frozen=True, kw_only=True)
class Volatility:
    passing: Floats
    """The weight of each of `SIGNS`."""
    lasting: float
    """That of the level."""
    center: float
    scale: float
    """With `center`: the readings' mean and SD."""
    spread: float
    """The usual variance among the monitors around a place."""

    def signs(self, level: Floats, shown: Floats) -> Floats:
        """(rows, signs). `shown` is (rows, 4): three mean squared z-scores, then the variance around."""
        level = np.clip((level - self.center) / self.scale, -3, 3)
        ratios = np.clip(shown / [1, 1, 1, self.spread], 0, 100)
        return np.column_stack([np.ones(len(level)), level, level**2 - 1, np.log(0.1 + 0.9 * ratios)])

    def factors(self, signs: Floats) -> tuple[Floats, Floats]:
        """For each row: those of the passing and of the lasting variance."""
        logs = (signs * self.passing).sum(axis=1), signs[:, LEVEL] * self.lasting
        passing, lasting = np.clip(np.exp(np.minimum(logs, 50)), 1 / MOST_FACTOR, MOST_FACTOR)
        return passing, lasting

    def overall(self, signs: Floats, *, whole: Floats, passing: Floats, explained: Floats) -> Floats:
        """The factor of each row's `whole` variance, given how much of it is `passing`.

        Where the readings have `explained` little of the field, they say as little of its variance.
        """
        of_passing, of_lasting = self.factors(signs)
        of_passing **= np.clip(explained / _FULLY_SHOWN, 0, 1)
        whole = np.maximum(whole, 1e-300)
        factor = of_lasting + (of_passing - of_lasting) * np.minimum(passing / whole, 1)
        return np.minimum(factor, np.maximum(self.scale**2 / whole, 1))
