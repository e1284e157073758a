"""Held-out readings below a detection limit. They have no value to score, only a chance of being below it."""

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from app.models.validate.scores import fold_law
from engine.types import Floats


class BelowLimit(BaseModel):
    """The share of all held-out readings that is below the detection limit, as read and as predicted."""

    n: int = Field(description="All held-out readings, censored or not.")
    n_censored: int = Field(description="Those with no value, which RMSE and the like leave out.")
    observed: float
    predicted: float = Field(description="The mean of each reading's chance of being below its limit.")
    brier: float = Field(description="The mean squared difference between that chance and 0 or 1.")


def limits_of(core: pl.DataFrame) -> pl.Series:
    """A limit for each row, of a table that has `site` and some censored readings, in order of time.

    Only a censored reading records its limit. Another takes that of its site's last censored reading, or else
    of the next; at a site that has none, the most common limit.
    """
    limit = pl.when("below").then("value")
    usual = core.filter("below")["value"].mode().min()
    return core.select(limit=limit.forward_fill().backward_fill().over("site").fill_null(usual)).to_series()


def chances_below(rows: pl.DataFrame) -> Floats:
    """Each row's predicted chance of being below its `limit`, for one model's held-out rows."""
    chances = np.empty(rows.height)
    for (_, limit), some in rows.with_row_index("at").group_by("fold", "limit"):
        chances[some["at"].to_numpy()] = 1 - fold_law(some).exceedance(float(limit))
    return chances


def below_limit_scores(rows: pl.DataFrame) -> BelowLimit:
    """Of one model's held-out rows, with `below`, `limit` and `p_below`."""
    below, chance = (rows["below"] | (rows["value"] < rows["limit"])).to_numpy(), rows["p_below"].to_numpy()
    return BelowLimit(
        n=rows.height,
        n_censored=int(rows["below"].sum()),
        observed=below.mean(),
        predicted=chance.mean(),
        brier=np.mean((chance - below) ** 2),
    )
