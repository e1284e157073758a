"""The readings that a model holds, and a newer table set beside them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from app.models.extent import points_of
from app.models.model import Model
from app.tables import Observations, append_observations
from engine.conditioning import readings_of
from engine.geometry.monitors import PlaceFinder
from engine.geometry.places import at_time_zero
from engine.types import Bools, Floats


@dataclass(frozen=True)
class Remembered:
    """A row for each of a model's points. Replicates were merged there, and `count` says how many."""

    core: pl.DataFrame
    columns: Floats
    count: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Remembered":
        posterior, transform, sites = model.posterior, model.transform, _sites(model)
        monitors = model.predictor.monitors
        places = at_time_zero(points_of(sites, model.layout)[:, :-1])
        nearest = PlaceFinder(places).nearest(monitors.places)[0]
        transformed = readings_of(posterior)
        value = transform.back(transformed)
        if transform.name == "log" and transform.floor:
            # So that they are still counted as raised to the floor.
            value[value < transform.floor * (1 + 1e-9)] = transform.floor * (1 - 1e-9)
        core = sites[nearest[monitors.site_of]].with_columns(value=value, time=posterior.points[:, -1])
        count, at_site = posterior.covariance.nugget / posterior.noise, core["n"].to_numpy()
        if posterior.extension is not None:
            # Its noise may differ by site. It has no suspects, so a site's counts add up to its readings.
            count *= at_site / np.bincount(monitors.site_of, count)[monitors.site_of]
        count = np.clip(np.round(count), 1, at_site)
        core = core.select("x", "y", *["time"] * model.layout.has_time, "value", "site_id")
        return cls(core, np.column_stack([transformed, posterior.design]), count.astype(np.int64))

    def found_in(self, core: pl.DataFrame) -> Bools:
        """Which of them have a row at their place and time."""
        keys = [key for key in ("x", "y", "time") if key in core.columns]
        found = np.zeros(self.core.height, bool)
        found[self.core.select(keys).with_row_index().join(core, on=keys, how="semi")["index"]] = True
        return found


def _sites(model: Model) -> pl.DataFrame:
    names = ("site_id", "x", "y", "n", "mean")
    columns = {name: [getattr(monitor, name) for monitor in model.monitors] for name in names}
    return pl.DataFrame(columns).with_columns(time=float(model.posterior.points[0, -1]))


def conformed(model: Model, new: Observations) -> tuple[Observations, list[str]]:
    """The rows in the model's unit and coordinates, and at its sites where they are near one."""
    sites = _sites(model).select("x", "y", *["time"] * model.layout.has_time, "site_id", value="mean")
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
