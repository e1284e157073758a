"""Which readings each fold of a validation holds out, and which it may learn from."""

import math
from dataclasses import dataclass
from typing import get_args

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from app.errors import InputError
from app.models.extent import points_of
from app.models.presets import preset_of
from app.models.spec import ModelSpec, PresetName, ValidationSpec
from app.tables.options import Layout
from engine.estimate.calibrating import COLLOCATED_KM
from engine.neighbors.lagged import MINUTE, SLACK
from engine.places import distinct
from engine.types import Bools, Floats, Ints

SAME_PLACE_KM = COLLOCATED_KM + 1e-6
"""What is measured within 100 m of a site is measured there. The millimeter is for rounding."""


@dataclass(frozen=True)
class Folds:
    fold_of: Ints
    """The fold that holds each reading out, or -1."""
    count: int
    time: Floats
    origins: Floats | None = None
    """For forecasts: the first time that each fold may not see."""
    window_days: float | None = None
    places: Floats | None = None
    """Each reading's place, if a held-out site takes with it all that was measured there."""

    def training(self, fold: int) -> Bools:
        """For each reading, whether this fold may learn from it."""
        if self.origins is not None:
            return self.in_past(self.time, fold)
        if self.places is not None:
            return ~within_reach(self.places, self.places[self.fold_of == fold])
        return self.fold_of != fold

    def in_past(self, time: Floats, fold: int) -> Bools:
        """For forecasts: whether this fold may learn from a reading at each of these times."""
        assert self.origins is not None
        origin = self.origins[fold]
        return (time < origin) & (time >= origin - (self.window_days or np.inf) - SLACK)


def within_reach(places: Floats, others: Floats) -> Bools:
    """Whether each of the places is within 100 m of any of the others."""
    first, place_of = distinct(places)
    tree = KDTree(others[distinct(others)[0]])
    return np.isfinite(np.asarray(tree.query(places[first], distance_upper_bound=SAME_PLACE_KM)[0]))[place_of]


def horizons_of(time: Floats, spec: ValidationSpec) -> list[float]:
    """The horizons in minutes. For readings that are far apart or few, the default is 1, 3 and 6 steps."""
    if spec.horizon_minutes:
        return list(dict.fromkeys(spec.horizon_minutes))
    step = round(float(np.median(np.diff(np.unique(time)))) / MINUTE, 6)
    longest = np.ptp(time) / MINUTE / 8
    usual = [minutes for minutes in (5.0, 15.0, 60.0) if step <= 5 and minutes <= longest]
    return usual or [count * step for count in (1, 3, 6) if count == 1 or count * step <= longest]


def make_folds(core: pl.DataFrame, layout: Layout, spec: ValidationSpec) -> Folds:
    """The folds of the spec's scheme. `core` is in canonical order."""
    points = points_of(core, layout)
    random = np.random.default_rng(spec.seed)
    time = points[:, -1]
    if spec.horizon_minutes and spec.scheme != "horizon":
        raise InputError("'horizon_minutes' is for the scheme 'horizon'. Choose it, or leave the key out.")
    if spec.window_days and spec.scheme not in ("forecast", "horizon"):
        raise InputError("'window_days' is for the schemes 'forecast' and 'horizon'. Leave it out.")
    if any(one.mobile.snap_to not in (None, spec.mobile.snap_to) for one in spec.candidates):
        raise InputError("Compared specs share the first one's snapping. Leave 'snap_to' out of 'compare'.")
    if spec.scheme == "vehicle":
        return _by_vehicle(core, time, spec.folds, random)
    if spec.scheme == "random":
        count = min(spec.folds, len(time))
        return Folds(fold_of=random.permutation(len(time)) % count, count=count, time=time)
    if spec.scheme in ("site", "spatial_block"):
        first, site = distinct(core.select("x", "y").to_numpy())
        count = min(spec.folds, len(first))
        largest_fold = math.ceil(len(first) / count)
        if len(first) - largest_fold < 2:
            raise InputError(
                f"Each fold must leave two of the {len(first)} sites to learn from. Use more folds or sites."
            )
        if spec.scheme == "site":
            fold_of_site = random.permutation(len(first)) % count
        else:
            fold_of_site = _blocks(points[first, :-1], count)
        return Folds(fold_of=fold_of_site[site], count=count, time=time)
    times, step = np.unique(time, return_inverse=True)
    if len(times) < 4:
        raise InputError(f"The scheme '{spec.scheme}' needs readings at four or more times. Use 'site'.")
    if spec.scheme == "time_block":
        count = min(spec.folds, len(times))
        return Folds(fold_of=step * count // len(times), count=count, time=time)
    # Forecasts start at even steps through the second half of the record.
    starts = np.linspace(len(times) // 2, len(times), spec.folds, endpoint=False).astype(int)
    origins = times[np.unique(starts)]
    fold_of = np.searchsorted(origins, time, side="right") - 1
    if spec.scheme == "horizon":
        origins = origins - _longest_horizon(time, spec) * MINUTE + 2 * SLACK
    else:
        fold_of[time >= origins[fold_of] + spec.horizon_days] = -1
    return Folds(
        fold_of=fold_of, count=len(origins), time=time, origins=origins, window_days=spec.window_days
    )


def _longest_horizon(time: Floats, spec: ValidationSpec) -> float:
    """The longest horizon in minutes. A fold's readings are that much older than any that it forecasts."""
    if others := [one.preset for one in spec.candidates if not preset_of(one).by_horizon]:
        able = [name for name in get_args(PresetName) if preset_of(ModelSpec(preset=name)).by_horizon]
        raise InputError(
            f"The scheme 'horizon' is for the presets {', '.join(able)}. For '{others[0]}', use 'forecast'."
        )
    longest = max(horizons_of(time, spec))
    if longest * MINUTE >= np.ptp(time) / 2:
        raise InputError(
            f"A horizon of {longest:g} minutes needs a record over twice as long, and this one has "
            f"{np.ptp(time) / MINUTE:.3g}. Lower 'horizon_minutes'."
        )
    return longest


def _by_vehicle(core: pl.DataFrame, time: Floats, most: int, random: np.random.Generator) -> Folds:
    if "instrument" not in core.columns or core["instrument"].n_unique() < 2:
        raise InputError(
            "The scheme 'vehicle' needs two or more vehicles. Name their column, as in "
            '{"columns": {"instrument": "car"}}.'
        )
    vehicle = core["instrument"].fill_null("").rank("dense").to_numpy().astype(np.int64) - 1
    count = min(most, int(vehicle.max()) + 1)
    fold_of_vehicle = random.permutation(vehicle.max() + 1) % count
    return Folds(fold_of=fold_of_vehicle[vehicle], count=count, time=time)


def _blocks(places: Floats, count: int) -> Ints:
    """Each place's block: compact regions with equally many, from cuts across the longest side."""
    block = np.zeros(len(places), np.int64)
    if count > 1:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        half = count // 2
        low, high = np.split(order, [len(places) * half // count])
        block[low] = _blocks(places[low], half)
        block[high] = half + _blocks(places[high], count - half)
    return block
