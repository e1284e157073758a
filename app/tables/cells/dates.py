"""Dates and times as people write them. The order of day and month is settled over the whole column."""

import re
from dataclasses import dataclass
from itertools import islice

import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import missing_codes
from app.tables.cells.text import BLANK_WORDS, blank_where, tidy
from app.tables.names import shown
from app.tables.options import DateOrder, ReadOptions

SECOND = 1_000_000
HOUR = 3600 * SECOND
DAY = 24 * HOUR

_MONTHS = {
    spelling: number
    for number, names in enumerate(
        (
            "january januar jänner janvier enero gennaio januari janeiro",
            "february februar février fevrier febrero febbraio februari fevereiro",
            "march märz mrz mär mars marzo maart mrt março",
            "april avril abril aprile",
            "may mai mayo maggio mei maio",
            "june juni juin junio giugno junho",
            "july juli juillet julio luglio julho",
            "august août aout agosto augustus",
            "september septembre septiembre settembre setembro",
            "october oktober octobre octubre ottobre outubro",
            "november novembre noviembre novembro",
            "december dezember décembre decembre diciembre dicembre dezembro",
        ),
        1,
    )
    for name in names.split()
    for spelling in (name, name[:3], name[:4], name[:5])
    if spelling != "jui"
}
_CLOCK = (
    r"(?<h>[0-9]{1,2})(?::(?<min>[0-5][0-9])(?::(?<s>[0-5][0-9](?:[.,][0-9]+)?))?)?\s*(?<half>[ap])?(?:\.?m\.?)?"
    r"\s*(?<utc>z|utc|gmt)?\s*(?:(?<sign>[-+])(?<oh>0?[0-9]|1[0-4])(?::?(?<om>[0-5][0-9]))?)?"
)
_SPLIT = r"^(?<date>.*?[0-9])(?:(?:t|,?\s+(?:at\s+)?|[_:])(?<clock>[0-9]{1,2}(?::[0-9]{2}|\s*[ap]\.?m).*))?$"
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+"
_YEAR = r"(?<y>[0-9]{4}|[0-9]{2})"
_NAME = r"(?<m>\p{L}{3,10})\.?"
_DAY = r"(?<d>[0-9]{1,2})(?:st|nd|rd|th|er)?"
_YEAR_FIRST = (
    r"^(?<y>[0-9]{4})[-/.年]\s?(?<m>[0-9]{1,2})[-/.月]\s?(?<d>[0-9]{1,2})$",
    r"^(?<y>[0-9]{4})(?<m>[0-9]{2})(?<d>[0-9]{2})$",
)
_NAMED = (
    rf"^{_DAY}[-/. ]*(?:de |of )?{_NAME}[-/, ]*(?:de )?{_YEAR}$",
    rf"^{_NAME}[-/ ]*{_DAY}[-/, ]+{_YEAR}$",
    rf"^(?<y>[0-9]{{4}})[-/ ]*{_NAME}[-/ ]*{_DAY}$",
)
_YEAR_LAST = rf"^(?<d>[0-9]{{1,2}})[-/. ]\s?(?<m>[0-9]{{1,2}})[-/. ]\s?{_YEAR}$"
_DATE_LIKE = re.compile(r"\d[-/.]\d+[-/.]\d|[^\W\d]{3}.*\d\d")
_ISO_FORMS = ("%Y-%m-%d", "%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M", "%Y-%m-%d %H:%M")
_COUNTS = {
    "excel": (DAY, -25569),
    "excel_1904": (DAY, -24107),
    "days": (DAY, 0),
    "unix": (SECOND, 0),
    "unix_ms": (1000, 0),
}
"""Times that are plain numbers: the microseconds in one unit, and the day since 1970 that counts as zero."""
_PLAUSIBLE = {"excel": (29221, 73050), "unix": (3e8, 1.9e9), "unix_ms": (3e11, 4e12)}
_EARLIEST, _LATEST = -25567 * DAY, 84006 * DAY  # 1900 and 2200


@dataclass(frozen=True)
class Stamps:
    """One row for each cell that was read."""

    frame: pl.DataFrame
    """`day`: microseconds from 1970 to the written date, null if there is none. `clock`: microseconds into
    that day, null for a bare date. `offset`: minutes east of Greenwich, if written. `bad`: unreadable."""
    order: DateOrder | None = None
    warning: str | None = None


