"""A table of sites: coordinates and static covariates for readings that only name their monitor."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import as_labels, combine, factorize, new_labels, tidy
from app.tables.coordinates import Reference, X, Y, in_degrees, read_places
from app.tables.covariates import read_covariates
from app.tables.files.parts import LINE
from app.tables.files.sources import Source
from app.tables.files.table import open_table
from app.tables.ledger import Ledger
from app.tables.limits import TableLimits
from app.tables.names import find, key, listed, shown
from app.tables.options import ReadOptions
from app.tables.plan import Plan
from app.tables.roles import Roles
from app.tables.values import drop_absent, with_values
from app.tables.working import BELOW

LABEL = "\x1flabel"
_AGENCY_IDS = ("siteaqs", "aqssiteid", "airqualitystation", "airqualitystationeoicode", "samplingpoint")
_ID_KEYS = (*_AGENCY_IDS, "samplingpointid")


@dataclass(frozen=True)
class Sites:
    frame: pl.DataFrame
    """The `ids`, the `covariates` and, if there is a `reference`, `X` and `Y`."""
    ids: list[str]
    """Each column that may be the one by which the readings name a site."""
    covariates: list[str]
    reference: Reference | None
    warnings: list[str]


def read_sites(source: Source, options: ReadOptions, limits: TableLimits) -> Sites:
    """The table has its own dialect. Roles that `columns` names apply to it wherever it has those columns."""
    shared = {r: n for r, n in options.columns.items() if r in ("site_id", "lon", "lat", "x", "y")}
    own = {
        "site_columns": shared | options.site_columns,
        "inherited": [
            *(f"site_columns.{role}" for role in shared if role not in options.site_columns),
            *("ignore", "categorical", "decimal", *options.inherited),
        ],
    }
    options = options.model_copy(update=own | dict.fromkeys(("separator", "header_line", "sheet")))
    try:
        return _read_sites(source, options, limits)
    except InputError as error:
        raise type(error)(f"In the table of sites: {error}", column=error.column, row=error.row) from None


def _read_sites(source: Source, options: ReadOptions, limits: TableLimits) -> Sites:
    with open_table(source, options, limits) as table:
        roles, ledger = Roles(table, options, "that table", option="site_columns"), Ledger(table, options)
        categorical = roles.resolve("categorical", options.categorical)
        roles.reserve(categorical)
        roles.unused |= dict.fromkeys(roles.resolve("ignore", options.ignore), "")
        axes = roles.take_place()
        named = roles.named("site_id")
        usual = roles.spelled("site_id") + [name for name in roles.free if key(name) in _ID_KEYS]
        ids = [named] if named else usual or [roles.require("site_id")]
        roles.unused |= dict.fromkeys(ids + usual, "")
        roles.set_dates_aside(has_time=True)
        coordinates, covariates = [roles.columns[role] for role in axes or ()], roles.free
        frame = ledger.reject_malformed(ledger.open(table.load([*ids, *coordinates, *covariates])))
    if frame.is_empty():
        raise InputError("It has no rows.")
    degrees = coordinates if axes and in_degrees(axes, options) else []
    numbers = NumberReader(frame, coordinates + covariates, degrees, table.format, options)
    reference = None
    if axes:
        frame, reference = read_places(frame, axes, roles.columns, numbers, options, ledger)
    frame = read_covariates(frame, covariates, categorical, numbers, options, ledger)
    frame = frame.with_columns(tidy(frame[name]) for name in ids)
    warnings = [f"In the table of sites: {warning}" for warning in ledger.warnings + numbers.warnings]
    return Sites(frame, ids, covariates, reference, warnings)


def site_labels(frame: pl.DataFrame, plan: Plan) -> pl.Series | None:
    """Each row's id of its site, put together from its parts where an agency has several."""
    parts = {plan.column(name): digits for name, digits in plan.agency.site_parts.items()}
    if not parts or None in parts or "site_id" in plan.options.columns:
        return as_labels(frame[plan.columns["site_id"]]) if "site_id" in plan.columns else None
    codes = examples = np.zeros(frame.height, np.intp)
    for name in parts:
        codes, examples = combine(codes, factorize(frame[str(name)])[0])
    pieces = [tidy(frame[str(name)].gather(examples)).str.zfill(digits) for name, digits in parts.items()]
    return pl.select(pl.concat_str(pieces, separator="-")).to_series().cast(new_labels()).gather(codes)


def _loose(label: str) -> str:
    """An id without what spreadsheets and agencies change: case, leading zeros, a country's prefix."""
    return (label[3:] if label[2:3] == "/" else label).casefold().lstrip("0")


def _match(labels: list[str | None], ids: pl.Series) -> list[str | None]:
    """For each label, the id that it means."""
    exact = set(ids.drop_nulls())
    loose: dict[str, str | None] = {}
    for site in exact.difference(labels):
        loose[_loose(site)] = None if _loose(site) in loose else site
    return [label if label is None or label in exact else loose.get(_loose(label)) for label in labels]


