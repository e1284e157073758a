"""The preset `mesa`: sets up the basis, the fields and the trend, and maximizes the profile likelihood."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np
from scipy.spatial.distance import pdist

from engine.covariance import Covariance
from engine.geometry.monitors import Monitors
from engine.geometry.plane import Plane
from engine.mesa.basis import Basis
from engine.mesa.fields import MOST_ANCHORS, Field, Spatial, grid_knots, spread_out, thin_plate_spline
from engine.mesa.likelihood import Likelihood, Panel, Parameters
from engine.mesa.model import MOST_AT_ONCE, MOST_UNKNOWNS, Seasonal, Trend
from engine.mesa.selection import Candidates, add_columns
from engine.optimize import Bounds, Optimum, Slopes, minimize
from engine.posterior import Fit, Posterior
from engine.readings import Readings
from engine.trend.dependence import independent
from engine.types import Bools, EngineError, Floats, Ints, Progress

FULL_UNKNOWNS = 2500
_AFFORDABLE = 2e10
_ROUNDS = 4


@dataclass(frozen=True)
class FieldPlan:
    """What is None is chosen from the data."""

    spatial: Spatial | None = None
    rank: int | None = None
    knots: Literal["sites", "grid"] = "sites"
    range_km: float | Literal["max"] | None = None
    nugget: bool | None = None
    required: tuple[int, ...] = ()
    optional: tuple[int, ...] = ()
    """With `required`, columns of the design. An optional one enters if it lowers the BIC."""


@dataclass(frozen=True)
class Plan:
    basis: Basis
    fields: tuple[FieldPlan, ...]
    types: tuple[str, ...]
    type_of: Ints
    """For each site."""
    static: Bools
    """For each column of the design: whether it barely changes in time."""
    period_days: float | None = None


def fit_mesa(
    readings: Readings, plan: Plan, known: Seasonal | None, progress: Progress
) -> tuple[Fit, list[tuple[int, int]]]:
    """Also the design's columns that were required but redundant, each with its basis function."""
    monitors, notes = Monitors(readings.points), list[str]()
    plane = known.trend.plane if known else Plane.through(monitors.places)
    scale = float(readings.columns[:, 0].var()) or 1.0
    parameters = _reused(known, plan) if known else _start(plan, monitors, plane, scale, notes)
    check_size(parameters, monitors)
    bounds = Bounds(parameters.logs, parameters.logs) if known else _bounds(parameters, plan, monitors, scale)
    trend, candidates = _candidates(plan, parameters, plane, readings.columns.shape[1] - 1)
    panel = trend.panel(readings, monitors, plan.type_of)
    chosen = independent(panel.readings.columns[:, 1:], np.flatnonzero(candidates.required))
    redundant = np.setdiff1d(np.flatnonzero(candidates.required), chosen)
    if len(chosen) > len(readings) - 2:
        raise EngineError(
            f"The trend has {len(chosen)} coefficients for {len(readings)} readings. Use fewer covariates."
        )
    sample = _affordable(panel, monitors, notes)
    for done in range(_ROUNDS):
        tick = partial(progress, 0.1 + 0.8 * (1 - 0.5**done), "Estimating the covariance")
        optimum = estimate(sample.keep(chosen), parameters, bounds, tick)
        parameters = parameters.with_logs(optimum.x)
        if done == _ROUNDS - 1 or candidates.required.all():
            break
        before, chosen = chosen, add_columns(Likelihood(sample, parameters), chosen, candidates)
        if len(chosen) == len(before):
            break
    progress(0.9, "Conditioning on all readings")
    if optional := int((~candidates.required).sum()):
        added = int((~candidates.required[chosen]).sum())
        notes.append(
            f"Forward selection by BIC kept {added} of {optional} products of a covariate and a basis "
            "function."
        )
    p = readings.columns.shape[1] - 1
    dropped = [(int(trend.sources[k]), int(trend.curve_of[k])) for k in redundant if trend.sources[k] < p]
    trend, likelihood = trend.only(chosen), Likelihood(panel.keep(chosen), parameters)
    kept = np.unique(trend.sources[trend.sources < p])
    trend = replace(trend, sources=np.searchsorted(np.r_[kept, p, p + 1], trend.sources))
    model = Seasonal(trend, parameters, plan.types, plan.type_of, plan.period_days, *likelihood.estimates())
    posterior = conditioned(readings.keep(kept), panel, model)
    names = np.array(_names(parameters, plan.types))[parameters.values > 0]
    # A variance that ends at zero is only a part that the data do not need.
    limited = names[bounds.reached(optimum.x) & (optimum.x > (bounds.low + bounds.high) / 2)]
    fit = Fit(posterior, kept, -likelihood.deviance / 2, optimum.converged, None, tuple(limited.tolist()))
    return replace(fit, notes=tuple(notes)), dropped


