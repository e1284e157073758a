"""The posterior predictive distribution after MCMC: a mixture of `Joint`s, over draws of the parameters.

Given one draw, the field and the coefficients are normal and are integrated out exactly, which leaves less
Monte Carlo error than drawing them would. Every draw uses the same neighbors.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from engine.predict.contract import Method, Observed, Streams
from engine.predict.joint import Joint, Predictor, Rows
from engine.predict.local import LocalKriging
from engine.predict.simulate.circle import Circle, CircularSimulation
from engine.predict.sums import merged_columns
from engine.solvers.solver import Unknowns
from engine.types import Floats, Ints

HELD_TARGETS = 500_000
"""Components are kept for up to so many targets times their count, and are otherwise made at each use."""
_LARGE_SUM, _FEW_COMPONENTS = 5_000, 4
"""The variance of a sum of more targets comes from so many components, scaled to the rest."""


@dataclass(frozen=True, kw_only=True)
class Sample:
    """What the chains leave behind."""

    names: tuple[str, ...]
    """Of the model's k parameters that were drawn."""
    parameters: Floats
    """(components, k): the draws that predictions mix, in an order such that any first few are typical."""
    coefficients: Floats
    """(components, p): the mean given each."""
    uncertainty: Floats
    """(components, p, p)."""
    trace: Floats
    """(chains, kept, k + p): every kept draw, with its coefficients unless they are of another design."""


class MixturePredictor:
    """`center` is the predictor at the parameters' medians, whose neighbors every component takes."""

    def __init__(self, center: Predictor, sample: Sample) -> None:
        self.center = center
        self.components: list[tuple[Predictor, Observed]] = []
        for values, *trend in zip(
            sample.parameters.tolist(), sample.coefficients, sample.uncertainty, strict=True
        ):
            model = center.model.with_values(dict(zip(sample.names, values, strict=True)))
            predictor = Predictor(model, center.data, Unknowns(*trend), center.rule, center.monitors)
            noise = model.observation.variance(center.data)
            self.components.append((predictor, replace(center.observed, covariance=model.field, noise=noise)))

    def at(self, points: Floats, design: Floats, method: Method) -> "Mixture":
        kriging = self.center.kriging("pointwise")
        assert isinstance(kriging, LocalKriging)
        rows = self.center.locate(points, design)
        return Mixture(self.components, rows, kriging.search(rows.targets, kriging.size))


class Mixture:
    """Equal shares of several joint normal distributions."""

    def __init__(self, components: list[tuple[Predictor, Observed]], rows: Rows, neighbors: Ints) -> None:
        self.components, self.rows, self.neighbors = components, rows, neighbors
        self._held: dict[int, Joint] = {}
        count, n = len(components), len(rows.which)
        self.means, self.variances = np.empty((2, count, n))
        self.noise = np.zeros(n)
        for k in range(count):
            joint = self._component(k)
            self.means[k], self.variances[k] = joint.mean, joint.variance
            self.noise += joint.noise / count
        # Python's sum adds one component after another, whatever the count of rows.
        self.mean: Floats = sum(self.means, np.zeros(n)) / count
        self.variance: Floats = sum(self.variances + (self.means - self.mean) ** 2, np.zeros(n)) / count

    def _component(self, k: int) -> Joint:
        if k in self._held:
            return self._held[k]
        (predictor, observed), size = self.components[k], self.neighbors.shape[1]
        kriging = LocalKriging(observed, size, lambda _: self._simulations[k], lambda *_: self.neighbors)
        joint = Joint(predictor, self.rows, kriging.at(self.rows.targets))
        if len(self.rows.targets) * len(self.components) <= HELD_TARGETS:
            self._held[k] = joint
        return joint

    @cached_property
    def _simulations(self) -> list[CircularSimulation]:
        circle = Circle(self.components[0][1].monitors, self.rows.targets, len(self.components))
        return [CircularSimulation(observed.covariance, circle) for _, observed in self.components]

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        """The mean of the components' variances, plus the variance of their means."""
        count = len(self.components)
        on_targets = merged_columns(sums, self.rows.which[sums.indices], len(self.rows.targets))
        used = np.where(np.diff(on_targets.indptr) > _LARGE_SUM, min(_FEW_COMPONENTS, count), count)
        alone = sums.power(2) @ self.variances.T
        within = np.zeros(alone.shape)
        for k in range(int(used.max(initial=0))):
            wanted = np.flatnonzero(used > k)
            within[wanted, k] = self._component(k).variance_of_sums(sums[wanted])
        of_used = (alone * (np.arange(count) < used[:, None])).sum(axis=1)
        scale = np.divide(alone.mean(axis=1), of_used, out=np.zeros(len(used)), where=of_used > 0)
        return within.sum(axis=1) * scale + (sums @ self.means.T).var(axis=1)

    def draws(self, streams: Streams) -> Floats:
        """The columns are dealt evenly among the components."""
        out, count = np.empty((len(self.mean), streams.count)), len(self.components)
        owners = streams.shared.permutation(count)[np.arange(streams.count) % count]
        for k, shared in enumerate(streams.shared.spawn(count)):
            if len(columns := np.flatnonzero(owners == k)):
                out[:, columns] = self._component(k).draws(Streams(shared, streams.own, len(columns)))
        return out
