"""Datasets: tables of monitor readings."""

from typing import Annotated, Any

from fastapi import Depends
from pydantic import Field
from starlette.responses import Response

from app.api.accepting import SHORT_BYTES, Accepting, Named, given
from app.api.bodies import Body, BodyReader, Table
from app.api.downloads import BINARY, send_blob, sends
from app.api.lifecycle import Reference, creates, resource_router
from app.api.service import Calling
from app.api.views import ResourceView
from app.models.demo import DEMO_OPTIONS, demo_readings
from app.store.datasets import is_small
from app.store.jobs import Job
from app.tables import ReadOptions, TableReport, json_rows


class DatasetRequest(ReadOptions, Named):
    """How to read the table. Every key is optional."""


class Dataset(ResourceView):
    options: dict[str, Any] = Field(description="The reading options that were given.")
    extends: str | None = Field(None, description="The dataset whose rows these were added to.")
    report: TableReport | None = Field(
        None, description="How the file was read, and what became of each row."
    )


def _example() -> dict[str, Any]:
    readings = demo_readings()
    sample = readings.gather_every(max(readings.height // 12, 1) + 1)
    return {"observations": json_rows(sample), **DEMO_OPTIONS.model_dump(mode="json", exclude_unset=True)}


_READINGS = BodyReader(
    DatasetRequest,
    {
        "observations": Table(
            "Readings, each with a place, a value and usually a time.", required=True, main=True
        ),
        "sites": Table("Coordinates and static covariates by `site_id`, for readings that have none."),
    },
    _example,
)
Readings = Annotated[Body[DatasetRequest], Depends(_READINGS)]

router = resource_router("dataset", Dataset)


@router.post("", **creates(Dataset))
def create_dataset(intake: Accepting, body: Readings) -> Response:
    """Upload readings. The dataset's `report` says how they were read."""
    job = Job("dataset", {"options": given(body.options, ReadOptions)}, short=body.size < SHORT_BYTES)
    return intake.accept(body, lambda: job, keep_files=True)


@router.post("/{id}/observations", **creates(Dataset))
def append_observations(call: Calling, intake: Accepting, id: Reference, body: Readings) -> Response:
    """A new dataset: these rows, and old ones of another site, time, instrument or pollutant."""

    def plan() -> Job:
        old = call.find("dataset", id)
        request = {"options": given(body.options, ReadOptions), "extends": old.id}
        return Job("dataset", request, short=body.size < SHORT_BYTES and is_small(old), uses=(old,))

    return intake.accept(body, plan, keep_files=True)


@router.get("/{id}/file", **sends(BINARY))
def download_dataset(call: Calling, id: Reference) -> Response:
    """The readings exactly as they were uploaded, even if they could not be read."""
    dataset = call.find("dataset", id)
    sent = dataset.request["tables"]["observations"]
    return send_blob(call, dataset, sent["blob"], sent["name"])
