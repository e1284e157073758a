"""What a user asks of a fit, a prediction, a validation and an exposure."""

from dataclasses import replace
from datetime import date
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from app.layers.spec import LayerUse
from app.models.options.dnngp import DnngpOptions
from app.models.options.exact import ExactOptions
from app.models.options.mesa import MesaOptions
from app.models.options.mobile import MobileOptions
from app.models.options.sources import SourceOptions
from app.models.options.variogram import VariogramOptions
from app.validated import validated
from engine.model.anisotropy import Anisotropy
from engine.model.part import COVARIANCES, CovarianceName, Part

PresetName = Literal[
    "auto", "lurk", "lur", "local-kriging", "lurk-local", "exact", "mesa", "variogram", "dnngp", "mobile"
]
PenaltyName = Literal["scad", "mcp", "lasso", "elastic_net", "ridge", "hierarchical", "none"]
MOST_LISTED = 100
"""The most quantiles, and the most thresholds, of one request. Each is a column."""


class ModelSpec(BaseModel):
    """What to fit. Every key is optional, and unknown keys are refused."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    dataset_id: str | None = Field(None, description="The readings to fit. Unused for local files.")
    name: str | None = Field(None, description="Works in place of the id, for the newest model of that name.")
    preset: PresetName = Field("auto", description="The kind of model.")
    transform: Literal["log", "sqrt", "none", "auto"] = Field(
        "log", description="The scale that the model works on. `auto` picks it by likelihood."
    )
    shift: float | None = Field(
        None,
        ge=0,
        le=1e50,
        description="Under `log`, the model works on log(value + shift). Null for the preset's own: `auto` "
        "estimates it, and the others take 0.",
    )
    covariates: list[str] | None = Field(None, description="The candidates: null for all, `[]` for none.")
    exclude: list[str] = Field([], description="Columns that are not candidates.")
    always: list[str] = Field([], description="Covariates that are never penalized.")
    calendar: list[Literal["weekday", "season"]] = Field(
        [], description="More candidates, from the date: days of the week, and yearly and half-yearly waves."
    )
    layers: list[LayerUse] = Field([], description="More candidates, computed from GIS layers.")
    penalty: PenaltyName | None = Field(None, description="Null for the preset's own.")
    lambda_rule: Literal["min", "one_se"] = Field(
        "min", description="The least cross-validated error, or the sparsest model within one SE of it."
    )
    covariance: CovarianceName = Field(
        "exponential",
        description="The correlation function: Matern of smoothness 0.5, 1.5 or 2.5; Gneiting's "
        "non-separable one; or spherical in space, times exponential in time. Under `dnngp` the form is "
        "always Gneiting's.",
    )
    anisotropy: bool = Field(
        False,
        description="Let each spatial part's range depend on the direction. The fit estimates how.",
    )
    neighbors: int = Field(25, ge=1, le=200, description="The size of each conditioning set.")
    screen: bool = Field(
        True, description="Under `auto`, give less weight to wild readings and broken monitors."
    )
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds folds and samples.")
    sources: SourceOptions | None = Field(
        None, description="Kinds of instrument beyond the reference, such as low-cost sensors, to calibrate."
    )
    mesa: MesaOptions = Field(MesaOptions(), description="For the preset of this name.")
    variogram: VariogramOptions = Field(VariogramOptions(), description="For the preset of this name.")
    dnngp: DnngpOptions = Field(DnngpOptions(), description="For the preset of this name.")
    mobile: MobileOptions = Field(MobileOptions(), description="For the preset of this name.")

    exact: ExactOptions = Field(ExactOptions(), description="For the preset of this name.")

    @model_validator(mode="after")
    def _check_shift(self) -> Self:
        if self.shift and self.transform != "log":
            raise ValueError("'shift' is for the transform 'log': choose that, or leave 'shift' out")
        return self

    @property
    def part(self) -> Part:
        """The kind of part that its field is to have."""
        return replace(COVARIANCES[self.covariance], anisotropy=Anisotropy() if self.anisotropy else None)


COVARIATE_KEYS = frozenset(
    {"covariates", "exclude", "always", "calendar", "layers", "penalty", "lambda_rule"}
)
"""The keys that mean nothing to a model with no covariates."""
FIELD_KEYS = frozenset({"covariance", "anisotropy"})
"""The keys that `ModelSpec.part` is made from."""


REFERENCE_ALONE = "reference_alone"
"""In `compare`: the same spec, fitted to only the reference's readings."""


