"""Decides which column plays which role: by the options, by an agency's layout, or by its usual names."""

import json
from collections.abc import Mapping

import polars as pl

from app.errors import InputError
from app.tables.cells.dates import looks_like_clocks, looks_like_dates
from app.tables.cells.text import as_text
from app.tables.files.header import count_roles
from app.tables.files.table import Table
from app.tables.names import POLLUTANT, SPELLINGS, example, find, is_unnamed, key, listed, shown, stem
from app.tables.options import ReadOptions

Axes = tuple[str, str]
DEGREES: Axes = ("lon", "lat")
PLANE: Axes = ("x", "y")
TIME_ROLES = ("time", "hour", "year", "month", "day")


class Roles:
    """Hands out a table's columns. Those that no role takes, and that are not set aside, are `free`."""

    def __init__(
        self, table: Table, options: ReadOptions, what: str, *, private: bool = False, option: str = "columns"
    ) -> None:
        """`what` names the table in messages. A `private` one may have people in its first row."""
        self._table, self._options, self.what, self._option = table, options, what, option
        self._private = private
        self._named: Mapping[str, str] = getattr(options, option)
        self.columns: dict[str, str] = {}
        self.unused = {name: "it has no name" for name in table.names if is_unnamed(name)}
        self.expected: dict[str, str] = {}
        """Where an agency's layout or an earlier table has each role."""
        self.held: set[str] = set()
        """Columns that are read for something other than a role or a covariate."""
        self._reserved = {found for name in self._named.values() if (found := find(name, table.names))}

    @property
    def free(self) -> list[str]:
        taken = {*self.columns.values(), *self.unused, *self.held}
        return [name for name in self._table.names if name not in taken]

    def reserve(self, names: list[str]) -> None:
        """Keep columns from being taken for a role by their spelling."""
        self._reserved.update(names)

    def resolve(self, option: str, names: list[str]) -> list[str]:
        """The columns that an option lists."""
        found = {name: find(name, self._table.names) for name in names}
        absent = [name for name, column in found.items() if column is None]
        if absent and option not in self._options.inherited:
            raise self.lacks(f"the column {shown(absent[0])}, which the option {option} names", absent[0])
        return [column for column in found.values() if column]

    def lacks(
        self, what: str, column: str | None = None, roles: Mapping[str, str] | None = None
    ) -> InputError:
        remedy = f" Name it, as in {json.dumps({self._option: roles})}." if roles else ""
        if self._private and count_roles(self._table.names, self._options) < 2:
            return InputError(
                f"Cannot find {what} in {self.what}.{remedy} The first row must name the columns.",
                column=column,
            )
        return InputError(
            f"Cannot find {what} in {self.what}.{remedy} The columns are {listed(self._table.names, 30)}.",
            column=column,
        )

    def spelled(self, role: str) -> list[str]:
        """The free columns under a usual name of `role`, best first."""
        rank = {word: i for i, word in enumerate(SPELLINGS[role])}
        found = [name for name in self.free if stem(name) in rank and name not in self._reserved]
        return sorted(found, key=lambda name: (rank[stem(name)], key(name) != stem(name)))

    def named(self, role: str) -> str | None:
        """The column that the options give `role`, or else that the layout expects."""
        if role in self._named:
            found = find(self._named[role], self._table.names)
            if found:
                return found
            if f"{self._option}.{role}" not in self._options.inherited:
                name = self._named[role]
                raise self.lacks(f"the column {shown(name)}, which the options give as {role},", name)
        return find(self.expected[role], self._table.names) if role in self.expected else None

    def peek(self, role: str) -> str | None:
        if found := self.named(role):
            return found
        usual = self.spelled(role)
        if len(usual) > 1 and stem(usual[0]) == stem(usual[1]):
            raise InputError(
                f"Both {shown(usual[0])} and {shown(usual[1])} could be {role}. Choose one, "
                f"as in {example(self._option, role, usual[0])}.",
                column=usual[0],
            )
        return usual[0] if usual else None

    def take(self, role: str, column: str | None = None) -> str | None:
        column = column or self.peek(role)
        if column:
            for other, name in self.columns.items():
                if name == column and other != role and not {role, other} <= {"site_id", "instrument"}:
                    raise InputError(
                        f"The column {shown(column)} cannot be both {other} and {role}. "
                        f"Change {self._option}.",
                        column=column,
                    )
            self.columns[role] = column
            self.unused.pop(column, None)
        return column

    def require(self, role: str) -> str:
        if column := self.columns.get(role) or self.take(role):
            return column
        raise self.lacks(f"a column for {role}", role, {role: "..."})

    def take_place(self, prefer: Axes = DEGREES) -> Axes | None:
        """Take a pair of coordinates, and set the other pair aside."""
        pairs = [prefer, PLANE if prefer == DEGREES else DEGREES]
        said = {role for role in self._named if f"{self._option}.{role}" not in self._options.inherited}
        pairs.sort(key=lambda pair: (not said & set(pair), not self._named.keys() & set(pair)))
        chosen = next((pair for pair in pairs if all(self.peek(role) for role in pair)), None)
        if chosen is None:
            for first, second in (DEGREES, DEGREES[::-1]):
                if self.peek(first):
                    raise self.lacks(f"a column for {second}", second, {second: "..."})
            return None
        for role in chosen:
            self.take(role)
        for pair in pairs:
            spare = [self.spelled(role) for role in pair]
            if all(spare):
                self.unused.update(dict.fromkeys(spare[0] + spare[1], "it is a spare coordinate"))
        return chosen

    def require_place(self, prefer: Axes = DEGREES) -> Axes:
        if axes := self.take_place(prefer):
            return axes
        raise self.lacks("coordinates (lon and lat, or x and y)", prefer[0], dict.fromkeys(prefer, "..."))

    def take_time(self) -> bool:
        """Take one column of dates, with perhaps one of hours; or else the year, month and day."""
        sample = self._table.sample
        usual = self.spelled("time")
        dated = [
            name
            for name in (*usual, *self.spelled("day"))
            if looks_like_dates(sample[name]) and not looks_like_clocks(sample[name])
        ]
        timeless = [name for name in usual if not looks_like_clocks(sample[name]) and key(name) != "time"]
        in_parts = all(self.peek(role) for role in ("year", "month", "day"))
        column = self.named("time")
        if column is None and not (in_parts and self.named("year")):
            column = next(iter(dated + timeless + ([] if in_parts else usual)), None)
        if column is None and not in_parts:
            return False
        for role in ("time",) if column else ("year", "month", "day"):
            self.take(role, column)
        clocks = [name for name in (*self.spelled("time"), *self.spelled("hour")) if name not in dated]
        if column and clocks and key(clocks[0]) == "time" and _counts_days(sample[clocks[0]], sample[column]):
            self.unused[clocks.pop(0)] = "it numbers the dates"
        if self.named("hour") or (clocks and not (column and _has_clock(sample[column]))):
            self.take("hour", self.named("hour") or clocks[0])
        return True

    def take_value(self) -> str:
        if column := self.take("value"):
            return column
        free = [name for name in self.free if name not in self._reserved]
        pollutants = [name for name in free if POLLUTANT.fullmatch(stem(name))]
        # Beside a related pollutant's column, the only one left is more likely a covariate.
        if len(pollutants or free) == 1 and (pollutants or not self.held):
            self.take("value", (pollutants or free)[0])
            return self.columns["value"]
        if pollutants:
            raise InputError(
                f"The table has several pollutants: {listed(pollutants)}. Choose one with --value, "
                f"or as in {example('columns', 'value', pollutants[0])}.",
                column="value",
            )
        raise self.lacks("the column of readings (--value)", "value", {"value": "..."})

    def set_dates_aside(self, has_time: bool) -> None:
        """A column of dates is no covariate. With no time role, it is likely the time by another name."""
        for name in self.free:
            if name not in self._reserved and looks_like_dates(self._table.sample[name]):
                if not has_time:
                    raise InputError(
                        f"The column {shown(name)} holds dates, but no column is known as the time. "
                        f"Name it, as in {example('columns', 'time', name)}, or list it in ignore.",
                        column=name,
                    )
                self.unused[name] = "it holds dates"


def _counts_days(numbers: pl.Series, dates: pl.Series) -> bool:
    """Whether a column named `time`, beside the dates, is an index of them and not the hour."""
    pairs = pl.DataFrame({"number": as_text(numbers), "date": dates}).unique()
    one_each = pairs["number"].n_unique() == pairs["date"].n_unique() == pairs.height > 1
    return one_each and bool(pairs["number"].str.contains(r"^\s*[0-9]+\s*$").all())


def _has_clock(sample: pl.Series) -> bool:
    clocks = as_text(sample).str.extract(r"[ T]([0-9]{1,2}:[0-9]{2})").drop_nulls()
    return not clocks.is_in(["0:00", "00:00"]).all()
