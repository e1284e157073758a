"""What a model says of itself."""

from datetime import date
from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from app.models.spec import PresetName
from engine.model.transform import TransformName


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class Effect(Record):
    name: str
    coefficient: float = Field(description="On the model's scale, for one unit of the covariate.")
    standard_error: float = Field(description="As if the kept covariates had been named beforehand.")
    standardized: float = Field(description="For one SD of the covariate.")
    percent_per_sd: float | None = Field(description="Under log: the change in concentration for one SD.")
    vif: float = Field(description="The variance inflation factor among the kept covariates.")


class PartSummary(Record):
    name: str
    form: str
    smoothness: float
    variance: float
    shape: str | None = Field(None, description="The correlation in words, where it is not a Matern one.")
    range_km: float | None = Field(
        description="Zero for a part that belongs to each place alone; null for one that has no range."
    )
    interaction: float = Field(
        0.0, description="How much a time lag lengthens the range, for Gneiting's form."
    )
    range_days: float | None = Field(
        description="Null for a part that never changes, and with only one time; zero for one that is new "
        "at each time."
    )
    parameters: dict[str, float] = Field({}, description="Any others that the part has.")


class CovarianceSummary(Record):
    parts: list[PartSummary]
    nugget: float = Field(description="The variance of a measurement's noise.")


class SuspectReading(Record):
    site_id: str
    time: str | None
    value: float


class SuspectMonitor(Record):
    site_id: str
    reason: str
    n_readings: int


class Monitor(Record):
    """`x` and `y` are longitude and latitude, or kilometers."""

    site_id: str
    x: float
    y: float
    n: int
    mean: float


class Estimated(Record):
    value: float
    standard_error: float


class SourceSummary(Record):
    """On its transformed scale, a source reads offset + gain y + its calibration terms + errors."""

    name: str
    used: bool = Field(description="False if it could not be calibrated, or does not follow the reference.")
    n_readings: int
    n_devices: int
    n_pairs: int = Field(0, description="Its readings that were compared with the nearest reference reading.")
    n_collocated: int = Field(0, description="Those of them that are within 100 m of it.")
    shift: float = Field(0.0, description="Under log, its scale is log(value + shift), in its own unit.")
    gain: Estimated | None = None
    offset: Estimated | None = None
    ratio: Estimated | None = Field(None, description="What it reads over the reference, at a typical level.")
    calibration: dict[str, Estimated] = Field({}, description="For one unit of each of `calibrate_with`.")
    variances: dict[str, float] = Field({}, description="Of its errors, on the model's scale.")
    n_suspect_readings: int = 0
    suspect_devices: list[SuspectMonitor] = []


class ModelSummary(Record):
    preset: PresetName
    transform: TransformName
    floor: float | None = Field(description="Readings below this were raised to it.")
    n_floored: int
    shift: float = Field(0.0, description="Under log, the model works on log(value + shift).")
    unit: str | None
    n_observations: int
    n_sites: int
    n_censored: int = Field(0, description="The reference's readings that are below a detection limit.")
    sources: list[SourceSummary] = Field(
        [], description="Those beyond the reference, whose readings the counts omit."
    )
    start: date | None
    end: date | None
    intercept: float
    coefficients: dict[str, float] = Field(description="The kept covariates, each on its own scale.")
    effects: list[Effect]
    needs: list[str] = Field(description="The covariates that a table of targets must have.")
    n_candidates: int
    dropped: dict[str, str] = Field(description="Columns that could not be candidates, and why.")
    fill_values: dict[str, float | dict[str, float]] = Field(
        description="What a blank takes: the median, or the levels' shares, which a new level takes too."
    )
    penalty_strength: float | None = Field(description="The lambda that cross-validation chose.")
    covariance: CovarianceSummary
    variance_shares: dict[str, float] = Field(description="Of the trend, each part and the noise.")
    log_likelihood: float = Field(description="Of the transformed readings.")
    converged: bool
    at_bounds: list[str] = Field(description="Parameters that ended at a limit.")
    n_suspect_readings: int
    suspect_readings: list[SuspectReading] = Field(description="The first 1,000 that were given less weight.")
    suspect_monitors: list[SuspectMonitor]
    monitor_warnings: list[str] = Field(
        [], description="Those of `warnings` that name monitors far from the rest, stuck, or listed twice."
    )
    details: dict[str, Any] = Field({}, description="What only this preset reports.")
    notes: list[str] = Field(description="What the fit chose, and why.")
    warnings: list[str]
