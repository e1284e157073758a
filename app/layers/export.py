"""Covariates for a table of places, with no model."""

import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.tables import Layout, ReadOptions, Source, TableLimits, read_targets
from app.tables.output import beside
from engine.types import Progress, silent


def with_covariates(
    source: Source,
    recipe: Recipe,
    options: ReadOptions | None = None,
    limits: TableLimits | None = None,
    progress: Progress = silent,
) -> tuple[pl.DataFrame, tuple[str, ...]]:
    """The table's own columns, the covariates and a `status`, row for row; and the warnings."""
    if not recipe:
        raise InputError("There is nothing to compute. List at least one entry in `layers`.")
    layout = Layout(geographic=True, has_time=bool(recipe.dated))
    targets = read_targets(source, layout, (), options=options, limits=limits)
    computed = recipe.compute(targets.core, layout, progress)
    blank = pl.DataFrame([column.is_null().alias(str(i)) for i, column in enumerate(computed.covariates)])
    status = pl.select(
        status=pl.coalesce(
            targets.core["problem"].cast(pl.String),
            pl.when(blank.max_horizontal()).then(pl.lit("blank")),
            pl.when(pl.Series(computed.filled)).then(pl.lit("imputed")).otherwise(pl.lit("ok")),
        )
    )
    if "status" in recipe.names:
        raise InputError("A covariate cannot be called 'status'. Give its layer another `name`.")
    ours = pl.DataFrame([*computed.covariates, *status])
    return beside(targets.original, ours), targets.warnings + computed.warnings
