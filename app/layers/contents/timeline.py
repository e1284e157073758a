"""Which steps of a gridded series stand for which dates."""

from dataclasses import dataclass
from datetime import date

import cftime
import numpy as np

from app.errors import InputError
from app.layers.spec import LayerOptions
from engine.types import Floats, Ints

_EPOCH = date(1970, 1, 1).toordinal()
_COMPLETE = 0.75
"""The share of its steps that a day needs, unless they are summed."""


@dataclass(frozen=True)
class Timeline:
    """Consecutive slots of whole days. A slot with no steps is a gap in the series."""

    edges: Ints
    """Slot i holds the days from `edges[i]` up to, but without, `edges[i + 1]`."""
    steps: list[Ints]
    """The positions on the file's time axis that make up each slot."""
    period: str

    def slots(self, days: Floats) -> Ints:
        """The slot of each time, or -1 before the first and after the last."""
        found = np.searchsorted(self.edges, np.floor(days), side="right") - 1
        return np.where(found < len(self.steps), found, -1)


def days_since_epoch(values: Floats, units: str, calendar: str) -> Floats:
    """CF times as days since 1970, by their calendar dates, to the minute."""
    if calendar.lower() in ("360_day", "all_leap", "366_day"):
        raise InputError(
            f"The {calendar} calendar has days that do not exist. Convert it to the standard one."
        )
    try:
        if not np.isfinite(values).all():
            raise ValueError
        stamps = cftime.num2date(values.ravel(), units, calendar)
        days = [date(t.year, t.month, t.day).toordinal() - _EPOCH for t in stamps]
    except (ValueError, OverflowError, TypeError):
        raise InputError(
            f"Cannot read the times ('{units}', {calendar} calendar). "
            "They need a value at each step, and units such as 'days since 2000-01-01'."
        ) from None
    minutes = np.round([t.hour * 60 + t.minute + t.second / 60 for t in stamps])
    return (np.array(days) + minutes / 1440).reshape(values.shape)


def timeline_of(stamps: Floats, bounds: Floats | None, options: LayerOptions) -> Timeline:
    """The slots of a time axis, from its `stamps` and their (n, 2) `bounds`, both in days.

    Bounds win, since a stamp may mark a period's end.
    """
    if bounds is not None:
        stamps = bounds.mean(axis=1)
    spacing = np.diff(np.sort(stamps))
    if (spacing == 0).any():
        raise InputError("The time axis holds the same time twice. Remove the repeat.")
    lengths = np.ptp(bounds, axis=1) if bounds is not None and np.ptp(bounds, axis=1).all() else spacing
    period = _usual_period(stamps, lengths) if options.period == "auto" else options.period
    usual_days = max(round(float(np.median(lengths))), 1) if lengths.size else 1
    if period == "day":
        shift = options.utc_offset_hours / 24 if spacing.size and spacing.min() < 0.9 else 0
        starts = np.floor(stamps + shift + 1e-9).astype(int)
        ends = starts + 1
        usual_days = 1
    elif period in ("month", "year"):
        unit = "M8[M]" if period == "month" else "M8[Y]"
        whole = np.floor(stamps).astype(int).astype("M8[D]").astype(unit)
        starts = whole.astype("M8[D]").astype(int)
        ends = (whole + 1).astype("M8[D]").astype(int)
        usual_days = 31 if period == "month" else 366
    elif bounds is not None:
        starts, ends = np.floor(np.sort(bounds, axis=1) + 0.5).astype(int).T
        ends = np.maximum(ends, starts + 1)
    else:
        starts = np.floor(stamps).astype(int)
        ends = starts + usual_days
    complete = 1.0 if options.daily == "sum" else _COMPLETE
    return _slots(starts, ends, usual_days=usual_days, period=period, complete=complete)


def _usual_period(stamps: Floats, lengths: Floats) -> str:
    """What a stamp most likely stands for, by the steps' `lengths` in days."""
    shortest = lengths.min() if lengths.size else 0
    days = np.floor(stamps).astype(int).astype("M8[D]")
    if 27 <= shortest <= 31.5 and np.ptp((days - days.astype("M8[M]")).astype(int)) <= 3:
        return "month"
    if shortest < 1.5:
        return "day"
    if 364 <= shortest <= 366:
        return "year"
    return "until_next"


def _slots(starts: Ints, ends: Ints, *, usual_days: int, period: str, complete: float) -> Timeline:
    """The timeline of steps that each cover the days from a start up to an end, with its gaps as slots."""
    order = np.argsort(starts, kind="stable")
    firsts, cuts, counts = np.unique(starts[order], return_index=True, return_counts=True)
    # A day that lacks many of its hours would pass for a whole one.
    needed = complete * np.median(counts) if period == "day" and np.median(counts) >= 4 else 0
    edges = [int(firsts[0])]
    steps = []
    for members, following in zip(np.split(order, cuts[1:]), [*firsts[1:], None], strict=True):
        end = int(ends[members].max())
        steps.append(members if members.size >= needed else members[:0])
        # Quarters of unequal length, or a leap day, leave no gap.
        edges.append(end if following is None or following - end > 0.1 * usual_days else int(following))
        while following is not None and edges[-1] < following:
            steps.append(members[:0])
            edges.append(min(edges[-1] + usual_days, int(following)))
    return Timeline(edges=np.array(edges), steps=steps, period=period)
