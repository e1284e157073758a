"""The sampler with the field and the coefficients integrated out.

Each reading is conditioned on its neighbors' readings, not on the field there (the response model of Finley
et al. 2019). At most five parameters are left to a Metropolis step, and nothing holds them back.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.compute.networks import Conditionals, weighted_sums
from engine.estimate.mcmc.arrangements import Network
from engine.estimate.mcmc.target import Coefficients, State, Target
from engine.model.model import Model
from engine.model.observation import Observation
from engine.neighbors.in_time import NeighborSets, chooser
from engine.neighbors.monitors import Monitors
from engine.neighbors.reference import Reference
from engine.types import Floats


@dataclass(frozen=True)
class Evaluation:
    """The likelihood under one model, as a function of the coefficients."""

    conditionals: Conditionals
    gram: Floats
    """Of the whitened values and design."""
    constant: float
    """The deviance, less the sum of squares."""
    trend: Coefficients

    def deviance(self, coefficients: Floats) -> float:
        contrast = np.r_[1.0, -coefficients]
        return float(self.constant + contrast @ self.gram @ contrast)

    @property
    def log_evidence(self) -> float:
        """The log-likelihood with the coefficients integrated out, up to a constant."""
        squares = self.gram[0, 0] - self.trend.white @ self.trend.white
        return float(-(self.constant + squares) / 2 - np.log(np.diag(self.trend.factor)).sum())


class MarginalSampler:
    """A `Sampler` whose Metropolis steps see the marginal posterior of the covariance's parameters."""

    takes_independence_proposals = True

    def __init__(
        self, target: Target, monitors: Monitors, sets: NeighborSets, m: int, tick: Callable[[], None]
    ) -> None:
        self.target = target
        self.moved = int(target.priors.free.sum())
        self.reference = Reference.of_readings(monitors)
        self.ordered = target.data.take(np.argsort(self.reference.node))
        choose = chooser(sets, self.reference, m, tick)
        self.network = Network(self.reference, choose, share=1 / self.ordered.count)
        self.scatter_constant = Observation.of(1.0).scatter_constant(target.data)
        self.scatter_freedom = target.data.scatter_freedom

    def evaluate(self, model: Model) -> Evaluation:
        conditionals = self.network(model)
        columns = self.ordered.columns
        nugget = model.observation.nugget
        white = (columns - weighted_sums(conditionals, columns)) / np.sqrt(conditionals.variance)[:, None]
        gram = white.T @ white + self.target.scatter_gram / nugget
        of_scatter = self.scatter_constant + self.scatter_freedom * math.log(nugget)
        constant = float(np.log(2 * math.pi * conditionals.variance).sum()) + of_scatter
        return Evaluation(
            conditionals=conditionals, gram=gram, constant=constant, trend=self.target.trend(gram)
        )

    def at(self, position: Floats) -> tuple[float, Evaluation]:
        """The log posterior density there, up to a constant, and the evaluation behind it."""
        found = self.evaluate(self.target.model(position))
        return found.log_evidence + self.target.priors.log_density(position), found

    def first_state(self, position: Floats, coefficients: Floats, random: np.random.Generator) -> State:
        return State(position=position, coefficients=coefficients, field=np.empty(0))

    def walker(self, state: State) -> "MarginalWalker":
        return MarginalWalker(self, state)


class MarginalWalker:
    """A `Walker` of the marginal sampler."""

    def __init__(self, sampler: MarginalSampler, state: State) -> None:
        self.sampler, self.state = sampler, state
        self.log_density, self.found = sampler.at(state.position)

    def move(self, position: Floats, threshold: float) -> float:
        log_density, found = self.sampler.at(position)
        gain = log_density - self.log_density
        if gain > threshold:
            self.state.position, self.log_density, self.found = position, log_density, found
        return gain

    def refresh(self, random: np.random.Generator) -> None:
        self.state.coefficients = self.found.trend.at(random.standard_normal(len(self.state.coefficients)))

    def noise(self) -> tuple[Floats, Floats]:
        """The mean and variance of each reading's noise, given the residuals r.

        With D the noise variances and Q the readings' precision, they are DQr and the diagonal of D - DQD.
        """
        sampler, conditionals = self.sampler, self.found.conditionals
        residual = sampler.ordered.columns @ np.r_[1.0, -self.state.coefficients]
        precision = 1 / conditionals.variance
        innovations = residual - weighted_sums(conditionals, residual[:, None])[:, 0]
        weighted = innovations * precision
        neighbors, weights = conditionals.neighbors.ravel() + 1, conditionals.weights

        def at_neighbors(values: Floats) -> Floats:
            """For each reading, the sum of the entries of (readings, m) in which it is the neighbor."""
            return np.asarray(np.bincount(neighbors, values.ravel(), len(residual) + 1)[1:], float)

        noise = sampler.target.nugget(self.state.position) * sampler.network.share
        mean = noise * (weighted - at_neighbors(weights * weighted[:, None]))
        variance = noise - noise**2 * (precision + at_neighbors(weights**2 * precision[:, None]))
        return mean[sampler.reference.node], np.maximum(variance, 0)[sampler.reference.node]