def estimate(panel: Panel, start: Parameters, bounds: Bounds, tick: Callable[[], None]) -> Optimum:
    if not bounds.free.any():
        return Optimum(start.logs, math.nan, True, np.empty((0, 0)))
    began = False

    def objective(logs: Floats) -> tuple[float, Slopes]:
        nonlocal began
        tick()
        try:
            likelihood = Likelihood(panel, start.with_logs(logs))
            deviance, began = likelihood.deviance, True
        except np.linalg.LinAlgError:
            if not began:
                raise EngineError("The trend's columns are almost collinear. Use fewer covariates.") from None
            return math.inf, lambda: (logs, logs)
        return deviance, likelihood.slopes

    return minimize(objective, start.logs, bounds, max(1e-4, 1e-7 * len(panel.readings)), steps=150)


def conditioned(readings: Readings, panel: Panel, model: Seasonal) -> Posterior:
    """The posterior's own coefficients are those of the constant basis function."""
    trend, parameters, p = model.trend, model.parameters, readings.columns.shape[1] - 1
    constant, own = np.eye(p, p + 2)[:, trend.sources] * (trend.curve_of == 0), slice(len(trend.sources))
    coefficients, spread = constant @ model.estimates[own], constant @ model.root[own]
    noise = parameters.noise[panel.type_of[panel.site_of]]
    covariance = Covariance((), float(noise.mean()))
    posterior = Posterior.of(readings, covariance, coefficients, spread @ spread.T, 1, extension=model)
    return replace(posterior, noise=noise * readings.share)


def _names(parameters: Parameters, types: tuple[str, ...]) -> list[str]:
    fields = [
        f"field_{j}.{name}"
        for j in range(len(parameters.fields))
        for name in ("variance", "range_km", "nugget")
    ]
    return [*fields, "residual.variance", "residual.range_km", *(f"nugget ({name})" for name in types)]


def _reused(known: Seasonal, plan: Plan) -> Parameters:
    noise = dict(zip(known.types, known.parameters.noise, strict=True))
    usual = float(known.parameters.noise[known.type_of].mean())
    return replace(known.parameters, noise=np.array([noise.get(name, usual) for name in plan.types]))


