"""One use of a layer, from the rows of a table to named columns and warnings."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.layer import Layer
from app.layers.places import Queries, Replies, Rows
from app.layers.spec import LayerUse
from app.layers.terms import Term, second_variable, variable_of
from engine.types import Bools, Floats


@dataclass(frozen=True)
class Measured:
    columns: list[pl.Series]
    filled: Bools
    warnings: list[str]


def measure(
    use: LayerUse, terms: list[Term], layers: Mapping[str, Layer], rows: Rows, *, dated: bool
) -> Measured:
    queries = rows.dated if dated else rows.static
    if queries is None:
        raise InputError(
            f"Layer '{use.name}' changes by date, and the table has no time column. Add one. "
            "If the layer's only time stands for all dates, read it with `period` set to `always`."
        )
    replies = _ask(use, terms, layers, queries)
    columns, n_rows = [], queries.of_row.size
    for term, values in zip(terms, replies.values, strict=True):
        if isinstance(values, pl.Series):
            column = values.extend_constant(None, 1).gather(queries.of_row)
        else:
            column = pl.Series(queries.spread(_transformed(values, use, replies), np.nan), nan_to_null=True)
        columns.append(column.alias(term.name))
    warnings = [
        f"Layer '{use.name}': {queries.spread(affected, False).sum():,} of {n_rows:,} rows {text}."
        for text, affected in replies.notes.items()
        if affected.any()
    ]
    warnings += [f"Layer '{use.name}': {text}" for text in replies.warnings]
    return Measured(columns, queries.spread(replies.filled, False), warnings)


def _ask(use: LayerUse, terms: list[Term], layers: Mapping[str, Layer], queries: Queries) -> Replies:
    layer = layers[use.layer]
    if not layer.info.gridded:
        from app.layers.vector import from_features

        return from_features(use, terms, layer.features(), queries)
    from app.layers.gridded import from_grid

    field = layer.field(variable_of(use, layer.info))
    second = layers[use.fill_from] if use.fill_from else None
    fallback = second.field(second_variable(use, second.info)) if second else None
    replies = from_grid(use, terms, field, fallback, queries)
    if fallback and field.unit and fallback.unit and field.unit != fallback.unit:
        text = f"may mix units: it is in {field.unit}, and '{fallback.name}' in {fallback.unit}"
        replies.note(text, replies.filled)
    return replies


def _transformed(values: Floats, use: LayerUse, replies: Replies) -> Floats:
    if use.transform == "none":
        return values
    undefined = values + use.offset <= 0 if use.transform == "log" else values < 0
    replies.note(f"have a value too low for `{use.transform}`, and are blank", undefined)
    values = np.where(undefined, np.nan, values)
    if use.transform == "sqrt":
        return np.sqrt(values)
    return np.log1p(values) if use.offset == 1 else np.log(values + use.offset)
