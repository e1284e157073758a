"""What a user may say about a table, and what a model remembers of how its table was read."""

import codecs
import json
import re
from typing import Any, Literal

import polars as pl
from pydantic import BaseModel, ConfigDict, Field, FiniteFloat, field_validator

from app.tables.cells.units import factor
from app.tables.names import SPELLINGS, stem
from app.tables.names import key as name_key

CovariateKind = Literal["numeric", "categorical"]
Aggregate = Literal["day", "day_max", "day_max_8h"]
DateOrder = Literal["day_first", "month_first"]

ROLES = (
    *("lon", "lat", "x", "y", "value", "time", "hour", "year", "month", "day"),
    *("site_id", "instrument", "parameter", "unit", "limit"),
    *("id", "window", "start_date", "end_date", "index_date", "from_day", "to_day"),
)
KM_PER_UNIT = {"km": 1.0, "m": 0.001, "ft": 0.0003048, "us-ft": 1.2 / 3937, "mi": 1.609344}
_UNIT_SPELLINGS = {
    "kilometer": "km",
    "kilometre": "km",
    "meter": "m",
    "metre": "m",
    "feet": "ft",
    "mile": "mi",
}
FINER_TIMES = "finer_times"
"""Among the inherited keys: the earlier table had times of day, so a lone stamp here is not a date."""
APPENDED = "appended"
"""Among the inherited keys: these rows join others, so they need not have the main pollutant."""
LOCAL = "local"
"""The `timezone` in which each stamp is read on its own clock, whatever its offset."""


def fixed_offset(zone: str) -> int | None:
    """Minutes east of Greenwich for `UTC`, `+01:00` or `UTC-5`; None for a named zone."""
    if zone.upper() in ("UTC", "GMT", "Z"):
        return 0
    found = re.fullmatch(r"(?:UTC|GMT)?([+-])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?", zone.upper())
    if found is None:
        return None
    return (60 * int(found[2]) + int(found[3] or 0)) * (-1 if found[1] == "-" else 1)


