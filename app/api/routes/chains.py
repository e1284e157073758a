"""The draws and trace plots of a model that was fitted by MCMC."""

from anyio import to_thread
from fastapi import APIRouter
from starlette.responses import Response

from app.api.downloads import attachment, sends
from app.api.lifecycle import Reference
from app.api.service import Calling

router = APIRouter(prefix="/v1/models", tags=["models"])

_NETCDF, _SVG = "application/x-netcdf", "image/svg+xml"


@router.get("/{id}/draws", **sends(_NETCDF))
async def get_draws(call: Calling, id: Reference) -> Response:
    """The posterior draws of a `dnngp` model, as a NetCDF file that `arviz.from_netcdf` opens."""
    from app.models.file.chains import draws_file

    resource, model = await to_thread.run_sync(call.model, id)
    content = await call.service.compute(lambda: draws_file(model))
    return Response(content, headers=attachment(f"{resource.id}.nc"), media_type=_NETCDF)


@router.get("/{id}/traces", **sends(_SVG))
async def get_traces(call: Calling, id: Reference) -> Response:
    """Trace plots of a `dnngp` model's chains."""
    from app.maps.traces import trace_svg

    _, model = await to_thread.run_sync(call.model, id)
    content = await call.service.compute(lambda: trace_svg(model))
    policy = "default-src 'none'; style-src 'unsafe-inline'"
    return Response(content, headers={"Content-Security-Policy": policy}, media_type=_SVG)
