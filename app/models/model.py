"""A fitted model: everything that prediction needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.extent import Extent
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary, Monitor
from app.tables.options import Layout
from engine.model.transform import Transform
from engine.posterior import Posterior
from engine.state import state_of
from engine.types import Floats

__all__ = ["FittedModel", "ModelSummary"]


@dataclass(frozen=True, eq=False)
class FittedModel:
    spec: ModelSpec
    layout: Layout
    transform: Transform
    encoding: Encoding
    """Of the kept terms."""
    recipe: Recipe
    posterior: Posterior
    summary: ModelSummary
    monitors: list[Monitor]

    @property
    def covariates(self) -> list[str]:
        """Those that a caller must supply."""
        return [name for name in self.encoding.sources if name not in self.recipe.names]

    @property
    def times(self) -> Floats:
        """Those of its readings, distinct and in order."""
        return self.posterior.monitors.times

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.posterior.monitors)

    @cached_property
    def is_subdaily(self) -> bool:
        """Whether some day has readings at several times. One a day, at any hour, stands for its day."""
        return bool((np.diff(np.floor(self.times)) == 0).any())

    def require_daily(self) -> None:
        """Refuse to answer for whole days from readings at finer times, where a date would mean midnight."""
        if self.is_subdaily:
            raise InputError(
                "This model was fitted to readings finer than a day, so it cannot give daily values. "
                'Give each target a time, or fit again with the reading option "aggregate": "day".'
            )

    @property
    def nbytes(self) -> int:
        """About how much memory it holds once it has predicted, search trees and all."""
        arrays: dict[str, np.ndarray] = {}
        state_of(self.posterior, arrays, "posterior")
        return 4 * sum(array.nbytes for array in arrays.values()) + 300 * len(self.posterior.data)
