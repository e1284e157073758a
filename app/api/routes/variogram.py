"""The variogram of a model's residuals."""

from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Query
from pydantic import Field
from starlette.responses import Response

from app.api.bodies import JSON
from app.api.downloads import sends
from app.api.lifecycle import Reference
from app.api.service import Calling
from app.models.validate.residuals import ResidualVariogram, VariogramQuery, residual_variogram

router = APIRouter(prefix="/v1/models", tags=["models"])


class PlotQuery(VariogramQuery):
    directions: int = Field(
        0, ge=0, le=36, description="Above 0, so many directions are drawn, and not lags."
    )


@router.get("/{id}/variogram", response_model=ResidualVariogram)
async def get_variogram(call: Calling, id: Reference, query: Annotated[VariogramQuery, Query()]) -> Response:
    """The empirical variogram of the residuals, by lag and by direction, beside the model's own."""
    _, model = await to_thread.run_sync(call.model, id)
    found = await call.service.compute(residual_variogram, model, query)
    return Response(found.model_dump_json(), media_type=JSON)


@router.get("/{id}/variogram.svg", **sends("image/svg+xml"))
async def get_variogram_plot(call: Calling, id: Reference, query: Annotated[PlotQuery, Query()]) -> Response:
    """The same as a plot, with points for the pairs and lines for the model."""
    from app.maps.variogram import variogram_svg

    _, model = await to_thread.run_sync(call.model, id)
    picture = await call.service.compute(
        lambda: variogram_svg(residual_variogram(model, query), query.directions > 0)
    )
    headers = {"Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'"}
    return Response(picture, media_type="image/svg+xml", headers=headers)
