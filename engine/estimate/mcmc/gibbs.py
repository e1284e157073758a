"""The sampler of the paper's section 5.

The field at each reference point, the coefficients and the nugget are drawn in turn from their full
conditionals. Metropolis steps move the other parameters, given the field. The field at a site-day with no
reading is drawn like any other, which imputes it.
"""

import math
from collections.abc import Callable

import numpy as np

from engine.compute.compiled import kernel
from engine.compute.networks import Conditionals, as_matrix, weighted_sums
from engine.estimate.mcmc.arrangements import Network
from engine.estimate.mcmc.target import State, Target
from engine.neighbors.in_time import NeighborSets, chooser
from engine.neighbors.monitors import Monitors
from engine.neighbors.reference import Reference
from engine.types import Floats, Ints

_FIRST_SWEEPS = 50


class GibbsSampler:
    leaps = False

    def __init__(
        self, target: Target, monitors: Monitors, sets: NeighborSets, m: int, tick: Callable[[], None]
    ) -> None:
        self.target, self.moved = target, int(target.priors.free.sum()) - 1
        self.reference = Reference.of_panel(monitors)
        choose = chooser(sets, self.reference, m, tick)
        self.network = Network(self.reference, choose, np.zeros(len(self.reference)))
        self.weighted = target.data.columns / target.share[:, None]
        self.gram = self.weighted.T @ target.data.columns + target.scatter_gram

    def first_state(self, position: Floats, coefficients: Floats, random: np.random.Generator) -> State:
        """The field is drawn for these parameters first, or they would run off to suit a field of zeros."""
        state = State(position, coefficients, np.zeros(len(self.reference)))
        walker = self.walker(state)
        for _ in range(_FIRST_SWEEPS):
            walker.sweep(random)
        return state

    def walker(self, state: State) -> "GibbsWalker":
        return GibbsWalker(self, state)


class GibbsWalker:
    def __init__(self, sampler: GibbsSampler, state: State) -> None:
        self.sampler, self.target, self.state = sampler, sampler.target, state
        self._adopt(sampler.network(self.target.model(state.position)))

    def _adopt(self, conditionals: Conditionals) -> None:
        self.conditionals = conditionals
        self.children = as_matrix(conditionals, len(conditionals.variance)).tocsc()

    def _innovations(self, conditionals: Conditionals) -> Floats:
        return self.state.field - weighted_sums(conditionals, self.state.field[:, None])[:, 0]

    def _log_density(self, position: Floats, conditionals: Conditionals) -> float:
        """Equation 5.5."""
        terms = np.log(conditionals.variance) + self._innovations(conditionals) ** 2 / conditionals.variance
        return self.target.priors.log_density(position) - float(terms.sum()) / 2

    @property
    def log_density(self) -> float:
        return self._log_density(self.state.position, self.conditionals)

    def move(self, position: Floats, hurdle: float) -> float:
        conditionals = self.sampler.network(self.target.model(position))
        gain = self._log_density(position, conditionals) - self.log_density
        if gain > hurdle:
            self.state.position = position
            self._adopt(conditionals)
        return gain

    def _residual(self) -> Floats:
        return self.target.data.columns @ np.r_[1.0, -self.state.coefficients]

    def sweep(self, random: np.random.Generator) -> None:
        """Equation 5.4, at each reference point in turn."""
        field, children = self.state.field, self.children
        evidence = np.zeros((2, len(field)))
        precision = 1 / (self.target.nugget(self.state.position) * self.target.share)
        evidence[:, self.sampler.reference.node] = precision, precision * self._residual()
        links = children.indptr.astype(np.int64), children.indices.astype(np.int64, copy=False), children.data
        prior = 1 / self.conditionals.variance, self._innovations(self.conditionals)
        _sweep(*links, *prior, evidence[0], evidence[1], random.standard_normal(len(field)), field)

    def refresh(self, random: np.random.Generator) -> None:
        self.sweep(random)
        state, target = self.state, self.target
        gram = self.sampler.gram.copy()
        gram[1:, 0] -= state.field[self.sampler.reference.node] @ self.sampler.weighted[:, 1:]
        trend = target.trend(gram / target.nugget(state.position))
        state.coefficients = trend.at(random.standard_normal(len(state.coefficients)))
        contrast, prior = np.r_[1.0, -state.coefficients], target.priors.nugget
        squares = np.sum(self.noise()[0] ** 2 / target.share) + contrast @ target.scatter_gram @ contrast
        shape = prior.shape + (len(target.data) + target.data.scatter_freedom) / 2
        nugget = (prior.scale + squares / 2) / random.gamma(shape)
        state.position = np.r_[state.position[:-1], math.log(nugget / prior.scale)]

    def noise(self) -> tuple[Floats, Floats]:
        errors = self._residual() - self.state.field[self.sampler.reference.node]
        return errors, np.zeros(len(errors))


@kernel
def _sweep(
    starts: Ints,
    children: Ints,
    weights: Floats,
    precision: Floats,
    innovations: Floats,
    observed_precision: Floats,
    observed_pull: Floats,
    normals: Floats,
    field: Floats,
) -> None:
    """`innovations`, each value less its neighbors' prediction of it, are kept up to date."""
    for i in range(len(field)):
        total = observed_precision[i] + precision[i]
        pull = observed_pull[i] - observed_precision[i] * field[i] - precision[i] * innovations[i]
        for at in range(starts[i], starts[i + 1]):
            weighted = weights[at] * precision[children[at]]
            total += weighted * weights[at]
            pull += weighted * innovations[children[at]]
        change = pull / total + normals[i] / np.sqrt(total)
        field[i] += change
        innovations[i] += change
        for at in range(starts[i], starts[i + 1]):
            innovations[children[at]] -= weights[at] * change
