"""`lurk serve --demo`: a simulated network, uploaded and fitted like any other."""

import io
import shlex
from pathlib import Path
from urllib.parse import urlencode

from app.api.service import Service
from app.models.demo import (
    DEMO_LAYERS,
    DEMO_OPTIONS,
    DEMO_QUERY,
    demo_layer_files,
    demo_points,
    demo_readings,
)
from app.models.predict.prediction import predict
from app.models.spec import ModelSpec, PredictOptions
from app.store import blobs, keys, resources
from app.store.errors import NotFoundError
from app.store.jobs import Job, Sender
from app.store.resources import OPEN, Resource
from app.tables import encode_table, read_targets

NAME = "demo"


def load_demo(service: Service) -> Resource:
    """The demo's model once its job has ended, or the server is stopping. An earlier run's is used again."""
    readings = encode_table(demo_readings(), "csv")
    sent = {"blob": "upload/observations", "name": "simulated.csv", "size": len(readings), "member": None}
    request = {
        "options": DEMO_OPTIONS.model_dump(mode="json", exclude_unset=True),
        "tables": {"observations": sent},
    }
    files = {"upload/observations": io.BytesIO(readings)}
    dataset = _ensure(service, Job("dataset", request, short=True, name=NAME, files=files))
    layers = {
        Path(name).stem: _ensure(service, _layer_job(name, content))
        for name, content in demo_layer_files().items()
    }
    uses = [use.model_copy(update={"layer": layers[use.layer].id}) for use in DEMO_LAYERS]
    spec = ModelSpec(layers=uses).model_dump(mode="json", exclude={"dataset_id", "name"})
    needs = (dataset, *layers.values())
    model = _ensure(service, Job("model", {"dataset_id": dataset.id, "spec": spec}, True, NAME, needs))
    while model.status in OPEN and not service.stopping.wait(0.2):
        model = resources.by_id(service.database, "model", model.id)
    if model.status == "succeeded":
        _warm_up(service, model)
    return model


def _warm_up(service: Service, resource: Resource) -> None:
    """Predict once, so that the first request does not wait for kernels to compile."""
    model = service.models.get(resource.id)
    targets = read_targets(demo_points(), model.layout, model.covariates)
    predict(model, targets, PredictOptions(method="pointwise"))


def _layer_job(file_name: str, content: bytes) -> Job:
    name, blob = Path(file_name).stem, f"{blobs.WORK}upload/layer"
    sent = {"blob": blob, "name": file_name, "size": len(content), "member": None}
    request = {"options": {"name": name}, "file_name": file_name, "tables": {"layer": sent}}
    return Job("layer", request, short=True, name=name, files={blob: io.BytesIO(content)})


def _ensure(service: Service, job: Job) -> Resource:
    try:
        found = resources.find(service.database, keys.DEFAULT_WORKSPACE, job.kind, job.name or "")
        if found.status in ("succeeded", *OPEN):
            return found
    except NotFoundError:
        pass
    return service.submit(Sender(keys.DEFAULT_WORKSPACE), job)


def request_to_try(service: Service, url: str) -> str:
    address = f"{url}/v1/models/{NAME}/predict?{urlencode(DEMO_QUERY)}"
    key = ' -H "Authorization: Bearer $LURK_API_KEY"' if keys.any_made(service.database) else ""
    return f"curl {shlex.quote(address)}{key}"
