"""Which rows are readings of the main pollutant, or of a related one."""

from collections.abc import Callable

import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import per_distinct, tidy
from app.tables.ledger import Ledger
from app.tables.names import example, key, listed, pollutant_in, shown
from app.tables.options import APPENDED
from app.tables.plan import Plan
from app.tables.working import POLLUTANT, is_main

_FLAGS = frozenset(
    {"flag", "flags", "qc", "qa", "qcflag", "qaflag", "qccode", "valid", "validity", "isvalid"}
)


def _where(column: pl.Series, test: Callable[[str], bool]) -> pl.Series:
    return per_distinct(
        column, lambda cells: pl.Series([test(c or "") for c in tidy(cells)], dtype=pl.Boolean)
    )


def _values_in(frame: pl.DataFrame, name: str, plan: Plan) -> list[str]:
    spoken = plan.agency.parameter_names if name == plan.columns.get("parameter") else {}
    cells = {cell.casefold(): cell for cell in tidy(frame[name].unique()).drop_nulls().sort()}
    return sorted(spoken.get(cell, cell) for cell in cells.values())


def choose_rows(frame: pl.DataFrame, plan: Plan, ledger: Ledger) -> pl.DataFrame:
    """Apply the filter, and see that what is left is one pollutant, beside the related ones."""
    parameter = plan.columns.get("parameter")
    if plan.options.co_pollutants:
        frame = frame.with_columns(_related(frame, plan).alias(POLLUTANT))
    for name, values in plan.filters.items():
        wanted = _where(frame[name], _matcher(values, plan if name == parameter else None))
        if name == parameter and plan.co_parameters:
            wanted = _with_related(wanted, frame, plan)
        if not wanted.any():
            raise InputError(
                f"No row has {listed(values)} in the column {shown(name)}, which holds "
                f"{listed(_values_in(frame, name, plan), 30)}. Change the filter.",
                column=name,
            )
        explanation = f"{shown(name)} is not {listed(values)}"
        frame = ledger.drop(frame, ~wanted, "filtered_out", explanation, warn=False)
    for name in filter(None, (parameter, *map(plan.column, plan.agency.one_of))):
        found = _values_in(_main(frame, name) if name == parameter else frame, name, plan)
        if len(found) > 1 and name not in plan.filters:
            what = "pollutants" if name == parameter else "kinds of reading"
            raise InputError(
                f"The column {shown(name)} holds several {what}: {listed(found, 30)}. Choose one with a "
                f"filter, as in {example('filter', name, found[0])}.",
                column=name,
            )
    for name in plan.covariates:
        if key(name) in _FLAGS and name not in plan.filters:
            ledger.warnings.append(
                f"The column {shown(name)} looks like a quality flag, and was not applied. "
                "To keep only the good rows, give its good values in filter."
            )
    return frame


def _main(frame: pl.DataFrame, column: str) -> pl.DataFrame:
    """One column of the main pollutant's rows."""
    cells = frame.select(column)
    return cells.filter(is_main(frame)) if POLLUTANT in frame.columns else cells


def _related(frame: pl.DataFrame, plan: Plan) -> pl.Series:
    """The related pollutant that each row's parameter names, as the user wrote it; or null."""
    parameter = plan.columns.get("parameter")
    if parameter is None or not plan.co_parameters:
        return pl.repeat(None, frame.height, dtype=pl.String, eager=True)
    matchers = {name: _matcher([name], plan) for name in plan.co_parameters}

    def name_of(cell: str | None) -> str | None:
        return next((name for name, matches in matchers.items() if matches(cell or "")), None)

    related = per_distinct(
        frame[parameter], lambda cells: pl.Series([name_of(cell) for cell in tidy(cells)], dtype=pl.String)
    )
    found = set(related.unique())
    absent = [name for name in plan.co_parameters if name not in found]
    if absent and "co_pollutants" not in plan.options.inherited:
        raise InputError(
            f"{shown(absent[0])} in co_pollutants is neither a column nor a value of {shown(parameter)}, "
            f"which holds {listed(_values_in(frame, parameter, plan), 30)}. Change co_pollutants.",
            column=parameter,
        )
    return related


def _with_related(wanted: pl.Series, frame: pl.DataFrame, plan: Plan) -> pl.Series:
    """A filter on the parameter chooses the main pollutant, and lets the related ones through."""
    if wanted.any() or APPENDED in plan.options.inherited:
        return wanted | ~is_main(frame)
    return wanted


def check_pollutants(frame: pl.DataFrame, plan: Plan, ledger: Ledger) -> None:
    """Refuse a table in which a pollutant is left with no reading. Rows to append only get a warning."""
    if POLLUTANT not in frame.columns:
        return
    found = set(frame[POLLUTANT].unique())
    if None not in found:
        if APPENDED not in plan.options.inherited:
            raise InputError(
                "Every usable reading is of a related pollutant. Choose the main one with --value or a "
                "filter, and leave it out of co_pollutants.",
                column=plan.columns.get("value"),
            )
        ledger.warnings.append("The new rows have no reading of the main pollutant.")
    absent = [name for name in plan.options.co_pollutants if name not in found]
    if absent and "co_pollutants" not in plan.options.inherited:
        raise InputError(
            f"No usable reading of {shown(absent[0])} is left: its cells are blank, or its rows are filtered "
            "out or dropped. Change the filter, or take it out of co_pollutants.",
            column=plan.co_columns.get(absent[0]) or plan.columns.get("parameter"),
        )
    if absent:
        ledger.warnings.append(f"The new rows have no reading of {listed(absent)}.")


def pollutant_of(frame: pl.DataFrame, plan: Plan) -> str | None:
    parameter = plan.columns.get("parameter")
    names = _values_in(_main(frame, parameter).head(1), parameter, plan) if parameter else []
    return pollutant_in(" ".join(names) or plan.columns.get("value", ""))


def _matcher(values: list[str], pollutants: Plan | None) -> Callable[[str], bool]:
    """Case never matters; in a pollutant's name, neither does punctuation, so pm25 finds PM2.5."""
    if pollutants is None:
        folded = {value.casefold() for value in values}
        return lambda cell: cell.casefold() in folded or cell.removesuffix(".0") in folded
    keys, spoken = {key(value) for value in values}, pollutants.agency.parameter_names
    return lambda cell: key(cell) in keys or key(spoken.get(cell, cell)) in keys


def honor_flags(frame: pl.DataFrame, plan: Plan, numbers: NumberReader, ledger: Ledger) -> pl.DataFrame:
    """Drop what the agency itself marks as unusable. A filter on a flag takes the place of its rule."""
    agency = plan.agency
    if agency.valid and (name := plan.column(agency.valid[0])) and name not in plan.filters:
        good = _where(frame[name], _matcher(list(agency.valid[1]), None))
        frame = ledger.drop(
            frame, ~good, "flagged_invalid", f"{shown(name)} does not mark the reading as valid"
        )
    if agency.superseded and (name := plan.column(agency.superseded[0])) and name not in plan.filters:
        pattern = agency.superseded[1]
        copies = per_distinct(frame[name], lambda cells: tidy(cells).str.contains(pattern))
        explanation = "the row leaves out an exceptional event, such as a fire, which people did breathe"
        frame = ledger.drop(frame, copies, "events_excluded", explanation, warn=False)
    if name := plan.column(agency.percent_complete):
        least = 100 * plan.options.completeness
        incomplete = numbers.read(frame[name]).values < least
        frame = ledger.drop(frame, incomplete, "incomplete_day", f"{shown(name)} is under {least:g}")
    return frame