def looks_like_dates(sample: pl.Series) -> bool:
    if sample.dtype in (pl.Date, pl.Datetime):
        return True
    if sample.dtype != pl.String:
        return False
    if not any(_DATE_LIKE.search(cell[:60]) for cell in islice(filter(None, sample.to_list()), 10)):
        return False
    cells = tidy(sample).drop_nulls().head(20).str.to_lowercase()
    pattern = (
        r"^([0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}|[0-9]{1,2}[-/.][0-9]{1,2}[-/.]([0-9]{2}){1,2})($|[t ])"
    )
    if cells.str.contains(pattern).all():
        return True
    named = _first_match(_split(cells)["date"], _NAMED).is_not_null()
    return 2 * (cells.str.contains(pattern) | named).sum() > len(cells)


def looks_like_clocks(sample: pl.Series) -> bool:
    if sample.dtype == pl.Date and (sample.dt.year() > 1900).all():
        return False
    if sample.dtype == pl.String and sample.drop_nulls().str.contains("^(19[1-9]|20)[0-9]+-").all():
        return False
    cells = _bare_clocks(sample).drop_nulls()
    return not cells.is_empty() and 2 * cells.str.contains(f"^{_CLOCK}$").sum() > len(cells)


def _bare_clocks(cells: pl.Series) -> pl.Series:
    """A spreadsheet holds a time of day as that time on its day zero, and 24:00 as the day after."""
    cells = tidy(cells).str.to_lowercase().str.replace(r"^1900-01-01( 00:00:00)?$", "24:00")
    return cells.str.replace(r"^1899-12-3[01]$", "0:00").str.replace(r"^1899-12-3[01][ t]", "")


def read_clocks(cells: pl.Series) -> pl.DataFrame:
    """`clock` and `offset`, for times of day such as `5`, `05:30` and `5:30 pm`."""
    parts = _bare_clocks(cells).str.extract_groups(f"^{_CLOCK}$").struct.unnest()
    hour, half = pl.col("h").cast(pl.Int64), pl.col("half")
    on_dial = pl.when(hour.is_between(1, 12)).then(hour % 12 + 12 * (half == "p").cast(pl.Int64))
    seconds = pl.col("s").str.replace(",", ".").cast(pl.Float64).fill_null(0)
    clock = (
        pl.when(half.is_null()).then(hour).otherwise(on_dial) * HOUR
        + pl.col("min").cast(pl.Int64).fill_null(0) * 60 * SECOND
        + (seconds * SECOND).round().cast(pl.Int64)
    )
    minutes = pl.col("oh").cast(pl.Int64) * 60 + pl.col("om").cast(pl.Int64).fill_null(0)
    offset = pl.when(pl.col("sign") == "-").then(-minutes).otherwise(minutes)
    return parts.select(
        clock=pl.when(clock <= DAY).then(clock),
        offset=pl.coalesce(offset, pl.when(pl.col("utc").is_not_null()).then(0)),
    )


