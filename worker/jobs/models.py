"""Fits a model."""

from app.models.file.archive import dump_model
from app.models.fit.fitting import fit_model
from app.models.model import FittedModel
from app.models.spec import ModelSpec
from app.store.model_cache import MODEL_FILE
from app.store.tasks import Outcome
from worker.task import StoredCheckpoint, Task


def start(task: Task) -> Outcome:
    spec = ModelSpec.model_validate(task.request["spec"])
    observations, recipe = task.observations_to_fit(spec), task.recipe(spec.layers)
    model = fit_model(observations, spec, task.progress, recipe, checkpoint=StoredCheckpoint(task))
    return keep(task, model, dump_model(model, carry_layers=False))


def keep(task: Task, model: FittedModel, file: bytes) -> Outcome:
    task.save({MODEL_FILE: file})
    return Outcome({"summary": model.summary.model_dump(mode="json")}, tuple(model.summary.warnings))
