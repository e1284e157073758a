"""The order of typed rows, and numbers for their sites, neither of which depends on how a file was sorted."""

import numpy as np
import polars as pl

from app.models.extent import points_of
from app.tables.options import Layout
from engine.data import canonical_order
from engine.types import Ints


def in_canonical_order(core: pl.DataFrame, layout: Layout) -> pl.Series:
    """The rows' numbers in the engine's order, which spares the engine a sort of its own."""
    return pl.Series(canonical_order(points_of(core, layout), core["value"].to_numpy()))


def numbered(core: pl.DataFrame, keys: list[str]) -> Ints:
    """For each row, the rank from 0 of its values of these columns."""
    if not keys:
        return np.zeros(core.height, np.int64)
    return core.select(pl.struct(keys).rank("dense") - 1).to_series().to_numpy().astype(np.int64)


def site_numbers(core: pl.DataFrame) -> Ints:
    """For each row, the number of its place, in the order of `x` and then `y`."""
    return numbered(core, ["x", "y"])
