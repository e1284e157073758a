"""A dense Gaussian process in plain numpy, and small simulated panels. No code of the engine takes part."""

import numpy as np
import polars as pl
from scipy.special import logsumexp

OPTIONS = {"columns": {"value": "value"}, "coordinate_unit": "km"}
FIRST_DAY = np.datetime64("2020-01-01")


def gneiting(first, second, variance, range_km, range_days, interaction, smoothness=0.5):
    h = np.linalg.norm(first[:, None, :-1] - second[None, :, :-1], axis=2)
    psi = 1 + ((first[:, None, -1] - second[None, :, -1]) / range_days) ** 2
    d = np.sqrt(2 * smoothness) * h / range_km / psi ** (interaction / 2)
    return variance / psi**interaction * {0.5: 1, 1.5: 1 + d, 2.5: 1 + d + d**2 / 3}[smoothness] * np.exp(-d)


def panel(places, days):
    return np.array([[*place, day] for day in days for place in places], float)


def simulated(seed, sites, days, missing=0.1, parameters=(1.0, 40.0, 1.5, 0.6), nugget=0.2):
    """The points, and the columns: the value, the intercept and a covariate."""
    random = np.random.default_rng(seed)
    points = panel(random.uniform(0, 100, (sites, 2)), range(days))
    points = points[random.uniform(size=len(points)) >= missing]
    root = np.linalg.cholesky(gneiting(points, points, *parameters) + nugget * np.eye(len(points)))
    covariate, errors = random.normal(size=(2, len(points)))
    return points, np.column_stack([10 + covariate + root @ errors, np.ones(len(points)), covariate])


def table(points, **columns):
    where = {"x": points[:, 0], "y": points[:, 1], "time": FIRST_DAY + points[:, 2].astype(int)}
    return pl.DataFrame(where | columns)


class Dense:
    """Readings y ~ N(X beta, K + nugget I), with beta ~ N(mean, diag(sd^2)) integrated out."""

    def __init__(self, points, columns, center, sd):
        self.points, self.design, self.sd = points, columns[:, 1:], sd
        self.center, self.values = center, columns[:, 0] - center

    def matrix(self, values):
        trend = self.design * self.sd**2 @ self.design.T
        return gneiting(self.points, self.points, *values[:4]) + values[4] * np.eye(len(self.points)) + trend

    def log_likelihood(self, values):
        root = np.linalg.cholesky(self.matrix(values))
        return -np.log(np.diag(root)).sum() - np.sum(np.linalg.solve(root, self.values) ** 2) / 2

    def predict(self, values, points, design):
        """The mean and the covariance of the noise-free values."""
        cross = gneiting(points, self.points, *values[:4]) + design * self.sd**2 @ self.design.T
        weights = np.linalg.solve(self.matrix(values), cross.T).T
        prior = gneiting(points, points, *values[:4]) + design * self.sd**2 @ design.T
        return self.center * design[:, 0] + weights @ self.values, prior - weights @ cross.T

    def mixture(self, draws, points, design):
        means, covariances = zip(*(self.predict(values, points, design) for values in draws), strict=True)
        return np.mean(means, axis=0), np.mean(covariances, axis=0) + np.cov(np.transpose(means), bias=True)

    def importance_sample(self, from_prior):
        """Weights for draws from the prior: a dense sampler that shares nothing with a Markov chain."""
        logs = np.array([self.log_likelihood(values) for values in from_prior])
        return np.exp(logs - logsumexp(logs))
