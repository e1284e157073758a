"""The preset `mobile`, for moving sensors (Guan et al. 2019): components times daily harmonics; a field."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from engine.data import Data
from engine.estimate.composite.components import (
    PERIODS,
    harmonic_trend,
    principal_components,
    supported_periods,
    with_offsets,
)
from engine.estimate.composite.two_steps import FieldKind, TwoSteps, covariate_range
from engine.estimate.fit import Fit, Settings
from engine.model.model import Model
from engine.model.trend import Trend
from engine.neighbors.lagged import MINUTE, Reach
from engine.places import distinct
from engine.types import Bools, EngineError, Floats, Ints, Progress, span

_FEWEST_DAYS = 5
_FAR_KM, _COARSE = 1.0, 90 * MINUTE


@dataclass(frozen=True, kw_only=True)
class MobileChoices:
    """What is None is chosen from the data."""

    kind: FieldKind = "ST"
    components: int | None = None
    periods: tuple[int, ...] | None = None
    interactions: bool = True
    lag_minutes: float | None = None
    window_minutes: float | None = None
    bootstrap: int = 0
    daily: bool = False
    """Whether the readings stand for whole days."""


@dataclass
class _Said:
    """What the fit has to say of its choices."""

    notes: list[str]
    warnings: list[str]
    details: dict[str, Any]


def fit_mobile(data: Data, choices: MobileChoices, settings: Settings, progress: Progress) -> Fit:
    reading, _, design = data.unmerged()
    time, kind, said = data.points[reading, -1], choices.kind, _Said([], [], {})
    n_days = len(np.unique(np.floor(time)))
    if choices.bootstrap and n_days < _FEWEST_DAYS:
        raise EngineError(
            f"'bootstrap' resamples days, and needs {_FEWEST_DAYS} or more. There are {n_days}."
        )
    progress(0.0, "Fitting the trend")
    offsets, width = len(settings.sources), data.width - len(settings.sources)
    driven = time[data.kind[reading] == _most_traveled(data)] if offsets else time
    trend, kept = _trend(design[:, :width], time, driven, choices, settings.unpenalized[:width], said)
    trend, kept = with_offsets(trend, offsets), np.r_[kept, width + np.arange(offsets)]
    del design
    if kind == "STx" and (len(kept) == 1 + offsets or np.ptp(time) == 0):
        raise EngineError("The model 'STx' needs covariates, and readings at several times. Use 'ST' or 'S'.")
    if kind == "ST" and np.ptp(time) == 0:
        kind = "S"
        said.notes.append(
            "The field is spatial, as in the model 'S', because the readings have only one time."
        )
    steps = TwoSteps(data.keep(kept), trend, kind, _reach(driven, kind, choices, said), settings)
    _on_sources(steps, driven, said)
    fit = steps.fit(partial(progress, 0.1, "Estimating the covariance"))
    model = fit.posterior.model
    said.details |= {"model": kind, "parameters": _parameters(model)}
    if said.details["harmonics"]:
        in_cycle = trend.products_for(len(kept)).curve_of > 0
        said.details["variances"] = {
            "daily_cycle": float(np.var(steps.columns @ (steps.coefficients * in_cycle)))
        }
    if choices.bootstrap:
        draws = [
            _parameters(one) for one in steps.bootstrap(model, choices.bootstrap, span(progress, 0.3, 1.0))
        ]
        intervals = {
            name: np.quantile([draw[name] for draw in draws], [0.025, 0.975]).tolist() for name in draws[0]
        }
        listed = ", ".join(f"{name} {low:.3g} to {high:.3g}" for name, (low, high) in intervals.items())
        said.notes.append(f"95% intervals from {choices.bootstrap} resamples of the {n_days} days: {listed}.")
        said.details["intervals"] = intervals
    if reach := covariate_range(model):
        said.notes.append(f"The range in covariate space is {reach:.3g} SDs of a component.")
    return replace(
        fit, kept=kept, notes=tuple(said.notes), warnings=tuple(said.warnings), details=said.details
    )


def _most_traveled(data: Data) -> int:
    """The source that has the most places."""
    return int(np.bincount(data.kind[distinct(data.points[:, :-1])[0]]).argmax())


def _on_sources(steps: TwoSteps, driven: Floats, said: _Said) -> None:
    """What the offsets rest on, and when that is too little."""
    for source, km in zip(steps.settings.sources, steps.pair_km, strict=True):
        if km is None:
            continue
        said.notes.append(
            f"The offset of '{source.name}' is from readings {km:.2g} km from the reference's, on average."
        )
        if km > _FAR_KM:
            said.warnings.append(
                f"'{source.name}' seldom comes within {_FAR_KM:g} km of a reference monitor, so its offset "
                "also holds any lasting difference between their places. Add drives that pass a monitor."
            )
    if steps.settings.sources:
        of_reference = np.diff(np.unique(steps.time[steps.source == 0]))
        of_vehicles = np.diff(np.unique(driven))
        if len(of_reference) and len(of_vehicles):
            step = float(np.median(of_reference))
            if step > max(_COARSE, 2 * float(np.median(of_vehicles))):
                said.warnings.append(
                    f"The reference reports every {24 * step:.3g} hours, so the calibration compares "
                    "different times of day, and may be biased. Give its hourly readings."
                )


def _trend(
    design: Floats, time: Floats, driven: Floats, choices: MobileChoices, own: Bools, said: _Said
) -> tuple[Trend, Ints]:
    """The trend, and the columns of the design that it uses. Those that are its `own` stay as they are.

    `driven` are the times of the source that shows the covariates' effects. A fixed monitor shows the daily
    cycle, but not how those effects follow it.
    """
    components, explained = principal_components(design, own, choices.components)
    count = components.shape[1] - int(own.sum())
    kept, supported = np.flatnonzero(own | (count > 0)), supported_periods(time)
    periods = (
        supported if choices.periods is None else tuple(one for one in PERIODS if one in choices.periods)
    )
    shown = choices.periods is not None or set(periods) <= set(supported_periods(driven))
    trend = harmonic_trend(components[kept], time, periods, interactions=choices.interactions and shown)
    products = trend.products_for(len(kept))
    interacts = bool(np.any(products.input_of * products.curve_of))
    said.details |= {
        "components": count,
        "explained": explained,
        "harmonics": list(periods),
        "interactions": interacts,
    }
    if not own.all():
        said.notes.append(
            f"The trend has {count} principal components of {(~own).sum()} covariate terms, with "
            f"{explained:.0%} of their variance. Effects are averaged over the times of day."
        )
    if periods:
        varied = ", and each component's effect varies with them" if interacts else ""
        said.notes.append(f"It has harmonics of {' and '.join(map(str, periods))} hours{varied}.")
    if choices.periods is None and periods != PERIODS and not choices.daily:
        said.notes.append(
            f"It has no harmonic of {' or '.join(str(one) for one in PERIODS if one not in periods)} hours, "
            "which would need half of its period to be covered, by hours that each have readings on three "
            "days."
        )
    if set(periods) - set(supported):
        said.warnings.append(
            "The record covers too little of the day for these 'harmonics', so forecasts may be poor."
        )
    if choices.interactions and not interacts and periods and len(kept) > 1:
        why = "The readings are too few" if shown else "The drives cover too little of the day"
        said.notes.append(f"{why} to let the components' effects vary with the time of day.")
    return trend, kept


def _reach(time: Floats, kind: FieldKind, choices: MobileChoices, said: _Said) -> Reach:
    if kind in ("X", "S"):
        said.details |= {"lag_minutes": None, "window_minutes": None}
        return Reach(lag=0.0, window=1.0, levels=1)
    asked = (
        None if minutes is None else minutes * MINUTE
        for minutes in (choices.lag_minutes, choices.window_minutes)
    )
    reach = Reach.of(time, *asked)
    lag, window = reach.lag / MINUTE, reach.window / MINUTE
    said.details |= {"lag_minutes": lag, "window_minutes": window}
    if choices.lag_minutes and lag < 0.99 * choices.lag_minutes:
        said.warnings.append(
            f"Most readings have none {choices.lag_minutes:g} minutes before them: the lag is {lag:.3g}."
        )
    if lag:
        said.notes.append(
            f"The covariance is from readings {lag:.3g} to {lag + window:.3g} minutes apart. "
            "Peaks that fade sooner cannot be told from noise, so the targets 'concentration' and "
            "'measurement' both have the nugget. The log-likelihood compares only with others of this lag."
        )
    return reach


def _parameters(model: Model) -> dict[str, float]:
    """As the summary gives them."""
    values = {"nugget": float(model.observation.by_kind[0])}
    for part in model.field.parts:
        values |= {"variance": part.variance, "range_km": part.range_km, "range_days": part.range_days}
    if reach := covariate_range(model):
        values["range_covariates"] = reach
    return {name: value for name, value in values.items() if math.isfinite(value)}
