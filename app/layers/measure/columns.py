"""One use of a layer, from the rows of a table to named columns and warnings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.layer import Layer
from app.layers.measure.covariates import Covariate, filling_variable_of, variable_of
from app.layers.measure.queries import Queries, Replies, Rows
from app.layers.spec import LayerUse
from engine.types import Bools, Floats


@dataclass(frozen=True)
class Measured:
    """A column for each covariate of a use, the rows where a gap was filled, and what to tell the user."""

    columns: list[pl.Series]
    filled: Bools
    warnings: list[str]


def measure(
    use: LayerUse, covariates: list[Covariate], layers: Mapping[str, Layer], rows: Rows, *, dated: bool
) -> Measured:
    """The `covariates` of one use at each row. They are `dated` if its layers change from day to day."""
    queries = rows.dated if dated else rows.static
    if queries is None:
        raise InputError(
            f"Layer '{use.name}' changes by date, and the table has no time column. Add one. "
            "If the layer's only time stands for all dates, read it with `period` set to `always`."
        )
    replies = _ask(use, covariates, layers, queries)
    columns = []
    for covariate, values in zip(covariates, replies.values, strict=True):
        if isinstance(values, pl.Series):
            column = values.extend_constant(None, 1).gather(queries.of_row)
        else:
            transformed = _transformed(values, use, replies)
            column = pl.Series(queries.spread(transformed, blank=np.nan), nan_to_null=True)
        columns.append(column.alias(covariate.name))
    n_rows = queries.of_row.size
    warnings = [
        f"Layer '{use.name}': {queries.spread(affected, blank=False).sum():,} of {n_rows:,} rows {text}."
        for text, affected in replies.notes.items()
        if affected.any()
    ]
    warnings += [f"Layer '{use.name}': {text}" for text in replies.warnings]
    return Measured(columns=columns, filled=queries.spread(replies.filled, blank=False), warnings=warnings)


def _ask(
    use: LayerUse, covariates: list[Covariate], layers: Mapping[str, Layer], queries: Queries
) -> Replies:
    """The replies of the use's layer, before any transform."""
    layer = layers[use.layer]
    if not layer.info.gridded:
        from app.layers.measure.vector import from_features

        return from_features(use, covariates, layer.features(), queries)
    from app.layers.measure.gridded import from_grid

    variable = layer.variable(variable_of(use, layer.info))
    filling = None
    if use.fill_from:
        second = layers[use.fill_from]
        filling = second.variable(filling_variable_of(use, second.info))
    replies = from_grid(use, covariates, variable, queries, filling=filling)
    if filling and variable.unit and filling.unit and variable.unit != filling.unit:
        text = f"may mix units: it is in {variable.unit}, and '{filling.name}' in {filling.unit}"
        replies.note(text, replies.filled)
    return replies


def _transformed(values: Floats, use: LayerUse, replies: Replies) -> Floats:
    """The values under the use's transform. Those that have none are NaN, and noted in `replies`."""
    if use.transform == "none":
        return values
    undefined = values + use.offset <= 0 if use.transform == "log" else values < 0
    replies.note(f"have a value too low for `{use.transform}`, and are blank", undefined)
    values = np.where(undefined, np.nan, values)
    if use.transform == "sqrt":
        return np.sqrt(values)
    return np.log1p(values) if use.offset == 1 else np.log(values + use.offset)
