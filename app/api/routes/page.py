"""The page, its files, and the model report that it shows."""

from importlib.resources import files
from typing import Annotated
from urllib.parse import urlsplit

from anyio import to_thread
from fastapi import APIRouter, Query
from starlette.responses import FileResponse, HTMLResponse, Response

from app.api.downloads import sends
from app.api.lifecycle import Reference
from app.api.problems import Json
from app.api.service import Calling
from app.models.validate.report import ValidationReport
from app.store import keys
from app.store.errors import NotFoundError

router = APIRouter()

_FOLDER = files("app.web") / "static"
_TYPES = {"js": "text/javascript", "css": "text/css", "json": "application/json", "svg": "image/svg+xml"}
_SEALED = "default-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"


@router.get("/", include_in_schema=False)
def get_page(call: Calling) -> Response:
    """The browser is told to load nothing from elsewhere, but for a base map that was configured."""
    base = urlsplit(call.settings.basemap_url or "")
    pictures = f" {base.scheme}://{base.netloc.replace('{s}', '*')}" if base.netloc else ""
    policy = (
        f"{_SEALED}; script-src 'self'; style-src 'self'; connect-src 'self'; img-src 'self' data:{pictures}"
    )
    headers = {"Content-Security-Policy": policy, "Referrer-Policy": "strict-origin"}
    return HTMLResponse((_FOLDER / "index.html").read_bytes(), headers=headers)


@router.get("/page.json", include_in_schema=False)
def get_page_settings(call: Calling) -> Response:
    settings = call.settings.model_dump(include={"basemap_url", "basemap_attribution"})
    return Json(settings | {"needs_key": keys.any_made(call.database)})


@router.get("/static/{name:path}", include_in_schema=False)
def get_static_file(name: str) -> Response:
    """Each step of the path must be a listed entry of its folder, so no path leads out."""
    found = _FOLDER
    for step in name.split("/"):
        entries = {entry.name: entry for entry in found.iterdir()} if found.is_dir() else {}
        if step not in entries:
            raise NotFoundError("There is no such file.")
        found = entries[step]
    if not found.is_file():
        raise NotFoundError("There is no such file.")
    # Types are named here, since a host's own table may lack them and modules need the right one.
    media_type = _TYPES.get(name.rpartition(".")[2], "text/plain")
    lifetime = "max-age=86400" if name.startswith("vendor/") else "no-cache"
    return FileResponse(str(found), headers={"Cache-Control": lifetime}, media_type=media_type)


@router.get("/v1/models/{id}/report", tags=["models"], **sends("text/html"))
async def get_report(
    call: Calling,
    id: Reference,
    validation: Annotated[
        str | None, Query(description="A validation of the same spec, by id or name.")
    ] = None,
    embed: Annotated[bool, Query(description="Only the article, with no page or styles around it.")] = False,
) -> Response:
    """The model's covariates, covariance and validation, with a methods paragraph, as one HTML file."""
    from app.maps.report import report_html

    resource, model = await to_thread.run_sync(call.model, id)
    scores = None
    if validation is not None:
        found = await to_thread.run_sync(call.find, "validation", validation)
        found.require_success()
        scores = ValidationReport.model_validate(found.details["report"])
    html = await call.service.compute(
        lambda: report_html(model, resource.name or resource.id, scores, embed=embed)
    )
    policy = f"{_SEALED}; img-src data:; style-src 'unsafe-inline'"
    return HTMLResponse(html, headers={"Content-Security-Policy": policy})
