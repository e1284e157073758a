"""A model on a map: tiles, their TileJSON and legend, and the monitors."""

import datetime
import hashlib
from importlib.metadata import version
from typing import Annotated, Any, Literal
from urllib.parse import urlencode

from anyio import to_thread
from fastapi import APIRouter, Header, Path, Query, Request
from pydantic import BaseModel, ConfigDict, Field
from starlette.responses import Response

from app.api.downloads import sends
from app.api.lifecycle import Reference
from app.api.service import Calling
from app.maps import tiles
from app.maps.colors import Statistic
from app.maps.targets import instant_of
from app.maps.tiles import MAX_ZOOM, Bounds
from app.models.model import FittedModel
from app.models.spec import PredictOptions
from app.models.summary import Monitor

router = APIRouter(prefix="/v1/models", tags=["maps"])

_MOST_MONITORS = 5000
_VERSION = version("lurk-air")
_PNG = sends("image/png")
_PNG["responses"][304] = {"description": "The tile is still the one of that ETag."}


class Surface(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    date: datetime.date | None = Field(None, description="By default, the last day of the readings.")
    ahead_minutes: float | None = Field(
        None,
        ge=0,
        le=1e6,
        description="In place of `date`, for readings finer than a day: after the last one.",
    )
    statistic: Statistic = "mean"
    threshold: float | None = Field(None, description="For `p_exceed`.")
    min: float | None = Field(
        None, description="The low end of the color scale, in place of the model's own."
    )
    max: float | None = None

    def options(self, model: FittedModel) -> PredictOptions:
        return tiles.tile_options(model, self.date, self.statistic, self.threshold, self.ahead_minutes)


class Legend(BaseModel):
    statistic: Statistic
    unit: str | None
    min: float
    max: float
    stops: list[tuple[float, str]] = Field(description="Evenly spaced values, and their colors.")


class TileJson(BaseModel):
    tilejson: Literal["3.0.0"] = "3.0.0"
    name: str
    tiles: list[str]
    scheme: Literal["xyz"] = "xyz"
    minzoom: int = 0
    maxzoom: int = MAX_ZOOM
    bounds: Bounds
    date: datetime.date | None
    instant: str | None = Field(description="For readings finer than a day: the time shown, on their clock.")
    legend: Legend


class Monitors(BaseModel):
    """GeoJSON."""

    type: Literal["FeatureCollection"] = "FeatureCollection"
    bbox: Bounds = Field(description="The area that tiles cover. Across the date line, east is above 180.")
    subdaily: bool = Field(description="Whether tiles take `ahead_minutes` in place of `date`.")
    n_monitors: int
    features: list[dict[str, Any]] = Field(
        description=f"Points, with `site_id`, `n` and `mean`. Of over {_MOST_MONITORS:,}, an even sample."
    )
    n_devices: int = Field(0, description="The places where other sources measure.")
    devices: list[dict[str, Any]] = Field([], description="Those places, as points with `site_id` and `n`.")


@router.get("/{id}/tiles/{z}/{x}/{y}.png", **_PNG)
async def get_tile(
    call: Calling,
    id: Reference,
    z: Annotated[int, Path(ge=0, le=MAX_ZOOM, examples=[9])],
    x: Annotated[int, Path(ge=0, examples=[144])],
    y: Annotated[int, Path(ge=0, examples=[201])],
    surface: Annotated[Surface, Query()],
    if_none_match: Annotated[str, Header()] = "",
) -> Response:
    """A 256-pixel tile in Web Mercator. Stripes mark estimates that are extrapolated, suspect or imputed."""
    resource, model = await to_thread.run_sync(call.model, id)
    options = surface.options(model)
    digest = hashlib.sha256(f"{_VERSION} {resource.id} {z} {x} {y} {surface.model_dump_json()}".encode())
    # A model never changes, but a name may come to mean another.
    headers = {
        "ETag": f'"{digest.hexdigest()[:32]}"',
        "Cache-Control": "private, max-age=3600" if id == resource.id else "private, no-cache",
        "Vary": "Authorization",
    }
    if headers["ETag"] in if_none_match:
        return Response(status_code=304, headers=headers)

    def draw() -> bytes:
        scale = tiles.scale_of(model, surface.statistic, surface.min, surface.max)
        return tiles.Tile(model, z, x, y).png(options, scale)

    return Response(await call.service.compute(draw), headers=headers, media_type="image/png")


@router.get("/{id}/tilejson.json")
def get_tilejson(
    call: Calling, request: Request, id: Reference, surface: Annotated[Surface, Query()]
) -> TileJson:
    """What a map library needs to show the tiles, with their legend."""
    resource, model = call.model(id)
    options = surface.options(model)
    day, instant = options.start_date, instant_of(model, options)
    query = urlencode(surface.model_copy(update={"date": day}).model_dump(exclude_none=True))
    west, south, east, north = tiles.bounds_of(model)
    return TileJson(
        name=resource.name or resource.id,
        tiles=[f"{request.base_url}v1/models/{resource.id}/tiles/{{z}}/{{x}}/{{y}}.png?{query}"],
        # TileJSON's bounds may not cross the date line.
        bounds=(west, south, east, north) if east <= 180 else (-180, south, 180, north),
        date=day,
        instant=instant.isoformat() if instant else None,
        legend=_legend(model, surface),
    )


@router.get("/{id}/legend")
def get_legend(call: Calling, id: Reference, surface: Annotated[Surface, Query()]) -> Legend:
    """The color scale of the tiles that have these parameters."""
    return _legend(call.model(id)[1], surface)


def _legend(model: FittedModel, surface: Surface) -> Legend:
    scale = tiles.scale_of(model, surface.statistic, surface.min, surface.max)
    unit = None if surface.statistic == "p_exceed" else model.layout.unit
    return Legend(statistic=surface.statistic, unit=unit, min=scale.low, max=scale.high, stops=scale.stops())


@router.get("/{id}/monitors")
def get_monitors(call: Calling, id: Reference) -> Monitors:
    """The monitors that the model was fitted to. They are shown only to the model's own workspace."""
    _, model = call.model(call.find("model", id).id)
    return Monitors(
        bbox=tiles.bounds_of(model),
        subdaily=model.is_subdaily,
        n_monitors=len(model.monitors),
        features=_features(model, model.monitors, {"site_id", "n", "mean"}),
        n_devices=len(model.devices),
        # Their means are not on the reference's scale, and may be in another unit.
        devices=_features(model, model.devices, {"site_id", "n"}),
    )


def _features(model: FittedModel, monitors: list[Monitor], properties: set[str]) -> list[dict[str, Any]]:
    shown = monitors[:: max(-(-len(monitors) // _MOST_MONITORS), 1)]
    return [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [float(lon), float(lat)]},
            "properties": monitor.model_dump(include=properties),
        }
        for monitor, lon, lat in zip(shown, *tiles.monitor_places(model, shown), strict=True)
    ]
