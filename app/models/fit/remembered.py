"""The readings that a model holds, and a newer table set beside them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from app.models.extent import points_of
from app.models.fit.limits import substituted
from app.models.model import FittedModel
from app.models.summary import Monitor
from app.tables import Observations, append_observations
from engine.neighbors.monitors import PlaceFinder
from engine.places import at_time_zero
from engine.types import Bools, Floats


@dataclass(frozen=True)
class Remembered:
    """The rows that a model was given, replicates and all."""

    core: pl.DataFrame
    value: Floats
    """On the model's scale."""
    design: Floats

    @classmethod
    def of(cls, model: FittedModel) -> "Remembered":
        data, transform = model.posterior.data, model.transform
        reading, transformed, design = data.unmerged()
        value = transform.back(transformed).copy()
        if transform.name == "log" and transform.floor:
            # So that they are still counted as raised to the floor.
            value[value < transform.floor * (1 + 1e-6)] = transform.floor * (1 - 1e-9)
        core = named_sites(model)[model.posterior.monitors.site_of[reading]]
        core = core.with_columns(value=value, time=data.points[reading, -1])
        core = core.select(_columns(model))
        if data.censored is not None:
            below, limit = data.censored.below[reading], transform.back(data.censored.limit[reading])
            core = core.with_columns(value=np.where(below, limit, value), below=below)
            transformed = np.where(below, transform.forward(substituted(core)), transformed)
        return cls(core, transformed, design)

    def found_in(self, core: pl.DataFrame) -> Bools:
        """Which of them have a row at their place and time."""
        keys = [key for key in ("x", "y", "time") if key in core.columns]
        found = np.zeros(self.core.height, bool)
        found[self.core.select(keys).with_row_index().join(core, on=keys, how="semi")["index"]] = True
        return found


def _columns(model: FittedModel) -> list[str]:
    return ["x", "y", "time", "value", "site_id"] if model.layout.has_time else ["x", "y", "value", "site_id"]


def _sites(model: FittedModel) -> pl.DataFrame:
    columns = {name: [getattr(monitor, name) for monitor in model.monitors] for name in Monitor.model_fields}
    return pl.DataFrame(columns).with_columns(value="mean", time=float(model.times[0]))


def named_sites(model: FittedModel) -> pl.DataFrame:
    """The model's monitors, with a row for each site as the engine numbers them."""
    sites = _sites(model)
    places = at_time_zero(points_of(sites, model.layout)[:, :-1])
    return sites[PlaceFinder(places).nearest(model.posterior.monitors.places)[0]]


def conformed(model: FittedModel, new: Observations) -> tuple[Observations, list[str]]:
    """The rows in the model's unit and coordinates, and at its sites where they are near one."""
    sites = _sites(model).select(_columns(model))
    report = new.report.model_copy(update={"warnings": []})

    def bare(rows: Observations, instrument: str) -> Observations:
        """With instruments that differ, appending replaces nothing."""
        core = rows.core.with_columns(instrument=pl.lit(instrument))
        layout = rows.layout.model_copy(update={"covariates": {}})
        return Observations(core, pl.DataFrame(height=core.height), layout, report)

    old = replace(new, core=sites, layout=model.layout)
    both = append_observations(bare(old, "model"), bare(new, "table"))
    core = both.core.tail(new.core.height).drop("instrument")
    if "instrument" in new.core.columns:
        core = core.with_columns(new.core["instrument"])
    layout = both.layout.model_copy(update={"covariates": new.layout.covariates})
    return Observations(core, new.covariates, layout, new.report), list(both.warnings)
