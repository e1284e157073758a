"""Targets that are only places, for a model whose covariates all come from layers."""

from datetime import datetime

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.model import FittedModel
from app.models.spec import PredictOptions
from app.models.times import moment
from app.tables import Targets
from engine.types import Floats


def require_mappable(model: FittedModel) -> None:
    if model.covariates:
        raise InputError(
            f"The model needs covariates that no layer gives: {', '.join(model.covariates)}. "
            "To map it, fit it again with `layers` in their place, or `exclude` them."
        )


def instant_of(model: FittedModel, options: PredictOptions) -> datetime | None:
    """The time that `ahead_minutes` stands for, on the clock of the readings."""
    if options.ahead_minutes is None:
        return None
    if model.layout.daily:
        raise InputError("`ahead_minutes` is for readings finer than a day. Give a date.")
    return moment(model.times[-1] + options.ahead_minutes / 1440)


def targets_at(x: Floats, y: Floats, labels: pl.DataFrame, warnings: tuple[str, ...] = ()) -> Targets:
    """`x` and `y` are as the model stores them. `labels` are echoed in the result."""
    known = np.isfinite(x) & np.isfinite(y)
    core = pl.DataFrame(
        {"x": np.where(known, x, np.nan), "y": np.where(known, y, np.nan)}, nan_to_null=True
    ).with_columns(problem=pl.when(pl.col("x").is_null()).then(pl.lit("bad_coordinates")))
    return Targets(labels, core, pl.DataFrame(height=x.size), warnings)


def area_options(
    model: FittedModel, options: PredictOptions, average_by: list[str] | None, weight_by: str | None = None
) -> PredictOptions:
    """The user's options, with the grouping that a grid or polygons call for."""
    if options.average_by is not None:
        raise InputError(
            "A grid or polygons have no columns for `average_by`. For a mean over time, set `average`."
        )
    if model.layout.has_time and options.start_date is None and options.ahead_minutes is None:
        if model.is_subdaily:
            raise InputError(
                "The readings are finer than a day. Give `ahead_minutes`: 0 is the last reading."
            )
        raise InputError("Give `start_date` and `end_date`. For one day, they are the same.")
    return options.model_copy(update={"average_by": average_by, "weight_by": weight_by})
