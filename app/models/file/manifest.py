"""What `model.json` holds in every version of the format."""

from pydantic import BaseModel, ConfigDict, Field

from app.models.encoding import Encoding
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary, Monitor
from app.tables.options import Layout
from engine.model.transform import TransformName


class Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Manifest(Strict):
    format_version: int
    spec: ModelSpec
    layout: Layout
    transform: TransformName
    floor: float | None
    shift: float = Field(0.0, ge=0, le=1e60)
    encoding: Encoding
    summary: ModelSummary
    monitors: list[Monitor] = Field(min_length=1)
    devices: list[Monitor] = []

    @property
    def dimensions(self) -> int:
        """Of the readings' points."""
        return 4 if self.layout.geographic else 3
