"""A plain numpy version of each kernel: what the fast one must compute."""

import numpy as np

from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part


def correlation(shape, d):
    if shape == "spherical":
        return np.where(d < 1, 1 - 1.5 * d + 0.5 * d**3, 0.0)
    if shape == "matern15":
        return (1 + 3**0.5 * d) * np.exp(-(3**0.5) * d)
    if shape == "matern25":
        return (1 + 5**0.5 * d + 5 * d**2 / 3) * np.exp(-(5**0.5) * d)
    return np.exp(-d)


def in_ranges(lag, size):
    return lag / size if size else np.where(lag == 0, 0.0, 1e3)


def covariance_matrix(covariance, first, second):
    """A point is its place, then any traits, then its time."""
    squares = (first[:, None] - second[None]) ** 2
    cut = first.shape[1] - 1 - covariance.traits
    in_space, in_traits = squares[..., :cut].sum(axis=2), squares[..., cut:-1].sum(axis=2)
    out = np.zeros(in_space.shape)
    for part in covariance.parts:
        x = in_ranges(np.sqrt(in_space + part.km_per_trait**2 * in_traits), part.range_km)
        y = in_ranges(np.sqrt(squares[..., -1]), part.range_days)
        if part.form == "metric":
            out += part.variance * correlation(part.shape, np.hypot(x, y))
        elif part.form == "separable":
            out += part.variance * correlation(part.shape, x) * correlation(part.time_shape, y)
        else:
            g = (1 + y**2) ** (-part.interaction / 2)
            out += part.variance * g**2 * correlation(part.shape, g * x)
    return out


def ticks(first, second):
    return np.rint(np.linalg.norm(first[:, None] - second[None], axis=2) / 1e-9)


def maxmin_order(points):
    order = [int(np.argmin(ticks(points, points.mean(axis=0)[None])))]
    distances = ticks(points, points)
    while len(order) < len(points):
        gaps = distances[:, order].min(axis=1)
        gaps[order] = -1
        order.append(int(np.argmax(gaps)))
    return np.array(order)


def nearest(points, queries, m, earlier=False):
    found = np.full((len(queries), m), -1)
    for i, distances in enumerate(ticks(queries, points)):
        best = np.argsort(distances[:i] if earlier else distances, kind="stable")[:m]
        found[i, : len(best)] = best
    return found


def conditionals(covariance, queries, points, neighbors, noise, latent=None):
    weights, variance = np.zeros(neighbors.shape), np.zeros(len(queries))
    for i, row in enumerate(neighbors):
        real = row >= 0
        their_noise = noise[row[real]] * (1 if latent is None else ~latent[i, real])
        among = covariance_matrix(covariance, points[row[real]], points[row[real]]) + np.diag(their_noise)
        cross = covariance_matrix(covariance, points[row[real]], queries[i : i + 1])[:, 0]
        weights[i, real] = np.linalg.solve(among, cross)
        variance[i] = covariance.variance - weights[i, real] @ cross
    return weights, variance


def latent_rule(neighbors):
    latent, sets = np.zeros(neighbors.shape, bool), []
    for i, row in enumerate(neighbors):
        mine, chosen = set(row[row >= 0]), set()
        if mine:
            best = max(row[row >= 0], key=lambda j, mine=mine: len(sets[j] & mine))
            chosen = {best} | (sets[best] & mine)
        sets.append(chosen)
        latent[i] = [j in chosen for j in row]
    return latent


def sgv_covariance(covariance, points, neighbors, latent, noise):
    """The covariance of the readings that the SGV conditionals imply."""
    n = len(points)
    weights, variance = conditionals(covariance, points, points, neighbors, noise, latent)
    system = np.eye(2 * n)
    system[n:, :n] = -np.eye(n)
    for i, slot in np.argwhere(neighbors >= 0):
        system[i, neighbors[i, slot] + (0 if latent[i, slot] else n)] = -weights[i, slot]
    loads = np.linalg.inv(system)[n:]
    return loads * np.r_[variance, noise] @ loads.T


def deviance(matrix, residual):
    return np.linalg.slogdet(2 * np.pi * matrix)[1] + residual @ np.linalg.solve(matrix, residual)


def universal_kriging(covariance, points, noise, value, design, targets, target_design, prior_precision=0.0):
    """The mean and covariance of the noise-free values at targets, with the coefficients unknown."""
    precision = np.linalg.inv(covariance_matrix(covariance, points, points) + np.diag(noise))
    uncertainty = np.linalg.inv(design.T @ precision @ design + prior_precision)
    beta = uncertainty @ design.T @ precision @ value
    cross = covariance_matrix(covariance, targets, points)
    loads = target_design - cross @ precision @ design
    mean = target_design @ beta + cross @ precision @ (value - design @ beta)
    prior = covariance_matrix(covariance, targets, targets)
    return mean, prior - cross @ precision @ cross.T + loads @ uncertainty @ loads.T


def panel(random, sites, days, missing=0.1, km=100.0):
    """Points of fixed monitors that report most days."""
    places = random.uniform(0, km, (sites, 2))
    points = np.column_stack([np.tile(places, (days, 1)), np.repeat(np.arange(days, dtype=float), sites)])
    return points[random.random(len(points)) >= missing]


def differences(function, model, step=1e-5):
    """Central differences of a function of a model, by the log of each of its parameters."""

    def at(name, change):
        return function(model.with_values({name: model.values[name] * np.exp(change)}))

    return np.array([(at(name, step) - at(name, -step)) / (2 * step) for name in model.values])


def simulate(random, covariance, nugget, points):
    matrix = covariance_matrix(covariance, points, points) + np.eye(len(points)) * (nugget + 1e-10)
    return np.linalg.cholesky(matrix) @ random.standard_normal(len(points))


def model_of(*parts, nugget):
    return Model(field=Covariance(parts), observation=Observation.of(nugget))


ONE_PART = model_of(Part(0.8, 40.0, 5.0), nugget=0.2)
THREE_PARTS = model_of(
    Part(0.3, 900.0, 3.0, "separable", name="wide"),
    Part(0.1, 30.0, 1.0, "separable", name="middle"),
    Part(0.04, 0.0, 20.0, "separable", name="site_alone"),
    nugget=0.03,
)
SITE_FIELD = Covariance.of(
    Part(0.08, 25.0, np.inf, "separable", name="site_field"),
    Part(0.03, 0.0, np.inf, "separable", name="site_nugget"),
)
