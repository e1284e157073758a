"""Reads a table of monitor readings. Each step is another module's; this one gives their order."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.aggregation import to_days
from app.tables.cells.numbers import NumberReader
from app.tables.cells.text import as_labels, columns_of
from app.tables.censoring import censor, flag_dropped_nondetects, read_limits, settle_ranges
from app.tables.coordinates import PLACE, Reference, extent_of, in_degrees, read_places
from app.tables.covariates import kinds_of, read_covariates
from app.tables.days import TIME, Times, read_times
from app.tables.files.parts import LINE
from app.tables.files.sources import Source
from app.tables.files.table import open_table
from app.tables.ledger import Ledger
from app.tables.limits import TableLimits
from app.tables.merging import INSTRUMENT, drop_repeats, gather_sites, settle_site_days
from app.tables.options import Layout, ReadOptions
from app.tables.plan import Plan, make_plan
from app.tables.rows import Observations, in_core_form
from app.tables.screening import check_pollutants, choose_rows, honor_flags, pollutant_of
from app.tables.sites import LABEL, Sites, join_sites, read_sites, site_labels, unpivot
from app.tables.summary import make_report
from app.tables.values import convert_units, read_values
from app.tables.working import BELOW, POLLUTANT, VALUE, is_main


def read_observations(
    source: Source,
    options: ReadOptions | None = None,
    sites: Source | None = None,
    limits: TableLimits | None = None,
) -> Observations:
    """Readings that are ready to fit, with an account of every row; or a refusal that names the cause."""
    options, limits = options or ReadOptions(), limits or TableLimits.from_environment()
    with open_table(source, options, limits) as table:
        site_table = None if sites is None else read_sites(sites, options, limits)
        plan = make_plan(table, options, None if site_table is None else site_table.frame.height)
        ledger = Ledger(table, options)
        measures, wanted = plan.measures, plan.wanted
        frame = ledger.open(table.load(wanted, numbers=measures, labels=wanted))
    if frame.is_empty():
        raise InputError("The table has column names but no rows.")
    limits.check("rows", frame.height * max(len(plan.wide), 1 + len(plan.co_columns)))
    frame = choose_rows(ledger.reject_malformed(frame), plan, ledger)
    pollutant = pollutant_of(frame, plan)

    degrees = (
        [plan.columns[role] for role in plan.axes] if plan.axes and in_degrees(plan.axes, options) else []
    )
    numbers = NumberReader(frame, measures, degrees, table.format, options)
    frame = honor_flags(frame, plan, numbers, ledger)
    flag_dropped_nondetects(frame, plan, ledger)
    if site_table is not None and plan.wide:
        frame = unpivot(frame, site_table, plan, numbers, ledger)
    else:
        frame = read_values(frame, plan, numbers, ledger)
    frame, unit, co_units = convert_units(read_limits(frame, plan, numbers, ledger), plan, ledger)
    frame = censor(frame, plan, unit, ledger)
    frame, reference, static = _add_places(frame, plan, site_table, numbers, ledger)
    frame, times = _add_times(frame, plan, ledger) if plan.has_time else (frame, None)
    frame = read_covariates(frame, plan.covariates, plan.categorical, numbers, options, ledger)
    ledger.warnings += dict.fromkeys(numbers.warnings)

    covariates = plan.covariates + static
    frame, places = gather_sites(frame, reference.geographic, ledger)
    if plan.agency.one_value_per_site and times is not None:
        frame = settle_site_days(frame, plan, covariates, ledger)
    else:
        frame = drop_repeats(frame, covariates, times is None or times.daily, ledger)
    if times is not None and options.aggregate:
        frame = to_days(frame, covariates, times, plan.options, ledger)
    frame = settle_ranges(frame, ledger)
    check_pollutants(frame, plan, ledger)

    core, places = _core(frame, places)
    extent = extent_of(core["x"], core["y"]) if co_units else extent_of(places["x"], places["y"])
    typed = columns_of(frame, covariates)
    layout = Layout(
        options=options.model_copy(update={"inherited": []}),
        geographic=reference.geographic,
        has_time=times is not None,
        unit=unit,
        covariates=kinds_of(typed),
        columns=plan.columns,
        crs=reference.crs,
        coordinate_unit=reference.unit,
        extent=extent,
        daily=times is None or times.daily or options.aggregate is not None,
        timezone=times.timezone if times else None,
        date_order=times.order if times else None,
        pollutant=pollutant,
        co_pollutants=co_units,
        blended=ledger.blended,
    )
    main = is_main(frame)
    ledger.count("kept", "kept", "an observation", frame[LINE].filter(main))
    ledger.count("kept", "co_pollutant", "a reading of a related pollutant", frame[LINE].filter(~main))
    return Observations(core, typed, layout, make_report(core, places, layout, plan, times, ledger))


def _add_places(
    frame: pl.DataFrame, plan: Plan, sites: Sites | None, numbers: NumberReader, ledger: Ledger
) -> tuple[pl.DataFrame, Reference, list[str]]:
    """Add each row's site, instrument and coordinates, and the covariates of the table of sites."""
    if (labels := site_labels(frame, plan)) is not None:
        frame = frame.with_columns(labels.alias(LABEL))
    if "instrument" in plan.columns:
        frame = frame.with_columns(as_labels(frame[plan.columns["instrument"]]).alias(INSTRUMENT))
    static: list[str] = []
    reference = None
    if sites is not None:
        ledger.warnings += sites.warnings
        (frame, static), reference = join_sites(frame, sites, plan, ledger), sites.reference
    if plan.axes:
        frame, reference = read_places(frame, plan.axes, plan.columns, numbers, plan.options, ledger)
    assert reference is not None
    return frame, reference, static


