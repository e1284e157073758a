"""A fitted model: everything that prediction needs."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.extent import Extent, points_of
from app.models.presets import preset_of
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary, Monitor
from app.tables.options import Layout
from engine.full_weight import FullWeight
from engine.model.transform import Transform
from engine.neighbors.monitors import Monitors, PlaceFinder
from engine.places import without_source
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
    devices: list[Monitor] = field(default_factory=list)
    """The places of the other sources' readings."""

    @property
    def covariates(self) -> list[str]:
        """Those that a caller must supply."""
        return [name for name in self.encoding.needs if name not in self.recipe.names]

    @property
    def times(self) -> Floats:
        """Those of its readings, distinct and in order: the reference's, and any vehicles'."""
        if preset_of(self.spec).sources_move:
            return self.posterior.whole.monitors.times
        return self.posterior.monitors.times

    @cached_property
    def extent(self) -> Extent:
        """Of all sources."""
        points, others = self.posterior.data.points, self.posterior.others
        if others is None:
            return Extent(self.posterior.monitors)
        return Extent(Monitors(np.vstack([points, without_source(others.points, points.shape[1])])))

    @cached_property
    def full_weight(self) -> FullWeight | None:
        """None if no reading was given less weight."""
        return FullWeight(self.posterior) if self.posterior.data.extra.any() else None

    @cached_property
    def site_ids(self) -> list[str]:
        """Of the posterior's sites, in their order."""
        x, y = np.array([(monitor.x, monitor.y) for monitor in self.monitors]).T
        places = points_of(pl.DataFrame({"x": x, "y": y, "time": 0.0}), self.layout)
        listed, _ = PlaceFinder(places).nearest(self.posterior.monitors.places)
        return [self.monitors[at].site_id for at in listed]

    @cached_property
    def has_no_negative_reading(self) -> bool:
        return bool(self.transform.back(self.posterior.data.value).min() >= 0)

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
        # `full_weight` has search trees of its own.
        per_reading = 600 if self.posterior.data.extra.any() else 300
        readings = len(self.posterior.data) + (
            0 if self.posterior.others is None else 2 * len(self.posterior.others)
        )
        return 4 * sum(array.nbytes for array in arrays.values()) + per_reading * readings
