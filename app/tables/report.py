"""The account of a reading: how the file was understood, and what became of each row."""

from typing import Literal

from pydantic import BaseModel, Field

from app.tables.options import CovariateKind

Fate = Literal["kept", "merged", "dropped"]


class RowCount(BaseModel):
    """Rows that met the same fate for the same reason."""

    fate: Fate
    reason: str = Field(description="A short, stable word.")
    explanation: str
    count: int
    examples: list[str] = Field(default_factory=list, description="Where the first few are, as `line 12`.")


class FileFormat(BaseModel):
    """What the file turned out to be."""

    kind: Literal["text", "excel", "parquet", "json", "geojson", "rows"]
    compression: Literal["gzip", "zip"] | None = None
    n_files: int = 1
    encoding: str | None = None
    separator: str | None = None
    header_line: int | None = None
    sheet: str | None = None


class CoPollutant(BaseModel):
    """The readings of a related pollutant."""

    n_observations: int
    n_sites: int
    n_censored: int
    unit: str | None


class TableReport(BaseModel):
    """What `lurk inspect` and a dataset say of a table of readings. Its figures are the main pollutant's."""

    n_observations: int
    n_sites: int
    start: str | None = Field(description="The first date, or the first time if times are finer than days.")
    end: str | None
    value_mean: float
    value_min: float
    value_max: float
    n_nonpositive: int = Field(description="Readings at or below zero. They are kept.")
    n_censored: int = Field(
        0, description="Readings below a detection limit. The values above count each at its limit."
    )
    co_pollutants: dict[str, CoPollutant] = Field(
        default_factory=dict, description="The related pollutants, which are counted apart."
    )
    unit: str | None
    covariates: list[str]
    covariate_kinds: dict[str, CovariateKind]
    extent: tuple[float, float, float, float] = Field(description="West, south, east, north: degrees or km.")
    format: FileFormat
    agency_layout: str | None = None
    columns: dict[str, str] = Field(description="The column that plays each role.")
    unused_columns: dict[str, str] = Field(description="The columns that are not covariates, and why.")
    day_definition: str | None = None
    notes: list[str] = Field(description="The rules that were applied.")
    n_rows: int = Field(description="The rows below the header. The counts of `rows` add up to this.")
    rows: list[RowCount]
    warnings: list[str]