class ReadOptions(BaseModel):
    """How to read a table. Every key is optional."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    columns: dict[str, str] = Field(default_factory=dict, description="Role to column name.")
    site_columns: dict[str, str] = Field(
        default_factory=dict, description="The same, for the table of sites."
    )
    ignore: list[str] = Field(default_factory=list, description="Columns to leave unread.")
    categorical: list[str] = Field(default_factory=list, description="Covariates whose numbers are labels.")
    crs: str | None = Field(None, description="The reference system of x and y, such as EPSG:32632.")
    coordinate_unit: str | None = Field(None, description="The unit of x and y: km, m, ft, us-ft or mi.")
    unit: str | None = Field(
        None, max_length=80, description="The unit of every answer. A unit that the file states is converted."
    )
    detection_limit: FiniteFloat | None = Field(
        None, gt=0, description="A reading below this, in the unit of the answers, is censored."
    )
    co_pollutants: list[str] = Field(
        default_factory=list,
        max_length=20,
        description="Related pollutants to read too: other columns, or other values of the parameter column.",
    )
    missing: list[FiniteFloat | str] = Field(default_factory=list, description="Codes that mean no value.")
    filter: dict[str, str | int | FiniteFloat | list[str | int | FiniteFloat]] = Field(
        default_factory=dict, description="Keep the rows whose column (or role) holds one of these values."
    )
    bad_rows: Literal["refuse", "drop"] = Field(
        "refuse", description="What to do with an unreadable reading."
    )
    date_format: str | None = Field(
        None,
        max_length=80,
        description="A pattern such as %d/%m/%Y, or excel, excel_1904, unix, unix_ms, days.",
    )
    date_order: DateOrder | None = Field(None, description="Settles dates such as 06/11/2020.")
    timezone: str | None = Field(None, description="The zone whose midnights divide the days.")
    file_timezone: str | None = Field(None, description="The zone of stamps that carry no offset.")
    stamps: Literal["start", "end"] | None = Field(None, description="Which end of its period a stamp marks.")
    aggregate: Aggregate | None = Field(None, description="Daily mean, maximum, or maximum 8-hour mean.")
    completeness: float = Field(0.75, ge=0, le=1, description="The share of a day's hours that it needs.")
    encoding: str | None = Field(None, description="The encoding of a text file, such as cp1250.")
    separator: str | None = Field(None, pattern=r"^[,;|:~^ \t]$", description="What divides the cells.")
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    header_line: int | None = Field(None, ge=1, le=1000, description="The line that holds the column names.")
    sheet: str | None = Field(None, description="The sheet of a workbook.")
    inherited: list[str] = Field(
        default_factory=list,
        description="Set by Lurk: keys from an earlier table, which yield to what this one shows.",
    )

    @field_validator("columns", "site_columns")
    @classmethod
    def _known_roles(cls, columns: dict[str, str]) -> dict[str, str]:
        for role in columns:
            if role not in ROLES:
                raise ValueError(f"'{role}' is not a role (the roles are {', '.join(ROLES)})")
        return columns

    @field_validator("missing", mode="before")
    @classmethod
    def _one_code_or_many(cls, codes: Any) -> Any:
        return [codes] if isinstance(codes, str | int | float) else codes

    @field_validator("co_pollutants", mode="before")
    @classmethod
    def _one_name_or_many(cls, names: Any) -> Any:
        """Text, as from a flag or a form, is JSON or has commas. An agency's code may be a number."""
        if isinstance(names, str):
            names = json.loads(names) if re.fullmatch(r"\s*\[[^\[]*", names) else names.split(",")
        if not isinstance(names, list | tuple):
            return names
        return [str(name).strip() if isinstance(name, str | int) else name for name in names]

    @field_validator("co_pollutants")
    @classmethod
    def _distinct_names(cls, names: list[str]) -> list[str]:
        keys = [name_key(name) for name in names]
        if "" in keys or len(set(keys)) < len(keys):
            raise ValueError("name each pollutant once, and leave no name blank")
        return names

    @field_validator("coordinate_unit")
    @classmethod
    def _known_length(cls, unit: str | None) -> str | None:
        if unit is None:
            return None
        short = _UNIT_SPELLINGS.get(unit.lower().removesuffix("s"), unit.lower())
        if short not in KM_PER_UNIT:
            raise ValueError(f"use one of {', '.join(KM_PER_UNIT)}; for degrees, name the roles lon and lat")
        return short

    @field_validator("timezone", "file_timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        if zone is None or zone == LOCAL or fixed_offset(zone) is not None:
            return zone
        try:
            if not re.fullmatch(r"[A-Za-z][\w/+-]*", zone):
                raise ValueError(zone)
            pl.Series([0], dtype=pl.Datetime("us", "UTC")).dt.convert_time_zone(zone)
        except (ValueError, pl.exceptions.PolarsError):
            raise ValueError("use a name such as Europe/Rome, an offset such as -05:00, or UTC") from None
        return zone

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        if encoding is None:
            return None
        try:
            name = codecs.lookup(encoding).name
        except (LookupError, ValueError):
            name = ""
        if not re.match(r"utf-(8|16|32)|ascii|cp\d|iso8859|mac-|koi8|gb|big5|euc_|shift_jis|tis-", name):
            raise ValueError("use a text encoding such as utf-8, utf-16, cp1252 or shift_jis")
        return name


class Layout(BaseModel):
    """How a table of readings was read. A model stores it, so that targets in that layout need no options."""

    model_config = ConfigDict(frozen=True)

    options: ReadOptions = ReadOptions()
    geographic: bool
    has_time: bool
    unit: str | None = None
    covariates: dict[str, CovariateKind] = Field(default_factory=dict)
    columns: dict[str, str] = Field(default_factory=dict, description="The column found for each role.")
    crs: str | None = Field(None, description="The reference system of a projected table, if it was given.")
    coordinate_unit: str | None = Field(None, description="The unit of a projected table's own x and y.")
    extent: tuple[float, float, float, float] | None = Field(None, description="West, south, east, north.")
    daily: bool = Field(True, description="Whether every time is a whole day.")
    timezone: str | None = Field(None, description="The zone of the stored times; null for times as written.")
    date_order: DateOrder | None = None
    pollutant: str | None = Field(None, description="The pollutant, if the table's names show a common one.")
    co_pollutants: dict[str, str | None] = Field(
        default_factory=dict, description="Each related pollutant, with its unit if the table states one."
    )
    blended: list[str] = Field(
        default_factory=list,
        description="Text covariates whose levels were merged within a day: they cannot name sources.",
    )

    @property
    def km_per_unit(self) -> float:
        return KM_PER_UNIT[self.coordinate_unit or "km"]


def inherit(layout: Layout, options: ReadOptions | None, keys: tuple[str, ...]) -> ReadOptions:
    """`options`, with whichever of `keys` it leaves unsaid taken from the way an earlier table was read."""
    given = options or ReadOptions()
    said = given.model_dump(exclude_defaults=True)
    learned = {
        key: getattr(layout, key) for key in ("unit", "crs", "coordinate_unit", "timezone", "date_order")
    }
    earlier = layout.options.model_dump(exclude_defaults=True) | {k: v for k, v in learned.items() if v}
    if "crs" in said:
        earlier.pop("coordinate_unit", None)
    if "date_order" in said:
        earlier.pop("date_format", None)
    taken = {key: earlier[key] for key in keys if key in earlier and key not in said}
    # Naming the column `lat` as the longitude mends one file. It must not swap every later one.
    crossed = {"lon": SPELLINGS["lat"], "lat": SPELLINGS["lon"], "x": SPELLINGS["y"], "y": SPELLINGS["x"]}
    roles = {
        role: name
        for role, name in layout.options.columns.items()
        if role not in given.columns and stem(name) not in crossed.get(role, ())
    }
    return given.model_copy(
        update=taken
        | {"columns": roles | given.columns, "inherited": [*taken, *(f"columns.{role}" for role in roles)]}
    )


def options_for_append(layout: Layout, options: ReadOptions | None = None) -> ReadOptions:
    """Options that read more rows as the first ones were read. A file's dialect is found afresh."""
    own = ("columns", "inherited", "encoding", "separator", "header_line", "sheet")
    labels = [name for name, kind in layout.covariates.items() if kind == "categorical"]
    layout = layout.model_copy(update={"options": layout.options.model_copy(update={"categorical": labels})})
    merged = inherit(layout, options, tuple(key for key in ReadOptions.model_fields if key not in own))
    if "detection_limit" in merged.inherited and merged.detection_limit and layout.unit and merged.unit:
        limit = merged.detection_limit * (factor(layout.unit, merged.unit) or 1.0)
        merged = merged.model_copy(update={"detection_limit": float(f"{limit:.14g}")})
    if merged.co_pollutants:
        merged = merged.model_copy(update={"inherited": [*merged.inherited, APPENDED]})
    finer = not layout.daily or layout.options.aggregate is not None
    return merged.model_copy(update={"inherited": [*merged.inherited, *([FINER_TIMES] if finer else [])]})


def options_for_places(layout: Layout, options: ReadOptions | None) -> ReadOptions:
    """Options for targets and cohorts: how cells were written is remembered, how rows were chosen is not."""
    keys = ("crs", "coordinate_unit", "missing", "date_format", "date_order", "decimal", "file_timezone")
    return inherit(layout, options, keys)