def _add_times(frame: pl.DataFrame, plan: Plan, ledger: Ledger) -> tuple[pl.DataFrame, Times]:
    times = read_times(frame, plan.columns, plan.options)
    ledger.warnings += times.warnings
    frame = frame.with_columns(times.days, *([] if times.offsets is None else [times.offsets]))
    if times.bad is not None:
        parts = [
            plan.columns[role] for role in ("time", "year", "month", "day", "hour") if role in plan.columns
        ]
        cells = frame.select(pl.concat_str(parts, separator=" ", ignore_nulls=True)).to_series()
        remedy = (
            "Write it as 2020-11-30, or set date_format (a pattern such as %d/%m/%Y, or days, excel or unix)."
        )
        frame = ledger.reject(frame, times.bad, cells, "bad_time", "is not a date that exists", remedy)
    return ledger.drop(frame, frame[TIME].is_null(), "no_time", "the time is blank"), times


def _core(frame: pl.DataFrame, places: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows under their public names; and the sites that have the main pollutant, each with its `mean`."""
    place = frame[PLACE].to_numpy()
    at = places.rechunk()[pl.Series(place, dtype=pl.UInt32)]
    own = {"time": TIME, "value": VALUE}
    columns = [frame[name].alias(public) for public, name in own.items() if name in frame.columns]
    core = pl.DataFrame([at["x"], at["y"], *columns, at["site_id"]])
    if INSTRUMENT in frame.columns:
        core = core.with_columns(instrument=frame[INSTRUMENT].cast(pl.String))
    if BELOW in frame.columns:
        core = core.with_columns(below=frame[BELOW])
    values = frame[VALUE].to_numpy()
    if POLLUTANT in frame.columns:
        core = core.with_columns(pollutant=frame[POLLUTANT])
        main = is_main(frame).to_numpy()
        place, values = place[main], values[main]
    counts = np.bincount(place, minlength=places.height)
    sums = np.bincount(place, values, places.height)
    return in_core_form(core), places.with_columns(mean=pl.Series(sums / np.maximum(counts, 1))).filter(
        pl.Series(counts > 0)
    )
