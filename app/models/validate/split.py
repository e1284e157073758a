"""A validation's readings: the reference's, which are held out and scored, and those of other sources.

Folds are cut from the reference's rows. The others are never scored, and leave the training with whatever
they would give away.
"""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from app.errors import InputError
from app.models.extent import points_of
from app.models.fit.fitting import prepared
from app.models.fit.others import split_off
from app.models.sources import labels_of
from app.models.spec import ValidationSpec
from app.models.validate.folds import SAME_PLACE_KM, Folds, make_folds, within_reach
from app.tables.names import listed
from app.tables.rows import Observations
from engine.neighbors.lagged import SLACK
from engine.types import Bools, Floats


@dataclass(frozen=True, kw_only=True)
class Split:
    whole: Observations
    """Of all sources, in canonical order."""
    is_reference: Bools
    """For each row of `whole`."""
    reference: Observations
    folds: Folds
    """Of the rows of `reference`."""
    scheme: str
    sources: dict[str, int]
    """The count of readings of each source beyond the reference."""

    @classmethod
    def of(cls, observations: Observations, spec: ValidationSpec) -> "Split":
        whole = prepared(observations, spec)
        reference, others = split_off(whole, spec)
        if spec.sources and not reference.core.height:
            raise InputError(
                f"No reading has '{spec.sources.reference}' in '{spec.sources.column}', which has "
                f"{listed(others, 6)}. Give the kind to score as 'reference' in 'sources'."
            )
        folds = make_folds(reference.core, whole.layout, spec)
        if others and spec.scheme in ("site", "spatial_block"):
            folds = replace(folds, places=points_of(reference.core, whole.layout)[:, :-1])
        return cls(
            whole=whole,
            is_reference=labels_of(whole, spec).is_reference,
            reference=reference,
            folds=folds,
            scheme=spec.scheme,
            sources={name: rows.core.height for name, rows in others.items()},
        )

    def training(self, fold: int, *, alone: bool) -> Observations:
        """The rows that a fold may learn from: of all sources, or of the reference `alone`."""
        allowed = np.zeros(len(self.is_reference), bool)
        allowed[self.is_reference] = self.folds.training(fold)
        if self.folds.places is not None and not allowed.any():
            raise InputError(
                "Every reading of the reference is within 100 m of a held-out one. Use the scheme "
                "'spatial_block', or one that holds out time."
            )
        if self.sources and not alone:
            allowed[~self.is_reference] = ~self._others_leaving(fold)
        return self.whole.take(pl.Series(allowed).arg_true())

    def _others_leaving(self, fold: int) -> Bools:
        """For each row of the other sources, whether this fold must not see it."""
        folds, layout = self.folds, self.whole.layout
        core = self.whole.core.filter(~self.is_reference)
        points, own = points_of(core, layout), points_of(self.reference.core, layout)
        held = folds.fold_of == fold
        if folds.origins is not None:
            return ~folds.in_past(points[:, -1], fold)
        if self.scheme == "time_block":
            return _in_period(points[:, -1], folds.time, held)
        if self.scheme in ("random", "vehicle"):
            leaving = within_reach(_time_apart(points), _time_apart(own[held]))
            if self.scheme == "vehicle":
                vehicles = self.reference.core["instrument"].filter(held).unique()
                leaving |= core["instrument"].is_in(vehicles.implode()).fill_null(False).to_numpy()
            return leaving
        leaving = within_reach(points[:, :-1], own[held, :-1])
        if self.scheme == "spatial_block":
            # A region is all that is nearer to its monitors than to any other.
            places, first = np.unique(own[:, :-1], axis=0, return_index=True)
            leaving |= held[first][KDTree(places).query(points[:, :-1])[1]]
        return leaving


def _in_period(time: Floats, reference_time: Floats, held: Bools) -> Bools:
    """Whether each time is in the held-out period, which reaches to the reference's times on either side."""
    start, end = reference_time[held].min(), reference_time[held].max()
    before = reference_time[reference_time < start].max(initial=-np.inf)
    after = reference_time[reference_time > end].min(initial=np.inf)
    return np.asarray((time > before + SLACK) & (time < after - SLACK))


def _time_apart(points: Floats) -> Floats:
    """The points with time stretched, so that only those under a second apart can be at the same place."""
    return np.column_stack([points[:, :-1], points[:, -1] * 86_400 * SAME_PLACE_KM])
