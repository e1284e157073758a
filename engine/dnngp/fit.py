"""The preset from end to end: find the mode, run the chains, and keep what prediction needs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from engine.covariance import Covariance
from engine.dnngp.chains import Run, Schedule
from engine.dnngp.criteria import Criteria, criteria
from engine.dnngp.gibbs import GibbsSampler
from engine.dnngp.marginal import MarginalSampler
from engine.dnngp.mixture import Sample
from engine.dnngp.mode import find_mode
from engine.dnngp.neighbors import NeighborSets
from engine.dnngp.priors import PARAMETERS, Priors, covariance_of
from engine.dnngp.target import Target
from engine.dnngp.thinning import typical_draws
from engine.geometry.monitors import Monitors
from engine.posterior import Posterior
from engine.presets.settings import Settings
from engine.presets.starts import starting_covariance
from engine.readings import Readings
from engine.threads import each
from engine.types import Floats, Progress

SamplerName = Literal["marginal", "gibbs"]


@dataclass(frozen=True)
class Plan:
    priors: Priors
    schedule: Schedule
    sampler: SamplerName = "marginal"
    neighbor_sets: NeighborSets = "informative"
    components: int = 16
    """The count of draws that predictions mix."""


@dataclass(frozen=True)
class Inference:
    posterior: Posterior
    """At the parameters' medians, with the sample as its extension."""
    sample: Sample
    log_likelihood: float
    criteria: Criteria | None = None
    acceptance: float | None = None
    """With `criteria`, None if no chains were run."""


def infer(
    readings: Readings,
    settings: Settings,
    plan: Plan,
    progress: Progress,
    snapshot: Mapping[str, np.ndarray] | None = None,
    after_round: Callable[[Run], None] = lambda run: None,
) -> Inference:
    """`after_round` may keep `run.snapshot()`, from which another call with the same inputs goes on."""
    monitors, schedule, priors = Monitors(readings.points), plan.schedule, plan.priors
    tick = partial(progress, 0.0, "Choosing neighbors")
    marginal = _marginal(readings, monitors, settings, plan, tick)
    start = _start(marginal.target, settings)
    mode = find_mode(marginal, start, partial(progress, 0.01, "Finding the posterior's mode"))
    sampler: MarginalSampler | GibbsSampler = marginal
    if plan.sampler == "gibbs":
        sampler = GibbsSampler(marginal.target, monitors, plan.neighbor_sets, settings.neighbors, tick)
        sampler.network.held = sampler.network.arranged(marginal.target.covariance(mode.position))
    if plan.neighbor_sets == "adaptive":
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
    typical = pooled[typical_draws(np.log(pooled[:, priors.free]), plan.components)]
    accepted = sum(float(chain.record.accepted[0]) for chain in run.chains)
    return replace(
        _conclude(readings, marginal, settings, typical, np.concatenate([values, coefficients], axis=2)),
        criteria=criteria([chain.tally for chain in run.chains], readings.share),
        acceptance=accepted / (schedule.chains * schedule.iterations),
    )


def reuse(readings: Readings, settings: Settings, plan: Plan, known: Sample, progress: Progress) -> Inference:
    """With an earlier fit's draws of the covariance parameters. Only the coefficients are found anew."""
    tick = partial(progress, 0.0, "Choosing neighbors")
    marginal = _marginal(readings, Monitors(readings.points), settings, plan, tick)
    if plan.neighbor_sets != "adaptive":
        marginal.network.held = marginal.network.arranged(
            covariance_of(known.parameters[0], settings.smoothness)
        )
    return _conclude(readings, marginal, settings, known.parameters, known.trace[..., : len(PARAMETERS)])


def _marginal(
    readings: Readings, monitors: Monitors, settings: Settings, plan: Plan, tick: Callable[[], None]
) -> MarginalSampler:
    columns = readings.columns.copy()
    columns[:, 0] -= plan.priors.center
    target = Target(replace(readings, columns=columns), plan.priors, settings.smoothness)
    return MarginalSampler(target, monitors, plan.neighbor_sets, settings.neighbors, tick)


def _start(target: Target, settings: Settings) -> Covariance:
    """The seed plays no part, since the neighbors, and so the posterior, follow from this."""
    earlier = settings.start.covariance if settings.start else None
    if earlier and len(earlier.parts) == len(earlier.interacting) == 1:
        return earlier
    columns = target.readings.columns
    trend = target.trend(columns.T @ columns / target.priors.variance.scale)
    return starting_covariance(target.readings.less(trend.at()), replace(settings, gneiting=True, seed=0))


def _conclude(
    readings: Readings, marginal: MarginalSampler, settings: Settings, typical: Floats, trace: Floats
) -> Inference:
    trends = each(lambda values: marginal.evaluate(covariance_of(values, settings.smoothness)).trend, typical)
    means, uncertainty = (
        np.array([trend.at() for trend in trends]),
        np.array([trend.uncertainty for trend in trends]),
    )
    covariance = covariance_of(np.median(trace[..., : len(PARAMETERS)], axis=(0, 1)), settings.smoothness)
    log_likelihood = -marginal.evaluate(covariance).deviance(means.mean(axis=0)) / 2
    means[:, 0] += marginal.target.priors.center
    sample, mean = Sample(typical, means, uncertainty, trace), means.mean(axis=0)
    spread = uncertainty.mean(axis=0) + (means - mean).T @ (means - mean) / len(means)
    posterior = Posterior.of(readings, covariance, mean, spread, settings.neighbors, extension=sample)
    return Inference(posterior, sample, log_likelihood)
