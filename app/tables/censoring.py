"""Readings below a detection limit.

While a table is read, a reading is a range from `LEAST` to `VALUE`: zero to its limit if it is censored, and
a single point if not. A mean or a maximum is taken of both ends, and `settle_ranges` makes the result either
a censored reading or a number. A table with nothing censored has no `LEAST`.
"""

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.nondetects import is_nondetect, read_readings
from app.tables.cells.numbers import NumberReader, missing_codes
from app.tables.cells.text import blank_where, tidy
from app.tables.files.parts import LINE
from app.tables.ledger import Ledger, plural
from app.tables.names import listed, shown
from app.tables.plan import Plan
from app.tables.rows import main_rows
from app.tables.working import BELOW, LEAST, LIMIT, POLLUTANT, VALUE, WRITTEN, is_main, is_of_columns

_HOW_TO_SET = (
    'the limit as detection_limit (--detection-limit), or a column of limits, as in {"columns": {"limit": '
    '"..."}}'
)
_SILENT_READINGS, _USUAL_SHARE = 8, 0.2
_PILE_READINGS, _PILE_SHARE = 3, 0.01
_PILE_RATIO, _PILE_NEIGHBORS = 3, 5
"""A pile is so many times as high as the next few values, or so many of their steps away from them."""


def read_limits(frame: pl.DataFrame, plan: Plan, numbers: NumberReader, ledger: Ledger) -> pl.DataFrame:
    """Add `LIMIT` from the column of limits. It is that of the line's `value`, not of its other columns."""
    name = plan.columns.get("limit")
    if name is None:
        if "columns.limit" in plan.options.inherited:
            ledger.warnings.append(
                f"The earlier readings had their detection limits in {shown(plan.options.columns['limit'])}, "
                "which this table lacks. Add that column, or set detection_limit."
            )
        return frame
    read = read_readings(frame[name], numbers)
    bad = (read.values < 0).fill_null(False)
    if read.bad is not None:
        bad = bad | read.bad
    foreign = is_of_columns(frame, plan)
    frame = frame.with_columns(blank_where(read.values, (read.values <= 0) | foreign).alias(LIMIT))
    remedy = "Correct it or, if it stands for no limit, list it in missing."
    return ledger.reject(frame, bad & ~foreign, frame[name], "bad_limit", "is not a detection limit", remedy)


def flag_dropped_nondetects(frame: pl.DataFrame, plan: Plan, ledger: Ledger) -> None:
    """Warn if `missing` takes out readings that say they are below a limit."""
    codes = pl.Series(missing_codes(plan.options)[1], dtype=pl.String)
    codes = codes.filter(is_nondetect(codes))
    if codes.is_empty():
        return
    columns = filter(None, (plan.columns.get("value"), *plan.wide, *plan.co_columns.values()))
    cells = pl.concat([tidy(frame[name].unique()) for name in columns])
    found = cells.filter(cells.str.to_lowercase().is_in(codes.implode())).unique().sort()
    if len(found):
        ledger.warnings.append(
            f"Readings written as {listed(found)} were dropped, since missing lists them. If they are below "
            "a detection limit, that makes the estimates too high: take them out of missing and, for a word, "
            "set detection_limit."
        )


def censor(frame: pl.DataFrame, plan: Plan, unit: str | None, ledger: Ledger) -> pl.DataFrame:
    """Put each censored reading's limit in `VALUE`, and add `LEAST`. All must be in their final unit.

    A reading's limit is the one in its cell, or else its row's, or else the one for all.
    """
    for_all = plan.options.detection_limit
    if for_all is None and BELOW not in frame.columns and LIMIT not in frame.columns:
        return frame
    value = pl.col(VALUE)
    marked = pl.col(BELOW) if BELOW in frame.columns else pl.lit(False)
    limit = pl.coalesce(
        pl.when(marked).then(value),
        *([LIMIT] if LIMIT in frame.columns else []),
        pl.when(is_main(frame)).then(pl.lit(for_all, pl.Float64)),
    )
    below = marked | (value < limit).fill_null(False)
    n_words = frame[VALUE].null_count()
    frame = frame.with_columns(
        value.alias(WRITTEN),
        pl.when(below).then(limit).otherwise(value).alias(VALUE),
        pl.when(below).then(0.0).otherwise(value).alias(LEAST),
    ).drop(BELOW, LIMIT, strict=False)
    if frame[VALUE].has_nulls():
        raise _no_limit(frame.filter(value.is_null()), plan)
    if for_all is not None:
        ledger.notes.append(f"The detection limit is {for_all:g}{f' {unit}' if unit else ''}.")
    if not (frame[LEAST] < frame[VALUE]).any():
        return frame.drop(WRITTEN, LEAST)
    ledger.notes.append("A reading below its detection limit is kept as censored, with the limit as value.")
    if n_words:
        ledger.notes.append(
            f"Words such as ND mean below the limit, in {plural(n_words, 'reading')}. If one means no data, "
            "list it in missing."
        )
    return frame


