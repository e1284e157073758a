"""The readings of a model's other sources after an update, under the calibrations that it has."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.models.extent import points_of
from app.models.fit.others import Calibrated, SourceRows, counts_of, screened
from app.models.model import FittedModel
from app.models.summary import Monitor, SourceSummary
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.data import Data, canonical_order
from engine.neighbors.monitors import PlaceFinder
from engine.places import at_time_zero, distinct, without_source
from engine.types import Floats


@dataclass(frozen=True, kw_only=True)
class Updated:
    data: Data | None
    summaries: list[SourceSummary]
    warnings: list[str]


def updated_others(model: FittedModel, new: dict[str, Observations], *, after: float) -> Updated:
    """A new row replaces those of its source at its place and time. Rows at or before `after` are left
    behind.
    """
    calibrations, data, counts = model.posterior.model.sources, None, {}
    for number, calibration in enumerate(calibrations, 1):
        rows = _remembered(model, number)
        rows = rows.take(np.flatnonzero(rows.points[:, -1] > after))
        if calibration.name in new:
            given = SourceRows.of(
                new[calibration.name],
                model.spec,
                layout=model.layout,
                encoding=model.encoding,
                recipe=model.recipe,
            )
            rows = _replaced(rows, given.calibrated(calibration))
        counts[calibration.name] = {
            "n_readings": 0,
            "n_devices": 0,
            "n_suspect_readings": 0,
            "suspect_devices": [],
        }
        if len(rows.value):
            suspects = screened(rows.core, rows.points, rows.value, rows.design, model.spec)
            counts[calibration.name] = counts_of(rows.core, rows.points, suspects)
            more = rows.data(number, suspects)
            data = more if data is None else data.joined(more)
    return Updated(
        data=data,
        summaries=[one.model_copy(update=counts.get(one.name, {})) for one in model.summary.sources],
        warnings=[
            f"The {rows.core.height:,} new readings of '{name}' were not used, as the model has no "
            "calibration for that source. Refit to try one."
            for name, rows in new.items()
            if name not in counts
        ],
    )


def still_read(devices: list[Monitor], others: Data | None, layout: Layout) -> list[Monitor]:
    """The devices at whose places some of the readings are. Vehicles would otherwise add places forever."""
    if others is None or not devices:
        return []
    places = _places_of(devices, layout)
    read = at_time_zero(without_source(others.points, places.shape[1])[:, :-1])
    return [devices[at] for at in np.unique(PlaceFinder(places).nearest(read)[0])]


def _places_of(devices: list[Monitor], layout: Layout) -> Floats:
    table = pl.DataFrame({"x": [one.x for one in devices], "y": [one.y for one in devices], "time": 0.0})
    return points_of(table, layout)


def _remembered(model: FittedModel, number: int) -> Calibrated:
    """The rows of one source that the model holds."""
    reference, others = model.posterior.data, model.posterior.others
    width, none = reference.points.shape[1], np.empty(0)
    if others is None or not (others.kind == number).any():
        core = pl.DataFrame(schema={"site_id": pl.String, "below": pl.Boolean})
        return Calibrated(
            core=core,
            points=np.empty((0, width)),
            design=np.empty((0, reference.width)),
            value=none,
            limit=none,
        )
    data = others.subset(np.flatnonzero(others.kind == number))
    reading, value, design = data.unmerged()
    points = without_source(data.points[reading], width)
    device, _ = PlaceFinder(_places_of(model.devices, model.layout)).nearest(at_time_zero(points[:, :-1]))
    below = np.zeros(len(reading), bool) if data.censored is None else data.censored.below[reading]
    limit = value if data.censored is None else data.censored.limit[reading]
    core = pl.DataFrame(
        {"site_id": pl.Series([one.site_id for one in model.devices]).gather(device), "below": below}
    )
    return Calibrated(
        core=core, points=points, design=design, value=np.where(below, limit, value), limit=limit
    )


def _replaced(old: Calibrated, new: Calibrated) -> Calibrated:
    both = Calibrated(
        core=pl.concat([old.core, new.core]),
        points=np.vstack([old.points, new.points]),
        design=np.vstack([old.design, new.design]),
        value=np.r_[old.value, new.value],
        limit=np.r_[old.limit, new.limit],
    )
    point_of, count = distinct(both.points)[1], len(old.value)
    kept = np.flatnonzero(np.r_[~np.isin(point_of[:count], point_of[count:]), np.ones(len(new.value), bool)])
    return both.take(kept[canonical_order(both.points[kept], both.value[kept])])
