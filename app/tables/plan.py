"""The plan for a table of readings, made from its header and first rows: what each column is for."""

from dataclasses import dataclass

from app.errors import InputError
from app.tables import agencies
from app.tables.agencies import GIVEAWAYS, Agency
from app.tables.covariates import holds_text
from app.tables.files.table import Table
from app.tables.names import find, key, shown, stem
from app.tables.options import ROLES, ReadOptions
from app.tables.roles import Axes, Roles

_NO_AGENCY = Agency(name="", signature=(), roles={}, bookkeeping="")


@dataclass(frozen=True)
class Plan:
    table: Table
    options: ReadOptions
    """The user's, over those of the agency's layout."""
    agency: Agency
    columns: dict[str, str]
    axes: Axes | None
    """None if the coordinates are in a table of sites."""
    has_time: bool
    covariates: list[str]
    categorical: list[str]
    unused: dict[str, str]
    filters: dict[str, list[str]]
    wide: list[str]
    """In a wide table, the columns that are sites."""
    co_columns: dict[str, str]
    """The related pollutants that have a column of their own, with that column."""

    @property
    def co_parameters(self) -> list[str]:
        """The related pollutants that are values of the parameter column."""
        return [name for name in self.options.co_pollutants if name not in self.co_columns]

    def column(self, declared: str | None) -> str | None:
        """The table's column for a name in the agency's declaration."""
        return agencies.column(declared, self.table.names) if declared else None

    @property
    def measures(self) -> list[str]:
        """The columns that may hold numbers."""
        own = [self.columns.get(role) for role in ("value", "limit", *(self.axes or ()))]
        own.append(self.column(self.agency.percent_complete))
        words = {name for name in self.covariates if holds_text(self.table.sample[name])}
        names = (*own, *self.wide, *self.co_columns.values(), *self.covariates)
        return [
            n for n in names if n and n not in words and n not in self.categorical and n not in self.filters
        ]

    @property
    def wanted(self) -> list[str]:
        agency = self.agency
        flags = [rule[0] for rule in (agency.valid, agency.superseded, agency.preference) if rule]
        declared = (*agency.site_parts, *agency.site_aliases, *agency.one_of, *flags, agency.percent_complete)
        names = (
            *self.columns.values(),
            *self.covariates,
            *self.filters,
            *self.wide,
            *self.co_columns.values(),
            *map(self.column, declared),
        )
        return list(dict.fromkeys(name for name in names if name))


def make_plan(table: Table, options: ReadOptions, n_sites: int | None) -> Plan:
    """`n_sites` is the length of the table of sites, if there is one."""
    agency = agencies.recognize(table.names) or _NO_AGENCY
    options = _over_agency(options, agency)
    roles = Roles(table, options, "the table")
    roles.expected = {r: c for r, name in agency.roles.items() if (c := agencies.column(name, table.names))}
    categorical = roles.resolve("categorical", options.categorical)
    roles.reserve(categorical)
    roles.unused |= dict.fromkeys(roles.resolve("ignore", options.ignore), "the options ignore it")
    co_columns = _hold_co_columns(roles, table, options)
    own = {key(name) for name in agency.bookkeeping.split(",") if name}
    for name in roles.free:
        if key(name) in GIVEAWAYS:
            roles.unused[name] = "it gives the response away"
        elif key(name) in own and name not in roles.expected.values():
            roles.unused[name] = "it is the agency's bookkeeping"

    axes = roles.take_place()
    has_time = roles.take_time()
    for role in ("site_id", "instrument", "parameter", "unit"):
        roles.take(role)
    if limits := roles.named("limit"):
        roles.take("limit", limits)
    if axes is None and n_sites is None:
        raise _no_coordinates(roles, agency)
    has_id = "site_id" in roles.columns or bool(agency.site_parts)
    wide = axes is None and not has_id and not roles.peek("value") and n_sites != 1
    filters = _filters(roles, table, options)
    for name, values in filters.items():
        if name in roles.free and len(values) == 1:
            roles.unused[name] = "the filter leaves one value in it"
    _check_co_pollutants(roles, co_columns, options, wide)
    if not wide:
        roles.take_value()
    for role, name in roles.columns.items():
        if name in roles.held:
            raise InputError(
                f"The column {shown(name)} cannot be both {role} and a related pollutant. Take it out of "
                "co_pollutants.",
                column=name,
            )
    for name in set(roles.expected.values()).intersection(roles.free):
        roles.unused[name] = "it is the agency's bookkeeping"
    roles.set_dates_aside(has_time)
    if options.aggregate and not has_time:
        raise roles.lacks("a time column, which aggregate needs,", "time", {"time": "..."})
    if wide and not roles.free:
        raise roles.lacks("a column of readings", "value", {"value": "..."})
    covariates, sites = ([], roles.free) if wide else (roles.free, [])
    return Plan(
        table=table,
        options=options,
        agency=agency,
        columns=roles.columns,
        axes=axes,
        has_time=has_time,
        covariates=covariates,
        categorical=categorical,
        unused=roles.unused,
        filters=filters,
        wide=sites,
        co_columns=co_columns,
    )


