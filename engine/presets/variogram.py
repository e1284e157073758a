"""The preset `variogram`: a trend by least squares, a variogram of its residuals, and how to krige them."""

import math
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from engine.compute.networks import weighted_sums
from engine.data import Data
from engine.estimate.fit import Fit, Settings
from engine.estimate.selection.regression import independent_trend
from engine.estimate.variogram.empirical import Classes, empirical_variogram
from engine.estimate.variogram.families import PARAMETERS, Family, Variogram
from engine.estimate.variogram.least_squares import Candidate, fit_family, weighted_error
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Shape
from engine.model.trend import Trend
from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.monitors import Monitors, Targets
from engine.neighbors.nearest import nearest_earlier, union
from engine.places import Plane
from engine.posterior import Posterior
from engine.predict.contract import Observed
from engine.predict.dense import SINGULAR
from engine.predict.drift import DriftKriging
from engine.predict.rules import ALL_UP_TO, Strongest
from engine.predict.simulate.networks import Networks
from engine.solvers.exact import Exact
from engine.solvers.field_network import FieldNetwork
from engine.solvers.response import Response
from engine.solvers.solver import Unknowns
from engine.types import EngineError, Floats, Ints, Progress

KrigingKind = Literal["simple", "ordinary", "universal", "external_drift", "residual"]

_HELD_OUT = 4000
_VALIDATION_NEIGHBORS = 100
_TIED_RMSE = 1e-3
"""Errors at left-out sites within 0.1% of each other are a tie, which the first candidate wins."""
_EXACT_READINGS = 1500
_LIKELIHOOD_NEIGHBORS = 32


@dataclass(frozen=True, kw_only=True)
class VariogramChoices:
    classes: Classes
    kriging: KrigingKind = "residual"
    families: tuple[Family, ...] = tuple(PARAMETERS)
    shapes: tuple[Shape, ...] = ("exponential", "spherical")
    neighbors: tuple[int, ...] = ()
    """Several are compared by validation. With none: all of a few readings, else the settings' number."""
    choose_by: Literal["fit", "validation"] = "validation"
    mean: float | None = None
    given: Variogram | None = None


@dataclass(frozen=True, kw_only=True)
class _LeastSquares:
    """The trend, as if the errors were independent."""

    trend: Trend
    kept: Ints
    """The columns of the design that it uses."""
    data: Data
    """With the trend's columns."""
    coefficients: Floats
    inverse_gram: Floats
    strength: float


@dataclass(frozen=True)
class _Trial:
    """A variogram with a count of neighbors, or None for all readings; and their error at left-out sites."""

    candidate: Candidate
    neighbors: int | None
    rmse: float


def fit_variogram(data: Data, choices: VariogramChoices, settings: Settings, progress: Progress) -> Fit:
    progress(0.0, "Fitting the trend")
    fitted = _fit_trend(data, choices, settings)
    drift = {"simple": 0, "ordinary": 1, "residual": 1}.get(choices.kriging, fitted.data.width)
    few = not choices.neighbors and len(data) <= ALL_UP_TO
    sizes: list[int | None] = [None] if few else [*(choices.neighbors or (settings.neighbors,))]
    if min(size or len(data) for size in sizes) <= drift > 1:
        raise EngineError(
            f"The kriging '{choices.kriging}' estimates {drift} coefficients among each target's neighbors, "
            "and has too few of them. Raise 'variogram.neighbors', or use the kriging 'residual'."
        )
    residuals = fitted.data.less(fitted.coefficients)
    details: dict[str, Any] = {
        "kriging": choices.kriging,
        "classes": asdict(choices.classes),
        "given": choices.given is not None,
    }
    fit = partial(Fit, kept=fitted.kept, strength=fitted.strength or None, details=details)
    if known := settings.known:
        assert isinstance(known.rule, Strongest)
        model, rule = replace(known.model, trend=fitted.trend), replace(known.rule, drift=drift)
    else:
        candidates = _candidates(residuals, choices, progress)
        progress(0.7, "Leaving sites out")
        trials = [
            trial for one in candidates for trial in _trials(fitted.data, residuals.value, drift, one, sizes)
        ]
        chosen = _choose(trials, choices)
        variogram = chosen.candidate.variogram
        model = Model(
            trend=fitted.trend, field=variogram.covariance, observation=Observation.of(variogram.noise)
        )
        rule = Strongest(chosen.neighbors or max(settings.neighbors, 2 * drift), drift, all_if_few=few)
        details |= asdict(variogram) | {"candidates": [_in_json(trial, trial is chosen) for trial in trials]}
        notes = _notes(trials, chosen, choices)
        fit = partial(
            fit, converged=chosen.candidate.converged, at_bounds=chosen.candidate.at_bounds, notes=notes
        )
    progress(0.85, "Computing the trend's error and the likelihood")
    uncertainty = np.zeros(fitted.inverse_gram.shape)
    # A lone intercept that is estimated again at each target has no error that matters.
    if choices.mean is None and (fitted.data.width > 1 or not drift):
        uncertainty = _sandwich(model, fitted)
    posterior = Posterior(
        model=model,
        data=data.keep(fitted.kept),
        unknowns=Unknowns(fitted.coefficients, uncertainty),
        rule=rule,
    )
    return fit(posterior=posterior, log_likelihood=-_deviance(model, residuals) / 2)