def _start(plan: Plan, monitors: Monitors, plane: Plane, scale: float, notes: list[str]) -> Parameters:
    sites, km = monitors.places, monitors.domain.km
    n, defaults = len(sites), [FieldPlan("full", nugget=True)] * len(plan.fields)
    if len(monitors.times) == 1:
        defaults = [FieldPlan("none", nugget=False)] * len(defaults)
        notes.append("With one time, the residual field is the only field that the readings can show.")
    elif n * len(defaults) > FULL_UNKNOWNS:
        # Long averages depend most on the constant's field, so it is the last to be reduced.
        first = int(n <= FULL_UNKNOWNS)
        defaults[first:] = [FieldPlan("kriging", nugget=False)] * (len(defaults) - first)
        which = "the curves' fields" if first else "all fields"
        notes.append(f"With {n:,} sites, {which} are by default of low rank, with no nugget.")
    fields = []
    for asked, usual, size in zip(plan.fields, defaults, _sizes(plan.basis, scale), strict=True):
        spatial = (
            asked.spatial or ("kriging" if asked.rank or asked.knots == "grid" else usual.spatial) or "full"
        )
        # The rule of thumb of Ruppert, Wand and Carroll (2003).
        rank = min(asked.rank or max(20, min(150, n // 4)), MOST_ANCHORS if asked.knots == "grid" else n)
        if asked.rank and rank < asked.rank:
            notes.append(f"The rank {asked.rank:,} was lowered to the number of sites, {n:,}.")
        knots, spline = sites[:0], np.empty((0, 0))
        if spatial == "kriging":
            knots = grid_knots(sites, plane, rank) if asked.knots == "grid" else spread_out(sites, rank)
        elif spatial == "thin_plate":
            knots = spread_out(sites, MOST_ANCHORS)
            spline = thin_plate_spline(knots, plane, rank)
            if not spline.size:
                raise EngineError(
                    "A thin-plate field needs a rank of 4 or more, and as many sites. Use 'full'."
                )
        range_km = asked.range_km or 0.15 * km
        if range_km == "max":
            range_km = float(pdist(spread_out(sites, MOST_ANCHORS)).max())
        range_km *= spatial in ("full", "kriging")
        nugget = usual.nugget if asked.nugget is None else asked.nugget
        fields.append(
            Field(
                spatial, size * (spatial != "none"), float(range_km), size / 3 * bool(nugget), knots, spline
            )
        )
    return Parameters(tuple(fields), 0.3 * scale, 0.5 * km, np.full(len(plan.types), 0.1 * scale))


def _sizes(basis: Basis, scale: float) -> list[float]:
    """A likely variance for each field, whose basis function may be on any scale."""
    return [0.15 * scale, *(0.03 * scale / np.mean(basis.values**2, axis=0)).tolist()]


def _bounds(parameters: Parameters, plan: Plan, monitors: Monitors, scale: float) -> Bounds:
    km, variances = monitors.domain.km, np.array([1e-6, 1e3])
    limits = []
    for field, asked, size in zip(parameters.fields, plan.fields, _sizes(plan.basis, scale), strict=True):
        ranges = np.full(2, field.range_km) if asked.range_km else km * np.array([1e-3, 10])
        limits += [size * variances, ranges, size * variances]
    limits += [
        scale * variances / 10,
        km * np.array([1e-4, 100]),
        *[scale * variances / 10] * len(plan.types),
    ]
    return Bounds(*np.log(np.array(limits)[parameters.values > 0]).T)


def check_size(parameters: Parameters, monitors: Monitors) -> None:
    unknowns = sum(field.width(len(monitors.places)) for field in parameters.fields)
    if unknowns > MOST_UNKNOWNS:
        raise EngineError(
            f"The fields have {unknowns:,} unknowns, and the limit is {MOST_UNKNOWNS:,}. Give 'mesa' a lower "
            "'rank' and \"nugget\": false, or fewer basis functions."
        )
    if (most := int(np.bincount(monitors.time_of).max())) > MOST_AT_ONCE:
        raise EngineError(
            f"The preset 'mesa' takes at most {MOST_AT_ONCE:,} sites at one time, and there are {most:,}. "
            "Use 'auto'."
        )


def _candidates(plan: Plan, parameters: Parameters, plane: Plane, p: int) -> tuple[Trend, Candidates]:
    """Every basis function has an intercept, and a thin plate has the coordinates too. Those come first."""
    pairs = [(0, j, True) for j in range(len(plan.fields))]
    for j, field in enumerate(parameters.fields):
        pairs += [(p, j, True), (p + 1, j, True)] * (field.spatial == "thin_plate")
    for j, asked in enumerate(plan.fields):
        pairs += [
            (column, j, column in asked.required) for column in sorted({*asked.required, *asked.optional})
        ]
    sources, curve_of, required = map(np.array, zip(*pairs, strict=True))
    static = np.r_[plan.static, True, True][sources]
    return Trend(plan.basis, plane, sources, curve_of), Candidates(required, static, curve_of)


def _affordable(panel: Panel, monitors: Monitors, notes: list[str]) -> Panel:
    """All readings, or those of a sample of the times if a pass over all would be slow."""
    cost = sum(2e6 + len(block.sites) ** 2 * (len(block.sites) + 1000.0) for block in panel.blocks)
    count = max(int(len(monitors.times) * _AFFORDABLE / cost), 30)
    if count >= 0.7 * len(monitors.times):
        return panel
    notes.append(
        f"The covariance was estimated from {count:,} of the {len(monitors.times):,} times, drawn at random."
    )
    return panel.at_times(np.random.default_rng(0).permutation(monitors.times)[:count])
