"""A dataset that extends another stores only its own rows, and is put together when it is read."""

from dataclasses import replace

import polars as pl

from app.tables import Observations, identity_of, in_core_form

LONGEST_CHAIN = 200
"""After so many appends in a row, one stores all the rows. That bounds a read, and frees the older ones."""


def last_rows(observations: Observations, count: int) -> Observations:
    height = observations.core.height
    return observations.take(pl.int_range(height - count, height, eager=True))


def stacked(increments: list[Observations]) -> Observations:
    """Oldest first. Of the rows of one site, time, instrument and pollutant, the latest increment's count."""
    if len(increments) == 1:
        return increments[0]
    core = pl.concat(
        [one.core.with_columns(age=pl.lit(age, pl.Int32)) for age, one in enumerate(increments)],
        how="diagonal",
    )
    current = core.select(pl.col("age") == pl.col("age").max().over(identity_of(core))).to_series()
    core = in_core_form(core.drop("age").filter(current)).rechunk()
    covariates = pl.DataFrame(height=core.height)
    if increments[-1].covariates.width:
        covariates = pl.concat(one.covariates for one in increments).filter(current).rechunk()
    return replace(increments[-1], core=core, covariates=covariates)
