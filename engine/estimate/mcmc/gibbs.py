"""The sampler of the paper's section 5.

The field at each reference point, the coefficients and the nugget are drawn in turn from their full
conditionals. Metropolis steps move the other parameters, given the field. The field at a site-day with no
reading is drawn like any other, which imputes it.
"""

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
    """A `Sampler` that keeps the field in its state."""

    takes_independence_proposals = False

    def __init__(
        self, target: Target, monitors: Monitors, sets: NeighborSets, m: int, tick: Callable[[], None]
    ) -> None:
        self.target = target
        # All coordinates but the nugget's, which comes last and has a full conditional.
        self.moved = int(target.priors.free.sum()) - 1
        self.reference = Reference.of_panel(monitors)
        choose = chooser(sets, self.reference, m, tick)
        self.network = Network(self.reference, choose, share=np.zeros(len(self.reference)))
        self.weighted = target.data.columns / target.share[:, None]
        self.gram = self.weighted.T @ target.data.columns + target.scatter_gram

    def first_state(self, position: Floats, coefficients: Floats, random: np.random.Generator) -> State:
        """A state with a field drawn for these parameters, which would run off to suit a field of zeros."""
        state = State(position=position, coefficients=coefficients, field=np.zeros(len(self.reference)))
        walker = self.walker(state)
        for _ in range(_FIRST_SWEEPS):
            walker.sweep(random)
        return state

    def walker(self, state: State) -> "GibbsWalker":
        return GibbsWalker(self, state)


class GibbsWalker:
    """A `Walker` of the Gibbs sampler."""

    def __init__(self, sampler: GibbsSampler, state: State) -> None:
        self.sampler, self.target, self.state = sampler, sampler.target, state
        self._adopt(sampler.network(self.target.model(state.position)))

    def _adopt(self, conditionals: Conditionals) -> None:
        self.conditionals = conditionals
        self.children = as_matrix(conditionals, len(conditionals.variance)).tocsc()

    def _innovations(self, conditionals: Conditionals) -> Floats:
        """The field at each reference point, less its neighbors' prediction of it."""
        return self.state.field - weighted_sums(conditionals, self.state.field[:, None])[:, 0]

    def _log_density(self, position: Floats, conditionals: Conditionals) -> float:
        """The log density of a position given the field, up to a constant (equation 5.5)."""
        terms = np.log(conditionals.variance) + self._innovations(conditionals) ** 2 / conditionals.variance
        return self.target.priors.log_density(position) - float(terms.sum()) / 2

    @property
    def log_density(self) -> float:
        return self._log_density(self.state.position, self.conditionals)

    def move(self, position: Floats, threshold: float) -> float:
        conditionals = self.sampler.network(self.target.model(position))
        gain = self._log_density(position, conditionals) - self.log_density
        if gain > threshold:
            self.state.position = position
            self._adopt(conditionals)
        return gain

    def _residual(self) -> Floats:
        return self.target.data.columns @ np.r_[1.0, -self.state.coefficients]

    def sweep(self, random: np.random.Generator) -> None:
        """Draw the field at each reference point in turn, from its full conditional (equation 5.4)."""
        field, children = self.state.field, self.children
        read = self.sampler.reference.node
        noise_precision = 1 / (self.target.nugget(self.state.position) * self.target.share)
        observed_precision, weighted_residual = np.zeros((2, len(field)))
        observed_precision[read] = noise_precision
        weighted_residual[read] = noise_precision * self._residual()
        _sweep(
            starts=children.indptr.astype(np.int64),
            children=children.indices.astype(np.int64, copy=False),
            weights=children.data,
            precision=1 / self.conditionals.variance,
            innovations=self._innovations(self.conditionals),
            observed_precision=observed_precision,
            weighted_residual=weighted_residual,
            normals=random.standard_normal(len(field)),
            field=field,
        )

    def refresh(self, random: np.random.Generator) -> None:
        self.sweep(random)
        self._draw_coefficients(random)
        self._draw_nugget(random)

    def _draw_coefficients(self, random: np.random.Generator) -> None:
        state, target = self.state, self.target
        gram = self.sampler.gram.copy()
        gram[1:, 0] -= state.field[self.sampler.reference.node] @ self.sampler.weighted[:, 1:]
        trend = target.trend(gram / target.nugget(state.position))
        state.coefficients = trend.at(random.standard_normal(len(state.coefficients)))

    def _draw_nugget(self, random: np.random.Generator) -> None:
        state, target = self.state, self.target
        prior = target.priors.nugget
        contrast = np.r_[1.0, -state.coefficients]
        errors, _ = self.noise()
        squares = np.sum(errors**2 / target.share) + contrast @ target.scatter_gram @ contrast
        shape = prior.shape + (len(target.data) + target.data.scatter_freedom) / 2
        nugget = (prior.scale + squares / 2) / random.gamma(shape)
        state.position = target.priors.with_nugget(state.position, nugget)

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
    weighted_residual: Floats,
    normals: Floats,
    field: Floats,
) -> None:
    """Draws each value of `field` in place, and keeps the `innovations` up to date.

    `starts`, `children` and `weights` list the points that have each point as a neighbor.
    `weighted_residual` is a reading's residual times its `observed_precision`; both are 0 with no reading.
    """
    for i in range(len(field)):
        total = observed_precision[i] + precision[i]
        gradient = weighted_residual[i] - observed_precision[i] * field[i] - precision[i] * innovations[i]
        for at in range(starts[i], starts[i + 1]):
            weighted = weights[at] * precision[children[at]]
            total += weighted * weights[at]
            gradient += weighted * innovations[children[at]]
        change = gradient / total + normals[i] / np.sqrt(total)
        field[i] += change
        innovations[i] += change
        for at in range(starts[i], starts[i + 1]):
            innovations[children[at]] -= weights[at] * change