class ValidationSpec(ModelSpec):
    """A model spec, and how to hold readings out from it."""

    scheme: Literal["site", "spatial_block", "time_block", "forecast", "horizon", "vehicle", "random"] = (
        Field(
            "site",
            description="What is held out: monitors, regions, periods, the days after a date, the minutes "
            "before each reading, vehicles, or single rows.",
        )
    )
    horizon_minutes: list[Annotated[float, Field(gt=0, le=1e7)]] | None = Field(
        None,
        min_length=1,
        max_length=10,
        description="How far the scheme `horizon` looks. By default 5, 15 and 60, if the record allows.",
    )
    window_days: float | None = Field(
        None, gt=0, description="Under `forecast` and `horizon`, each fold is fitted to only so many days."
    )
    folds: int = Field(5, ge=2, le=1000, description="At most one for each monitor or time.")
    horizon_days: float = Field(7, gt=0, le=3660, description="How far ahead the scheme `forecast` looks.")
    compare: list[PresetName | Literal["reference_alone"] | dict[str, Any]] = Field(
        [],
        max_length=10,
        description="Other models for the same folds: presets; keys to change in this spec; or "
        "`reference_alone`, which is this spec without the readings of other sources.",
    )
    reuse_covariance: bool = Field(
        False,
        description="Estimate the covariance once, from all readings. Quicker, and slightly flattering.",
    )
    site_type: str | None = Field(
        None, description="A column that sorts the sites for `by_type`. By default, `mesa.site_type`."
    )
    level: float = Field(0.95, gt=0, lt=1, description="Of the intervals whose coverage is scored.")
    thresholds: list[float] | None = Field(
        None,
        max_length=10,
        description="The concentrations at which the reliability of `p_exceed` is scored. By default, about "
        "the 75th, 90th and 98th percentiles of the held-out readings; `[]` for none.",
    )

    @model_validator(mode="after")
    def _check_rivals(self) -> Self:
        if any(
            rival.layers != self.layers or rival.dataset_id != self.dataset_id for rival in self.candidates
        ):
            raise ValueError(
                "compared specs share 'layers' and 'dataset_id': use 'exclude' to leave covariates out"
            )
        scored = self.sources and (self.sources.column, self.sources.reference)
        if any(
            one.sources and (one.sources.column, one.sources.reference) != scored for one in self.candidates
        ):
            raise ValueError(
                "all compared specs are scored at one reference: give the 'column' and 'reference' of "
                "'sources' in the first spec, and do not change them in 'compare'"
            )
        return self

    @property
    def candidates(self) -> list[ModelSpec]:
        """This spec, then each one that it is compared with."""
        own = {key: getattr(self, key) for key in ModelSpec.model_fields}
        changes = [
            {"name" if rival == REFERENCE_ALONE else "preset": rival} if isinstance(rival, str) else rival
            for rival in self.compare
        ]
        rivals = [validated(ModelSpec, own | {"name": None} | change, "'compare'") for change in changes]
        return [ModelSpec(**own), *rivals]


def _written(number: float) -> str:
    """The shortest text that gives a number back: 35, 0.05."""
    return repr(number + 0.0).removesuffix(".0")