def join_sites(
    frame: pl.DataFrame, sites: Sites, plan: Plan, ledger: Ledger
) -> tuple[pl.DataFrame, list[str]]:
    """Add the sites' coordinates, if the readings have none, and their covariates, which are then named."""
    if plan.axes is None and sites.reference is None:
        raise InputError(
            "Neither the readings nor the table of sites has coordinates. Add lon and lat to the sites, or "
            'name them, as in {"site_columns": {"lon": "...", "lat": "..."}}.',
            column="lon",
        )
    if LABEL not in frame.columns:
        if sites.frame.height > 1:
            raise InputError(
                "The readings have no column of sites by which to join the table of sites. "
                'Name it, as in {"columns": {"site_id": "..."}}.',
                column="site_id",
            )
        frame = frame.with_columns(pl.lit(sites.frame[sites.ids[0]][0], pl.String).alias(LABEL))
    keys = [LABEL, *filter(None, map(plan.column, plan.agency.site_aliases))]
    trials = [(name, site_id, *factorize(frame[name])) for name in keys for site_id in sites.ids]
    matches = [_match(tidy(labels).to_list(), sites.frame[site_id]) for _, site_id, _, labels in trials]
    best = min(range(len(trials)), key=lambda i: matches[i].count(None) / len(matches[i]))
    (_, site_id, codes, _), matched = trials[best], matches[best]

    used = sites.frame.filter(pl.col(site_id).is_in([site for site in matched if site]))
    added = [X, Y] if plan.axes is None else []
    covariates = _static_covariates(used, site_id, added, sites, plan, ledger)
    row_of = {site: row for row, site in enumerate(used[site_id])}
    rows = pl.Series([row_of.get(site) for site in matched], dtype=pl.UInt32).gather(codes)
    frame = frame.with_columns(used[name].gather(rows) for name in added + covariates)
    cells = frame[LABEL].alias(plan.columns.get("site_id", "site_id"))
    remedy = "Add the site there or, if it is there, fill in its coordinates."
    frame = ledger.reject(
        frame, rows.is_null(), cells, "unknown_site", "is not in the table of sites", remedy
    )
    return frame, covariates


def _static_covariates(
    used: pl.DataFrame, site_id: str, coordinates: list[str], sites: Sites, plan: Plan, ledger: Ledger
) -> list[str]:
    """A site may be listed more than once, but only at one place, and only what agrees is a covariate."""
    if coordinates:
        places = used.unique([site_id, *coordinates], maintain_order=True)[site_id]
        if places.is_duplicated().any():
            raise InputError(
                f"The table of sites gives {shown(places.filter(places.is_duplicated())[0])} more than one "
                "place. Keep one row for each site.",
                column=site_id,
            )
    n_sites = used[site_id].n_unique()
    varying = [name for name in sites.covariates if used.select(site_id, name).n_unique() > n_sites]
    doubled = [name for name in sites.covariates if find(name, plan.table.names) and name not in varying]
    for names, why in ((varying, "differ between rows of one site"), (doubled, "the readings have too")):
        if names:
            ledger.warnings.append(f"Left out of the table of sites, as columns that {why}: {listed(names)}.")
    return [name for name in sites.covariates if name not in varying and name not in doubled]


def unpivot(
    frame: pl.DataFrame, sites: Sites, plan: Plan, numbers: NumberReader, ledger: Ledger
) -> pl.DataFrame:
    """A wide table as one row for each reading, with `VALUE` and `LABEL`."""
    headings: list[str | None] = list(plan.wide)
    matched = min((_match(headings, sites.frame[name]) for name in sites.ids), key=lambda m: m.count(None))
    unknown = [name for name, site in zip(plan.wide, matched, strict=True) if site is None]
    if unknown:
        raise InputError(
            f"The table has no site_id column, so its columns should be sites, but the table of sites lacks "
            f"{listed(unknown)}. Add them there, list them in ignore, or name site_id and value in columns.",
            column=unknown[0],
        )
    shared, pieces, labels = frame.drop(plan.wide), [], new_labels()
    for name, site in zip(plan.wide, matched, strict=True):
        piece = with_values(shared.with_columns(frame[name]), name, numbers, ledger).drop(name)
        pieces.append(piece.with_columns(pl.lit(site).cast(labels).alias(LABEL)))
    frame = pl.concat(pieces, how="diagonal").sort(LINE, maintain_order=True)
    if BELOW in frame.columns:
        frame = frame.with_columns(pl.col(BELOW).fill_null(False))
    ledger.notes.append(
        "The table is wide, with a column for each site. Each of their cells counts as a row."
    )
    return drop_absent(frame, "value", ledger)
