"""The readings in a table's cells: a row for each, and each pollutant in one unit."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.nondetects import Readings, read_readings
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import factorize, tidy
from app.tables.cells.units import common_unit, factor, plain_unit, unit_in_name
from app.tables.covariates import NEGATIVE_CODES, report_codes
from app.tables.files.parts import LINE
from app.tables.ledger import Ledger
from app.tables.names import listed, shown
from app.tables.plan import Plan
from app.tables.working import BELOW, LIMIT, POLLUTANT, VALUE, is_main, present

_BAD = "\x1fbad"
"""The column whose cell could not be read, or null."""
_REMEDY = "Correct it or, if it stands for no reading, list it in missing."


def read_values(frame: pl.DataFrame, plan: Plan, numbers: NumberReader, ledger: Ledger) -> pl.DataFrame:
    """Add `VALUE`, and a row for each reading in a related pollutant's column. Drop the rows with none."""
    name = plan.columns["value"]
    if not plan.co_columns:
        return drop_absent(with_values(frame, name, numbers, ledger), name, ledger)
    pieces = [_with_cells(frame, name, numbers)]
    for pollutant, column in plan.co_columns.items():
        piece = _with_cells(frame, column, numbers).with_columns(pl.lit(pollutant).alias(POLLUTANT))
        pieces.append(piece.filter(_is_filled()))
    elsewhere = pl.concat([piece[LINE] for piece in pieces[1:]])
    pieces[0] = pieces[0].filter(_is_filled() | ~pl.col(LINE).is_in(elsewhere.implode()))
    frame = pl.concat(pieces).sort(LINE, maintain_order=True)
    for column in (name, *plan.co_columns.values()):
        bad = frame[_BAD].eq_missing(column)
        frame = ledger.reject(frame, bad, frame[column], "bad_value", "is not a number", _REMEDY)
    ledger.notes.append(
        f"Each reading in {listed(plan.co_columns.values())} counts as a row of its own. A line is kept if "
        "it has a reading of any pollutant."
    )
    return drop_absent(frame.drop(_BAD), name, ledger, plan.co_columns)


def with_values(frame: pl.DataFrame, name: str, numbers: NumberReader, ledger: Ledger) -> pl.DataFrame:
    """Add `VALUE` from the column `name`, and `BELOW` if a cell says so. Unreadable cells are rejected."""
    read = read_readings(frame[name], numbers)
    frame = _with_readings(frame, read)
    return ledger.reject(frame, read.bad, frame[name], "bad_value", "is not a number", _REMEDY)


def _with_readings(frame: pl.DataFrame, read: Readings) -> pl.DataFrame:
    frame = frame.with_columns(read.values.alias(VALUE))
    return frame if read.below is None else frame.with_columns(read.below.alias(BELOW))


def _with_cells(frame: pl.DataFrame, name: str, numbers: NumberReader) -> pl.DataFrame:
    """Add `VALUE`, `BELOW` and `_BAD` from the column `name`."""
    read = read_readings(frame[name], numbers)
    bad = pl.when(False if read.bad is None else read.bad).then(pl.lit(name))
    return _with_readings(frame.with_columns(pl.lit(False).alias(BELOW), bad.alias(_BAD)), read)


def _is_filled() -> pl.Expr:
    return pl.col(VALUE).is_not_null() | pl.col(BELOW) | pl.col(_BAD).is_not_null()


def drop_absent(
    frame: pl.DataFrame, name: str, ledger: Ledger, co_columns: dict[str, str] | None = None
) -> pl.DataFrame:
    """Drop the rows whose `VALUE`, from the column `name` or one of `co_columns`, is blank or a code."""
    blank = frame[VALUE].is_null()
    if BELOW in frame.columns:
        blank = blank & ~frame[BELOW]
    frame = ledger.drop(frame, blank, "no_value", f"{shown(name)} is blank or a missing code")
    if not co_columns:
        return _drop_codes(frame, pl.lit(True), name, ledger)
    in_columns = pl.col(POLLUTANT).is_in(list(co_columns)).fill_null(False)
    frame = _drop_codes(frame, ~in_columns, name, ledger)
    for pollutant, column in co_columns.items():
        frame = _drop_codes(frame, pl.col(POLLUTANT) == pollutant, column, ledger)
    return frame


