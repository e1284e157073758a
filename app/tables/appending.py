"""Adds newer readings to older ones."""

import numpy as np
import polars as pl

from app.errors import InputError
from app.tables.cells.text import columns_of
from app.tables.cells.units import factor
from app.tables.coordinates import distinct_places, extent_of, from_lonlat, snap, to_lonlat
from app.tables.covariates import covariates_like, locate_covariates
from app.tables.kinds import replaced_warning, text_columns
from app.tables.ledger import plural
from app.tables.names import key, listed, shown
from app.tables.options import Layout, fixed_offset
from app.tables.report import RowCount
from app.tables.rows import Observations, identity_of, in_core_form, main_rows
from app.tables.summary import summarize, whole_table_warnings


def append_observations(old: Observations, new: Observations) -> Observations:
    """Both sets of rows, in the old layout.

    A new row replaces those with its site, time, instrument and pollutant.
    """
    _check_times(old.layout, new.layout)
    if len({old.layout.pollutant, new.layout.pollutant} - {None}) > 1:
        raise InputError(
            f"The dataset holds {old.layout.pollutant}, and the new rows hold {new.layout.pollutant}. "
            "Make a dataset for each pollutant."
        )
    warnings = list(new.warnings)
    covariates = _like(old, new, warnings)
    core, co_units = _in_old_units(_at_old_sites(old, new), old.layout, new.layout, warnings)
    if ("instrument" in old.core.columns) != ("instrument" in core.columns):
        warnings.append("Only one of the two tables names instruments, so no new row replaces an old one.")
    both = pl.concat([old.core, core], how="diagonal")
    keys = both.select(identity_of(both))
    earlier, later = keys.head(old.core.height).with_row_index(), keys.tail(core.height)
    replaced = earlier.join(later, on=keys.columns, how="semi", nulls_equal=True)["index"].to_numpy()
    keep = np.ones(both.height, bool)
    keep[replaced] = False
    both = in_core_form(both.filter(pl.Series(keep)))
    typed = (
        pl.concat([old.covariates, covariates]).filter(pl.Series(keep))
        if covariates.width
        else columns_of(both, [])
    )

    layout = old.layout.model_copy(
        update={
            "extent": extent_of(both["x"], both["y"]),
            "co_pollutants": co_units,
            "blended": list(dict.fromkeys([*old.layout.blended, *new.layout.blended])),
            "options": old.layout.options.model_copy(update={"co_pollutants": list(co_units)}),
        }
    )
    rows = [
        *new.report.rows,
        RowCount(
            fate="kept", reason="earlier", explanation="an earlier row", count=len(earlier) - len(replaced)
        ),
        RowCount(fate="dropped", reason="replaced", explanation="a new row replaces it", count=len(replaced)),
    ]
    if len(replaced):
        warnings.append(f"New rows replaced {plural(len(replaced), 'earlier row')}.")
        gone = earlier.drop("index")[replaced]
        for name in text_columns(covariates, covariates.columns):
            if _levels_lost(gone, old.covariates[name].gather(replaced), later, covariates[name]):
                warnings.append(replaced_warning(name))
    # A run or a stray may show only beside the earlier rows, and what looked like one may not.
    of_new_rows = whole_table_warnings(new.core, new.layout)
    warnings = [one for one in warnings if one not in of_new_rows] + whole_table_warnings(both, layout)
    report = new.report.model_validate(
        new.report.model_dump()
        | summarize(both, layout, main_rows(both).select("x", "y").n_unique())
        | {
            "rows": [count for count in rows if count.count],
            "n_rows": new.report.n_rows + len(earlier),
            "warnings": warnings,
            "day_definition": old.report.day_definition,
        }
    )
    return Observations(both, typed, layout, report)


def _levels_lost(gone: pl.DataFrame, had: pl.Series, later: pl.DataFrame, have: pl.Series) -> bool:
    """Whether a replaced row had a level that no row in its place has. The frames hold identities."""
    lost = gone.with_columns(level=had).drop_nulls("level")
    kept = later.with_columns(level=have)
    return not lost.join(kept, on=lost.columns, how="anti", nulls_equal=True).is_empty()


