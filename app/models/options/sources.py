"""Which kinds of instrument a table has."""

from pydantic import BaseModel, ConfigDict, Field


class SourceOptions(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, coerce_numbers_to_str=True)

    column: str = Field(
        description="Names each reading's kind of instrument. It may be the instrument's own."
    )
    reference: str = Field("reference", description="The kind whose scale the predictions are on.")
    calibrate_with: list[str] = Field(
        [],
        max_length=8,
        description="Numeric columns, such as humidity, that change what the other kinds read. They are no "
        "covariates, so targets do not need them.",
    )
