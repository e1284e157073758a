"""The preset `dnngp`: a linear trend and a field of Gneiting's form, by MCMC (Datta et al. 2016).

It finds the posterior's mode, runs the chains from there, and keeps the draws that predictions mix.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from engine.compute.threads import each
from engine.data import Data
from engine.estimate.fit import Settings
from engine.estimate.mcmc.chains import Run, Schedule
from engine.estimate.mcmc.criteria import Criteria, criteria
from engine.estimate.mcmc.gibbs import GibbsSampler
from engine.estimate.mcmc.marginal import MarginalSampler
from engine.estimate.mcmc.mode import find_mode
from engine.estimate.mcmc.priors import IN_MODEL, PARAMETERS, Priors
from engine.estimate.mcmc.target import Target
from engine.estimate.mcmc.thinning import typical_draws
from engine.estimate.starts import starting_model
from engine.model.model import Model
from engine.neighbors.in_time import NeighborSets
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.predict.mixture import Sample
from engine.predict.rules import Informative
from engine.solvers.solver import Unknowns
from engine.types import Floats, Progress, Tick

SamplerName = Literal["marginal", "gibbs"]


@dataclass(frozen=True, kw_only=True)
class DnngpChoices:
    priors: Priors
    schedule: Schedule
    sampler: SamplerName = "marginal"
    neighbor_sets: NeighborSets = "informative"
    components: int = 16
    """The count of draws that predictions mix."""


@dataclass(frozen=True)
class Inference:
    posterior: Posterior
    """At the parameters' medians."""
    sample: Sample
    log_likelihood: float
    criteria: Criteria | None = None
    acceptance: float | None = None
    """With `criteria`, None if no chains were run."""


def infer(
    data: Data,
    settings: Settings,
    choices: DnngpChoices,
    progress: Progress,
    snapshot: Mapping[str, np.ndarray] | None = None,
    after_round: Callable[[Run], None] = lambda run: None,
) -> Inference:
    """`after_round` may keep `run.snapshot()`, from which another call with the same inputs goes on."""
    monitors, schedule, priors = Monitors(data.points), choices.schedule, choices.priors
    tick = partial(progress, 0.0, "Choosing neighbors")
    marginal = _marginal(data, monitors, settings, choices, tick)
    start = _start(marginal.target, settings)
    mode = find_mode(marginal, start, partial(progress, 0.01, "Finding the posterior's mode"))
    sampler: MarginalSampler | GibbsSampler = marginal
    if choices.sampler == "gibbs":
        sampler = GibbsSampler(marginal.target, monitors, choices.neighbor_sets, settings.neighbors, tick)
        sampler.network.held = sampler.network.arranged(marginal.target.model(mode.position))
    if choices.neighbor_sets == "adaptive":
        marginal.network.held = sampler.network.held = None
    run = Run(sampler, schedule, mode, marginal.at(mode.position)[1].trend.at())
    if snapshot is not None:
        run.restore(snapshot)

    def report(run: Run) -> None:
        after_round(run)
        progress(
            0.05 + 0.93 * run.done / schedule.total,
            "Sampling" if run.done > schedule.burn_in else "Burning in",
        )

    run.finish(report)
    positions = np.array([chain.record.positions for chain in run.chains])
    coefficients = np.array([chain.record.coefficients for chain in run.chains])
    coefficients[..., 0] += priors.center
    values = np.apply_along_axis(priors.values, 2, positions)
    pooled = values.reshape(-1, len(PARAMETERS))
    typical = pooled[typical_draws(np.log(pooled[:, priors.free]), choices.components)]
    accepted = sum(float(chain.record.accepted[0]) for chain in run.chains)
    return replace(
        _conclude(data, marginal, settings, typical, np.concatenate([values, coefficients], axis=2)),
        criteria=criteria([chain.tally for chain in run.chains], 1 / data.count),
        acceptance=accepted / (schedule.chains * schedule.iterations),
    )


def reuse(
    data: Data, settings: Settings, choices: DnngpChoices, known: Sample, progress: Progress
) -> Inference:
    """With an earlier fit's draws of the covariance parameters. Only the coefficients are found anew."""
    tick = partial(progress, 0.0, "Choosing neighbors")
    marginal = _marginal(data, Monitors(data.points), settings, choices, tick)
    if choices.neighbor_sets != "adaptive":
        marginal.network.held = marginal.network.arranged(marginal.target.model_with(known.parameters[0]))
    return _conclude(data, marginal, settings, known.parameters, known.trace[..., : len(PARAMETERS)])


def _marginal(
    data: Data, monitors: Monitors, settings: Settings, choices: DnngpChoices, tick: Tick
) -> MarginalSampler:
    part = replace(settings.part, form="gneiting", interaction=0.5)
    target = Target(replace(data, value=data.value - choices.priors.center), choices.priors, part)
    return MarginalSampler(target, monitors, choices.neighbor_sets, settings.neighbors, tick)


def _start(target: Target, settings: Settings) -> Model:
    """The seed plays no part, since the neighbors, and so the posterior, follow from this."""
    if settings.start:
        return settings.start.model
    columns = target.data.columns
    trend = target.trend(columns.T @ columns / target.priors.variance.scale)
    return starting_model(target.data.less(trend.at()), replace(settings, part=target.part, seed=0))


def _conclude(
    data: Data, marginal: MarginalSampler, settings: Settings, typical: Floats, trace: Floats
) -> Inference:
    target = marginal.target
    trends = each(lambda values: marginal.evaluate(target.model_with(values)).trend, typical)
    means = np.array([trend.at() for trend in trends])
    uncertainty = np.array([trend.uncertainty for trend in trends])
    model = target.model_with(np.median(trace[..., : len(PARAMETERS)], axis=(0, 1)))
    log_likelihood = -marginal.evaluate(model).deviance(means.mean(axis=0)) / 2
    means[:, 0] += target.priors.center
    sample = Sample(
        names=IN_MODEL, parameters=typical, coefficients=means, uncertainty=uncertainty, trace=trace
    )
    mean = means.mean(axis=0)
    spread = uncertainty.mean(axis=0) + (means - mean).T @ (means - mean) / len(means)
    posterior = Posterior(
        model=model,
        data=data,
        unknowns=Unknowns(mean, spread),
        rule=Informative(settings.neighbors),
        sample=sample,
    )
    return Inference(posterior, sample, log_likelihood)
