"""The order of typed rows, and numbers for their sites, neither of which depends on how a file was sorted."""

import numpy as np
import polars as pl

from engine.types import Ints


def canonical_order(core: pl.DataFrame) -> pl.Series:
    return core.select(
        pl.arg_sort_by(*(key for key in ("time", "x", "y", "value") if key in core.columns))
    ).to_series()


def numbered(core: pl.DataFrame, keys: list[str]) -> Ints:
    """For each row, the rank from 0 of its values of these columns."""
    if not keys:
        return np.zeros(core.height, np.int64)
    return core.select(pl.struct(keys).rank("dense") - 1).to_series().to_numpy().astype(np.int64)


def site_numbers(core: pl.DataFrame) -> Ints:
    return numbered(core, ["x", "y"])
