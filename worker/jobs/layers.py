"""Checks an uploaded GIS file, here rather than in the API's process, and keeps it."""

from pathlib import Path
from typing import cast

from app.layers.read.files import read_layer
from app.layers.read.survey import survey
from app.layers.spec import LayerOptions
from app.store.layers import LAYER_FILE, LAYER_INFO
from app.store.tasks import Outcome
from engine.types import span
from worker.task import Task


def start(task: Task) -> Outcome:
    task.progress(0.0, "Reading the layer")
    options = LayerOptions.model_validate(task.request["options"])
    layer = read_layer(cast(Path, task.source("layer")), options, task.settings.table_limits)
    found = survey(layer, span(task.progress, 0.1, 0.8))
    task.progress(0.8, "Storing the layer")
    task.save({LAYER_INFO: layer.info.model_dump_json().encode()})
    task.save_file(LAYER_FILE, layer.path)
    return Outcome({"report": found.model_dump(mode="json")}, tuple(found.warnings))
