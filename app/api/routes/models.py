"""Models: fitting, the model file out and in, and publishing."""

from typing import Annotated, Any

from fastapi import Depends
from pydantic import Field
from starlette.responses import Response

from app.api.accepting import SHORT_BYTES, Accepting, Named
from app.api.bodies import Body, BodyReader, Table
from app.api.downloads import BINARY, attachment, send_blob, sends
from app.api.lifecycle import Reference, creates, resource_router
from app.api.problems import Json
from app.api.routes.layers import resolve_layers
from app.api.service import Call, Calling
from app.api.views import ResourceView, render
from app.layers.spec import LayerUse
from app.models.file.archive import dump_model
from app.models.spec import ModelSpec, ValidationSpec
from app.models.summary import ModelSummary
from app.store import datasets, resources, workers
from app.store.jobs import Job
from app.store.model_cache import MODEL_FILE
from app.store.resources import Kind
from app.validated import validated


class FitRequest(Named, ModelSpec):
    """What to fit."""

    dataset_id: str = Field(description="A dataset's id or name. It need not be ready yet.")


class ImportRequest(Named):
    """What to call the model."""


class Model(ResourceView):
    published: bool = Field(description="Whether anyone who has its id may read it and predict from it.")
    dataset_id: str | None = None
    spec: dict[str, Any] | None = Field(None, description="The spec that was fitted, with its defaults.")
    updates: str | None = Field(None, description="The model that this is a newer version of.")
    update_options: dict[str, Any] | None = None
    summary: ModelSummary | None = None


_FIT = BodyReader(FitRequest, example=lambda: {"dataset_id": "demo", "name": "mine", "preset": "lurk"})
_IMPORT = BodyReader(
    ImportRequest, {"model": Table("A model file.", required=True, main=True, as_rows=False)}
)

router = resource_router("model", Model)


def plan_fits(call: Call, kind: Kind, spec: ModelSpec) -> Job:
    """A job that fits `spec`. What can be refused without a worker is refused now."""
    dataset = call.find("dataset", spec.dataset_id or "")
    if dataset.status == "succeeded":
        memory = max((worker.memory for worker in workers.alive(call.database)), default=None)
        datasets.check_fit(dataset, spec, memory)
    uses, layers = resolve_layers(call, spec.layers)
    spec = spec.model_copy(update={"layers": uses})
    if spec.mobile.snap_to:
        asked = LayerUse(layer=spec.mobile.snap_to, options=spec.mobile.snap_options)
        (roads,) = resolve_layers(call, [asked])[1]
        spec = spec.model_copy(update={"mobile": spec.mobile.model_copy(update={"snap_to": roads.id})})
        layers = tuple({layer.id: layer for layer in (*layers, roads)}.values())
    settled = spec.model_dump(mode="json", exclude={"dataset_id", "name", "keep_hours"})
    # A compared spec that repeats a dataset's or a layer's name no longer agrees with the ids.
    validated(ValidationSpec, settled, "the request")
    request = {"dataset_id": dataset.id, "spec": settled}
    return Job(kind, request, short=datasets.is_small(dataset), uses=(dataset, *layers))


@router.post("", **creates(Model))
def create_model(
    call: Calling, intake: Accepting, body: Annotated[Body[FitRequest], Depends(_FIT)]
) -> Response:
    """Fit a model to a dataset."""
    return intake.accept(body, lambda: plan_fits(call, "model", body.options))


@router.post("/import", **creates(Model))
def import_model(intake: Accepting, body: Annotated[Body[ImportRequest], Depends(_IMPORT)]) -> Response:
    """Bring in a model file, from `lurk fit` or another server. A worker checks it before it can be used."""
    return intake.accept(body, lambda: Job("model", {"runs": "imports"}, short=body.size < 10 * SHORT_BYTES))


@router.get("/{id}/file", **sends(BINARY))
def download_model(call: Calling, id: Reference) -> Response:
    """The model file, which holds all that prediction needs, the layers that it kept included."""
    model = call.find("model", id)
    model.require_success()
    if model.request.get("spec", {}).get("layers"):
        # The stored file only names its layers.
        file = dump_model(call.service.models.get(model.id))
        return Response(file, headers=attachment(f"{model.id}.lurk"), media_type=BINARY)
    return send_blob(call, model, MODEL_FILE, f"{model.id}.lurk")


def _publish(call: Call, reference: str, published: bool) -> Response:
    model = call.find("model", reference)
    resources.set_published(call.database, model, published)
    return Json(render(call.find("model", model.id)))


@router.put("/{id}/publication", response_model=Model)
def publish_model(call: Calling, id: Reference) -> Response:
    """Let anyone who has the model's id read its summary and use its instant routes, with no key."""
    return _publish(call, id, True)


@router.delete("/{id}/publication", response_model=Model)
def withdraw_model(call: Calling, id: Reference) -> Response:
    """Make the model private again."""
    return _publish(call, id, False)
