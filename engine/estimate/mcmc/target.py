"""The posterior that a chain samples, and what a sampler offers the chain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.linalg import solve_triangular

from engine.compute.dense import cholesky
from engine.data import Data
from engine.estimate.mcmc.priors import PARAMETERS, Priors
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.types import Floats


@dataclass(frozen=True)
class Coefficients:
    """A normal distribution of the coefficients."""

    factor: Floats
    """The lower Cholesky factor of the precision."""
    white: Floats
    """The transposed factor times the mean."""

    def at(self, normals: Floats | float = 0.0) -> Floats:
        """A draw, from standard normals; by default, the mean."""
        return solve_triangular(self.factor, self.white + normals, trans="T", lower=True, check_finite=False)

    @property
    def uncertainty(self) -> Floats:
        """(p, p): the covariance."""
        inverse = solve_triangular(self.factor, np.eye(len(self.white)), lower=True)
        return inverse.T @ inverse


@dataclass(frozen=True)
class Target:
    """The readings and the priors, which together define the posterior."""

    data: Data
    """With `priors.center` taken off the values."""
    priors: Priors
    part: Part
    """The kind of part that the field has."""

    def model_with(self, values: Floats) -> Model:
        """The model with these values of `PARAMETERS`."""
        variance, range_km, range_days, interaction, nugget = values.tolist()
        part = replace(
            self.part, variance=variance, range_km=range_km, range_days=range_days, interaction=interaction
        )
        return Model(field=Covariance.of(part), observation=Observation.of(nugget))

    def model(self, position: Floats) -> Model:
        return self.model_with(self.priors.values(position))

    def nugget(self, position: Floats) -> float:
        return float(self.priors.values(position)[PARAMETERS.index("nugget")])

    @cached_property
    def share(self) -> Floats:
        """The fraction of the nugget in each reading's noise variance."""
        return np.asarray(1 / self.data.count, float)

    @cached_property
    def scatter_gram(self) -> Floats:
        """The Gram matrix of the replicates' deviations from their means, in [value, design]."""
        return self.data.scatter.deviations.T @ self.data.scatter.deviations

    def trend(self, gram: Floats) -> Coefficients:
        """The coefficients' posterior, given the Gram matrix of whitened values and design."""
        factor = cholesky(gram[1:, 1:] + np.diag(self.priors.coefficient_sd**-2))
        white = solve_triangular(factor, gram[1:, 0], lower=True, check_finite=False)
        return Coefficients(factor=factor, white=white)


@dataclass
class State:
    """All that a chain's next step depends on."""

    position: Floats
    coefficients: Floats
    field: Floats
    """On the reference set; empty where the field is integrated out."""


class Walker(Protocol):
    """One chain of a sampler. It changes its state in place, and all else that it holds follows from that."""

    @property
    def log_density(self) -> float:
        """The position's log density, given whatever the Metropolis step holds fixed, up to a constant."""

    def move(self, position: Floats, threshold: float) -> float:
        """Go there if the log density gains more than `threshold`. Returns the gain."""

    def refresh(self, random: np.random.Generator) -> None:
        """Draw all that the Metropolis step does not move."""

    def noise(self) -> tuple[Floats, Floats]:
        """The mean and variance of each reading's noise, given the state."""


class Sampler(Protocol):
    """What all chains of a fit share."""

    target: Target
    moved: int
    """Metropolis steps move so many of a position's first coordinates."""
    takes_independence_proposals: bool
    """True if those steps see the same density throughout, so that proposals need not stay near."""

    def first_state(self, position: Floats, coefficients: Floats, random: np.random.Generator) -> State: ...

    def walker(self, state: State) -> Walker: ...