def _check_times(old: Layout, new: Layout) -> None:
    def kind(layout: Layout) -> str:
        return "no times" if not layout.has_time else "daily values" if layout.daily else "finer times"

    if (kind(old) != kind(new) and kind(old) != "finer times") or old.has_time != new.has_time:
        raise InputError(
            f"The dataset has {kind(old)}, and the new rows have {kind(new)}. Give both the same kind of "
            "time; the option aggregate makes days of hours."
        )
    statistics = [layout.options.aggregate or "day" for layout in (old, new)]
    if new.options.aggregate and statistics[0] != statistics[1]:
        raise InputError(f"The dataset holds {statistics[0]} values, not {statistics[1]}. Change aggregate.")
    if old.timezone and new.timezone and old.timezone != new.timezone:
        offsets = {fixed_offset(old.timezone), fixed_offset(new.timezone)}
        if len(offsets) > 1 or None in offsets:
            raise InputError(
                f'The dataset has its times in {old.timezone}. Set {{"timezone": "{old.timezone}"}}.'
            )


def _in_old_units(
    core: pl.DataFrame, old: Layout, new: Layout, warnings: list[str]
) -> tuple[pl.DataFrame, dict[str, str | None]]:
    """The new rows under the old names and units; and the related pollutants of both, with their units."""
    ratio = _unit_factor(old.unit, new.unit, "", warnings) if main_rows(core).height else 1.0
    units = dict(old.co_pollutants)
    if "pollutant" not in core.columns:
        return core.with_columns(pl.col("value") * ratio), units
    spelled = {key(name): name for name in units}
    names, ratios = {}, {}
    for name in core["pollutant"].drop_nulls().unique(maintain_order=True):
        names[name] = spelled.get(key(name), name)
        unit = new.co_pollutants.get(name)
        ratios[name] = _unit_factor(
            units.setdefault(names[name], unit), unit, f" for {shown(name)}", warnings
        )
    factors = pl.col("pollutant").replace_strict(ratios, default=ratio, return_dtype=pl.Float64)
    return core.with_columns(pl.col("value") * factors, pl.col("pollutant").replace(names)), units


def _unit_factor(old: str | None, new: str | None, whose: str, warnings: list[str]) -> float:
    if old is None or new is None:
        if old != new:
            warnings.append(
                f"Only one of the two tables states its unit{whose}. Both are taken as {old or new}."
            )
        return 1.0
    ratio = factor(new, old)
    if ratio is None:
        raise InputError(
            f"The dataset is in {shown(old)} and the new rows in {shown(new)}{whose}. Convert them."
        )
    return ratio


def _like(old: Observations, new: Observations, warnings: list[str]) -> pl.DataFrame:
    """The new rows' covariates, under the old names and types."""
    used = locate_covariates(list(old.layout.covariates), new.covariates.columns).values()
    if extra := [name for name in new.covariates.columns if name not in used]:
        warnings.append(f"Left out, as columns that the dataset does not have: {listed(extra)}.")
    return covariates_like(old.layout.covariates, new.covariates, "the new rows", "dataset")


def _at_old_sites(old: Observations, new: Observations) -> pl.DataFrame:
    """The new rows in the old coordinates. Those at an old site take its exact place and its id."""
    x, y = new.core["x"].to_numpy(), new.core["y"].to_numpy()
    codes, examples = distinct_places(x, y)
    x, y = x[examples], y[examples]
    other_map = old.layout.crs and new.layout.crs and old.layout.crs != new.layout.crs
    if old.layout.geographic != new.layout.geographic or other_map:
        x, y = from_lonlat(old.layout, *to_lonlat(new.layout, x, y))
        if not np.isfinite([x, y]).all():
            raise InputError("Some new rows lie outside the dataset's crs. Check their coordinates.")
    known = old.core.select("x", "y", "site_id").unique(["x", "y"], maintain_order=True)
    places = pl.concat(
        [known, pl.DataFrame({"x": x, "y": y, "site_id": new.core["site_id"].gather(examples)})]
    )
    founders = snap(places["x"].to_numpy(), places["y"].to_numpy(), old.layout.geographic, known.height)
    return new.core.with_columns(places[founders[known.height :][codes]].get_columns())
