"""The options of the preset `exact`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field


class ExactOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    model: Literal["lurk", "auto"] = Field(
        "lurk", description="The preset whose model is fitted, with no approximation."
    )
