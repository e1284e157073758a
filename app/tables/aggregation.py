"""From hours, or finer, to days."""

import math

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.text import combine, factorize
from app.tables.coordinates import PLACE
from app.tables.days import OFFSET, TIME, Times
from app.tables.files.parts import LINE
from app.tables.kinds import averaged_warning, text_columns, varying
from app.tables.ledger import Ledger
from app.tables.merging import INSTRUMENT, mean, summaries
from app.tables.options import ReadOptions
from app.tables.sites import LABEL
from app.tables.working import LEAST, POLLUTANT, VALUE, present

_GROUP, _HOUR = "\x1fgroup", "\x1fhour"
_STATISTIC = {
    "day": "the mean of its hourly means",
    "day_max": "the largest of its hourly means",
    "day_max_8h": "the largest mean of 8 hours in a row within it",
}
_SLACK_HOURS = 1e-7
"""Above the rounding error of a time in days, and below a millisecond."""


def to_days(
    frame: pl.DataFrame, covariates: list[str], times: Times, options: ReadOptions, ledger: Ledger
) -> pl.DataFrame:
    """One row for each site, instrument, pollutant and day that has enough hours."""
    if times.daily:
        if options.aggregate != "day" and "aggregate" not in options.inherited:
            raise InputError(
                f"{options.aggregate} needs hourly readings, and these are daily. Leave aggregate out."
            )
        return frame
    hours = frame[TIME].to_numpy() * 24
    hour = (np.ceil(hours - _SLACK_HOURS) - 1 if times.ending else np.floor(hours + _SLACK_HOURS)).astype(
        np.intp
    )
    day = hour // 24
    group = combine(frame[PLACE].to_numpy(), day - day.min())[0]
    for name in (LABEL, INSTRUMENT, POLLUTANT):
        if name in frame.columns:
            group = combine(group, factorize(frame[name])[0])[0]
    _flag_kinds(frame, covariates, group, ledger)
    frame = frame.with_columns(
        pl.Series(_GROUP, group), pl.Series(_HOUR, hour % 24, pl.Int8), pl.Series(TIME, day, pl.Float64)
    )
    slot = [_GROUP, _HOUR, *([OFFSET] if OFFSET in frame.columns else [])]
    hourly = _hourly_means(frame, slot)
    counts = np.bincount(hourly[_GROUP].to_numpy())
    needed = math.ceil(24 * options.completeness - 1e-9)
    complete = counts * _steps(frame, hours, len(counts)) >= needed
    ends = {name: _statistic(hourly, name, complete, options) for name in present(frame, VALUE, LEAST)}
    explanation = f"the day has readings in fewer than {needed} of its 24 hours (see completeness)"
    frame = ledger.drop(frame, ~(complete & np.isfinite(ends[VALUE]))[group], "incomplete_day", explanation)

    later = ~frame[_GROUP].is_first_distinct()
    ledger.count("merged", "into_day", "part of a daily value", frame[LINE].filter(later))
    ledger.notes.append(
        f"A day's value is {_STATISTIC[str(options.aggregate)]}, and needs {needed} hours. "
        f"Each stamp marks the {'end' if times.ending else 'start'} of its period."
    )
    kept = present(frame, LINE, PLACE, TIME, INSTRUMENT, POLLUTANT)
    days = frame.select(_GROUP, *kept).filter(~later)
    if covariates:
        days = days.join(
            frame.group_by(_GROUP).agg(summaries(frame, covariates)), _GROUP, maintain_order="left"
        )
    return days.with_columns(pl.Series(name, end[days[_GROUP].to_numpy()]) for name, end in ends.items())


def _flag_kinds(frame: pl.DataFrame, covariates: list[str], group: np.ndarray, ledger: Ledger) -> None:
    """A label may change within a day, as the weather does. Two at one stamp are likely two instruments."""
    blended = varying(frame, text_columns(frame, covariates), group)
    if blended:
        ledger.blended += blended
        stamps = combine(group, factorize(frame[TIME])[0])[0]
        ledger.warnings += map(averaged_warning, varying(frame, blended, stamps))


def _statistic(hourly: pl.DataFrame, name: str, complete: np.ndarray, options: ReadOptions) -> np.ndarray:
    """Each group's daily value of the column `name`."""
    which, values = hourly[_GROUP].to_numpy(), hourly[name].to_numpy()
    if options.aggregate == "day":
        return np.bincount(which, values) / np.bincount(which)
    if options.aggregate == "day_max":
        largest = np.full(len(complete), -np.inf)
        np.maximum.at(largest, which, values)
        return largest
    return _largest_8_hours(hourly, name, complete, options.completeness)


def _hourly_means(frame: pl.DataFrame, slot: list[str]) -> pl.DataFrame:
    """In order of group and hour, so that sums do not depend on the order of the file."""
    codes = frame[_GROUP].to_numpy() * 24 + frame[_HOUR].to_numpy()
    ends = present(frame, VALUE, LEAST)
    rows = frame.select(*slot, *ends)
    if (np.diff(codes) > 0).all():
        return rows
    if pl.Series(codes).n_unique() == len(codes):
        return rows[pl.Series(codes).arg_sort()]
    return rows.sort(ends).group_by(slot).agg(mean(name) for name in ends).sort(slot)


def _steps(frame: pl.DataFrame, hours: np.ndarray, n_groups: int) -> np.ndarray | int:
    """The hours that each group's readings stand for. Each pollutant has its own schedule."""
    if POLLUTANT not in frame.columns:
        return _step_hours(hours)
    steps, group = np.ones(n_groups, np.intp), frame[_GROUP].to_numpy()
    codes, names = factorize(frame[POLLUTANT])
    for code in range(len(names)):
        steps[group[codes == code]] = _step_hours(hours[codes == code])
    return steps


def _step_hours(hours: np.ndarray) -> int:
    """The hours that a reading stands for: 2 or 3 if no two stamps of the table are closer than that."""
    gaps = np.diff(pl.Series(hours).unique().sort().to_numpy())
    step = round(float(gaps.min()), 4) if len(gaps) else 1
    return int(step) if step in (2, 3) else 1


def _largest_8_hours(
    hourly: pl.DataFrame, name: str, complete: np.ndarray, completeness: float
) -> np.ndarray:
    """Over the 17 windows inside each complete day; minus infinity if none has enough hours."""
    hourly = hourly.filter(pl.Series(complete[hourly[_GROUP].to_numpy()]))
    cell = (np.cumsum(complete) - 1)[hourly[_GROUP].to_numpy()] * 24 + hourly[_HOUR].to_numpy()
    size = 24 * int(complete.sum())
    sums = np.bincount(cell, hourly[name].to_numpy(), size).reshape(-1, 24)
    counts = np.bincount(cell, minlength=size).reshape(-1, 24)
    largest = np.full(len(sums), -np.inf)
    for start in range(17):
        n = counts[:, start : start + 8].sum(axis=1)
        means = sums[:, start : start + 8].sum(axis=1) / np.maximum(n, 1)
        largest = np.where(n >= max(8 * completeness, 1), np.maximum(largest, means), largest)
    value = np.full(len(complete), -np.inf)
    value[complete] = largest
    return value
