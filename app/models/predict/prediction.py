"""Predictions for a table of targets: a row for each row, for each place and day, or for each group.

A batch is a table that needs only the model and the options. It has one row for each of the caller's rows;
a range of dates stays folded, as `time` and a count of `days`, until the batch is predicted.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl
from scipy import sparse

from app.errors import InputError
from app.models.engine_work import engine_work
from app.models.model import FittedModel
from app.models.predict.answers import NUMBERS, Answers, Warn, batch_limits, blank_answers, spread, unheard
from app.models.predict.batches import (
    LARGEST_GROUP,
    PART_ROWS,
    ROW,
    assign_batches,
    batches_of,
    prefixed,
    unprefixed,
)
from app.models.spec import PredictOptions
from app.models.times import as_dates, as_instants
from app.tables import date_to_days
from app.tables.output import beside
from app.tables.rows import Targets
from engine.types import Progress, silent, span

__all__ = ["ROW", "count_rows", "predict", "predict_part", "split"]

_GIVEN, _COVARIATE, _KEY = "given:", "covariate:", "key:"
_JOINED_ROWS = 1_000_000
_PERIODS = {
    "time": as_dates(pl.col("time")),
    "month": as_dates(pl.col("time")).dt.strftime("%Y-%m"),
    "year": as_dates(pl.col("time")).dt.year(),
}


def count_rows(targets: Targets, options: PredictOptions) -> int:
    """The count of rows to predict, before any averaging."""
    return targets.core.height * _day_count(options)


def predict(
    model: FittedModel,
    targets: Targets,
    options: PredictOptions,
    progress: Progress = silent,
    warn: Warn = unheard,
) -> pl.DataFrame:
    """The whole job's table, batch after batch.

    The caller's columns join the answers only at the end, since a wide table is costly to cut and sort.
    """
    total = max(count_rows(targets, options), 1)
    by_row = options.average_by is None
    days = _day_count(options)
    bare = replace(targets, original=pl.DataFrame(height=targets.core.height)) if by_row else targets
    results = []
    said: list[str] = []
    done = 0
    for batch in split(model, bare, options):
        size = int(batch["days"].sum())
        step = span(progress, done / total, (done + size) / total)
        results.append(predict_part(model, batch, options, step, said.extend))
        done += size
    warn(list(dict.fromkeys(said)))
    table = pl.concat(results)
    if len(results) > 1:
        table = table.sort(ROW)
    if by_row and targets.original.width:
        given = targets.original[table[ROW] // days] if days > 1 else targets.original
        table = beside(given, table, NUMBERS)
    return table.drop(ROW)


def split(model: FittedModel, targets: Targets, options: PredictOptions) -> Iterator[pl.DataFrame]:
    """The job's batches: at least one. Rows at one place, or in one group, stay together."""
    rows = _rows(model, targets, options)
    days = _day_count(options)
    if options.average_by is None and rows.height * days <= PART_ROWS:
        yield rows
        return
    keys, periods = _keys(targets, options)
    limit, least = batch_limits(model, drawing=options.more_than_days is not None)
    if options.more_than_days is not None:
        if not model.layout.has_time:
            raise InputError("'more_than_days' needs a model of readings with a time column. Leave it out.")
        model.require_daily()
    if options.average_by is None:
        unit, size = ["x", "y"], pl.col("time").n_unique()
    else:
        if periods and options.start_date is None:
            keys = keys + [_PERIODS[name].alias(name + ":") for name in periods]
        rows = rows.with_columns(unit=pl.struct(keys).rank("dense") if keys else pl.lit(0))
        unit, size = ["unit"], pl.len()
    units = rows.group_by(unit).agg(size=size, west=pl.col("x").min(), south=pl.col("y").min()).sort(unit)
    sizes = units["size"].to_numpy().astype(np.int64)
    largest = int(sizes.max(initial=1))
    runs = [(0, days)]
    if periods and options.start_date is not None:
        start = rows["time"][0] if rows.height else 0.0
        runs = _runs_of_periods(start, days, periods, wanted=limit // largest)
    longest = max(count for _, count in runs)
    if options.average_by is not None and largest * longest > LARGEST_GROUP:
        raise InputError(
            f"A group has {largest * longest:,} rows, and the limit is {LARGEST_GROUP:,}. "
            "Add a column, or 'year' or 'month', to 'average_by'."
        )
    batch = assign_batches(
        x=units["west"].to_numpy(),
        y=units["south"].to_numpy(),
        sizes=np.maximum(sizes * longest, least),
        limit=limit,
    )
    batches = units.select(*unit, part=batch.astype(np.int32))
    # In slices, since a join of ten million rows at once takes more memory than the rows do.
    slices = (rows.select(unit).slice(at, _JOINED_ROWS) for at in range(0, rows.height or 1, _JOINED_ROWS))
    found = [
        some.join(batches, on=unit, how="left", nulls_equal=True, maintain_order="left")["part"]
        for some in slices
    ]
    rows = rows.with_columns(pl.concat(found, rechunk=True)).drop("unit", strict=False)
    for _, members in batches_of(rows):
        for first, count in runs:
            yield members.with_columns(pl.col(ROW, "time") + first, days=pl.lit(count, pl.Int64))


def predict_part(
    model: FittedModel,
    part: pl.DataFrame,
    options: PredictOptions,
    progress: Progress = silent,
    warn: Warn = unheard,
) -> pl.DataFrame:
    """The answers for one batch from `split`, with the column `ROW`."""
    batch = part
    if options.start_date is not None and batch.height:
        days = batch["days"][0]
        offset = pl.Series(np.tile(np.arange(days), batch.height))
        batch = batch[np.repeat(np.arange(batch.height), days)].with_columns(
            pl.col(ROW) + offset, pl.col("time") + offset
        )
    with engine_work():
        if options.average_by is None:
            return _by_row(model, batch, options, progress, warn)
        return _by_group(model, batch, options, progress, warn)


def _day_count(options: PredictOptions) -> int:
    return (options.end_date - options.start_date).days + 1 if options.start_date and options.end_date else 1


def _rows(model: FittedModel, targets: Targets, options: PredictOptions) -> pl.DataFrame:
    """The checked targets, as one batch."""
    core = targets.core
    days = _day_count(options)
    timed = "time" in core.columns
    if timed and options.start_date is not None:
        raise InputError(
            "The targets have a time column, and there is a 'start_date' too. Give only one of them."
        )
    if options.ahead_minutes is not None and (timed or model.layout.daily):
        raise InputError(
            "'ahead_minutes' is for targets with no time column, and readings finer than a day. Leave it out."
        )
    if model.layout.has_time and not timed and options.start_date is None and options.ahead_minutes is None:
        raise InputError("The targets need a time column, or else the options 'start_date' and 'end_date'.")
    if options.start_date is not None:
        model.require_daily()
    if absent := [name for name in model.covariates if name not in targets.covariates.columns]:
        raise InputError(f"The targets lack these covariates: {', '.join(absent)}.", column=absent[0])
    first = 0.0 if options.start_date is None else date_to_days(options.start_date)
    if options.ahead_minutes is not None:
        first = float(model.times[-1]) + options.ahead_minutes / 1440
    rows = core.select(
        "x",
        "y",
        pl.col("problem").cast(pl.String),
        (pl.int_range(pl.len(), dtype=pl.Int64) * days).alias(ROW),
        time=pl.col("time") if timed else pl.lit(first),
        days=pl.lit(days, pl.Int64),
    )
    covariates = pl.DataFrame([targets.covariates[name] for name in model.covariates])
    if options.average_by is None:
        return rows.hstack([*prefixed(covariates, _COVARIATE), *prefixed(targets.original, _GIVEN)])
    given = [
        targets.original[name]
        for name in dict.fromkeys(options.average_by)
        if name in targets.original.columns
    ]
    rows = rows.hstack([*prefixed(covariates, _COVARIATE), *prefixed(pl.DataFrame(given), _KEY)])
    return rows.with_columns(weight=_weights(targets, options.weight_by))


def _weights(targets: Targets, name: str | None) -> pl.Series | pl.Expr:
    if name is None:
        return pl.lit(1.0)
    if name not in targets.original.columns:
        raise InputError(f"'weight_by' names '{name}', which is not a column of the targets.", column=name)
    column = targets.original[name]
    if not (column.dtype.is_numeric() or column.dtype == pl.String):
        raise InputError(f"The weights in '{name}' must be numbers.", column=name)
    weights = column.cast(pl.Float64, strict=False)
    if (bad := ~weights.is_between(0, 1e100).fill_null(False)).any():
        row = int(bad.arg_true()[0]) + 1
        raise InputError(
            f"Row {row} of '{name}' is not a number from 0 up, as a weight must be.", column=name, row=row
        )
    return weights


def _keys(targets: Targets, options: PredictOptions) -> tuple[list[pl.Expr], list[str]]:
    """The grouping columns that the caller's table has, and the periods that come from the time."""
    names = list(dict.fromkeys(options.average_by or ()))
    columns = targets.original.columns
    timed = options.start_date is not None or "time" in targets.core.columns
    periods = [name for name in names if name not in columns]
    if unknown := [name for name in periods if not (timed and name in _PERIODS)]:
        raise InputError(
            f"'average_by' names '{unknown[0]}', but the targets' columns are {', '.join(columns[:30])}.",
            column=unknown[0],
        )
    if nested := [name for name in names if name in columns and targets.original[name].dtype.is_nested()]:
        raise InputError(
            f"'{nested[0]}' holds lists or objects, so it cannot be in 'average_by'.", column=nested[0]
        )
    return [pl.col(_KEY + name) for name in names if name in columns], periods


def _runs_of_periods(first: float, days: int, periods: list[str], wanted: int) -> list[tuple[int, int]]:
    """The offset and length of runs of whole periods, of about `wanted` days."""
    labels = pl.DataFrame({"time": first + np.arange(days)}).select(
        pl.struct([_PERIODS[name].alias(name) for name in periods]).rle_id()
    )
    starts = np.flatnonzero(np.diff(labels.to_series().to_numpy().astype(np.int64), prepend=-1))
    starts = starts[np.unique(starts // max(wanted, 1), return_index=True)[1]]
    return list(zip(starts.tolist(), np.diff(starts, append=days).tolist(), strict=True))


def _by_row(
    model: FittedModel, batch: pl.DataFrame, options: PredictOptions, progress: Progress, warn: Warn
) -> pl.DataFrame:
    """The answers for each row of a batch. A bad row has only its status."""
    usable = batch.filter(pl.col("problem").is_null())
    answers = blank_answers(options)
    if usable.height:
        covariates = unprefixed(usable, _COVARIATE)
        found = Answers(model, usable, covariates, options, progress)
        answers = found.for_rows()
        warn(found.warnings)
    dates = [] if options.start_date is None else batch.select(_PERIODS["time"]).get_columns()
    if options.ahead_minutes is not None:
        dates = batch.select(as_instants(pl.col("time"))).get_columns()
    ours = pl.DataFrame([*dates, *spread(answers, batch["problem"], model.layout.unit), batch[ROW]])
    return beside(unprefixed(batch, _GIVEN), ours, NUMBERS)


def _by_group(
    model: FittedModel, batch: pl.DataFrame, options: PredictOptions, progress: Progress, warn: Warn
) -> pl.DataFrame:
    """The answers for each group of a batch.

    A group with a bad row has no numbers, since the mean of the rest is another quantity.
    """
    names = list(dict.fromkeys(options.average_by or ()))
    batch = batch.with_columns(
        **{_KEY + name: _PERIODS[name] for name in names if _KEY + name not in batch.columns}
    )
    keys = [_KEY + name for name in names]
    batch = batch.with_columns(group=pl.col(ROW).min().over(keys) if keys else pl.col(ROW).min())
    groups = batch.group_by("group", maintain_order=True).agg(
        *(pl.col(key).first() for key in keys),
        n_rows=pl.len().cast(pl.Int64),
        total=pl.col("weight").sum(),
        problem=pl.col("problem").min(),
    )
    groups = groups.with_columns(
        pl.col("problem").fill_null(pl.when(pl.col("total") == 0).then(pl.lit("no_weight")))
    )
    good = groups.filter(pl.col("problem").is_null())
    usable = batch.filter(pl.col("group").is_in(good["group"].implode()) & (pl.col("weight") > 0))
    answers = blank_answers(options, of_groups=True)
    if usable.height:
        group = np.searchsorted(good["group"].to_numpy(), usable["group"].to_numpy())
        shares = usable["weight"].to_numpy() / good["total"].to_numpy()[group]
        weights = sparse.csr_array((shares, (group, np.arange(usable.height))))
        found = Answers(model, usable, unprefixed(usable, _COVARIATE), options, span(progress, 0, 0.7))
        answers = found.for_groups(weights, progress=span(progress, 0.5, 1))
        warn(found.warnings)
    ours = [
        groups["n_rows"],
        *spread(answers, groups["problem"], model.layout.unit),
        groups["group"].alias(ROW),
    ]
    return beside(unprefixed(groups, _KEY), pl.DataFrame(ours), NUMBERS)
