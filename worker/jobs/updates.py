"""Makes a new version of a model from newer readings."""

from app.errors import InputError
from app.models.file.archive import dump_model
from app.models.fit.updating import update_model
from app.models.options.update import UpdateOptions
from app.models.spec import ModelSpec
from app.store.tasks import Outcome
from worker.jobs.models import keep
from worker.task import StoredCheckpoint, Task


def start(task: Task) -> Outcome:
    model = task.patiently(task.models.get, task.request["updates"])
    options = UpdateOptions.model_validate(task.request["update_options"])
    imported = "spec" not in task.request
    spec = ModelSpec.model_validate(task.request.get("spec", {}))
    if imported and model.spec.mobile.snap_to:
        raise InputError("An imported model lacks the roads that its readings were snapped to. Fit it here.")
    recipe = task.recipe(spec.layers) if options.refit else None
    # A model that keeps its parameters needs only the covariates that it kept.
    checked = (
        spec if options.refit else spec.model_copy(update={"covariates": [], "exclude": [], "always": []})
    )
    updated = update_model(
        model, task.observations_to_fit(checked), options, task.progress, recipe, StoredCheckpoint(task)
    )
    return keep(task, updated, dump_model(updated, carry_layers=imported))
