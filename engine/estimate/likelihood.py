"""Maximum likelihood for a model's parameters, whichever solver computes the likelihood."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from engine.data import Data
from engine.estimate.optimize import Derivatives, minimize
from engine.model.model import Model
from engine.parameters import Parameters, Score
from engine.places import Domain
from engine.solvers.solver import Gram, Solver
from engine.types import Floats, Tick

LEAST_INTERACTION = 0.01


def usual_limits(domain: Domain, variance: float) -> dict[str, tuple[float, float]]:
    """Wide limits by quantity, relative to the data. What the data cannot show gets none, and so is held."""
    # Variance and range can grow together almost for free, and a huge variance would rule any gap's mean.
    limits = {"variance": (1e-6 * variance, 10 * variance)}
    if domain.km > 0:
        limits["km"] = 1e-5 * domain.km, 1e3 * domain.km
    if domain.days > 0:
        limits["days"] = 1e-5 * domain.days, 1e3 * domain.days
        limits["interaction"] = LEAST_INTERACTION, 1.0
    return limits


@dataclass(frozen=True)
class Preference:
    """A weak penalty: how far a product of parameters is from a typical value, in logs and SDs, squared."""

    powers: dict[str, float]
    """Of the parameters in that product, by name."""
    typical: float
    sd: float = 1.0
    above_only: bool = False

    def at(self, values: Mapping[str, float]) -> tuple[float, Score]:
        """The penalty and its derivatives. It is zero for a model that lacks one of the parameters."""
        if not self.powers.keys() <= values.keys():
            return 0.0, Score.none()
        weights = np.array(list(self.powers.values())) / self.sd
        distance = (
            float(weights @ np.log([values[name] for name in self.powers])) - math.log(self.typical) / self.sd
        )
        if self.above_only and distance <= 0:
            return 0.0, Score.none()
        return distance**2, Score(tuple(self.powers), 2 * distance * weights, 2 * np.outer(weights, weights))


@dataclass(frozen=True, kw_only=True)
class Estimate:
    model: Model
    gram: Gram
    objective: float
    """The deviance plus any penalties."""
    information: Score = Score.none()  # noqa: RUF009  (it is frozen)
    """The derivatives of the objective, near the estimate."""
    converged: bool = False


def no_tick() -> None:
    """The `Tick` that does nothing."""


def estimate(
    solver: Solver,
    start: Model,
    parameters: Parameters,
    *,
    tolerance: float,
    data: Data | None = None,
    preferences: Sequence[Preference] = (),
    tick: Tick = no_tick,
    steps: int = 60,
) -> Estimate:
    """The values of some `parameters` that best explain the solver's readings, or their residuals `data`."""
    best: Estimate | None = None
    information = Score.none()
    # With only a ridge's variances free, the readings need to be whitened only once.
    ridge_only = set(parameters.free) <= {parameter.name for parameter in start.trend.parameters}
    once: Gram | None = None

    def objective(logs: Floats) -> tuple[float, Derivatives]:
        nonlocal best, once
        tick()
        model = start.with_values(parameters.values_at(logs))
        try:
            whitened = None if once else solver.whiten(model, data)
            gram = replace(once, model=model) if once else whitened.gram  # type: ignore[union-attr]
            deviance = gram.deviance
        except np.linalg.LinAlgError:
            if best is None:
                raise
            return math.inf, lambda: (logs, logs)
        if ridge_only:
            once, whitened = gram, None
        values = model.values
        penalties = [preference.at(values) for preference in preferences]
        value = deviance + sum(penalty for penalty, _ in penalties)
        if best is None or value < best.objective:
            best = Estimate(model=model, gram=gram, objective=value)

        def derivatives() -> tuple[Floats, Floats]:
            nonlocal information, whitened
            score = gram.prior.score(gram.integrated.mean, gram.integrated.covariance)
            if whitened is not None:
                score += solver.gradient(whitened)
                whitened = None  # which frees its memory before the next point is tried
            information = sum((own for _, own in penalties), score).by(parameters.names)
            return information.gradient, information.hessian

        return value, derivatives

    optimum = minimize(objective, parameters.logs, parameters.bounds, tolerance, steps)
    assert best is not None
    return replace(best, information=information, converged=optimum.converged)
