"""The preset `dnngp`: a linear trend and a field of Gneiting's covariance, by MCMC (Datta et al. 2016)."""

from dataclasses import replace
from typing import Any

import numpy as np

from app.errors import InputError
from app.models.options.dnngp import DnngpPriors
from app.models.presets.contract import Preset, Problem
from app.models.presets.dnngp_checkpoint import Keeper
from app.models.presets.dnngp_summary import described
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary
from app.tables.options import Layout
from engine.data import Data
from engine.estimate.fit import Fit
from engine.estimate.mcmc.chains import Schedule
from engine.estimate.mcmc.priors import Interval, InverseGamma, Priors
from engine.neighbors.monitors import Monitors
from engine.presets.dnngp import DnngpChoices, infer, reuse
from engine.types import Bools, Progress

_LENGTHS = {"marginal": (400, 1000), "gibbs": (3000, 6000)}
_COMPONENTS = ((20_000, 16), (200_000, 8), (np.inf, 4))
_SMALL, _FARTHEST_SCALE = 1500, 1e4


def _check(spec: ModelSpec, layout: Layout) -> None:
    if spec.penalty not in (None, "ridge", "none"):
        raise InputError(
            f"The preset 'dnngp' has normal priors on its coefficients, and cannot use the penalty "
            f"'{spec.penalty}'. Leave it out, and choose covariates with 'covariates' or 'exclude'."
        )


def _priors(given: DnngpPriors, readings: Data, vague: Bools) -> Priors:
    priors = Priors.scaled_to(readings, Monitors(readings.points), vague)
    changes: dict[str, Any] = {}
    for name in ("variance", "nugget"):
        if prior := getattr(given, name):
            own = getattr(priors, name).scale
            if not 1 / _FARTHEST_SCALE < prior.scale / own < _FARTHEST_SCALE * prior.shape:
                raise InputError(
                    f"The prior of '{name}' has the scale {prior.scale:g}, but the transformed readings "
                    f"suggest about {own:.2g}. Give it on the model's scale, or leave it out."
                )
            changes[name] = InverseGamma(prior.shape, prior.scale)
    decay = given.ranges_uniform_in == "decay"
    powers = {"range_km": -1.0 * decay, "range_days": -2.0 * decay, "interaction": 1.0}
    for name, power in list(powers.items())[: 3 if readings.domain.days > 0 else 1]:
        default = getattr(priors, name)
        low, high = getattr(given, name) or (default.low, default.high)
        changes[name] = Interval(low, high, power)
    if given.coefficient_sd is not None:
        changes["coefficient_sd"] = np.where(vague, priors.coefficient_sd, given.coefficient_sd)
    return replace(priors, **changes)


def _choices(problem: Problem) -> DnngpChoices:
    spec, options, readings = problem.spec, problem.spec.dnngp, problem.data
    burn_in, iterations = _LENGTHS[options.sampler]
    if options.sampler == "marginal":  # few readings leave a posterior far from normal, but cost little
        factor = min(max(_SMALL // len(readings), 1), 3)
        burn_in, iterations = factor * burn_in, factor * iterations
    burn_in = burn_in if options.burn_in is None else options.burn_in
    return DnngpChoices(
        priors=_priors(options.priors, readings, problem.settings.unpenalized | (spec.penalty == "none")),
        schedule=Schedule(
            options.chains, burn_in, options.iterations or iterations, options.kept_draws, spec.seed
        ),
        sampler=options.sampler,
        neighbor_sets=options.neighbor_sets,
        components=options.prediction_draws
        or next(count for most, count in _COMPONENTS if len(readings) <= most),
    )


def _fit(problem: Problem, progress: Progress) -> Fit:
    settings, choices = problem.settings, _choices(problem)
    if settings.known and settings.known.sample:
        inference = reuse(problem.data, settings, choices, settings.known.sample, progress)
    else:
        keeper = Keeper(problem)
        inference = infer(problem.data, settings, choices, progress, keeper.load(), keeper.after_round)
    return described(inference, choices, problem.encoding)


def _memory(rows: int, sites: int, spec: ModelSpec) -> int:
    """The eligible sets, and each chain's current and proposed weights. `gibbs` adds the missing cells."""
    options = spec.dnngp
    points = rows * (3 if options.sampler == "gibbs" else 1)
    return (
        points * spec.neighbors * ((250 if options.neighbor_sets == "adaptive" else 60) + 50 * options.chains)
    )


def _method(summary: ModelSummary, spec: ModelSpec) -> str:
    return (
        "The posterior was sampled by MCMC, under a nearest-neighbor Gaussian process with "
        f"{spec.neighbors} neighbors (Datta et al., 2016). The covariance parameters given are posterior "
        "medians."
    )


PRESET = Preset(
    fit=_fit, method=_method, unused=lambda spec, posterior: {"lambda_rule"}, check=_check, memory=_memory
)
