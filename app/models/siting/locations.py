"""The places of a network design: an area, sites and routes, in the coordinates of a model's field."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.extent import points_of
from app.models.fit.remembered import named_sites
from app.models.model import FittedModel
from app.models.presets.tracks import vehicles_of
from app.models.siting.devices import STANDING_SHARE
from app.tables import ReadOptions, Source, TableLimits, read_targets
from app.tables.names import SPELLINGS, key
from engine.neighbors.maxmin import maxmin_order
from engine.places import Domain, at_time_zero
from engine.types import Floats, Ints

_PLASTIC = 1.324717957244746
"""Its powers step through a square so that every run of the steps is evenly spread."""


@dataclass(frozen=True)
class Places:
    core: pl.DataFrame
    """`x`, `y` and `row`; for routes also `time`, and maybe `instrument`."""
    space: Floats
    """(places, d - 1): the field's coordinates, without time."""

    def __len__(self) -> int:
        return len(self.space)

    def take(self, rows: Ints) -> "Places":
        return Places(self.core[rows], self.space[rows])

    def spread(self, count: int) -> "Places":
        """At most so many of the places, far from each other."""
        if len(self) <= count:
            return self
        points = at_time_zero(self.space)
        return self.take(np.sort(maxmin_order(Domain.around(points).scaled(points))[:count]))

    def at(self, times: Floats) -> Floats:
        """(places, times, d): each place at each of the times."""
        points = np.repeat(at_time_zero(self.space)[:, None], len(times), axis=1)
        points[:, :, -1] = times
        return points


class Locator:
    """Finds places in the coordinates of a model's field, which may hold traits from their covariates."""

    def __init__(self, model: FittedModel, reading: ReadOptions | None, limits: TableLimits | None) -> None:
        self.model, self.reading, self.limits = model, reading, limits
        terms = model.posterior.model
        # Traits that a fit chose for itself are left out, as a user's tables of places need not have them.
        self.has_traits = terms.traits is not None and terms.covariates is None
        if self.has_traits and terms.sources:
            raise InputError("Network design cannot take the model 'STx' with 'sources'. Fit the model 'ST'.")
        self.warnings: list[str] = []
        if terms.traits is not None and not self.has_traits:
            self.warnings.append(
                "The model has traits, and the design takes all places to be alike in them. At places unlike "
                "the monitors, errors will be larger."
            )

    def _places(self, core: pl.DataFrame, design: Floats | None = None) -> Places:
        points = points_of(core.with_columns(time=0.0), self.model.layout)
        if self.has_traits and design is not None:
            points = self.model.posterior.model.coordinates(points, design)
        return Places(core, points[:, :-1])

    def read(self, source: Source, name: str) -> Places:
        """The places of a user's table, which errors call `name`. One bad row refuses it."""
        model = self.model
        needs = model.covariates if self.has_traits else []
        targets = read_targets(source, model.layout, needs, self.reading, self.limits)
        core = targets.core.with_row_index("row", 1)
        self.warnings += targets.warnings
        if core.is_empty():
            raise InputError(f"'{name}' has no rows.")
        if (bad := core.filter(pl.col("problem").is_not_null())).height:
            raise InputError(f"Row {bad['row'][0]} of '{name}' cannot be used: {bad['problem'][0]}.")
        design = None
        if self.has_traits:
            last = float(model.times[-1])
            timed = core if "time" in core.columns else core.with_columns(time=last)
            covariates = [*targets.covariates, *model.recipe.compute(timed, model.layout).covariates]
            encoded = model.encoding.design(pl.DataFrame(covariates), timed["time"].to_numpy())
            if encoded.absurd.any():
                raise InputError(
                    f"Row {encoded.absurd.argmax() + 1} of '{name}' has a covariate out of range."
                )
            design = encoded.matrix
        named = (self.reading.columns if self.reading else {}).get("instrument")
        spellings = [
            named or model.layout.columns.get("instrument") or "instrument",
            *SPELLINGS["instrument"],
        ]
        columns = {key(column.name): column for column in targets.original if not column.dtype.is_nested()}
        if found := [columns[key(word)] for word in spellings if key(word) in columns]:
            core = core.with_columns(instrument=found[0].cast(pl.String))
        return self._places(core, design)

    def own(self) -> tuple[Places, Ints]:
        """The places of the model's readings, and how many times each has one."""
        posterior = self.model.posterior
        _, first, counts = np.unique(posterior.monitors.site_of, return_index=True, return_counts=True)
        core = named_sites(self.model).select("x", "y", row=pl.lit(None, pl.UInt32))
        return self._places(core, posterior.data.design[first]), counts

    def existing(self) -> Places:
        """The model's fixed monitors: the places with readings at a tenth or more of its times."""
        places, counts = self.own()
        times = len(self.model.posterior.monitors.times)
        return places.take(np.flatnonzero(counts >= min(max(STANDING_SHARE * times, 2), times)))

    def area(self, count: int) -> Places:
        """Places spread evenly over the polygon around the readings; with traits, some of their own."""
        own, _ = self.own()
        x = np.r_[own.core["x"].to_numpy(), [device.x for device in self.model.devices]]
        y = np.r_[own.core["y"].to_numpy(), [device.y for device in self.model.devices]]
        if self.model.layout.geographic:
            x = x[0] + (x - x[0] + 180) % 360 - 180
        shares = (0.5 + np.arange(1, 20 * count)[:, None] / [_PLASTIC, _PLASTIC**2]) % 1
        x, y = x.min() + np.ptp(x) * shares[:, 0], y.min() + np.ptp(y) * shares[:, 1]
        if self.model.layout.geographic:
            x = (x + 180) % 360 - 180
        box = self._places(pl.DataFrame({"x": x, "y": y}).with_columns(row=pl.lit(None, pl.UInt32)))
        outside = self.model.extent.off_outline(box.at(self.model.times[:1])[:, 0])
        if self.has_traits or outside.all():
            return own.spread(count)
        return box.take(np.flatnonzero(~outside)[:count])


