"""The preset `variogram`: a trend by least squares, a variogram of its residuals, and how to krige them."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np

from engine.covariance import Covariance
from engine.geometry.monitors import Monitors
from engine.geometry.plane import Plane
from engine.posterior import Fit, Posterior
from engine.presets.regression import independent_trend
from engine.presets.settings import Settings
from engine.readings import Readings
from engine.trend.selection import Selection
from engine.types import EngineError, Floats, Ints, Progress
from engine.variogram.empirical import Classes, empirical_variogram
from engine.variogram.families import PARAMETERS, Family, Shape, Variogram
from engine.variogram.kriging import MOST_NEIGHBORS, Kriging
from engine.variogram.least_squares import Candidate, fit_family, weighted_error
from engine.variogram.networks import Network, log_likelihood
from engine.variogram.search import Search
from engine.variogram.weights import System
from engine.vecchia.network import weighted_sums

Kind = Literal["simple", "ordinary", "universal", "external_drift", "residual"]

_HELD_OUT = 4000
_VALIDATION_NEIGHBORS = 100
_TIED_RMSE = 1e-3
"""Errors at left-out sites within 0.1% of each other are a tie, which the first candidate wins."""


@dataclass(frozen=True)
class Plan:
    kind: Kind = "residual"
    families: tuple[Family, ...] = tuple(PARAMETERS)
    shapes: tuple[Shape, ...] = ("exponential", "spherical")
    neighbors: tuple[int, ...] = ()
    """Several are compared by validation. With none: all of a few readings, else the settings' number."""
    choose_by: Literal["fit", "validation"] = "validation"
    mean: float | None = None
    given: Variogram | None = None


@dataclass(frozen=True)
class _Trend:
    kept: Ints
    """Of the design. Any coordinates follow them in the rest."""
    plane: Plane | None
    columns: Floats
    selection: Selection
    inverse_gram: Floats
    residual: Floats


def fit_variogram(
    points: Floats, columns: Floats, classes: Classes, plan: Plan, settings: Settings, progress: Progress
) -> Fit:
    """`points` and `columns` keep their replicates, whose pairs measure the noise."""
    progress(0.0, "Fitting the trend")
    readings = Readings.merged(points, columns)
    trend = _fit_trend(readings, plan, settings)
    drift = (
        trend.columns.shape[1] if plan.kind in ("universal", "external_drift") else int(plan.kind != "simple")
    )
    few = not plan.neighbors and len(readings) <= MOST_NEIGHBORS
    sizes: list[int | None] = [None] if few else [*(plan.neighbors or (settings.neighbors,))]
    if min(size or len(readings) for size in sizes) <= drift > 1:
        raise EngineError(
            f"The kriging '{plan.kind}' estimates {drift} coefficients among each target's neighbors, and "
            "has too few of them. Raise 'variogram.neighbors', or use the kriging 'residual'."
        )
    coefficients = trend.selection.coefficients[trend.selection.kept]
    kept = np.ascontiguousarray(columns[:, 1 + trend.kept])
    known = settings.known.extension if settings.known else None
    details: dict[str, Any] = {}
    if isinstance(known, Kriging):
        chosen, size, notes = Candidate(known.variogram, 0.0, True, ()), known.neighbors, list[str]()
    else:
        whole = np.hstack([kept, trend.plane.coordinates(points)]) if trend.plane else kept
        candidates = _candidates(points, columns[:, 0] - whole @ coefficients, classes, plan, progress)
        progress(0.7, "Leaving sites out")
        table = [
            (candidate, size, rmse)
            for candidate in candidates
            for size, rmse in zip(sizes, _held_out(readings, trend, drift, candidate, sizes), strict=True)
        ]
        chosen, size, notes = _choose(table, plan)
        details["candidates"] = [
            asdict(one.variogram)
            | {
                "weighted_error": one.error,
                "neighbors": k,
                "site_rmse": rmse,
                "chosen": (one, k) == (chosen, size),
            }
            for one, k, rmse in table
        ]
    progress(0.85, "Computing the trend's error and the likelihood")
    variogram = chosen.variogram
    noise = readings.noise(variogram.noise)
    uncertainty = np.zeros(trend.inverse_gram.shape)
    # A lone intercept that is estimated again at each target has no error that matters.
    if plan.mean is None and (len(coefficients) > 1 or not drift):
        uncertainty = _sandwich(variogram, readings, trend)
    p = len(trend.kept)
    kriging = Kriging(variogram, size, drift, trend.plane, coefficients, uncertainty)
    narrowed, own = readings.keep(trend.kept), (coefficients[:p], uncertainty[:p, :p].copy())
    posterior = Posterior.of(
        narrowed, Covariance((), variogram.noise), *own, settings.neighbors, extension=kriging
    )
    system = System(variogram.table, readings.points, noise, posterior.design[:, :0])
    scatter = narrowed.less(coefficients[:p]).scatter
    replicates = readings.scatter_constant(variogram.noise) + float(np.sum(scatter**2)) / variogram.noise
    likelihood = log_likelihood(system, trend.residual, variogram.pieces) - replicates / 2
    details |= asdict(variogram) | {"kriging": plan.kind, "classes": asdict(classes)}
    details["given"] = plan.given is not None
    strength = trend.selection.strength or None
    return Fit(
        posterior,
        trend.kept,
        likelihood,
        chosen.converged,
        strength,
        chosen.at_bounds,
        tuple(notes),
        (),
        details,
    )


