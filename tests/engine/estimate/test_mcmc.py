"""Both samplers against a dense Gaussian process, on a problem with missing site-days and replicates."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from engine.data import Data
from engine.estimate.fit import Settings
from engine.estimate.mcmc.chains import Schedule
from engine.estimate.mcmc.convergence import bulk_size, r_hat, tail_size
from engine.estimate.mcmc.priors import Interval, InverseGamma, Priors
from engine.estimate.mcmc.thinning import typical_draws
from engine.presets.dnngp import DnngpChoices, infer
from engine.types import silent
from tests.engine.gneiting_truth import Dense, panel, simulated

SITES, DAYS = 6, 5
POINTS, COLUMNS = simulated(0, SITES, DAYS)
POINTS, COLUMNS = (
    np.r_[POINTS, POINTS[:3]],
    np.r_[COLUMNS, COLUMNS[:3] + np.outer([0.5, -0.8, 0.3], [1, 0, 0])],
)
PRIORS = Priors(
    InverseGamma(3, 2),
    Interval(10, 150, -1.0),
    Interval(0.3, 2),
    Interval(0.3, 1, 1.0),
    InverseGamma(3, 0.6),
    10.0,
    np.array([0.7, 2.0]),
)
DATA = Data.merged(POINTS, COLUMNS[:, 0], COLUMNS[:, 1:])
DENSE = Dense(POINTS, COLUMNS, PRIORS.center, PRIORS.coefficient_sd)


@cache
def weighted_draws():
    random, n = np.random.default_rng(1), 6000
    columns = [
        2 / random.gamma(3, size=n),
        1 / random.uniform(1 / 150, 1 / 10, n),
        np.exp(random.uniform(np.log(0.3), np.log(2), n)),
        random.uniform(0.3, 1, n),
        0.6 / random.gamma(3, size=n),
    ]
    return np.column_stack(columns), DENSE.importance_sample(np.column_stack(columns))


@cache
def dense_draws():
    draws, weights = weighted_draws()
    return draws[np.searchsorted(np.cumsum(weights), (np.arange(600) + 0.5) / 600)]


@cache
def sampled(sampler, sets):
    """With every earlier point as a neighbor, the process is the dense one."""
    fields = []
    schedule = Schedule(2, 300, 3000 if sampler == "gibbs" else 1200, 3000, 0)
    choices = DnngpChoices(priors=PRIORS, schedule=schedule, sampler=sampler, neighbor_sets=sets)
    settings = Settings(unpenalized=np.array([True, False]), neighbors=SITES * DAYS)

    def note(run):
        fields.extend((chain.state.field.copy(), run.sampler.reference.points) for chain in run.chains)

    return infer(DATA, settings, choices, silent, after_round=note), fields[12:]


SAMPLERS = pytest.mark.parametrize(("sampler", "sets"), [("marginal", "informative"), ("gibbs", "adaptive")])


@SAMPLERS
def test_the_posterior_is_the_dense_one_within_monte_carlo_error(sampler, sets):
    (draws, weights), trace = weighted_draws(), sampled(sampler, sets)[0].sample.trace
    for k in range(5):
        mean = weights @ np.log(draws[:, k])
        sd, chains = np.sqrt(weights @ (np.log(draws[:, k]) - mean) ** 2), np.log(trace[..., k])
        error = sd * np.sqrt(1 / bulk_size(chains) + weights @ weights)
        assert error < 0.12 * sd
        assert abs(chains.mean() - mean) < 3.5 * error
        assert abs(chains.std() - sd) < 3.5 * error
    far = np.array([[1e9, 0, 0], [0, 1e9, 0]])  # where only the trend is predicted
    mean, covariance = DENSE.mixture(dense_draws(), far, np.eye(2))
    sd = np.sqrt(np.diag(covariance) - dense_draws()[:, 0].mean())
    assert trace[..., 5:].mean(axis=(0, 1)) == pytest.approx(mean, abs=0.15 * sd.min() + 0.1 * sd.max())
    assert trace[..., 5:].std(axis=(0, 1)) == pytest.approx(sd, rel=0.1)


@SAMPLERS
def test_predictions_and_criteria_are_the_dense_ones(sampler, sets):
    found = sampled(sampler, sets)[0]
    targets, design = panel([(50, 50), POINTS[0, :2]], [1, 2.5, 7]), np.tile([1.0, 0.5], (6, 1))
    mean, covariance = DENSE.mixture(dense_draws(), targets, design)
    joint = found.posterior.at(targets, design, "pointwise")
    assert np.abs((joint.mean - mean) / np.sqrt(np.diag(covariance))).max() < 0.05
    assert joint.variance == pytest.approx(np.diag(covariance), rel=0.08)

    given = [DENSE.predict(values, DATA.points, DATA.design) for values in dense_draws()]
    errors = DATA.value - np.array([mean for mean, _ in given])
    squares = errors**2 + np.array([np.diag(covariance) for _, covariance in given])
    noise, misfits = np.outer(dense_draws()[:, 4], 1 / DATA.count), errors.mean(axis=0) ** 2
    deviance = np.sum(np.log(2 * np.pi * noise) + squares / noise, axis=1).mean()
    at_means = np.sum(np.log(2 * np.pi * noise.mean(axis=0)) + misfits / noise.mean(axis=0))
    assert found.criteria.dic == pytest.approx(2 * deviance - at_means, abs=2.5)
    assert found.criteria.effective_parameters == pytest.approx(deviance - at_means, abs=1)
    assert found.criteria.misfit == pytest.approx(misfits.sum(), rel=0.15)
    assert found.criteria.penalty == pytest.approx(
        (squares + noise).mean(axis=0).sum() - misfits.sum(), rel=0.1
    )


def test_gibbs_imputes_the_missing_site_days():
    fields = sampled("gibbs", "adaptive")[1]
    points, values = fields[0][1], np.array([field for field, _ in fields])
    missing = ~(points[:, None] == POINTS).all(axis=2).any(axis=1)
    assert len(points) == SITES * DAYS > len(points) - missing.sum()
    mean, covariance = DENSE.mixture(dense_draws(), points[missing], np.zeros((missing.sum(), 2)))
    sd = np.sqrt(np.diag(covariance))
    assert np.abs((values[:, missing].mean(axis=0) - mean) / sd).max() < 3.5 / np.sqrt(len(values))
    assert values[:, missing].std(axis=0) == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("sampler", ["marginal", "gibbs"])
def test_proposals_adapt_only_during_burn_in_and_memory_stays_put(sampler):
    def watch(iterations):
        seen = []
        schedule = Schedule(1, 100, iterations, 20, 0)
        choices = DnngpChoices(priors=PRIORS, schedule=schedule, sampler=sampler, neighbor_sets="simple")

        def note(run):
            seen.append({key: array.copy() for key, array in run.snapshot().items()})

        infer(DATA, Settings(unpenalized=np.ones(2, bool)), choices, silent, after_round=note)
        return seen

    short, long = watch(40), watch(300)
    for key in ("0.proposals.stride", "0.proposals.center", "0.proposals.spread"):
        assert not np.array_equal(long[0][key], long[1][key])
        assert np.array_equal(long[1][key], long[-1][key])
    assert [array.nbytes for array in short[-1].values()] == [array.nbytes for array in long[-1].values()]


def test_equal_limits_fix_a_parameter():
    priors = replace(PRIORS, interaction=Interval(0.5, 0.5, 1.0), range_km=Interval(30, 30))
    choices = DnngpChoices(priors=priors, schedule=Schedule(1, 20, 40, 40, 0))
    trace = infer(DATA, Settings(unpenalized=np.ones(2, bool)), choices, silent).sample.trace
    assert (trace[..., [1, 3]] == [30, 0.5]).all()
    assert np.ptp(trace[..., 2]) > 0


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(("memory", "apart"), [(0.0, 0.0), (0.9, 0.0), (-0.4, 0.0), (0.5, 1.0)])
def test_diagnostics_are_those_of_arviz(memory, apart):
    import arviz

    draws = np.random.default_rng(3).normal(size=(4, 601))
    for k in range(1, 601):
        draws[:, k] += memory * draws[:, k - 1]
    draws = np.round(np.exp((draws + apart * np.arange(4)[:, None]) / 4), 2)
    assert r_hat(draws) == pytest.approx(arviz.rhat(draws), abs=1e-4)
    assert bulk_size(draws) == pytest.approx(arviz.ess(draws), rel=0.02)
    assert tail_size(draws) == pytest.approx(arviz.ess(draws, method="tail"), rel=0.02)


def test_a_stuck_chain_is_reported_in_finite_numbers():
    draws = np.repeat([[1.0], [2.0]], 50, axis=1)
    assert 2 < r_hat(draws) < np.inf
    assert 0 < bulk_size(draws) < 10


def test_typical_draws_have_the_moments_of_all():
    draws = np.random.default_rng(4).gamma(4, size=(4000, 5)) / 2
    chosen = typical_draws(draws, 16)
    assert len(set(chosen.tolist())) == 16
    assert draws[chosen].mean(axis=0) == pytest.approx(draws.mean(axis=0), abs=0.06)
    assert np.cov(draws[chosen].T, bias=True) == pytest.approx(np.eye(5), abs=0.2)