def _no_limit(rows: pl.DataFrame, plan: Plan) -> InputError:
    """`bad_rows` does not drop these, since a table without its lowest readings gives estimates too high."""
    where, line = plan.table.locate(rows[LINE][0])
    pollutant = rows[POLLUTANT][0] if POLLUTANT in rows.columns else None
    column = plan.co_columns.get(pollutant or "") or plan.columns.get("value")
    cell = f"{shown(rows[column][0])} in the column {shown(column)}" if column else "a cell"
    remedy = f"Give {_HOW_TO_SET}, or write it in the cell, as in <7."
    if pollutant is not None:
        remedy = (
            f"Write the limit in the cell, as in <7: detection_limit does not apply to {shown(pollutant)}."
        )
    others = f" ({plural(rows.height, 'such reading')} in all)" if rows.height > 1 else ""
    return InputError(
        f"At {where}, {cell} says that the reading is below a detection limit, but its limit is not "
        f"known{others}. {remedy} Only if it means that nothing was measured, list it in missing.",
        column=column,
        row=line,
    )


def settle_ranges(frame: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
    """Replace `LEAST` by `BELOW`. A range that reaches down to half its top is censored at that top."""
    if LEAST not in frame.columns:
        return frame
    least, most = pl.col(LEAST), pl.col(VALUE)
    below = (most > 0) & (least <= most / 2)
    if any(count.fate == "merged" for count in ledger.counts):
        ledger.notes.append(
            "A mean or a maximum over censored readings is computed twice: with them at zero, and at their "
            "limits. If the first is at most half of the second, the result is censored at the second. "
            "Otherwise it is midway between them, which for a mean counts each at half its limit."
        )
    value = pl.when(below).then(most).otherwise((least + most) / 2)
    return frame.with_columns(value.alias(VALUE), below.alias(BELOW)).drop(LEAST)


def limit_warnings(core: pl.DataFrame) -> list[str]:
    """Warnings of readings that look censored and are not, and of those that are censored and look wrong."""
    core = main_rows(core)
    if core.is_empty():
        return []
    if "below" not in core.columns:
        return _piles(core, core.height)
    if core["below"].all():
        return ["Every reading is below its detection limit. Check the limit, and its unit."]
    return [*_piles(core.filter(~pl.col("below")), core.height), *_silent_sites(core)]


def _silent_sites(core: pl.DataFrame) -> list[str]:
    """A dead monitor reads zero, and a limit would pass that off as clean air."""
    sites = core.group_by("x", "y").agg(pl.col("site_id").first(), pl.len(), share=pl.col("below").mean())
    silent = sites.filter(pl.col("share") == 1, pl.col("len") >= _SILENT_READINGS)["site_id"].sort()
    if silent.is_empty() or np.median(sites["share"].to_numpy()) > _USUAL_SHARE:
        return []
    return [
        f"Every reading of {listed(silent, 20)} is below its detection limit, which is rare at the other "
        "sites. If a monitor was not working, remove its rows."
    ]


def _piles(measured: pl.DataFrame, n_readings: int) -> list[str]:
    """A warning if many of the `measured` readings are zero, or share the least value."""
    values = measured["value"].to_numpy()
    least = float(values.min())
    for value in (0.0, least) if least < 0 else (least,):
        at = values == value
        count = int(np.count_nonzero(at))
        if count < max(_PILE_READINGS, _PILE_SHARE * n_readings) or not _stands_out(values, value, count):
            continue
        if measured.select("x", "y").filter(pl.Series(at)).n_unique() == 1:
            continue  # That is one monitor's fault, not a way of writing.
        itself = f" If {value:g} is the limit itself, give one just above it." if value > 0 else ""
        return [
            f"{plural(count, 'reading')} ({count / n_readings:.0%}) are exactly {value:g}"
            f"{', the least value' if value else ''}. If they stand for readings below a detection limit, "
            f"taking them as measured bends the estimates: give {_HOW_TO_SET}.{itself}"
        ]
    return []


def _stands_out(values: np.ndarray, value: float, count: int) -> bool:
    """Whether `count` readings of `value` are more than the rounding of the values above it explains."""
    above = pl.Series("value", values[values > value]).value_counts().sort("value").head(_PILE_NEIGHBORS)
    if above.height < _PILE_NEIGHBORS:
        return False
    steps = np.diff(np.r_[value, above["value"].to_numpy()])
    usual = float(np.median(above["count"].to_numpy()))
    apart = steps[0] >= _PILE_RATIO * np.median(steps[1:])
    # Three ties at a least value happen by chance, so a low pile must also stand apart.
    return bool(apart or count >= _PILE_RATIO * usual + _PILE_READINGS)
