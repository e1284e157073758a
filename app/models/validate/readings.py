"""Which readings a validation was of, so that its scores cannot pass for those of other readings."""

from datetime import date

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from app.models.fit.limits import below_limit
from app.models.times import moment
from app.tables.options import Layout


class ValidatedReadings(BaseModel):
    """All the reference's readings that the folds were cut from, whether or not they were held out."""

    n: int
    n_sites: int
    start: date | None
    end: date | None
    mean: float
    median: float = Field(description="Unlike the mean, it does not change when low readings are raised.")
    n_censored: int = Field(0, description="Those below a detection limit. Above, each counts at its limit.")
    sources: dict[str, int] = Field({}, description="The count of readings of each other source.")


def described(core: pl.DataFrame, layout: Layout, sources: dict[str, int] | None = None) -> ValidatedReadings:
    value = core["value"].to_numpy()
    time = core["time"].to_numpy() if layout.has_time else None
    return ValidatedReadings(
        n=core.height,
        n_sites=core.select("x", "y").n_unique(),
        start=None if time is None else moment(time.min()).date(),
        end=None if time is None else moment(time.max()).date(),
        mean=value.mean(),
        median=float(np.median(value)),
        n_censored=int(below_limit(core).sum()),
        sources=sources or {},
    )