class Reporting(BaseModel):
    """What is reported of a predictive distribution."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    target: Literal["concentration", "measurement"] = Field(
        "concentration", description="The noise-free concentration, or what a monitor there would read."
    )
    level: float = Field(0.95, gt=0, lt=1, description="The probability between `lower` and `upper`.")
    method: Literal["rf_full", "pointwise"] = Field(
        "rf_full", description="Joint, or with each answer independent of the other rows, groups or people."
    )
    threshold: float | None = Field(None, description="Adds `p_exceed`, the chance of exceeding this.")
    thresholds: list[float] = Field(
        [],
        max_length=MOST_LISTED,
        description="Adds the chance of exceeding each of these, in columns such as `p_exceed_35`.",
    )
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = Field(
        [],
        max_length=MOST_LISTED,
        description="Probabilities between 0 and 1. Adds those quantiles, in columns such as `q_0.05`.",
    )
    more_than_days: int | None = Field(
        None,
        ge=0,
        le=100_000,
        description="With `threshold`, for groups and exposures: adds `p_more_days`, the chance of exceeding "
        "it on more than so many days.",
    )

    @field_validator("thresholds", "quantiles", mode="before")
    @classmethod
    def _split_numbers(cls, numbers: Any) -> Any:
        """A flag, a form and a query give text with commas between, and a program may give one number."""
        if isinstance(numbers, str):
            return [number.strip() for number in numbers.strip("[] ").split(",") if number.strip()]
        if isinstance(numbers, int | float):
            return [numbers]
        return [] if numbers is None else numbers

    @property
    def threshold_columns(self) -> dict[str, float]:
        """Each column of chances, with its threshold."""
        single = {} if self.threshold is None else {"p_exceed": self.threshold}
        return single | {f"p_exceed_{_written(limit)}": limit for limit in self.thresholds}

    @property
    def quantile_columns(self) -> dict[str, float]:
        """Each column of quantiles, with its probability."""
        return {f"q_{_written(level)}": level for level in self.quantiles}

    @model_validator(mode="after")
    def _check_limit(self) -> Self:
        if self.more_than_days is not None and self.threshold is None:
            raise ValueError("more_than_days needs threshold")
        return self


class PredictOptions(Reporting):
    """What to predict, and how."""

    average_by: list[str] | None = Field(
        None,
        description="One row for each group of rows that share these columns; `[]` for one group of all. "
        "`time`, `month` and `year` work without a column of that name.",
    )
    weight_by: str | None = Field(None, description="With `average_by`: a column of weights.")
    start_date: date | None = Field(None, description="With `end_date`: a row for each place and day.")
    end_date: date | None = Field(None, description="Inclusive.")
    ahead_minutes: float | None = Field(
        None, ge=0, le=1e6, description="For places with no time: so long after the last reading. 0 is now."
    )

    @field_validator("average_by", mode="before")
    @classmethod
    def _split_names(cls, names: Any) -> Any:
        return (
            [name.strip() for name in names.split(",") if name.strip()] if isinstance(names, str) else names
        )

    @model_validator(mode="after")
    def _check_pairs(self) -> Self:
        if self.weight_by is not None and self.average_by is None:
            raise ValueError("weight_by needs average_by")
        if self.more_than_days is not None and self.average_by is None:
            raise ValueError("more_than_days needs average_by, whose groups hold the days to count")
        if (self.start_date is None) != (self.end_date is None):
            raise ValueError("give both start_date and end_date, or neither")
        if self.start_date and self.ahead_minutes is not None:
            raise ValueError("give either ahead_minutes, or start_date and end_date")
        if self.start_date and self.end_date and self.end_date < self.start_date:
            raise ValueError("end_date is before start_date: swap them")
        return self


class ExposureOptions(Reporting):
    """How to average over residential histories."""

    min_coverage: float = Field(
        0.75, ge=0, le=1, description="The least share of a window's days that must have a residence."
    )
    overlap: Literal["share", "latest"] = Field(
        "share", description="A day with several residences: split it evenly, or give it to the latest move."
    )
    periods: Literal["trimesters", "years", "months"] | None = Field(
        None, description="Also report each window's trimesters, or its calendar years or months."
    )
    daily_series: bool = Field(False, description="Also give a prediction for each person and day.")
    draws: int = Field(0, ge=0, le=1000, description="Adds so many joint draws of each exposure.")
    seed: int = Field(0, ge=0, lt=2**32, description="Seeds the draws.")
