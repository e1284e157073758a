"""Cross-validates a spec, with a part for each fold."""

import polars as pl

from app.models.spec import ValidationSpec
from app.models.validate.report import score
from app.models.validate.validation import count_folds, run_fold
from app.store import blobs, results
from app.store.tasks import Outcome
from worker.task import Task


def _spec(task: Task) -> ValidationSpec:
    return ValidationSpec.model_validate(task.request["spec"])


def _fold(number: int) -> str:
    return f"{blobs.WORK}folds/{number}"


def start(task: Task) -> Outcome:
    observations = task.observations_to_fit(_spec(task))
    folds = count_folds(observations, _spec(task), task.recipe(_spec(task).layers))
    return Outcome({"unit": observations.layout.unit}, parts=folds, short=task.claim.short)


def part(task: Task) -> Outcome:
    spec = _spec(task)
    held_out = run_fold(
        task.observations_to_fit(spec), spec, task.number, task.progress, task.recipe(spec.layers)
    )
    task.save({_fold(task.number): results.to_parquet(held_out)})
    return Outcome()


def finish(task: Task) -> Outcome:
    task.progress(0.0, "Scoring")
    folds = [pl.read_parquet(task.read(_fold(number))) for number in range(task.job.parts)]
    report, held_out = score(task.observations_to_fit(_spec(task)), _spec(task), folds)
    task.save_rows(results.RESULT, held_out, pl.int_range(held_out.height, eager=True))
    return Outcome(
        {"report": report.model_dump(mode="json"), "n_rows": held_out.height}, tuple(report.warnings)
    )