def read_stamps(cells: pl.Series, options: ReadOptions, *, lenient: bool = False) -> Stamps:
    """Read the distinct cells of a column, or of several columns that were written alike.

    If `lenient`, a few ambiguous dates among clear ones are bad cells, and no reason to refuse the rest.
    """
    name, pattern = cells.name, options.date_format
    if cells.dtype in (pl.Date, pl.Datetime):
        return Stamps(_checked(_from_typed(cells), cells))
    if not pattern and not options.missing and (plain := _plain_iso(cells)) is not None:
        return Stamps(_checked(_from_typed(plain), cells))
    cells = tidy(cells)
    cells = blank_where(
        cells, cells.str.to_lowercase().is_in([*BLANK_WORDS, "nat", *missing_codes(options)[1]])
    )
    numbers = cells.str.replace(",", ".").cast(pl.Float64, strict=False)
    count = pattern if pattern in _COUNTS else None if pattern else _guess_count(numbers, name)
    declared = pattern is not None and "date_format" not in options.inherited

    iso = cells.str.to_lowercase().str.replace(_WEEKDAY, "").str.strip_chars_end(".日")
    iso = iso.str.replace(r"^([0-9]{8})t?([0-9]{2})([0-9]{2})([0-9]{2})", "${1}t${2}:${3}:${4}")
    iso = iso.str.replace(r"^([0-9]{8})t?([0-9]{2})([0-9]{2})", "${1}t${2}:${3}")
    split = _split(
        iso.str.replace(r"^([0-9]{8}|[0-9-]{10}t)t?([0-9]{2})$", "${1} ${2}:00").str.replace("t ", "t")
    )
    day, order, warning = _first_match(split["date"], _YEAR_FIRST), None, None
    frame = read_clocks(split["clock"])
    fixed = None if count or not pattern else _from_pattern(cells, split["date"], frame, pattern)
    if day.null_count() > cells.null_count() and not declared:
        day = day.fill_null(_first_match(split["date"], _NAMED))
        try:
            year_last, order, warning = _settle_order(split["date"], name, options)
        except InputError:
            if not lenient or split["date"].str.contains(_YEAR_LAST).sum() > day.count():
                raise
            year_last = day.clear(len(day))
        day = day.fill_null(year_last)
        if fixed is not None and fixed["day"].count() < day.count() and year_last.count():
            fixed = None  # The remembered pattern reads less of this column than its own order does.
    day = blank_where(day, split["clock"].is_not_null() & frame["clock"].is_null())
    frame = frame.select(day=day, clock="clock", offset="offset")
    if count:
        fixed = _from_count(numbers, count)
        if not pattern and count == "excel":
            warning = (
                f"The numbers in {shown(name)} were read as Excel dates (43831 is 2020-01-01). "
                "If they count from another day, set date_format."
            )
    if fixed is not None:
        use = fixed["day"].is_between(_EARLIEST, _LATEST).fill_null(False)
        frame = pl.DataFrame([fixed[part].zip_with(use, frame[part]) for part in frame.columns])
    return Stamps(_checked(frame, cells), order, warning)


def _plain_iso(cells: pl.Series) -> pl.Series | None:
    """The quick way, for a column that is all in one ISO form with no offset."""
    if cells.dtype != pl.String or not cells.str.contains(r"^[12][0-9]{3}-[0-9]{2}-[0-9]{2}").all():
        return None
    for form in _ISO_FORMS:
        if cells.head(1).str.to_datetime(form, strict=False).count():
            read = cells.str.to_datetime(form, time_unit="us", strict=False, cache=False)
            if read.null_count() == cells.null_count():
                return read if "%H" in form else read.dt.date()
    return None


def _split(cells: pl.Series) -> pl.DataFrame:
    return cells.str.extract_groups(_SPLIT).struct.unnest()


def _checked(frame: pl.DataFrame, cells: pl.Series) -> pl.DataFrame:
    day = blank_where(frame["day"], ~frame["day"].is_between(_EARLIEST, _LATEST))
    return frame.with_columns(day=day, bad=day.is_null() & cells.is_not_null())


def _from_instants(local: pl.Series, offset: pl.Series | int | None = None) -> pl.DataFrame:
    at = pl.col("local")
    return local.to_frame("local").select(
        day=at - at % DAY, clock=at % DAY, offset=pl.lit(offset).cast(pl.Int64)
    )


