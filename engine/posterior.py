"""What a fit leaves behind: all that prediction needs, and how the fit went."""

from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

import numpy as np

from engine.covariance import Covariance
from engine.prediction.contract import Predicts
from engine.readings import Readings
from engine.types import Floats, Ints

KrigingName = Literal["vecchia", "local", "parts", "dense"]
"""How the space-time field is predicted; `engine.prediction.predictor` maps these to fields."""


@dataclass(frozen=True)
class SiteField:
    """What lasts at a place. Its parts have an infinite range in time."""

    covariance: Covariance
    knots: Floats
    """(q, d) points at time zero: the sites, or a spread-out choice of them when they are many."""
    reach_km: float
    """A place within this distance of a knot takes the knot's value. Zero when every site is a knot."""
    values: Floats
    knot_of: Ints
    """For each reading."""


@dataclass(frozen=True)
class Posterior:
    covariance: Covariance
    points: Floats
    noise: Floats
    residual: Floats
    """The readings less the trend and the site field."""
    design: Floats
    """The kept columns, the intercept first."""
    coefficients: Floats
    uncertainty: Floats
    """The joint covariance of the coefficients and, after them, the site field's values."""
    neighbors: int
    kriging: KrigingName
    sites: SiteField | None = None
    extension: "Extension | None" = None

    @classmethod
    def of(
        cls,
        readings: Readings,
        covariance: Covariance,
        coefficients: Floats,
        uncertainty: Floats,
        neighbors: int,
        kriging: KrigingName = "local",
        extension: "Extension | None" = None,
    ) -> "Posterior":
        """With no site field. `readings` have only the kept columns."""
        data = readings.points, readings.noise(covariance.nugget), readings.less(coefficients).columns[:, 0]
        trend = np.ascontiguousarray(readings.columns[:, 1:]), coefficients, uncertainty
        return cls(covariance, *data, *trend, neighbors, kriging, None, extension)

    def given(self, readings: Readings) -> "Posterior":
        """The same parameters, and other readings in place of its own. A site field is not carried over."""
        trend = self.coefficients, self.uncertainty
        return self.of(readings, self.covariance, *trend, self.neighbors, self.kriging, self.extension)

    @property
    def unexplained(self) -> float:
        """With no field of any kind, noise cannot be told from real variation, and counts as real."""
        return 0.0 if self.covariance.parts or self.sites else self.covariance.nugget


class Extension(Protocol):
    """What a preset with a predictor of its own keeps beside the posterior, which then only describes it."""

    def predictor(self, posterior: Posterior) -> Predicts: ...

    def description(self) -> dict[str, Any]:
        """As JSON, for the model file."""

    def arrays(self) -> dict[str, np.ndarray]:
        """Of finite floats or whole numbers, for the model file."""


@dataclass(frozen=True)
class Fit:
    posterior: Posterior
    kept: Ints
    """The columns of the design that the posterior has."""
    log_likelihood: float
    converged: bool
    strength: float | None = None
    """The penalty's lambda."""
    at_bounds: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """What was chosen and why, in plain words."""
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    """What only this preset reports, as JSON."""
    offset_sites: Floats | None = None
    """The places of monitors whose level is so far off that they were given almost no weight."""
