"""Predictions that are answered within the request. Each row's answer is independent of the other rows."""

from datetime import date
from typing import Annotated, Any, Literal

from anyio import to_thread
from fastapi import APIRouter, Depends, Query, Request
from pydantic import BaseModel, ConfigDict, Field
from pydantic_core import to_json
from starlette.responses import Response

from app.api.accepting import part_of
from app.api.bodies import JSON, Body, BodyReader, Table
from app.api.lifecycle import Reference
from app.api.service import Call, Calling
from app.errors import InputError
from app.models.demo import DEMO_QUERY, demo_points
from app.models.model import FittedModel
from app.models.predict.prediction import count_rows, predict
from app.models.spec import PredictOptions
from app.tables import ReadOptions, encode_table, read_targets
from app.tables.limits import LimitError
from app.validated import validated

router = APIRouter(prefix="/v1/models", tags=["models"])


class InstantRequest(PredictOptions, ReadOptions):
    """What to predict, and how to read the points if their layout is not that of the readings."""

    method: Literal["pointwise"] = Field("pointwise", description="For `rf_full`, POST /v1/predictions.")


class SeriesQuery(BaseModel):
    """Any further key is a covariate, which holds on every day."""

    model_config = ConfigDict(extra="allow", allow_inf_nan=False)

    lat: float | None = Field(None, ge=-90, le=90, examples=[DEMO_QUERY["lat"]])
    lon: float | None = Field(None, ge=-180, le=360, examples=[DEMO_QUERY["lon"]])
    x: float | None = Field(
        None, description="With `y`, in place of `lon` and `lat`, for projected readings."
    )
    y: float | None = None
    start_date: date | None = Field(None, examples=[DEMO_QUERY["start_date"]])
    end_date: date | None = Field(None, description="Inclusive.", examples=[DEMO_QUERY["end_date"]])
    target: Literal["concentration", "measurement"] = "concentration"
    level: float = Field(0.95, gt=0, lt=1)
    threshold: float | None = None
    thresholds: list[str] = Field([], description="With commas between. Adds columns such as `p_exceed_35`.")
    quantiles: list[str] = Field([], description="With commas between. Adds columns such as `q_0.05`.")


class Predictions(BaseModel):
    predictions: list[dict[str, Any]] = Field(
        description="The points' own columns, then `mean`, `median`, `sd`, `lower`, `upper`, `mu`, `sigma`, "
        "any chances of exceeding and quantiles that were asked for, `status` and `status_reason`."
    )
    unit: str | None
    model_id: str
    warnings: list[str]


_POINTS = BodyReader(
    InstantRequest,
    {"points": Table("Places and times, with the covariates that the model kept.", required=True)},
    lambda: {"points": demo_points(), "threshold": 20},
    takes_files=False,
)


def _check_size(call: Call, n_rows: int) -> None:
    if n_rows > (limit := call.settings.table_limits.points):
        raise LimitError(
            f"This asks for {n_rows:,} predictions, and the limit for one request is {limit:,} "
            "(LURK_MAX_POINTS). POST them to /v1/predictions."
        )


def _answer(
    call: Call, model_id: str, model: FittedModel, points: list[dict[str, Any]], asked: InstantRequest
) -> Response:
    _check_size(call, len(points))
    options = part_of(asked, PredictOptions).model_copy(update={"method": "pointwise"})
    limits = call.settings.table_limits
    targets = read_targets(points, model.layout, model.covariates, part_of(asked, ReadOptions), limits)
    _check_size(call, count_rows(targets, options))
    warnings = list(targets.warnings)
    rows = encode_table(predict(model, targets, options, warn=warnings.extend), "json")
    about = {"unit": model.layout.unit, "model_id": model_id, "warnings": warnings}
    return Response(b'{"predictions":' + rows + b"," + to_json(about)[1:], media_type=JSON)


@router.post("/{id}/predict", response_model=Predictions)
async def predict_points(
    call: Calling, id: Reference, body: Annotated[Body[InstantRequest], Depends(_POINTS)]
) -> Response:
    """Predict at some points now. For more than a moment's work, POST /v1/predictions."""
    resource, model = await to_thread.run_sync(call.model, id)
    points = body.tables["points"].rows or []
    return await call.service.compute(_answer, call, resource.id, model, points, body.options)


@router.get("/{id}/predict", response_model=Predictions)
async def predict_series(
    call: Calling, request: Request, id: Reference, query: Annotated[SeriesQuery, Query()]
) -> Response:
    """A daily series at one place. Give any covariates that the model needs as further parameters."""
    resource, model = await to_thread.run_sync(call.model, id)
    lists = {"thresholds": ",".join(query.thresholds), "quantiles": ",".join(query.quantiles)}
    if any(len(request.query_params.getlist(name)) > 1 for name in request.query_params.keys() - lists):
        raise InputError("A parameter is given twice. Give each once; for several places, POST them.")
    if unknown := [name for name in query.model_extra or () if name not in model.layout.covariates]:
        known = ", ".join([*SeriesQuery.model_fields, *model.covariates])
        raise InputError(f"Unknown parameter '{unknown[0]}'. The parameters are {known}.")
    point = query.model_dump(exclude=set(PredictOptions.model_fields), exclude_none=True)
    if point.keys() & {"lon", "lat", "x", "y"} not in ({"lon", "lat"}, {"x", "y"}):
        raise InputError("Give `lat` and `lon`, or else `x` and `y`.")
    asked = validated(
        InstantRequest, query.model_dump(include=set(PredictOptions.model_fields)) | lists, "the request"
    )
    return await call.service.compute(_answer, call, resource.id, model, [point], asked)