class Routes:
    """Tracks, each thinned to one reading in a step. Step 0 starts at the table's first time."""

    def __init__(self, places: Places, model: FittedModel, times: Floats, step: float) -> None:
        if "time" not in places.core.columns:
            raise InputError("'routes' need a time column, and a model that was fitted with times.")
        vehicle = vehicles_of(places.core, model.layout)
        if vehicle is None:
            raise InputError("'routes' seem to mix several vehicles. Give them a column named 'vehicle'.")
        time = places.core["time"].to_numpy()
        tick = np.floor((time - time.min()) / step + 1e-4).astype(np.int64)
        order = np.lexsort((*places.space.T, time, vehicle))
        keys = vehicle[order] * (tick.max() + 1 + len(times)) + tick[order]
        self.keys, first = np.unique(keys, return_index=True)
        self.space = places.space[order[first]]
        self.tick = tick[order[first]]
        self.times = times
        self.vehicles = len(np.unique(vehicle[tick < len(times)]))
        self.ends = np.searchsorted(self.keys, self.keys + len(times))

    @property
    def as_given(self) -> Floats:
        """(readings, d): the points of the routes' first steps, at the design's times."""
        early = self.tick < len(self.times)
        return np.column_stack([self.space[early], self.times[self.tick[early]]])

    def drawn(self, count: int, random: np.random.Generator) -> Floats:
        """(readings, d): the points of so many random pieces of route, as if driven at the same time.

        A piece has a reading in nine steps of ten.
        """
        starts = np.flatnonzero(self.ends - np.arange(len(self.ends)) >= 0.9 * len(self.times))
        if not len(starts):
            raise InputError(f"No route runs for {len(self.times)} steps. Change 'steps' or 'step_minutes'.")
        pieces = [slice(start, self.ends[start]) for start in random.choice(starts, count)]
        return np.vstack(
            [
                np.column_stack([self.space[rows], self.times[self.tick[rows] - self.tick[rows.start]]])
                for rows in pieces
            ]
        )
