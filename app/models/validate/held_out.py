"""The table of held-out predictions, as users get it."""

import numpy as np
import polars as pl

from app.models.times import as_instants
from app.models.validate.reliability import chance_column
from app.models.validate.scores import Judged, fold_law
from app.tables.options import Layout
from engine.types import Floats


def held_out_table(
    name: str,
    rows: pl.DataFrame,
    layout: Layout,
    *,
    level: float,
    judged: Judged,
    groups: pl.DataFrame,
    chances: dict[float, Floats],
) -> pl.DataFrame:
    """One model's held-out rows. `judged` and `groups` are of those that are not `below` a limit.

    A censored reading has a prediction, but no `observed` value, no groups and no scores.
    """
    laws = [fold_law(fold) for fold in rows.partition_by("fold", maintain_order=True)]
    numbers = np.hstack([[law.mean, law.median, np.sqrt(law.variance), *law.interval(level)] for law in laws])
    place = {"lon": "x", "lat": "y"} if layout.geographic else {"x_km": "x", "y_km": "y"}
    time_column = []
    if layout.has_time:
        time_column = ["time"]
        stamps = as_instants(pl.col("time"))
        rows = rows.with_columns(time=stamps.dt.date() if (rows["time"] % 1 == 0).all() else stamps)
    table = rows.select(
        pl.lit(name).alias("model"),
        "fold",
        "site_id",
        *(pl.col(ours).alias(theirs) for theirs, ours in place.items()),
        *time_column,
        observed=pl.when(~pl.col("below")).then("value"),
        **dict(zip(("mean", "median", "sd", "lower", "upper"), numbers, strict=True)),
        mu="mu",
        sigma="sigma",
        transform="transform",
        status="status",
    )
    if layout.unit is not None:
        table = table.with_columns(unit=pl.lit(layout.unit))
    scores = groups.with_columns(
        crps=judged.crps, log_score=judged.log_score, interval_score=judged.interval_score
    )
    has_value = ~pl.col("below")
    among_scored = rows.select(pl.when(has_value).then(has_value.cum_sum() - 1)).to_series()
    table = table.hstack(scores.select(pl.all().gather(among_scored))).with_columns(
        **{chance_column(threshold): chance for threshold, chance in chances.items()}
    )
    return table.hstack(rows.select("below", "limit", "p_below")) if "limit" in rows.columns else table
