"""What a preset is told, and what its fit leaves behind."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

from engine.data import Data
from engine.estimate.selection.penalties import Penalty
from engine.estimate.selection.select import Selection, Selector
from engine.model.calibration import Calibration
from engine.model.model import Model
from engine.model.part import Part
from engine.places import distinct
from engine.posterior import Posterior
from engine.predict.rules import Rule
from engine.solvers.solver import Unknowns
from engine.types import Bools, Ints


@dataclass(frozen=True, kw_only=True)
class Settings:
    unpenalized: Bools
    """For each column of the design; true for the intercept."""
    penalty: Penalty | None = None
    """None for the preset's own."""
    lambda_rule: Literal["min", "one_se"] = "min"
    part: Part = Part()  # noqa: RUF009  (it is frozen)
    """The kind of part that the field is to have. Its variance and ranges are found from the data."""
    neighbors: int = 25
    seed: int = 0
    screen: bool = True
    sources: tuple[Calibration, ...] = ()
    """If any, the readings are `pooled`."""
    under_log: bool = False
    """Whether the readings are logs, so that a wide error raises the mean of a concentration."""
    known: Posterior | None = None
    """An earlier fit of the same preset, whose covariance is kept rather than estimated."""
    start: Posterior | None = None
    """An earlier fit of the same preset, whose covariance is where the search begins."""
    groups: tuple[Ints, ...] = ()
    """For the hierarchical lasso: the design's columns of each covariate, then of each pair."""
    sites: Ints | None = None
    """The site of each reading, in canonical order, if lambda is to be chosen by folds of whole sites."""

    def by_sites(self, data: Data) -> "Settings":
        """With folds of whole sites."""
        return replace(self, sites=distinct(data.points[:, :-1])[1])

    @property
    def selector(self) -> Selector:
        return Selector(
            unpenalized=self.unpenalized,
            penalty=self.penalty or "scad",
            rule=self.lambda_rule,
            seed=self.seed,
            groups=self.groups,
            sites=self.sites,
        )


@dataclass(frozen=True, kw_only=True)
class Fit:
    posterior: Posterior
    kept: Ints
    """The columns of the design that the posterior has."""
    log_likelihood: float
    converged: bool = True
    strength: float | None = None
    """The penalty's lambda."""
    at_bounds: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What was chosen and why, in plain words."""
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    """What only this preset reports, as JSON."""


def selected_fit(data: Data, model: Model, trend: Selection, rule: Rule, *, deviance: float) -> Fit:
    """The fit of a model with no site field, whose trend was selected."""
    unknowns = Unknowns(trend.coefficients[trend.kept], trend.uncertainty)
    posterior = Posterior(model=model, data=data.keep(trend.kept), unknowns=unknowns, rule=rule)
    return Fit(posterior=posterior, kept=trend.kept, log_likelihood=-deviance / 2, strength=trend.strength)
