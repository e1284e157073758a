"""A fitted model: everything that prediction needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.engine_work import engine_work
from app.models.extent import Extent
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary, Monitor
from app.tables.options import Layout
from engine.posterior import Posterior
from engine.prediction.contract import Predicts
from engine.prediction.predictor import Predictor
from engine.transforms import Transform

__all__ = ["Model", "ModelSummary"]


@dataclass(frozen=True, eq=False)
class Model:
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

    @cached_property
    def predictor(self) -> Predicts:
        extension = self.posterior.extension
        with engine_work():
            return extension.predictor(self.posterior) if extension else Predictor(self.posterior)

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.predictor.monitors)

    @cached_property
    def is_subdaily(self) -> bool:
        """Whether some day has readings at several times. One a day, at any hour, stands for its day."""
        return bool((np.diff(np.floor(self.predictor.monitors.times)) == 0).any())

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
        posterior = self.posterior
        own = posterior.extension.arrays().values() if posterior.extension else ()
        arrays = sum(array.nbytes for array in (posterior.design, posterior.uncertainty, *own))
        return 4 * arrays + 500 * len(posterior.points)
