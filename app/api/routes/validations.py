"""Validations: how well a spec predicts readings that it has not seen."""

from typing import Annotated, Any

from fastapi import Depends, Request
from pydantic import Field
from starlette.responses import Response

from app.api.accepting import Accepting, Expiring
from app.api.bodies import Body, BodyReader
from app.api.downloads import Paging, send_rows, sends
from app.api.lifecycle import Reference, creates, resource_router
from app.api.routes.models import plan_fits
from app.api.service import Calling
from app.api.views import ResultView
from app.models.spec import ValidationSpec
from app.models.validate.report import ValidationReport


class ValidationRequest(Expiring, ValidationSpec):
    """What to fit, and how to hold readings out."""

    dataset_id: str = Field(description="A dataset's id or name. It need not be ready yet.")


class Validation(ResultView):
    dataset_id: str
    spec: dict[str, Any] = Field(description="The spec that was validated, with its defaults.")
    report: ValidationReport | None = Field(None, description="The scores.")


_SPEC = BodyReader(ValidationRequest, example=lambda: {"dataset_id": "demo", "scheme": "site", "folds": 3})

router = resource_router("validation", Validation)


@router.post("", **creates(Validation))
def create_validation(
    call: Calling, intake: Accepting, body: Annotated[Body[ValidationRequest], Depends(_SPEC)]
) -> Response:
    """Cross-validate a spec. The folds are spread over the workers."""
    return intake.accept(body, lambda: plan_fits(call, "validation", body.options))


@router.get("/{id}/result", **sends())
def download_validation(call: Calling, request: Request, id: Reference, rows: Paging) -> Response:
    """The held-out predictions. The scores are in the validation's `report`."""
    return send_rows(call, request, call.find("validation", id), rows, "predictions")
