"""Exposures: each person's mean concentration over each window, along their residential history.

A batch is one table that holds the windows, the residences and the daily covariates of some people, told
apart by `kind`. A person is never split.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import sparse

from app.errors import InputError
from app.models.engine_work import engine_work
from app.models.model import FittedModel
from app.models.predict.answers import Answers, batch_limits, blank_answers, spread
from app.models.predict.batches import LARGEST_GROUP, ROW, assign_batches, batches_of, prefixed, unprefixed
from app.models.predict.statuses import EXTRAPOLATED, IMPUTED, SUSPECT
from app.models.predict.windows import days_at_home, windows_of
from app.models.spec import ExposureOptions
from app.models.times import as_dates
from app.tables.rows import Cohort
from engine.types import Progress, silent, span

__all__ = ["ROW", "Exposures", "count_days", "expose", "expose_part", "split"]

_STATIC, _DAILY = "static:", "daily:"
_COUNTED = (EXTRAPOLATED, IMPUTED, SUSPECT)
"""The statuses whose days are counted."""
_SOUND = pl.col("problem").is_null()
_LENGTH = pl.col("end") - pl.col("start") + 1
"""A window's days, which include both of its ends."""


@dataclass(frozen=True)
class Exposures:
    table: pl.DataFrame
    """A row for each person and window."""
    daily: pl.DataFrame | None = None
    """If asked for: a row for each person, day and residence, for the days that lie in a window."""
    warnings: tuple[str, ...] = ()


def expose(
    model: FittedModel, cohort: Cohort, options: ExposureOptions, progress: Progress = silent
) -> Exposures:
    """The whole job's exposures, batch after batch."""
    results = []
    for batch in split(model, cohort, options):
        number, count = batch.select("number", "count").row(0) if batch.height else (0, 1)
        step = span(progress, number / count, (number + 1) / count)
        results.append(expose_part(model, batch, options, step))
    table = pl.concat(result.table for result in results).sort(ROW).drop(ROW)
    series = [result.daily for result in results if result.daily is not None]
    warnings = dict.fromkeys(warning for result in results for warning in result.warnings)
    daily = pl.concat(series).sort(ROW).drop(ROW) if series else None
    return Exposures(table, daily=daily, warnings=tuple(warnings))


def count_days(cohort: Cohort, options: ExposureOptions) -> int:
    """The count of days in all windows together."""
    windows = windows_of(cohort, options).filter(_SOUND)
    return int(windows.select(_LENGTH.sum()).item())


