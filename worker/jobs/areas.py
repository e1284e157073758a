"""Predicts on a grid or over polygons. Once they are targets, the job goes on as any prediction."""

import json
from dataclasses import replace

from app.maps.grids import grid_targets
from app.maps.polygons import polygon_targets
from app.maps.spec import GridSpec, PolygonSpec
from app.models.spec import PredictOptions
from app.store.layers import AREA
from app.store.tasks import Outcome
from worker.jobs.predictions import answer, cut, finish
from worker.task import Task

__all__ = ["finish", "part", "start"]


def start(task: Task) -> Outcome:
    task.progress(0.0, "Placing the points")
    model, options = task.model(), PredictOptions.model_validate(task.request["options"])
    asked, details = json.loads(task.read(AREA)), {}
    if "grid" in task.request:
        frame, targets, options = grid_targets(model, GridSpec.model_validate(asked), options)
        details["frame"] = frame.model_dump(mode="json")
    else:
        spec = PolygonSpec.model_validate(asked)
        layer = task.patiently(task.models.layers.get, spec.layer) if spec.layer else None
        population = task.recipe([spec.population] if spec.population else [])
        targets, options = polygon_targets(
            model, spec, layer, population, options, lambda _, s: task.progress(0, s)
        )
    details["grouping"] = options.model_dump(include={"average_by", "weight_by"})
    outcome = cut(task, model, targets, options)
    return replace(outcome, details=outcome.details | details)


def part(task: Task) -> Outcome:
    options = PredictOptions.model_validate(task.request["options"] | task.job.details["grouping"])
    return answer(task, options)
