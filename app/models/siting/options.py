"""What a user asks of a network design, and the answer."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Counts = Annotated[list[Annotated[int, Field(ge=1, le=1000)]], Field(max_length=30)]


class DesignOptions(BaseModel):
    """Which networks to judge. Each takes `steps` readings, and then the area is mapped once."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    existing: bool = Field(
        True, description="Whether every network has the model's fixed monitors and devices."
    )
    fixed: Counts = Field([], description="Judge so many more fixed sites, drawn at random from the area.")
    fleets: Counts = Field([], description="Judge so many vehicles, on pieces drawn at random from `routes`.")
    repeats: int = Field(30, ge=1, le=200, description="How often each of those networks is drawn.")
    next_sites: int = Field(0, ge=0, le=50, description="Choose so many more sites, one after another.")
    steps: int | None = Field(
        None, ge=1, le=1000, description="By default 7 for a daily model, and otherwise 30."
    )
    step_minutes: float | None = Field(
        None, ge=0.001, le=1e6, description="By default that of the model's readings, and at least 2."
    )
    ahead_minutes: float | None = Field(
        None, ge=0, le=1e6, description="Map so long after the last step, rather than at the middle one."
    )
    target: Literal["concentration", "measurement"] = Field(
        "concentration", description="`measurement` adds a monitor's noise to every error."
    )
    seed: int = Field(0, ge=0, lt=2**32)


class Network(BaseModel):
    network: Literal["none", "existing", "given", "fixed", "fleet"]
    count: int = Field(description="Of its sites and vehicles, not counting the existing ones in the others.")
    mspe: float = Field(description="The mean squared prediction error over the area, on the model's scale.")
    lower: float | None = Field(None, description="With `upper`: the central 95% of the random networks.")
    upper: float | None = None


class NextSite(BaseModel):
    """`x` and `y` are longitude and latitude, or in the unit of the model's table."""

    x: float
    y: float
    row: int | None = Field(description="Of `candidates`, or else of `area`, counted from 1.")
    mspe: float = Field(description="With this site and all before it.")


class DesignReport(BaseModel):
    transform: str
    target: str
    n_places: int = Field(description="How many stand for the area.")
    steps: int
    step_minutes: float | None
    ahead_minutes: float | None
    networks: list[Network]
    next_sites: list[NextSite] = Field(description="Added to the existing and the given network.")
    warnings: list[str]