def _hold_co_columns(roles: Roles, table: Table, options: ReadOptions) -> dict[str, str]:
    """Find the related pollutants that have a column. `pm10` also finds `PM10 (ug/m3)`."""
    columns = {}
    for name in options.co_pollutants:
        alike = [column for column in table.names if stem(column) == stem(name)]
        column = find(name, table.names) or (alike[0] if len(alike) == 1 else None)
        if column is None:
            continue
        if column in roles.unused or column in roles.held:
            raise InputError(
                f"The column {shown(column)} is in co_pollutants, and also in ignore or in co_pollutants "
                "under another name. List it once.",
                column=column,
            )
        columns[name] = column
        roles.held.add(column)
    return columns


def _check_co_pollutants(roles: Roles, co_columns: dict[str, str], options: ReadOptions, wide: bool) -> None:
    if co_columns and (
        wide or ("parameter" in roles.columns and len(co_columns) < len(options.co_pollutants))
    ):
        raise InputError(
            "co_pollutants cannot name a column here, since the table has a column for each site, or "
            "other related pollutants in its rows. Give each pollutant rows of its own, with its name in a "
            "column named parameter.",
            column=next(iter(co_columns.values())),
        )
    absent = [name for name in options.co_pollutants if name not in co_columns]
    if absent and "parameter" not in roles.columns and "co_pollutants" not in options.inherited:
        what = f"the column {shown(absent[0])}, which the option co_pollutants names, or a parameter column"
        raise roles.lacks(what, absent[0])


def _over_agency(options: ReadOptions, agency: Agency) -> ReadOptions:
    said = options.model_dump(exclude_defaults=True, exclude=set(options.inherited))
    taken = {k: v for k, v in agency.options.model_dump(exclude_defaults=True).items() if k not in said}
    inherited = [name for name in options.inherited if name not in taken]
    return options.model_copy(update=taken | {"inherited": inherited})


def _no_coordinates(roles: Roles, agency: Agency) -> InputError:
    remedy = "a table of sites with the columns site_id, lon and lat (--sites, or the form field sites)"
    if agency.name:
        return InputError(f"This file ({agency.name}) has no coordinates. Add {remedy}.", column="lon")
    error = roles.lacks("coordinates (lon and lat, or x and y)", "lon", {"lon": "...", "lat": "..."})
    return InputError(f"{error} If they are in another file, add it as {remedy}.", column="lon")


def _filters(roles: Roles, table: Table, options: ReadOptions) -> dict[str, list[str]]:
    filters = {}
    for name, wanted in options.filter.items():
        column = find(name, table.names) or (roles.columns.get(name) if name in ROLES else None)
        if column is None and "filter" not in options.inherited:
            raise roles.lacks(f"the column {shown(name)}, which the filter names,", name)
        if column is not None:
            values = wanted if isinstance(wanted, list) else [wanted]
            filters[column] = [
                v.strip() if isinstance(v, str) else repr(v).removesuffix(".0") for v in values
            ]
    return filters
