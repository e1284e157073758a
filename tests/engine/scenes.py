"""Small models that use every kind of term, on awkward readings; and their equations over unmerged rows."""

import numpy as np

from engine.data import Data
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.model.site_fields import SiteField
from engine.model.trend import VAGUE, Ridge, Trend
from engine.neighbors.monitors import Monitors
from engine.posterior import Posterior
from engine.solvers.exact import Exact
from tests.engine import specification as spec

LAND, WIND = 1, 2
"""Columns of the design: one belongs to a place, and one to a place and time."""

NOISE = Observation({"reference": 0.05, "sensor": 0.2})
RIDGE = Ridge({"static": 0.3, "varying": 0.1}, np.array([VAGUE, 0, 1, 1]), vague_variance=50.0)
FIELDS = {
    "metric": spec.ONE_PART.field,
    "three parts": spec.THREE_PARTS.field,
    "spherical": Covariance.of(
        Part(0.5, 70.0, 4.5, shape="spherical", name="joint"),
        Part(0.3, 60.0, 3.5, "separable", "spherical", "product", time_shape="spherical"),
    ),
    "constants and nuggets": Covariance.of(
        Part(0.2, 40.0, np.inf, "separable", "spherical", "space"),
        Part(0.2, np.inf, 2.5, "separable", name="time", time_shape="matern15"),
        Part(0.1, 30.0, 0.0, "separable", name="space_each_time"),
        Part(0.1, 0.0, np.inf, "separable", name="space_nugget"),
        Part(0.1, np.inf, 0.0, "separable", name="time_nugget"),
    ),
    "metric with traits": Covariance.of(Part(0.8, 40.0, 5.0, km_per_trait=15.0), traits=2),
    "parts with traits": Covariance.of(
        Part(0.3, 200.0, 3.0, "separable", name="wide"),
        Part(0.3, 30.0, 1.0, "separable", "matern15", "middle", km_per_trait=15.0),
        Part(0.1, 0.0, 20.0, "separable", name="site_alone"),
        traits=2,
    ),
    "gneiting with traits": Covariance.of(
        Part(0.8, 40.0, 1.5, "gneiting", interaction=0.6, km_per_trait=15.0), traits=2
    ),
}
SLOPE = Covariance.of(Part(0.15, 50.0, np.inf, "separable", name="slope"))


def design_at(points, random):
    """Its last column differs even between replicates."""
    land, wind = np.sin(points[:, 0]), np.cos(points[:, 1] + 2 * points[:, 2])
    return np.column_stack([np.ones(len(points)), land, wind, random.normal(size=len(points))])


class Scene:
    """Rows of two kinds of instrument, some of them twice or three times."""

    def __init__(self, points, seed=0):
        random = np.random.default_rng(seed)
        self.points = np.vstack([points, points[::5], points[::10]])
        self.design = design_at(self.points, random)
        self.value = self.design @ [1, 0.3, -0.2, 0.1] + 0.7 * random.normal(size=len(self.points))
        self.kind = (self.points[:, 0] % 1 < 0.5).astype(np.int64)
        self.data = Data.merged(self.points, self.value, self.design, kind=self.kind)
        assert set(self.kind[len(points) :]) == {0, 1}

    @classmethod
    def small(cls):
        return cls(spec.panel(np.random.default_rng(0), 8, 6))

    def model(self, field, *, site_fields=False, ridge=None):
        """The second site field is loaded by `WIND`, and the traits are `LAND` and `WIND`."""
        sites = Monitors(self.data.points).places
        both = (
            SiteField(covariance=spec.SITE_FIELD, knots=sites),
            SiteField(covariance=SLOPE, knots=sites, input=WIND),
        )
        return Model(
            trend=Trend(ridge=ridge),
            site_fields=both if site_fields else (),
            field=field,
            observation=NOISE,
            traits=np.eye(4)[:, [LAND, WIND]] if field.traits else None,
        )

    def posterior(self, model, rule):
        unknowns = Exact(model.located(self.data)).whiten(model).gram.unknowns
        return Posterior(model=model, data=self.data, unknowns=unknowns, rule=rule)

    def among(self, model):
        """The rows' covariance about the trend."""
        rows = self.points, self.design
        return prior(model, rows, rows) + np.diag(model.observation.by_kind[self.kind])

    def trend(self, model):
        """The coefficients' mean and covariance."""
        weighted = np.linalg.solve(self.among(model), self.design)
        information = self.design.T @ weighted
        if model.trend.ridge:
            information += np.diag(1 / model.trend.ridge.of_coefficients)
        return np.linalg.solve(information, weighted.T @ self.value), np.linalg.inv(information)

    def deviance(self, model):
        """The coefficients are integrated out under a ridge, and else are at their best."""
        if ridge := model.trend.ridge:
            return spec.deviance(
                self.among(model) + self.design * ridge.of_coefficients @ self.design.T, self.value
            )
        return spec.deviance(self.among(model), self.value - self.design @ self.trend(model)[0])

    def predict(self, model, targets, trend=None):
        """The mean and covariance at points with their design. `trend` may come from other readings."""
        beta, uncertainty = trend or self.trend(model)
        cross = prior(model, (self.points, self.design), targets)
        weights = np.linalg.solve(self.among(model), cross).T
        loads = targets[1] - weights @ self.design
        covariance = prior(model, targets, targets) - weights @ cross + loads @ uncertainty @ loads.T
        return weights @ self.value + loads @ beta, covariance

    def targets(self):
        """Two new places and a monitor, on days in the record and beyond it."""
        places = np.vstack([[30, 40], [36, 45], self.points[0, :2]])
        points = np.array([[*place, day] for place in places for day in range(-1, 8)])
        return points, design_at(points, np.random.default_rng(1))


def prior(model, first, second):
    """The covariance about the trend, between two pairs of points and their design."""

    def located(points, design):
        return points if model.traits is None else np.c_[points[:, :-1], design @ model.traits, points[:, -1]]

    total = spec.covariance_matrix(model.field, located(*first), located(*second))
    for one in model.site_fields:
        loadings = np.outer(first[1][:, one.input], second[1][:, one.input])
        total += loadings * spec.covariance_matrix(one.covariance, first[0], second[0])
    return total
