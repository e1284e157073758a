"""Keeps the account while a table is read. Every row that leaves the frame does so through here."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.text import as_text
from app.tables.files.parts import LINE, MALFORMED, Cells
from app.tables.files.table import Table
from app.tables.names import listed, shown
from app.tables.options import ReadOptions
from app.tables.report import Fate, RowCount

_EXAMPLES = 5
_SKIPPED = {
    "empty": "the row is empty",
    "comment": "the row is a comment",
    "repeated_header": "the row repeats the column names",
    "footer": "the row is a note or a total below the table",
}


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Ledger:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table, self._options = table, options
        self.counts: list[RowCount] = []
        self.warnings: list[str] = []
        self.notes: list[str] = []
        self.blended: list[str] = []
        """Text covariates whose levels were merged into the commonest."""

    def open(self, cells: Cells) -> pl.DataFrame:
        """Enter what the file's reader has already set aside."""
        for reason, lines in cells.skipped.items():
            self.count("dropped", reason, _SKIPPED[reason], lines, warn=reason == "footer")
        if len(cells.short_lines):
            self.warnings.append(
                f"{plural(len(cells.short_lines), 'row')} had fewer cells than the header "
                f"({self.where(cells.short_lines)}). Their last cells were taken to be blank."
            )
        if self._table.format.encoding == "cp1252" and not self._options.encoding:
            self.warnings.append(
                "The file is not UTF-8, and was read as Windows-1252. If names look wrong, set encoding."
            )
        if self._table.passed_over:
            self.warnings.append(f"Left unread in the archive: {listed(self._table.passed_over)}.")
        return cells.frame

    def examples(self, lines: Sequence[int] | np.ndarray | pl.Series) -> list[str]:
        """The first few of `lines`, which are in the order of the file."""
        return [self._table.locate(int(line))[0] for line in np.unique(np.asarray(lines[:1000]))[:_EXAMPLES]]

    def where(self, lines: Sequence[int] | np.ndarray | pl.Series) -> str:
        return ", ".join(self.examples(lines)[:3]) + (", ..." if len(lines) > 3 else "")

    def count(
        self, fate: Fate, reason: str, explanation: str, lines: np.ndarray | pl.Series, *, warn: bool = False
    ) -> None:
        if len(lines):
            examples = self.examples(lines)
            self.counts.append(
                RowCount(
                    fate=fate, reason=reason, explanation=explanation, count=len(lines), examples=examples
                )
            )
            if warn:
                rows = plural(len(lines), "row")
                self.warnings.append(f"{fate.capitalize()} {rows}: {explanation} ({self.where(lines)}).")

    def drop(
        self,
        frame: pl.DataFrame,
        which: pl.Series | np.ndarray,
        reason: str,
        explanation: str,
        *,
        fate: Fate = "dropped",
        warn: bool = True,
    ) -> pl.DataFrame:
        which = pl.Series(which).fill_null(False)
        if not which.any():
            return frame
        self.count(fate, reason, explanation, frame[LINE].filter(which), warn=warn)
        if which.all():
            causes = "; ".join(f"{plural(c.count, 'row')} because {c.explanation}" for c in self.counts)
            raise InputError(f"No usable row is left. Dropped: {causes}.")
        return frame.filter(~which)

    def reject(
        self,
        frame: pl.DataFrame,
        bad: pl.Series | np.ndarray | None,
        cells: pl.Series,
        reason: str,
        fault: str,
        remedy: str,
    ) -> pl.DataFrame:
        """Refuse the table for its first `bad` cell, or drop those rows if the options allow it."""
        if bad is None or not bad.any():
            return frame
        if self._options.bad_rows == "drop":
            return self.drop(frame, bad, reason, f"{shown(cells.name)} {fault}")
        positions = pl.Series(bad).arg_true()
        where, line = self._table.locate(frame[LINE][positions[0]])
        cell = as_text(cells.slice(positions[0], 1))[0] or ""
        others = f" ({plural(len(positions), 'such row')} in all)" if len(positions) > 1 else ""
        raise InputError(
            f"At {where}, {shown(cell)} in the column {shown(cells.name)} {fault}{others}. {remedy} "
            'To leave such rows out, set {"bad_rows": "drop"}.',
            column=cells.name,
            row=line,
        )

    def reject_malformed(self, frame: pl.DataFrame) -> pl.DataFrame:
        if MALFORMED not in frame.columns:
            return frame
        if frame[MALFORMED].any() and self._options.bad_rows != "drop":
            where, line = self._table.locate(frame[LINE].filter(frame[MALFORMED])[0])
            raise InputError(
                f"At {where}, the cells do not match the header's {len(self._table.names)} columns. Put "
                "quotes around any cell that holds the separator (a decimal comma too), and check that the "
                'file is not cut short. To leave such rows out, set {"bad_rows": "drop"}.',
                row=line,
            )
        return self.drop(frame, frame[MALFORMED], "malformed", "the cells do not match the header").drop(
            MALFORMED
        )
