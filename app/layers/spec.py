"""What a user may say about a GIS file, and which covariates to take from it."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

Measure = Literal["value", "mean", "sum", "shares", "length", "count", "distance", "attribute", "decay"]
ClassValue = str | int | float

MAX_RADIUS_KM = 1000
MAX_CLASSES = 64


class LayerOptions(BaseModel):
    """How to read a GIS file. Every key is optional."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    name: str | None = Field(None, description="Works in place of the id, and starts its covariates' names.")
    crs: str | None = Field(None, description="Such as `EPSG:5070`. It wins over what the file says.")
    columns: dict[Literal["lon", "lat", "x", "y"], str] = Field(
        {}, description="For a CSV of points: the columns of `lon` and `lat`, or of `x` and `y`."
    )
    decimal: Literal[".", ","] | None = Field(None, description="For a CSV whose decimal mark is in doubt.")
    table: str | None = Field(None, description="Which table of a GeoPackage, or which file of a zip.")
    missing: list[float] = Field([], description="Codes for a missing value that the file does not declare.")
    select: dict[str, float] = Field(
        {}, description='For NetCDF: a value on each further axis, such as `{"level": 850}`.'
    )
    period: Literal["auto", "day", "month", "year", "until_next", "always"] = Field(
        "auto", description="For NetCDF: the dates that a time stamp stands for."
    )
    daily: Literal["mean", "sum", "min", "max"] = Field(
        "mean", description="For NetCDF with several steps a day: how they become one value."
    )
    utc_offset_hours: float = Field(
        0, ge=-14, le=14, description="For NetCDF with several steps a day: the clock that cuts the days."
    )


class LayerUse(BaseModel):
    """A family of candidate covariates from one layer."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    layer: str = Field(min_length=1, description="A layer's id or name. On the command line, a path.")
    options: LayerOptions | None = Field(None, description="On the command line: how to read that path.")
    name: str | None = Field(
        None, min_length=1, description="Starts the names. By default, the layer's name."
    )
    measure: Measure | None = Field(
        None, description="By default, it follows from the layer and the other keys."
    )
    radii_km: list[Annotated[float, Field(ge=0, le=MAX_RADIUS_KM)]] = Field(
        [], max_length=100, description="One candidate for each buffer radius."
    )
    ranges_km: list[Annotated[float, Field(gt=0, le=20_000)]] = Field(
        [],
        max_length=100,
        description="For `decay`: one candidate for each range, as in exp(-distance / range).",
    )
    band: int | None = Field(None, ge=1, description="Which band, if a raster has several.")
    variable: str | None = Field(None, description="Which variable, if a NetCDF file has several.")
    interpolation: Literal["nearest", "bilinear"] = Field("nearest", description="For the value at a point.")
    min_coverage: float = Field(0, ge=0, le=1, description="A buffer with less of its area in data is a gap.")
    attribute: str | None = Field(
        None, description="The polygon's column to look up, or a column that weights each feature."
    )
    by: str | None = Field(
        None, description="A column of a vector layer: one candidate for each of its classes."
    )
    classes: list[ClassValue] | dict[str, list[ClassValue]] | None = Field(
        None, description="The classes of `by` or of `shares`, or named groups of them. By default, all."
    )
    fill_from: str | None = Field(
        None, description="A second layer, in the same units, that fills gaps first."
    )
    fill_reach: int | None = Field(
        None,
        ge=0,
        le=10,
        description="Gaps take the mean of the 10 nearest cells within this many cells and time steps. "
        "By default 3 for NetCDF, and 0 for rasters.",
    )
    transform: Literal["none", "log", "sqrt"] = Field("none", description="`log` is log(value + offset).")
    offset: float = Field(1, ge=0, description="Added before the log, so that zero has one.")

    @property
    def references(self) -> list[str]:
        """The layers that this needs."""
        return [self.layer] if self.fill_from is None else [self.layer, self.fill_from]
