"""What predictions on a grid or over polygons add to the routes of background predictions."""

import io
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, Field
from starlette.responses import Response, StreamingResponse

from app.api.downloads import RowRange, attachment, read_and_close
from app.api.routes.layers import resolve_layers
from app.api.service import Call
from app.errors import InputError
from app.maps.spec import GridFrame, GridSpec, PolygonSpec
from app.models.spec import PredictOptions
from app.store import results
from app.store.jobs import Job
from app.store.layers import AREA
from app.store.resources import Resource

GRID_TYPES = {"geotiff": ("image/tiff", "tif"), "netcdf": ("application/x-netcdf", "nc")}

_SHORT_PLACES = 200_000


class Areas(BaseModel):
    grid: GridSpec | None = Field(None, description="In place of `points`.")
    polygons: PolygonSpec | None = Field(None, description="In place of `points`.")


class GridRows(RowRange):
    format: Literal["csv", "parquet", "json", "geotiff", "netcdf"] = Field(  # type: ignore[assignment]
        "csv", description="`geotiff` and `netcdf` are for grids."
    )
    statistic: (
        Literal["mean", "median", "sd", "lower", "upper", "mu", "sigma", "p_exceed", "status"]
        | Annotated[str, Field(pattern=r"^(q|p_exceed)_[-+.e0-9]{1,30}$")]
    ) = Field("mean", description="What a GeoTIFF holds, such as `sd` or `q_0.05`. NetCDF holds them all.")


def with_areas(call: Call, job: Job, asked: Areas, has_points: bool) -> Job:
    """`job` as it is for points, or else changed to predict the grid or the polygons."""
    if has_points + (asked.grid is not None) + (asked.polygons is not None) != 1:
        raise InputError(
            "The request needs exactly one of `points` (in a form, the `file`), `grid` and `polygons`."
        )
    area, key, uses = asked.grid or asked.polygons, "grid" if asked.grid else "polygons", job.uses
    if area is None:
        return job
    if isinstance(area, PolygonSpec):
        if area.layer is not None:
            layer = call.find("layer", area.layer)
            area, uses = area.model_copy(update={"layer": layer.id}), (*uses, layer)
        if area.population is not None:
            (population,), layers = resolve_layers(call, [area.population])
            area, uses = area.model_copy(update={"population": population}), (*uses, *layers)
    content = area.model_dump_json().encode()
    shown = area.model_dump(mode="json", exclude={"polygon", "geojson"}, exclude_defaults=True)
    return replace(
        job,
        request=job.request | {"runs": "areas", key: shown},
        short=_is_small(area, content),
        uses=tuple({used.id: used for used in uses}.values()),
        files={AREA: io.BytesIO(content)},
    )


def _is_small(area: GridSpec | PolygonSpec, content: bytes) -> bool:
    """Whether placing its points is surely a short task."""
    if isinstance(area, PolygonSpec):
        return area.geojson is not None and len(content) * area.points < _SHORT_PLACES * 100
    west, south, east, north = area.bbox or (0, 0, math.inf, math.inf)
    return abs(east - west) / area.resolution * abs(north - south) / area.resolution < _SHORT_PLACES


def send_grid(call: Call, prediction: Resource, rows: GridRows) -> Response:
    from app.maps.grid_files import GridResult, write_geotiff, write_netcdf

    prediction.require_success()
    if "frame" not in prediction.details or rows.offset or rows.limit:
        raise InputError(f"The format {rows.format} is for a whole `grid`. Ask for csv, parquet or json.")
    result = GridResult(
        GridFrame.model_validate(prediction.details["frame"]),
        PredictOptions.model_validate(prediction.request["options"]),
        prediction.details.get("unit"),
        results.read_rows(call.database, prediction, results.RESULT, 0, results.count_rows(prediction)),
    )
    media_type, suffix = GRID_TYPES[rows.format]
    # The open file outlives its name, so nothing is left behind however the download ends.
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"grid.{suffix}"
        if rows.format == "geotiff":
            write_geotiff(result, path, rows.statistic)
        else:
            write_netcdf(result, path)
        headers = attachment(f"{prediction.id}.{suffix}") | {"Content-Length": str(path.stat().st_size)}
        return StreamingResponse(read_and_close(path.open("rb")), 200, headers, media_type)