def split(model: FittedModel, cohort: Cohort, options: ExposureOptions) -> Iterator[pl.DataFrame]:
    """The job's batches, each with its `number` and the `count` of all."""
    model.require_daily()
    windows = windows_of(cohort, options).with_columns(pl.int_range(pl.len(), dtype=pl.Int64).alias(ROW))
    people = windows.group_by("id").agg(
        person=pl.col(ROW).min(),
        first=pl.col("start").filter(_SOUND).min(),
        last=pl.col("end").filter(_SOUND).max(),
    )
    lengths = windows.filter(_SOUND).group_by("id").agg(days=_LENGTH.sum())
    homes = cohort.residences.hstack(prefixed(cohort.static, _STATIC)).with_columns(
        pl.col("problem").cast(pl.String)
    )
    # The same residence twice would count double on a day that it shares with another.
    homes = homes.unique(maintain_order=True)
    places = homes.group_by("id").agg(pl.col("x", "y").min())
    people = people.join(lengths, on="id", how="left").join(places, on="id", how="left").sort("id")
    days = people["days"].fill_null(0).to_numpy().astype(np.int64)
    if days.max(initial=0) > LARGEST_GROUP:
        raise InputError(f"One person's windows have over {LARGEST_GROUP:,} days in all. Check their dates.")
    # Overlapping windows share their rows, but each has its own weights.
    rows = np.minimum(days, (people["last"] - people["first"] + 1).fill_null(0).to_numpy().astype(np.int64))
    limit, least = batch_limits(model, drawing=options.draws > 0 or options.more_than_days is not None)
    batch = assign_batches(
        x=people["x"].to_numpy(),
        y=people["y"].to_numpy(),
        sizes=np.maximum(np.maximum(rows, days // 4) + 1, least),
        limit=limit,
    )
    people = people.select("id", "person", part=batch)
    tables = {"window": windows, "home": homes}
    if cohort.daily is not None and cohort.daily_covariates is not None:
        tables["daily"] = cohort.daily.hstack(prefixed(cohort.daily_covariates, _DAILY))
    located = [
        table.join(people, on="id", nulls_equal=True, maintain_order="left").with_columns(kind=pl.lit(kind))
        for kind, table in tables.items()
    ]
    count = int(batch.max(initial=0)) + 1
    for number, members in batches_of(pl.concat(located, how="diagonal")):
        yield members.with_columns(number=number, count=count)


def expose_part(
    model: FittedModel, part: pl.DataFrame, options: ExposureOptions, progress: Progress = silent
) -> Exposures:
    """The exposures of one batch from `split`. Both tables have the column `ROW`."""
    batch = part
    windows, homes = (batch.filter(pl.col("kind") == kind) for kind in ("window", "home"))
    faults = homes.group_by("person").agg(fault=pl.col("problem").min())
    homes = homes.filter(_SOUND)
    # A window with a problem ends before it starts, and so has no days.
    dated = windows.with_columns(
        pl.when(_SOUND).then(pl.col("start")).alias("start"), pl.when(_SOUND).then(pl.col("end")).alias("end")
    )
    dated = dated.with_columns(pl.col("start").fill_null(1.0), pl.col("end").fill_null(0.0))
    rows, window_of, row_of = days_at_home(dated, homes, options.overlap)
    shares = sparse.csr_array(
        (rows["share"].to_numpy()[row_of], (window_of, row_of)), (windows.height, rows.height)
    )
    covered = np.rint(shares.sum(axis=1)).astype(np.int64)
    table = windows.join(faults, on="person", how="left", maintain_order="left").select(
        "id",
        "window",
        start_date=as_dates(pl.col("start")),
        end_date=as_dates(pl.col("end")),
        days=pl.when(_SOUND).then(_LENGTH).cast(pl.Int64),
        days_covered=pl.when(_SOUND).then(pl.Series(covered)),
        problem="problem",
        fault="fault",
    )
    table = table.with_columns(coverage=pl.col("days_covered") / pl.col("days"))
    shortfall = (
        pl.when(pl.col("days_covered") == 0)
        .then(pl.col("fault").fill_null("no_residence"))
        .when(pl.col("coverage") < options.min_coverage - 1e-12)
        .then(pl.col("fault").fill_null("low_coverage"))
    )
    problem = table.select(pl.col("problem").fill_null(shortfall)).to_series()
    good = np.flatnonzero(problem.is_null().to_numpy())
    by_window = _blank(options)
    by_day = blank_answers(options)
    warnings: tuple[str, ...] = ()
    if rows.height:
        core = homes.select("x", "y")[rows["home"]].with_columns(rows["time"])
        with engine_work():
            answers = Answers(model, core, _covariates(batch, homes, rows), options, span(progress, 0, 0.6))
            if len(good):
                by_window = _averages(
                    answers, shares[good], options, batch=batch["number"][0], progress=span(progress, 0.6, 1)
                )
            if options.daily_series:
                by_day = answers.for_rows()
        warnings = tuple(answers.warnings)
    unit = model.layout.unit
    table = table.drop("problem", "fault").hstack([*spread(by_window, problem, unit), windows[ROW]])
    if not options.daily_series:
        return Exposures(table, warnings=warnings)
    daily = rows.select(id=homes["id"][rows["home"]], time=as_dates(pl.col("time")), share="share")
    order = rows.select((pl.col("person") * 2**24 + pl.int_range(pl.len(), dtype=pl.Int64)).alias(ROW))
    if unit is not None:
        by_day = by_day.with_columns(unit=pl.lit(unit))
    return Exposures(table, daily=daily.hstack([*by_day, *order]), warnings=warnings)


def _covariates(batch: pl.DataFrame, homes: pl.DataFrame, rows: pl.DataFrame) -> pl.DataFrame:
    """The covariates of each of `rows`: its residence's, and its day's.

    A day with no row of daily covariates has blanks, which take the fill values.
    """
    columns = [column[rows["home"]] for column in unprefixed(homes, _STATIC)]
    if "time" in batch.columns:
        daily = batch.filter(pl.col("kind") == "daily")
        joined = rows.join(daily, on=["person", "time"], how="left", maintain_order="left")
        columns += unprefixed(joined, _DAILY).get_columns()
    return pl.DataFrame(columns)


def _blank(options: ExposureOptions) -> pl.DataFrame:
    """No rows, and the columns of a window's answer."""
    names = [f"days_{status}" for status in _COUNTED]
    names += [name.replace("p_exceed", "days_above") for name in options.threshold_columns]
    names += [f"draw_{k + 1}" for k in range(options.draws)]
    return pl.DataFrame(
        schema=blank_answers(options, of_groups=True).schema | dict.fromkeys(names, pl.Float64)
    )


def _averages(
    answers: Answers, shares: sparse.csr_array, options: ExposureOptions, *, batch: int, progress: Progress
) -> pl.DataFrame:
    """The answer for each window. `shares` is (windows, rows): how much of a day each row counts for."""
    weights = sparse.csr_array(shares / shares.sum(axis=1)[:, None])
    table = answers.for_groups(weights, seed=options.seed, batch=batch, progress=span(progress, 0, 0.5))

    more = [shares @ answers.having(status).astype(float) for status in _COUNTED]
    more += [shares @ answers.exceedance(limit) for limit in options.threshold_columns.values()]
    for values in answers.draws(options.draws, options.seed, batch, span(progress, 0.5, 1)):
        more += list((weights @ values).T)
    extra = pl.DataFrame(dict(zip(_blank(options).columns[table.width :], more, strict=True)))
    return table.hstack(extra.select(pl.when(table["mean"].is_not_null()).then(pl.all()).name.keep()))