def _fit_trend(data: Data, choices: VariogramChoices, settings: Settings) -> _LeastSquares:
    """By default under a lasso, since with few sites plain least squares fits their levels by chance."""
    trend = Trend()
    if choices.kriging == "ordinary" or choices.mean is not None:
        data, settings = (
            data.keep(np.arange(1)),
            replace(settings, unpenalized=settings.unpenalized[:1], groups=()),
        )
    if choices.kriging == "universal":
        trend = Trend(plane=Plane.through(Monitors(data.points).places))
        settings = replace(settings, unpenalized=np.r_[settings.unpenalized, True, True])
    expanded = trend.expanded(data)
    settings = replace(settings, penalty=settings.penalty or "lasso").by_sites(data)
    selection, variance = independent_trend(expanded, settings.selector)
    coefficients = selection.coefficients if choices.mean is None else np.array([choices.mean])
    if not expanded.less(coefficients).value.std() > 1e-9 * data.value.std():
        raise EngineError(
            "The trend explains the readings exactly. Look for a covariate that gives them away."
        )
    return _LeastSquares(
        trend=trend,
        kept=selection.kept[selection.kept < data.width],
        data=expanded.keep(selection.kept),
        coefficients=coefficients[selection.kept],
        inverse_gram=selection.uncertainty / variance,
        strength=selection.strength,
    )


def _candidates(residuals: Data, choices: VariogramChoices, progress: Progress) -> list[Candidate]:
    """The best variogram of each family. Replicates are taken apart, since their pairs measure the noise."""
    progress(0.2, "Computing the empirical variogram")
    reading, value, _ = residuals.unmerged()
    found = empirical_variogram(residuals.points[reading], value, choices.classes)
    if given := choices.given:
        return [Candidate(given, weighted_error(given, found) if len(found.km) else 0.0, True, ())]
    if len(found.km) < 2 or not found.semivariance.any():
        raise EngineError(
            "Too few pairs of readings differ within the variogram's classes. Raise 'variogram.max_km' or "
            "'variogram.bins', or add readings."
        )
    candidates, families = [], choices.families if choices.classes.lags else ("metric",)
    for done, family in enumerate(families):
        progress(0.3 + 0.4 * done / len(families), "Fitting the variogram")
        candidates.append(fit_family(family, choices.shapes, found, choices.classes))
    return candidates


