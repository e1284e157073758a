"""Averages over a cohort's windows, in parts of whole people."""

import polars as pl

from app.models.predict.batches import ROW
from app.models.predict.exposure import count_days, expose_part, split
from app.models.predict.windows import windows_of
from app.models.spec import ExposureOptions
from app.store import results
from app.store.tasks import Outcome
from app.tables import ReadOptions, read_cohort
from worker.jobs.predictions import SHORT_ROWS, check_size, finish, keep
from worker.task import Task

__all__ = ["finish", "part", "start"]


def start(task: Task) -> Outcome:
    task.progress(0.0, "Reading the cohort")
    model, options = task.model(), ExposureOptions.model_validate(task.request["options"])
    cohort = read_cohort(
        task.source("residences"),
        model.layout,
        model.covariates,
        task.optional_source("windows"),
        task.optional_source("daily"),
        ReadOptions.model_validate(task.request["reading_options"]),
        task.settings.table_limits,
    )
    days = count_days(cohort, options)
    if options.daily_series:
        check_size(task, days)
    parts = task.save_parts(map(results.to_parquet, split(model, cohort, options)))
    details = {
        "unit": model.layout.unit,
        "window_days": days // max(windows_of(cohort, options).height, 1) + 1,
    }
    return Outcome(details, cohort.warnings, parts=parts, short=days * (1 + options.draws // 10) < SHORT_ROWS)


def part(task: Task) -> Outcome:
    options = ExposureOptions.model_validate(task.request["options"])
    exposures = expose_part(task.model(), pl.read_parquet(task.read_part()), options, task.progress)
    if exposures.daily is not None:
        # A person's days share one place: that of their first window, spread out so that pages fill evenly.
        first = exposures.table.group_by("id").agg(pl.col(ROW).min())
        daily = exposures.daily.sort(ROW).drop(ROW)
        places = daily.select("id").join(first, on="id", how="left", maintain_order="left")[ROW]
        task.save_rows(results.DAILY, daily, places * task.job.details["window_days"])
    return keep(task, exposures.table, exposures.warnings)
