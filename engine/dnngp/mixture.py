"""The posterior predictive distribution: a mixture over draws of the covariance parameters.

Given one draw, the field and the coefficients are normal and are integrated out exactly, which leaves less
Monte Carlo error than drawing them would. Every draw uses the same neighbors. A target's answer never depends
on the other targets, yet their errors are joint (see `engine.prediction.local`).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from engine.dense import Multiplier, square_root
from engine.dnngp.neighbors import TargetNeighbors
from engine.dnngp.priors import covariance_of
from engine.geometry.monitors import Monitors
from engine.posterior import Posterior
from engine.prediction.contract import Method, Streams
from engine.prediction.local import LocalField, LocalKriging
from engine.prediction.nonseparable import Circle, CircularSimulation
from engine.prediction.quadratic import merged_columns
from engine.types import Floats
from engine.vecchia.conditionals import Conditionals, Sets, condition
from engine.vecchia.network import weighted_sums

HELD_TARGETS = 500_000
"""Kriging weights are kept for up to so many targets times components, and are otherwise made at each use."""

_LARGE_SUM, _FEW_COMPONENTS = 5_000, 4
"""The variance of a sum of more targets comes from so many components, scaled to the rest."""


@dataclass(frozen=True)
class Sample:
    """What the chains leave behind. Parameters are in the order of `engine.dnngp.priors.PARAMETERS`."""

    parameters: Floats
    """(components, 5): the draws that predictions mix, in an order such that any first few are typical."""
    coefficients: Floats
    """(components, p): the mean given each."""
    uncertainty: Floats
    """(components, p, p)."""
    trace: Floats
    """(chains, kept, 5 + p): every kept draw, with its coefficients unless they are of another design."""

    def predictor(self, posterior: Posterior) -> "MixturePredictor":
        return MixturePredictor(self, posterior)

    def description(self) -> dict[str, Any]:
        return {"components": len(self.parameters), "trace": list(self.trace.shape)}

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def prior_covariance(self, posterior: Posterior, first: Floats, second: Floats) -> Floats:
        """At the posterior medians."""
        return posterior.covariance.between(first, second)


class _Component:
    def __init__(self, kriging: LocalKriging, shift: Floats, uncertainty: Floats) -> None:
        """`shift` is how far its mean coefficients are from those that the residuals were taken with."""
        self.kriging, self.shift, self.uncertainty = kriging, shift, uncertainty
        self.covariance, self.noise = kriging.posterior.covariance, kriging.posterior.noise
        self.times_uncertainty, self.root = Multiplier(uncertainty), square_root(uncertainty)


class MixturePredictor:
    def __init__(self, sample: Sample, posterior: Posterior) -> None:
        self.posterior, self.monitors = posterior, Monitors(posterior.points)
        (part,), share = posterior.covariance.parts, posterior.noise / posterior.covariance.nugget
        self.neighbors = TargetNeighbors(
            self.monitors, posterior.covariance, posterior.noise, posterior.neighbors
        )
        self.nugget = float(sample.parameters[:, -1].mean())
        columns = np.column_stack([posterior.residual, posterior.design])
        self.components = []
        for values, mean, uncertainty in zip(
            sample.parameters, sample.coefficients, sample.uncertainty, strict=True
        ):
            covariance = covariance_of(values, part.smoothness)
            given = replace(posterior, covariance=covariance, noise=covariance.nugget * share)
            kriging = LocalKriging(given, self.monitors, columns)
            self.components.append(_Component(kriging, mean - posterior.coefficients, uncertainty))

    def at(self, points: Floats, design: Floats, method: Method) -> "Mixture":
        return Mixture(self, points, design)


class Mixture:
    def __init__(self, predictor: MixturePredictor, points: Floats, design: Floats) -> None:
        self.predictor, self.components, self.design = predictor, predictor.components, design
        self.targets, self.which = predictor.monitors.locate(points)
        self.sets = Sets(
            self.targets.points, predictor.monitors.points, predictor.neighbors(self.targets.points)
        )
        self.noise, count = np.full(len(design), predictor.nugget), len(self.components)
        self._held: dict[int, Conditionals] = {}
        trend = (design * predictor.posterior.coefficients).sum(axis=1)
        self.means, self.variances = np.empty((2, count, len(design)))
        for k, component in enumerate(self.components):
            field, loads = self._given(k)
            self.means[k] = trend + field.kriged[self.which, 0] + (loads * component.shift).sum(axis=1)
            self.variances[k] = field.variance[self.which] + (component.times_uncertainty(loads) * loads).sum(
                axis=1
            )
        # Python's sum adds one component after another, whatever the count of rows.
        self.mean: Floats = sum(self.means, np.zeros(len(design))) / count
        self.variance: Floats = (
            sum(self.variances + (self.means - self.mean) ** 2, np.zeros(len(design))) / count
        )

    def _given(self, k: int) -> tuple[LocalField, Floats]:
        """A component's kriging, and each row's load on the error in the coefficients."""
        component = self.components[k]
        weights = self._held.get(k) or condition(component.covariance, self.sets, component.noise)
        if len(self.targets) * len(self.components) <= HELD_TARGETS:
            self._held[k] = weights
        field = LocalField(component.kriging, self.targets, weights)
        return field, self.design - field.kriged[self.which, 1:]

    def combination_variance(self, weights: sparse.csr_array) -> Floats:
        """The mean of the components' variances, plus the variance of their means."""
        count = len(self.components)
        on_targets = merged_columns(weights, self.which[weights.indices], len(self.targets))
        used = np.where(np.diff(on_targets.indptr) > _LARGE_SUM, min(_FEW_COMPONENTS, count), count)
        alone = weights.power(2) @ self.variances.T
        within = np.zeros(alone.shape)
        for k in range(int(used.max(initial=0))):
            (field, loads), sums = self._given(k), np.flatnonzero(used > k)
            loads = weights[sums] @ loads
            of_trend = (loads @ self.components[k].uncertainty * loads).sum(axis=1)
            within[sums, k] = np.maximum(field.combination_variance(on_targets[sums]) + of_trend, 0)
        of_used = (alone * (np.arange(count) < used[:, None])).sum(axis=1)
        scale = np.divide(alone.mean(axis=1), of_used, out=np.zeros(len(used)), where=of_used > 0)
        return within.sum(axis=1) * scale + (weights @ self.means.T).var(axis=1)

    @cached_property
    def _simulations(self) -> list[CircularSimulation]:
        circle = Circle(self.predictor.monitors, self.targets, len(self.components))
        return [CircularSimulation(component.covariance, circle) for component in self.components]

    def draws(self, streams: Streams) -> Floats:
        """The columns are dealt evenly among the components."""
        out, count = np.empty((len(self.design), streams.count)), len(self.components)
        owners = streams.shared.permutation(count)[np.arange(streams.count) % count]
        for k, shared in enumerate(streams.shared.spawn(count)):
            if len(columns := np.flatnonzero(owners == k)):
                out[:, columns] = self._draws_given(k, Streams(shared, streams.own, len(columns)))
        return out

    def _draws_given(self, k: int, streams: Streams) -> Floats:
        """The prediction, plus the error that it makes on a simulated field with simulated readings."""
        component, (field, loads) = self.components[k], self._given(k)
        in_trend = component.root @ streams.shared.standard_normal((len(component.root), streams.count))
        noise = np.sqrt(component.noise)[:, None] * streams.shared.standard_normal(
            (len(component.noise), streams.count)
        )
        readings, truth = self._simulations[k].draw(streams)
        errors = truth - weighted_sums(field.conditionals, readings + noise)
        return self.means[k][:, None] + errors[self.which] + loads @ in_trend
