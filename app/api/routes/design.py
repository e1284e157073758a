"""Network design, which is answered within the request."""

from typing import Annotated

from anyio import to_thread
from fastapi import APIRouter, Depends

from app.api.accepting import part_of
from app.api.bodies import Body, BodyReader, Table
from app.api.lifecycle import Reference
from app.api.service import Calling
from app.models.siting.networks import design_network
from app.models.siting.options import DesignOptions, DesignReport
from app.tables import ReadOptions

router = APIRouter(prefix="/v1/models", tags=["models"])


class DesignRequest(DesignOptions, ReadOptions):
    """Which networks to judge, and how to read the tables if their layout is not that of the readings."""


_DESIGN = BodyReader(
    DesignRequest,
    {
        "area": Table("The places to be mapped. By default, the polygon around the model's readings."),
        "sites": Table("Fixed sites to add."),
        "routes": Table(
            "Vehicles, places and times: a fleet to add, or the routes that `fleets` draws from."
        ),
        "candidates": Table("Where the next sites may go. By default, anywhere in the area."),
    },
    lambda: {"next_sites": 2},
    takes_files=False,
)


@router.post("/{id}/design")
async def design_for_model(
    call: Calling, id: Reference, body: Annotated[Body[DesignRequest], Depends(_DESIGN)]
) -> DesignReport:
    """The error to expect over an area from fixed sites and vehicles, and the best places for more sites."""
    # The answer shows where the monitors are, so a published model gives none to the public.
    _, model = await to_thread.run_sync(lambda: call.model(call.find("model", id).id))
    tables = {name: sent.rows or [] for name, sent in body.tables.items()}
    options, reading = part_of(body.options, DesignOptions), part_of(body.options, ReadOptions)
    return await call.service.compute(
        design_network, model, options, tables, reading, call.settings.table_limits
    )
