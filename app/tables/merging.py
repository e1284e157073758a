"""Rows that stand for the same thing: places that are one site, repeats, and an agency's copies."""

import numpy as np
import polars as pl

from app.tables.cells.text import combine, compact, factorize, per_distinct, tidy
from app.tables.coordinates import PLACE, X, Y, distinct_places, flag_swaps, snap
from app.tables.days import OFFSET, TIME
from app.tables.files.parts import LINE
from app.tables.kinds import averaged_warning, group_codes, text_columns, varying
from app.tables.ledger import Ledger, plural
from app.tables.names import key, listed, shown
from app.tables.plan import Plan
from app.tables.rows import SITE_TOLERANCE_KM
from app.tables.sites import LABEL
from app.tables.working import LEAST, POLLUTANT, VALUE, WRITTEN, present

INSTRUMENT = "\x1finstrument"
_ROW = "\x1frow"


def gather_sites(frame: pl.DataFrame, geographic: bool, ledger: Ledger) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Add `PLACE` to the rows. It points into the second frame, which has `x`, `y` and `site_id`."""
    x, y = frame[X].to_numpy(), frame[Y].to_numpy()
    label_codes, labels = factorize(frame[LABEL]) if LABEL in frame.columns else (None, None)
    codes, examples = distinct_places(x, y, label_codes)
    x, y = x[examples] + 0.0, y[examples] + 0.0
    founders = snap(x, y, geographic)
    site_of, members = compact(founders)
    if moved := int(((x != x[founders]) | (y != y[founders])).sum()):
        ledger.warnings.append(
            f"{plural(moved, 'place')} within {1000 * SITE_TOLERANCE_KM:g} m of another joined its site."
        )
    place = site_of[codes] if len(members) < len(x) else codes
    chosen = founders[members] if len(members) < len(x) else np.arange(len(x))
    sites = pl.DataFrame({"x": x[chosen], "y": y[chosen]})
    name = pl.format("{} {}", pl.col("x").round(7), pl.col("y").round(7))
    if labels is not None and label_codes is not None:
        rows = (
            examples
            if len(examples) == len(labels) and codes is label_codes
            else combine(place, label_codes)[1]
        )
        pairs = pl.DataFrame({"place": place[rows], "label": labels.gather(label_codes[rows])})
        _report_labels(pairs.drop_nulls(), ledger)
        name = pl.coalesce(pairs.group_by("place").agg(pl.col("label").min()).sort("place")["label"], name)
    frame = frame.with_columns(pl.Series(PLACE, place)).drop(X, Y)
    if geographic:
        flag_swaps(frame, x[chosen], y[chosen], ledger)
    return frame, sites.with_columns(site_id=name)


def _report_labels(pairs: pl.DataFrame, ledger: Ledger) -> None:
    moving = pairs.filter(pl.col("label").is_duplicated())["label"].unique().sort()
    if len(moving):
        ledger.warnings.append(
            f"Each place is a site of its own, but these ids stand at several: {listed(moving, 5)}."
        )
    sharing = pairs.filter(pl.col("place").is_duplicated())["label"].unique().sort()
    if len(sharing):
        ledger.warnings.append(
            f"Ids at one place are one site, under the first of them. That joins {listed(sharing, 6)}."
        )


def _sharing_place_and_time(frame: pl.DataFrame, daily: bool) -> np.ndarray:
    """Which rows may have the site and time of another. Only those, usually few, need comparing."""
    codes = frame[PLACE].to_numpy()
    if TIME in frame.columns:
        days = frame[TIME].to_numpy()
        # Finer times are rounded to hours or seconds. That may bring in more rows, but never leaves one out.
        per_day = 1 if daily else 24 if np.ptp(days) > 10 else 86400
        ticks = ((days - days.min()) * per_day + 0.5).astype(np.intp)
        codes = codes * (int(ticks.max()) + 1) + ticks
    if codes.max() > 16 * len(codes) + 1000:
        return pl.Series(codes).is_duplicated().to_numpy()
    seen = np.zeros(codes.max() + 1, bool)
    seen[codes] = True
    if np.count_nonzero(seen) == len(codes):
        return np.zeros(len(codes), bool)
    return pl.Series(codes).is_duplicated().to_numpy()


def drop_repeats(frame: pl.DataFrame, covariates: list[str], daily: bool, ledger: Ledger) -> pl.DataFrame:
    """Keep the first of the rows that agree in everything that is used."""
    repeated = _sharing_place_and_time(frame, daily).copy()
    if not repeated.any():
        return frame
    own = present(frame, PLACE, TIME, OFFSET, LABEL, INSTRUMENT, POLLUTANT, VALUE, LEAST, WRITTEN)
    rows = frame.select(*own, *covariates).filter(pl.Series(repeated))
    repeated[repeated] = ~rows.select(pl.struct(pl.all()).is_first_distinct()).to_series().to_numpy()
    return ledger.drop(frame, repeated, "repeat", "the row repeats an earlier one")


def summaries(frame: pl.DataFrame, covariates: list[str]) -> list[pl.Expr]:
    """How the covariates of merged rows become one: the mean, or the commonest level."""
    return [
        pl.col(name).drop_nulls().mode().min() if frame.schema[name] == pl.String else mean(name)
        for name in covariates
    ]


def mean(name: str) -> pl.Expr:
    """The mean, exact where the values are all equal, so that a constant stays constant."""
    return pl.col(name).mean().clip(pl.col(name).min(), pl.col(name).max())


def settle_site_days(frame: pl.DataFrame, plan: Plan, covariates: list[str], ledger: Ledger) -> pl.DataFrame:
    """For agencies that list a day several times: each instrument's best row, then the instruments' mean."""
    day = present(frame, PLACE, TIME, POLLUTANT)
    instrument = [*day, *(name for name in (LABEL, INSTRUMENT) if name in frame.columns)]
    if plan.agency.preference and (name := plan.column(plan.agency.preference[0])):
        order = [key(value) for value in plan.agency.preference[1]]

        def ranks(cells: pl.Series) -> pl.Series:
            return pl.Series([[*order, key(c or "")].index(key(c or "")) for c in tidy(cells)], dtype=pl.Int8)

        ranked = frame.select(*instrument, rank=per_distinct(frame[name], ranks))
        worse = ranked.select(pl.col("rank") > pl.col("rank").min().over(instrument)).to_series()
        explanation = f"the instrument has a row for that day with a better {shown(name)}"
        frame = ledger.drop(frame, worse, "other_duration", explanation, warn=False)
        ledger.notes.append(f"{shown(name)} is preferred in the order {listed(plan.agency.preference[1])}.")
    frame = drop_repeats(frame, covariates, True, ledger)
    # A column that the user names in place of the agency's own holds kinds of instrument, which stay apart.
    by_kind = plan.columns.get("instrument") not in (None, plan.column(plan.agency.roles.get("instrument")))
    if by_kind:
        day.append(INSTRUMENT)
    if texts := text_columns(frame, covariates):
        blended = varying(frame, texts, group_codes(frame, day))
        ledger.blended += blended
        ledger.warnings += map(averaged_warning, blended)
    before = frame[LINE]
    frame = frame.with_row_index(_ROW)
    for keys in (instrument, day):
        ends = [mean(name) for name in present(frame, VALUE, LEAST)]
        merged = (pl.col(LINE, _ROW).min(), *ends, *summaries(frame, covariates))
        frame = frame.group_by(keys, maintain_order=True).agg(merged)
    explanation = "averaged with another instrument's reading at the same site and day"
    later = np.ones(len(before), bool)
    later[frame[_ROW].to_numpy()] = False
    ledger.count("merged", "same_site_day", explanation, before.filter(pl.Series(later)))
    each = f" for each {shown(plan.columns['instrument'])}" if by_kind else ""
    ledger.notes.append(f"Each site and day has one value{each}: the mean of its instruments.")
    return frame.drop(_ROW)