def _fit_trend(readings: Readings, plan: Plan, settings: Settings) -> _Trend:
    """By default a lasso, since with few sites plain least squares fits their levels by chance."""
    p, plane = readings.columns.shape[1] - 1, None
    if plan.kind == "ordinary" or plan.mean is not None:
        readings, p = readings.keep(np.arange(1)), 1
        settings = replace(settings, unpenalized=settings.unpenalized[:1], groups=())
    if plan.kind == "universal":
        plane = Plane.through(Monitors(readings.points).places)
        readings = replace(
            readings,
            columns=np.hstack([readings.columns, plane.coordinates(readings.points)]),
            scatter=np.pad(readings.scatter, ((0, 0), (0, 2))),
        )
        settings = replace(settings, unpenalized=np.r_[settings.unpenalized, True, True])
    settings = replace(settings, penalty=settings.penalty or "lasso").by_sites(readings.points)
    selection, variance = independent_trend(readings, settings.selector)
    if plan.mean is not None:
        selection = replace(selection, coefficients=np.array([plan.mean]))
    columns, residual = readings.columns[:, 1 + selection.kept], readings.less(selection.coefficients).columns
    if not residual.std() > 1e-9 * readings.columns[:, 0].std():
        raise EngineError(
            "The trend explains the readings exactly. Look for a covariate that gives them away."
        )
    kept = selection.kept[selection.kept < p]
    return _Trend(kept, plane, columns, selection, selection.uncertainty / variance, residual[:, 0])


def _candidates(
    points: Floats, residual: Floats, classes: Classes, plan: Plan, progress: Progress
) -> list[Candidate]:
    progress(0.2, "Computing the empirical variogram")
    found = empirical_variogram(points, residual, classes)
    if plan.given:
        return [Candidate(plan.given, weighted_error(plan.given, found) if len(found.km) else 0.0, True, ())]
    if len(found.km) < 2 or not found.semivariance.any():
        raise EngineError(
            "Too few pairs of readings differ within the variogram's classes. Raise 'variogram.max_km' or "
            "'variogram.bins', or add readings."
        )
    candidates, families = [], plan.families if classes.lags else ("metric",)
    for done, family in enumerate(families):
        progress(0.3 + 0.4 * done / len(families), "Fitting the variogram")
        candidates.append(fit_family(family, plan.shapes, found, classes))
    return candidates


def _held_out(
    readings: Readings, trend: _Trend, drift: int, candidate: Candidate, sizes: list[int | None]
) -> list[float]:
    """The RMSE of a sample of readings, each kriged from the other sites, for each count of neighbors.

    Where only families are compared, a modest count tells them apart as well as a large one.
    """
    variogram, points, site = candidate.variogram, readings.points, Monitors(readings.points).site_of
    most = min(len(points), _VALIDATION_NEIGHBORS if len(sizes) == 1 else MOST_NEIGHBORS)
    counts = [min(size or most, most) for size in sizes]
    sample = min(_HELD_OUT, max(2**33 // max(counts) ** 3, 300))
    rows = np.sort(np.random.default_rng(0).permutation(len(points))[:sample])
    system = System(variogram.table, points, readings.noise(variogram.noise), trend.columns[:, :drift])
    search, errors = Search(variogram, points), []
    for count in counts:
        neighbors = search.strongest(points[rows], count, (site[rows], site))
        kriged = weighted_sums(
            system.local(points[rows], system.drift[rows], neighbors), trend.residual[:, None]
        )
        errors.append(math.sqrt(np.mean((kriged[:, 0] - trend.residual[rows]) ** 2)))
    return errors


def _choose(
    table: list[tuple[Candidate, int | None, float]], plan: Plan
) -> tuple[Candidate, int | None, list[str]]:
    best_fit = min(table, key=lambda row: row[0].error)[0]
    rows = [row for row in table if plan.choose_by == "validation" or row[0] is best_fit]
    least = min(row[2] for row in rows)
    chosen, size, _ = next(row for row in rows if row[2] <= least * (1 + _TIED_RMSE))
    families = len({row[0].variogram.family for row in table})
    why = "predicted left-out sites best" if plan.choose_by == "validation" else "fitted the variogram best"
    how = "was given" if plan.given else f"{why} of the {families} tried" if families > 1 else "was fitted"
    reach = "every reading" if size is None else f"the {size:,} most correlated readings"
    notes = [f"The family '{chosen.variogram.family}' {how}.", f"The kriging is '{plan.kind}', on {reach}."]
    if len(table) > 1:
        notes += [
            f"Tried {one.variogram.family} ({', '.join(one.variogram.shapes.values())})"
            f"{f' on {k} neighbors' if k else ''}: weighted error {one.error:.3g}, RMSE at left-out sites "
            f"{e:.4g}."
            for one, k, e in table
        ]
    return chosen, size, notes


def _sandwich(variogram: Variogram, readings: Readings, trend: _Trend) -> Floats:
    """The covariance of least-squares coefficients, when the errors follow the variogram."""
    weighted = trend.columns / readings.share[:, None]
    middle = (weighted.T * readings.noise(variogram.noise)) @ weighted
    for piece in variogram.pieces:
        middle += Network(piece, readings.points).gram(weighted)
    return trend.inverse_gram @ middle @ trend.inverse_gram
