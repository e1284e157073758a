"""A column that sorts the sites into types, such as regulatory monitors and homes."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.options import Layout
from engine.types import Ints

MOST_TYPES = 20
BLANK = "(blank)"


def check_type_column(name: str | None, layout: Layout) -> None:
    if name is not None and name not in layout.covariates:
        listed = ", ".join(list(layout.covariates)[:30]) or "none"
        raise InputError(
            f"'site_type' names '{name}', but the readings' other columns are: {listed}.", column=name
        )


def types_of_sites(column: pl.Series, site_of: Ints) -> tuple[tuple[str, ...], Ints]:
    """The types' names, and each site's. A site's blank cells take the type that its other rows have."""
    if column.dtype.is_float() and (column.drop_nulls() % 1 == 0).all():
        column = column.cast(pl.Int64, strict=False)
    rows = pl.DataFrame({"site": site_of, "type": column.cast(pl.String)})
    sites = rows.group_by("site").agg(low=pl.col("type").min(), high=pl.col("type").max()).sort("site")
    if (mixed := sites.filter(pl.col("low") != pl.col("high"))).height:
        raise InputError(
            f"One site is both '{mixed['low'][0]}' and '{mixed['high'][0]}' in '{column.name}'. Give each "
            "site one type.",
            column=column.name,
        )
    names, type_of = np.unique(sites["low"].fill_null(BLANK).to_numpy(), return_inverse=True)
    if len(names) > MOST_TYPES:
        raise InputError(
            f"'{column.name}' has {len(names):,} types of site, and the limit is {MOST_TYPES}. Merge some.",
            column=column.name,
        )
    return tuple(names.tolist()), type_of
