"""Covariate columns: numeric or categorical, and the codes in them that may stand for nothing."""

from collections.abc import Mapping

import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import NumberReader, Parsed, missing_codes
from app.tables.cells.text import BLANK_WORDS, as_text, blank_where, columns_of, per_distinct, tidy
from app.tables.files.parts import LINE
from app.tables.ledger import Ledger, plural
from app.tables.names import find, listed, shown
from app.tables.options import CovariateKind, Layout, ReadOptions

_NINES = [float("9" * whole + "." + "9" * part) for whole in range(2, 11) for part in range(4)]
NEGATIVE_CODES = [-nines for nines in _NINES] + [-32768.0, -32767.0, -8888.0, -888.0]
_CODES = NEGATIVE_CODES + [nines for nines in _NINES if nines >= 999] + [32767.0, 65535.0]
_DECORATED = r"^([<>$€£~]\s*-?[0-9][0-9.,]*|-?[0-9][0-9.,]*(-|\s*[%°€].*|[.,][0-9]+\s*\p{L}.*)|\([0-9.,]+\))$"


def holds_text(sample: pl.Series) -> bool:
    """Whether a sample is mostly words, so that the column is best loaded as labels."""
    if sample.dtype != pl.String:
        return False
    cells = sample.head(20).to_list()
    return 2 * sum(bool(cell) and cell[0].isalpha() and cell not in ("NA", "NaN") for cell in cells) > len(
        cells
    )


def read_categories(column: pl.Series, options: ReadOptions) -> pl.Series:
    blanks = [*BLANK_WORDS, *missing_codes(options)[1]]

    def levels(cells: pl.Series) -> pl.Series:
        cells = tidy(cells)
        return blank_where(cells, cells.str.to_lowercase().is_in(blanks))

    return per_distinct(column, levels)


def _is_numeric(column: pl.Series, parsed: Parsed) -> bool:
    """A column with unreadable cells is still numeric if most are numbers, with or without a symbol."""
    if parsed.bad is None:
        return True
    n_bad = int(parsed.bad.sum())
    if parsed.values.count() > n_bad:
        return True
    words = tidy(column.filter(parsed.bad).unique())
    if not words.str.contains("[0-9]").any() and not parsed.values.count():
        return False
    if parsed.values.n_unique() > max(len(words), 20):
        return True
    amounts = len(words) > 20 and words.str.contains(r"^-?[0-9][0-9.,]*\s*\p{L}\S*$").all()
    if words.str.contains(r"^-?[0-9]+[.,][0-9]+$").any():
        return True  # Decimals under the other mark.
    return amounts or 2 * words.str.contains(_DECORATED).sum() > len(words)


def read_covariates(
    frame: pl.DataFrame,
    names: list[str],
    categorical: list[str],
    numbers: NumberReader,
    options: ReadOptions,
    ledger: Ledger,
) -> pl.DataFrame:
    """Replace each of the columns `names` by Float64 or String."""
    for name in names:
        cells = frame[name]
        parsed = None if name in categorical else numbers.read(cells)
        if parsed is None or not _is_numeric(cells, parsed):
            frame = frame.with_columns(read_categories(cells, options))
            continue
        if parsed.values is not cells:
            frame = frame.with_columns(parsed.values.alias(name))
        remedy = "Correct it, list it in missing, or list the column in categorical or ignore."
        frame = ledger.reject(frame, parsed.bad, cells, "bad_covariate", "is not a number", remedy)
        report_codes(frame[name], frame[LINE], ledger)
    return frame


def kinds_of(covariates: pl.DataFrame) -> dict[str, CovariateKind]:
    return {
        name: "categorical" if kind == pl.String else "numeric" for name, kind in covariates.schema.items()
    }


def report_codes(values: pl.Series, lines: pl.Series, ledger: Ledger) -> None:
    """Warn of a value such as -9999 that lies far beyond all the others."""
    low, high = values.min(), values.max()
    for extreme in {low, high}:
        if not isinstance(extreme, float) or (extreme not in _CODES and abs(extreme) < 1e30):
            continue
        rest = values.filter(~values.is_in([*_CODES, extreme]))
        if not (rest / extreme > 0.5).any():
            where = lines.filter(values == extreme)
            ledger.warnings.append(
                f"The column {shown(values.name)} holds {extreme:.12g} in {plural(len(where), 'row')} "
                f"({ledger.where(where)}), which looks like a code for a missing value. It was read as a "
                f'number. If it is a code, set {{"missing": [{extreme:.12g}]}}.'
            )


def locate_covariates(needed: list[str], names: list[str]) -> dict[str, str]:
    """The table's column for each covariate that it has. No column serves two."""
    exact = {name: name for name in needed if name in names}
    others = [name for name in names if name not in exact]
    near = {name: column for name in needed if name not in exact and (column := find(name, others))}
    shared = [column for column in near.values() if list(near.values()).count(column) > 1]
    return {name: column for name in needed if (column := (exact | near).get(name)) and column not in shared}


def lacking(absent: list[str], what: str, user: str = "model") -> InputError:
    return InputError(
        f"The {user} needs {plural(len(absent), 'covariate')} that cannot be found in {what}: "
        f"{listed(absent, 50)}. Add a column for each; its cells may be blank.",
        column=absent[0],
    )


def read_known_covariates(
    frame: pl.DataFrame,
    columns: dict[str, str],
    layout: Layout,
    numbers: NumberReader,
    options: ReadOptions,
    ledger: Ledger,
) -> tuple[pl.DataFrame, list[pl.Series]]:
    """The covariates of a fitted model, typed as they were then, and the rows in which each is unreadable."""
    typed, bad = [], []
    for name, column in columns.items():
        if layout.covariates.get(name) == "categorical":
            typed.append(read_categories(frame[column], options).alias(name))
            continue
        parsed = numbers.read(frame[column])
        typed.append(parsed.values.alias(name))
        report_codes(typed[-1], frame[LINE], ledger)
        if parsed.bad is not None:
            bad.append(parsed.bad)
            where = ledger.where(frame[LINE].filter(parsed.bad))
            ledger.warnings.append(
                f"The column {shown(column)} holds something other than a number at {where}."
            )
    return pl.DataFrame(typed) if typed else columns_of(frame, []), bad


def covariates_like(
    kinds: Mapping[str, CovariateKind], given: pl.DataFrame, what: str, user: str
) -> pl.DataFrame:
    """Those of `given` that a dataset or a model, the `user`, already has, under its names and types."""
    columns = locate_covariates(list(kinds), given.columns)
    if absent := [name for name in kinds if name not in columns]:
        raise lacking(absent, what, user)
    typed = []
    for name, column in columns.items():
        cells = given[column].alias(name)
        if kinds[name] == "numeric" and cells.dtype == pl.String and cells.count():
            raise InputError(
                f"The column {shown(column)} holds text, where the {user} has numbers.", column=column
            )
        typed.append(as_text(cells) if kinds[name] == "categorical" else cells.cast(pl.Float64))
    return pl.DataFrame(typed)
