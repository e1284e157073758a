"""Sums up a table that has been read, and warns of what shows only in the whole."""

import datetime as dt
from typing import Any

import numpy as np
import polars as pl

from app.tables.censoring import limit_warnings
from app.tables.days import Times, describe_day
from app.tables.faults import monitor_warnings
from app.tables.ledger import Ledger, plural
from app.tables.names import listed
from app.tables.options import Layout
from app.tables.plan import Plan
from app.tables.report import CoPollutant, TableReport
from app.tables.rows import days_to_date, main_rows


def make_report(
    core: pl.DataFrame, sites: pl.DataFrame, layout: Layout, plan: Plan, times: Times | None, ledger: Ledger
) -> TableReport:
    _flag_scales(sites, ledger)
    ledger.warnings += whole_table_warnings(core, layout)
    if not layout.daily:
        ledger.warnings.append(
            'Times finer than a day were kept. For daily values, set {"aggregate": "day"}.'
        )
    if times is None and main_rows(core).height > 2 * sites.height:
        ledger.warnings.append(
            "No time column was found, so the readings at a site count as replicates. If there is one, "
            'name it, as in {"columns": {"time": "..."}}.'
        )
    return TableReport(
        **summarize(core, layout, sites.height),
        format=plan.table.format,
        agency_layout=plan.agency.name or None,
        columns=plan.columns,
        unused_columns=plan.unused,
        day_definition=describe_day(times) if times else None,
        notes=ledger.notes,
        n_rows=sum(count.count for count in ledger.counts),
        rows=sorted(ledger.counts, key=lambda count: count.fate != "kept"),
        warnings=ledger.warnings,
    )


def whole_table_warnings(core: pl.DataFrame, layout: Layout) -> list[str]:
    """The warnings that more rows could add or take away."""
    return [*monitor_warnings(core, layout), *limit_warnings(core)]


def _flag_scales(sites: pl.DataFrame, ledger: Ledger) -> None:
    """With no unit in the file, ppm beside ppb shows only as sites that differ a thousandfold."""
    means = sites["mean"].to_numpy()
    positive = np.sort(means[means > 0])
    steps = positive[1:] / 200 > positive[:-1]
    if steps.any():
        low = sites["site_id"].filter(pl.Series((means > 0) & (means <= positive[:-1][steps][-1]))).sort()
        ledger.warnings.append(
            f"The readings of {plural(len(low), 'site')} ({listed(low, 3)}) are hundreds of times smaller "
            "than the others. If their unit differs, as ppm from ppb, add a column named unit."
        )


def summarize(core: pl.DataFrame, layout: Layout, n_sites: int) -> dict[str, Any]:
    """The fields of a report that describe the observations themselves.

    `n_sites` counts the main pollutant's. Rows to append may have none of it, and then their values are NaN.
    """

    def written(days: float) -> str:
        if layout.daily:
            return days_to_date(days).isoformat()
        return (dt.datetime(1970, 1, 1) + dt.timedelta(seconds=round(days * 86400))).isoformat()

    related = {name: _co_pollutant(core, name, unit) for name, unit in layout.co_pollutants.items()}
    core = main_rows(core)
    values = core["value"].to_numpy() if core.height else np.full(1, np.nan)
    times = core["time"].to_numpy() if layout.has_time and core.height else None
    return {
        "n_observations": core.height,
        "n_sites": n_sites,
        "start": None if times is None else written(times.min()),
        "end": None if times is None else written(times.max()),
        "value_mean": values.mean(),
        "value_min": values.min(),
        "value_max": values.max(),
        "n_nonpositive": np.count_nonzero(values <= 0),
        "n_censored": _n_censored(core),
        "co_pollutants": related,
        "unit": layout.unit,
        "covariates": list(layout.covariates),
        "covariate_kinds": layout.covariates,
        "extent": layout.extent,
    }


def _co_pollutant(core: pl.DataFrame, name: str, unit: str | None) -> CoPollutant:
    rows = core.filter(pl.col("pollutant") == name) if "pollutant" in core.columns else core.clear()
    return CoPollutant(
        n_observations=rows.height,
        n_sites=rows.select("x", "y").n_unique(),
        n_censored=_n_censored(rows),
        unit=unit,
    )


def _n_censored(core: pl.DataFrame) -> int:
    return int(core["below"].sum()) if "below" in core.columns else 0
