"""Kinds of instrument that only a text covariate tells apart.

A covariate is no part of a reading's identity, so merging and appending would mix such kinds without a word.
"""

import numpy as np
import polars as pl

from app.tables.cells.text import factorize
from app.tables.names import example, shown


def text_columns(frame: pl.DataFrame, covariates: list[str]) -> list[str]:
    """The categorical ones among `covariates`."""
    return [name for name in covariates if frame.schema[name] == pl.String]


def varying(frame: pl.DataFrame, names: list[str], group: np.ndarray) -> list[str]:
    """Those of the text columns `names` that have two levels, beside blanks, in the rows of some `group`."""
    found = []
    for name in names:
        filled = frame[name].is_not_null().to_numpy()
        codes, groups = factorize(frame[name])[0][filled], group[filled]
        one_level = np.zeros(group.max() + 1, codes.dtype)
        one_level[groups] = codes
        if (one_level[groups] != codes).any():
            found.append(name)
    return found


def group_codes(frame: pl.DataFrame, keys: list[str]) -> np.ndarray:
    """For each row, the first row with the same `keys`."""
    return frame.select(pl.int_range(pl.len()).first().over(keys)).to_series().to_numpy()


def averaged_warning(name: str) -> str:
    return (
        f"Readings at one site and time that differ in {shown(name)} were merged into one daily value. "
        f"{_advice(name)}."
    )


def replaced_warning(name: str) -> str:
    return (
        f"New rows replaced earlier ones that differ from them in {shown(name)}. {_advice(name)}, and read "
        "the earlier table again with that option."
    )


def _advice(name: str) -> str:
    return (
        "If that column names kinds of instrument, keep them apart with "
        f"{example('columns', 'instrument', name)}"
    )
