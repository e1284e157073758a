"""Where a model fails: its scores by season, by predicted level, and by distance to the nearest monitor."""

from collections.abc import Callable

import numpy as np
import polars as pl
from pydantic import Field
from scipy.spatial import KDTree

from app.models.extent import points_of
from app.models.times import as_dates
from app.models.validate.folds import Folds
from app.models.validate.scores import Judged, Scores, difference
from app.tables.options import Layout
from engine.places import EARTH_RADIUS_KM
from engine.types import Floats, Ints

SEASONS = ("Dec-Feb", "Mar-May", "Jun-Aug", "Sep-Nov")
"""Named by their months, which holds in both hemispheres."""

_AT_MONITOR_KM = 0.001
"""As in prediction, a place within a meter of a monitor is at that monitor."""


class GroupScores(Scores):
    """The scores of some of the held-out readings, on the concentration scale."""

    group: str = Field(description="Its value in the held-out table: a season, or the number of a fifth.")
    low: float | None = Field(description="Its least predicted mean, or distance in km. Null for a season.")
    high: float | None = Field(description="Its greatest.")
    n_sites: int
    observed: float = Field(description="The mean of its readings.")
    predicted: float = Field(description="The mean of their predictions.")
    coverage_standard_error: float | None = Field(
        description="Clustered by site, or by period when time is held out. Null with one cluster."
    )


def nearest_monitor_km(core: pl.DataFrame, layout: Layout, folds: Folds) -> Floats:
    """For each reading, the distance to the nearest site that its fold was trained on; NaN with no fold.

    `core` has each reading's `site` number. On the globe, distances are along great circles.
    """
    site = core["site"].to_numpy()
    places = points_of(core[np.unique(site, return_index=True)[1]], layout)[:, :-1]
    km = np.full(core.height, np.nan)
    for fold in range(folds.count):
        held = folds.fold_of == fold
        trained = np.unique(site[folds.training(fold)])
        asked, which = np.unique(site[held], return_inverse=True)
        km[held] = np.asarray(KDTree(places[trained]).query(places[asked])[0])[which]
    if layout.geographic:
        km = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(km / (2 * EARTH_RADIUS_KM), 1))
    # To the millimeter, so that rounding errors do not break the ties of a regular grid.
    return np.where(km < _AT_MONITOR_KM, 0.0, km.round(6))


def fifths(values: Floats) -> Ints:
    """Each value's fifth, from 1 to 5. Equal values share that of the first of them, so some may be empty."""
    return 1 + 5 * np.searchsorted(np.sort(values), values) // max(len(values), 1)


def groups_of(rows: pl.DataFrame, predicted: Floats, layout: Layout) -> pl.DataFrame:
    """Each held-out row's `level_fifth`, `nearest_monitor_km`, `distance_fifth` and, with time, `season`.

    Rows at a monitor that their fold was trained on have the `distance_fifth` 0.
    """
    km = rows["nearest_monitor_km"].to_numpy()
    distance_fifth = np.zeros(len(km), np.int64)
    distance_fifth[km > 0] = fifths(km[km > 0])
    groups = pl.DataFrame(
        {"level_fifth": fifths(predicted), "nearest_monitor_km": km, "distance_fifth": distance_fifth}
    )
    if not layout.has_time:
        return groups
    quarter = rows.select(as_dates(pl.col("time")).dt.month() % 12 // 3).to_series()
    return groups.insert_column(0, pl.Series("season", SEASONS).gather(quarter))


def breakdowns(
    judged: Judged, groups: pl.DataFrame, *, site: Ints, cluster: Ints
) -> dict[str, list[GroupScores]]:
    """`by_season`, `by_level` and `by_distance`, from the columns of `groups_of`. No group is empty."""

    def by(column: str, measure: Floats | None, order: Callable[[str], int] = int) -> list[GroupScores]:
        found = []
        for group in sorted(groups[column].unique(), key=order):
            own = (groups[column] == group).to_numpy()
            some = judged.take(own)
            found.append(
                GroupScores(
                    **some.scores(site[own]).model_dump(),
                    group=str(group),
                    low=None if measure is None else measure[own].min(),
                    high=None if measure is None else measure[own].max(),
                    n_sites=len(np.unique(site[own])),
                    observed=some.observed.mean(),
                    predicted=some.predicted.mean(),
                    coverage_standard_error=difference(np.zeros(own.sum()), some.covered, cluster[own])[1],
                )
            )
        return found

    return {
        "by_season": by("season", None, order=SEASONS.index) if "season" in groups.columns else [],
        "by_level": by("level_fifth", judged.predicted),
        "by_distance": by("distance_fifth", groups["nearest_monitor_km"].to_numpy()),
    }


def group_labels(groups: list[GroupScores]) -> list[str]:
    """The groups of one breakdown in words: seasons, or ranges with enough digits to tell them apart."""
    ends = {end for one in groups for end in (one.low, one.high) if end is not None}
    lows = {one.low for one in groups if one.low is not None}
    digits = next((k for k in range(3, 9) if len({f"{low:.{k}g}" for low in lows}) == len(lows)), 9)
    words = {end: f"{float(f'{end:.{digits}g}'):,.12g}" for end in ends}
    labels = []
    for one in groups:
        if one.low is None or one.high is None:
            labels.append(one.group)
        else:
            labels.append(" to ".join(dict.fromkeys([words[one.low], words[one.high]])))
    return labels
