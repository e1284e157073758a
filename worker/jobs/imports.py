"""Checks an uploaded model file, here rather than in the API's process, and keeps it."""

from app.models.file.archive import load_model
from app.store.tasks import Outcome
from worker.jobs.models import keep
from worker.task import Task


def start(task: Task) -> Outcome:
    task.progress(0.0, "Checking the model file")
    file = task.read(task.request["tables"]["model"]["blob"])
    model = load_model(file)
    for layer in model.recipe.layers.values():
        from app.layers.read.survey import survey

        survey(layer, task.progress)
    return keep(task, model, file)