def _drop_codes(frame: pl.DataFrame, rows: pl.Expr, name: str, ledger: Ledger) -> pl.DataFrame:
    """Among the `rows` that came from the column `name`, drop or report what is no concentration."""

    def values(frame: pl.DataFrame) -> pl.Series:
        return frame.select(pl.when(rows).then(VALUE).alias(name)).to_series()

    if (values(frame) <= -99).any():
        coded = values(frame).is_in(NEGATIVE_CODES)
        codes = ", ".join(f"{code:.12g}" for code in frame[VALUE].filter(coded).unique().sort())
        explanation = (
            f"{shown(name)} holds {codes}, which no concentration can be, and looks like a missing code"
        )
        frame = ledger.drop(frame, coded, "suspected_code", explanation)
    huge = values(frame).abs() > 1e30
    frame = ledger.reject(frame, huge, values(frame), "bad_value", "is beyond any reading", _REMEDY)
    report_codes(values(frame), frame[LINE], ledger)
    return frame


def convert_units(
    frame: pl.DataFrame, plan: Plan, ledger: Ledger
) -> tuple[pl.DataFrame, str | None, dict[str, str | None]]:
    """The rows with each pollutant in one unit; the main pollutant's unit; and each related one's.

    The main pollutant's is that of the options if they give one. Every other is the file's own.
    """
    if POLLUTANT not in frame.columns:
        return *_in_one_unit(frame, None, plan, ledger), {}
    frame = frame.with_row_index("\x1frow")
    main, unit = _in_one_unit(frame.filter(is_main(frame)), None, plan, ledger)
    pieces, units = [main], {}
    for name in plan.options.co_pollutants:
        piece, units[name] = _in_one_unit(frame.filter(pl.col(POLLUTANT) == name), name, plan, ledger)
        pieces.append(piece)
    return pl.concat(pieces).sort("\x1frow").drop("\x1frow"), unit, units


def _in_one_unit(
    frame: pl.DataFrame, pollutant: str | None, plan: Plan, ledger: Ledger
) -> tuple[pl.DataFrame, str | None]:
    """The rows of one pollutant, with `VALUE` and `LIMIT` in one unit; and that unit."""
    own_column = plan.co_columns.get(pollutant or "")
    name = None if own_column else plan.columns.get("unit")
    asked = None if pollutant else plan.options.unit
    if frame.is_empty():
        return frame, asked
    whose = f" of {shown(pollutant)}" if pollutant else ""
    in_header = unit_in_name(own_column or plan.columns.get("value", ""))
    codes, units = np.zeros(1, np.intp), [in_header]
    if name:
        codes, cells = factorize(frame[name])
        units = [plain_unit(cell) if cell else in_header for cell in tidy(cells)]
    stated = {unit for unit in units if unit}
    target = asked or (common_unit(stated) if stated else None)
    if target is None:
        return frame, None
    factors = {unit: factor(unit, target) for unit in stated}
    if None in factors.values():
        remedy = "Keep one with a filter" if len(stated) > 1 else "Leave unit out, or convert the readings"
        raise InputError(
            f"The readings{whose} are in {listed(sorted(stated))}, which cannot all be converted to "
            f"{shown(target)}. Only ppt, ppb and ppm convert safely among themselves, and ng/m3, ug/m3 and "
            f"mg/m3. {remedy}.",
            column=name or plan.columns.get("value"),
        )
    if None in units and len(set(factors.values())) > 1:
        raise InputError(
            f"The column {shown(str(name))} mixes {listed(sorted(stated))} with blanks. Fill in every unit.",
            column=name,
        )
    scaled = present(frame, VALUE, LIMIT)
    if not own_column and (limit_unit := unit_in_name(plan.columns.get("limit", ""))):
        scaled.remove(LIMIT)
        frame = _limits_in(frame, limit_unit, target, plan.columns["limit"])
    if converted := sorted(unit for unit, ratio in factors.items() if ratio != 1):
        ratios = pl.Series(np.array([factors[unit or min(stated)] for unit in units])[codes])
        frame = frame.with_columns((frame[column] * ratios).round_sig_figs(14) for column in scaled)
        ledger.warnings.append(f"Readings{whose} in {listed(converted)} were converted to {shown(target)}.")
        if pollutant is None and plan.options.detection_limit is not None:
            ledger.warnings.append(f"detection_limit is taken to be in {shown(target)}, as the answers are.")
    return frame, target


def _limits_in(frame: pl.DataFrame, unit: str, target: str, column: str) -> pl.DataFrame:
    """Convert limits whose `column` has a `unit` of its own in its name."""
    ratio = factor(unit, target)
    if ratio is None:
        raise InputError(
            f"The limits in {shown(column)} cannot be converted to {shown(target)}, the unit of their "
            "readings. Convert them, and take the unit out of the column's name.",
            column=column,
        )
    return frame if ratio == 1 else frame.with_columns((pl.col(LIMIT) * ratio).round_sig_figs(14))