def _trials(
    data: Data, residual: Floats, drift: int, candidate: Candidate, sizes: list[int | None]
) -> list[_Trial]:
    """For each count of neighbors, a sample of the readings is kriged from the other sites.

    Where only families are compared, a modest count tells them apart as well as a large one.
    """
    variogram, monitors = candidate.variogram, Monitors(data.points)
    most = min(len(data), _VALIDATION_NEIGHBORS if len(sizes) == 1 else ALL_UP_TO)
    counts = [min(size or most, most) for size in sizes]
    sample = min(_HELD_OUT, max(2**33 // max(counts) ** 3, 300))
    rows, site = np.sort(np.random.default_rng(0).permutation(len(data))[:sample]), monitors.site_of
    noise = Observation.of(variogram.noise).variance(data)
    observed = Observed(covariance=variogram.covariance, monitors=monitors, noise=noise, columns=data.columns)
    kriging = DriftKriging(observed, most, Networks(observed), drift)
    targets = Targets(
        data.points[rows], monitors.places, site[rows], np.arange(len(monitors.places)), kriging.drift[rows]
    )
    trials = []
    for size, count in zip(sizes, counts, strict=True):
        neighbors = kriging.search.strongest(targets.points, count, (site[rows], site))
        kriged = weighted_sums(kriging.weights_on(targets, neighbors), residual[:, None])[:, 0]
        trials.append(_Trial(candidate, size, math.sqrt(np.mean((kriged - residual[rows]) ** 2))))
    return trials


def _choose(trials: list[_Trial], choices: VariogramChoices) -> _Trial:
    if choices.choose_by == "fit":
        best_fit = min(trials, key=lambda trial: trial.candidate.error).candidate
        trials = [trial for trial in trials if trial.candidate is best_fit]
    least = min(trial.rmse for trial in trials)
    return next(trial for trial in trials if trial.rmse <= least * (1 + _TIED_RMSE))


def _in_json(trial: _Trial, chosen: bool) -> dict[str, Any]:
    scores = {"weighted_error": trial.candidate.error, "neighbors": trial.neighbors, "site_rmse": trial.rmse}
    return asdict(trial.candidate.variogram) | scores | {"chosen": chosen}


def _notes(trials: list[_Trial], chosen: _Trial, choices: VariogramChoices) -> tuple[str, ...]:
    families = len({trial.candidate.variogram.family for trial in trials})
    why = (
        "predicted left-out sites best" if choices.choose_by == "validation" else "fitted the variogram best"
    )
    how = "was given" if choices.given else f"{why} of the {families} tried" if families > 1 else "was fitted"
    reach = (
        "every reading" if chosen.neighbors is None else f"the {chosen.neighbors:,} most correlated readings"
    )
    notes = [
        f"The family '{chosen.candidate.variogram.family}' {how}.",
        f"The kriging is '{choices.kriging}', on {reach}.",
    ]
    for trial in trials if len(trials) > 1 else ():
        variogram = trial.candidate.variogram
        on = f" on {trial.neighbors} neighbors" if trial.neighbors else ""
        notes.append(
            f"Tried {variogram.family} ({', '.join(variogram.shapes.values())}){on}: weighted error "
            f"{trial.candidate.error:.3g}, RMSE at left-out sites {trial.rmse:.4g}."
        )
    return tuple(notes)


def _sandwich(model: Model, fitted: _LeastSquares) -> Floats:
    """The covariance of least-squares coefficients, when the errors follow the model."""
    data = fitted.data
    weighted = data.design * data.count[:, None]
    middle = (weighted.T * model.observation.variance(data)) @ weighted
    for part in model.field.parts:
        middle += FieldNetwork(model.field.alone(part), data.points).covariance_of_sums(weighted)
    return fitted.inverse_gram @ middle @ fitted.inverse_gram


def _deviance(model: Model, residuals: Data) -> float:
    """Exact for few readings. Else each is given earlier ones that are near in space, in time and in both."""
    if len(residuals) <= _EXACT_READINGS:
        try:
            return Exact(residuals).whiten(model).gram.deviance
        except np.linalg.LinAlgError:
            raise EngineError(SINGULAR) from None
    domain, size = residuals.domain, _LIKELIHOOD_NEIGHBORS
    in_both = [
        part for part in model.field.parts if 0 < part.range_km < math.inf and 0 < part.range_days < math.inf
    ]
    aspect = max(in_both, key=lambda part: part.variance).aspect(domain) if in_both else 1.0
    ordered = residuals.take(maxmin_order(domain.scaled(residuals.points, aspect)))
    searches = (1e-3, size // 5), (1e3 * aspect, size // 4), (aspect, size)
    lists = [nearest_earlier(domain.scaled(ordered.points, stretch), count) for stretch, count in searches]
    return Response(ordered, union(lists, size)).whiten(model).gram.deviance
