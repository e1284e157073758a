"""Predicts at a table of targets, in parts."""

import polars as pl

from app.models.model import FittedModel
from app.models.predict.batches import ROW
from app.models.predict.prediction import count_rows, predict_part, split
from app.models.predict.statuses import ANSWERED
from app.models.spec import PredictOptions
from app.store import results
from app.store.tasks import Outcome
from app.tables import ReadOptions, Targets, read_targets
from app.tables.limits import LimitError
from worker.task import Task

SHORT_ROWS = 50_000
"""Predicting fewer rows is a short task."""


def check_size(task: Task, n_rows: int) -> None:
    if n_rows > (limit := task.settings.max_result_rows):
        raise LimitError(
            f"This asks for {n_rows:,} predictions, and the limit for one job is {limit:,} "
            "(LURK_MAX_RESULT_ROWS). Send fewer places or days at once."
        )


def start(task: Task) -> Outcome:
    task.progress(0.0, "Reading the points")
    model, options = task.model(), PredictOptions.model_validate(task.request["options"])
    reading = ReadOptions.model_validate(task.request["reading_options"])
    targets = read_targets(
        task.source("points"), model.layout, model.covariates, reading, task.settings.table_limits
    )
    return cut(task, model, targets, options)


def cut(task: Task, model: FittedModel, targets: Targets, options: PredictOptions) -> Outcome:
    """Store the job's parts."""
    n_rows = count_rows(targets, options)
    check_size(task, n_rows)
    parts = task.save_parts(map(results.to_parquet, split(model, targets, options)))
    return Outcome({"unit": model.layout.unit}, targets.warnings, parts=parts, short=n_rows < SHORT_ROWS)


def part(task: Task) -> Outcome:
    options = PredictOptions.model_validate(task.request["options"])
    return answer(task, options)


def answer(task: Task, options: PredictOptions) -> Outcome:
    """Predict a part, and keep it."""
    said: list[str] = []
    rows = predict_part(task.model(), pl.read_parquet(task.read_part()), options, task.progress, said.extend)
    return keep(task, rows, tuple(said))


def keep(task: Task, rows: pl.DataFrame, warnings: tuple[str, ...]) -> Outcome:
    """Store a part's rows of the result, and count their statuses."""
    task.save_rows(results.RESULT, rows.drop(ROW), rows[ROW])
    return Outcome(
        tally={f"status/{status}": count for status, count in rows["status"].value_counts().rows()},
        warnings=warnings,
    )


def finish(task: Task) -> Outcome:
    n_rows, statuses = results.count_rows(task.job), results.tallied(task.job, "status")
    unanswered = n_rows - sum(statuses.get(status, 0) for status in ANSWERED)
    warnings = (f"{unanswered:,} of {n_rows:,} rows have no numbers. Their `status` says why.",)
    return Outcome({"n_rows": n_rows, "statuses": statuses}, warnings if unanswered else ())