def _from_typed(cells: pl.Series) -> pl.DataFrame:
    if cells.dtype == pl.Date:
        days = cells.cast(pl.Int64).clip(-(10**6), 10**6)
        return _from_instants(days * DAY).with_columns(clock=pl.lit(None, pl.Int64))
    local = cells.dt.replace_time_zone(None).dt.epoch("us")
    zoned = isinstance(cells.dtype, pl.Datetime) and cells.dtype.time_zone is not None
    return _from_instants(local, (local - cells.dt.epoch("us")) // (60 * SECOND) if zoned else None)


def _guess_count(numbers: pl.Series, name: str) -> str | None:
    """Which count of time a column of plain numbers holds, if its size leaves only one."""
    numbers = numbers.drop_nulls()
    for count, (low, high) in _PLAUSIBLE.items():
        compact_date = count == "unix_ms" and numbers.is_between(1.9e11, 2.2e11).all()
        if not compact_date and 2 * numbers.is_between(low, high).sum() > len(numbers):
            return count
    return None


def _from_count(numbers: pl.Series, count: str) -> pl.DataFrame:
    unit, zero = _COUNTS[count]
    # Excel's fractions of a day fall a hair short of the second that they mean.
    step = SECOND if unit == DAY else 1000
    ticks = blank_where(numbers, ~((numbers * unit).abs() < 1e17)) * (unit / step)
    frame = _from_instants(ticks.round().cast(pl.Int64) * step + zero * DAY, None if unit == DAY else 0)
    if unit == DAY and not frame["clock"].sum():
        return frame.with_columns(clock=pl.lit(None, pl.Int64))
    return frame


def _from_pattern(cells: pl.Series, dates: pl.Series, clocks: pl.DataFrame, pattern: str) -> pl.DataFrame:
    timed = re.search(r"%-?[HIRTXkl]", pattern) is not None
    bare = re.sub(r"\s*%:?z$", "", pattern)
    if bare != pattern:
        cells = cells.str.replace(r"\s*(Z|[-+][0-9]{2}:?[0-9]{2})$", "")
    if timed and not re.search(r"%-?[MRTX]", bare):
        cells, bare = cells + " 00", bare + " %M"
    try:
        if "%" not in bare:
            raise pl.exceptions.ComputeError(bare)
        local = cells.str.to_datetime(bare.replace(".%f", "%.f"), time_unit="us", strict=False).dt.epoch("us")
        if timed:
            return _from_instants(local, clocks["offset"])
        with_clock = blank_where(dates, clocks["clock"].is_null())
        day = local.fill_null(with_clock.str.to_datetime(bare, time_unit="us", strict=False).dt.epoch("us"))
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        raise InputError(
            f"Cannot use the date_format {shown(pattern)}. Give a pattern such as %d/%m/%Y, "
            f"or one of {', '.join(_COUNTS)}."
        ) from None
    return clocks.select(day=day, clock="clock", offset="offset")


def _days(parts: pl.DataFrame, day: str = "d", month: str = "m") -> pl.Series:
    year = pl.col("y").cast(pl.Int32)
    century = pl.when(pl.col("y").str.len_bytes() > 2).then(0).when(year < 50).then(2000).otherwise(1900)
    number = pl.coalesce(
        pl.col(month).cast(pl.Int32, strict=False),
        pl.col(month).replace_strict(_MONTHS, default=None, return_dtype=pl.Int32),
    )
    text = pl.format("{}-{}-{}", year + century, number, pl.col(day))
    return parts.select(text.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int64) * DAY).to_series()


def _first_match(dates: pl.Series, patterns: tuple[str, ...]) -> pl.Series:
    days = _days(dates.str.extract_groups(patterns[0]).struct.unnest())
    if len(patterns) == 1 or days.null_count() == dates.null_count():
        return days
    return days.fill_null(_first_match(dates, patterns[1:]))


def _settle_order(
    dates: pl.Series, name: str, options: ReadOptions
) -> tuple[pl.Series, DateOrder | None, str | None]:
    """Dates with the year last, the order in which they were read, and a warning if that was assumed."""
    parts = dates.str.extract_groups(_YEAR_LAST).struct.unnest()
    readings: dict[DateOrder, pl.Series] = {"day_first": _days(parts), "month_first": _days(parts, "m", "d")}
    day_first, month_first = readings.values()
    if options.date_order and "date_order" not in options.inherited:
        return readings[options.date_order], options.date_order, None
    only_day = (day_first.is_not_null() & month_first.is_null()).sum()
    only_month = (month_first.is_not_null() & day_first.is_null()).sum()
    if only_day and only_month:
        raise InputError(
            f"The column {shown(name)} has dates with the day first and others with the month first. "
            "Write them all one way, best as 2020-11-30.",
            column=name,
        )
    if only_day or only_month:
        order: DateOrder = "day_first" if only_day else "month_first"
        return readings[order], order, None
    if not (day_first != month_first).any():
        return day_first, None, None
    earlier = options.date_order
    if options.date_format and (found := re.match(r"%-?([dm])", options.date_format)):
        earlier = "day_first" if found[1] == "d" else "month_first"
    if earlier:
        words = earlier.replace("_", " ")
        return (
            readings[earlier],
            earlier,
            f"The dates in {shown(name)} were read {words}, as in the readings.",
        )
    raise InputError(
        f"The dates in {shown(name)} are ambiguous: they could have the day first or the month first. Set "
        '{"date_order": "day_first"} or "month_first", or a date_format such as "%d/%m/%Y".',
        column=name,
    )
