"""A fitted model's terms on the user's scale: the covariates' effects, the parts, and shares of variance."""

import math
from dataclasses import asdict

import numpy as np

from app.models.encoding import Encoding
from app.models.summary import CovarianceSummary, Effect, PartSummary
from engine.compute.networks import summing
from engine.data import Data
from engine.model.covariates import WITHIN
from engine.model.curves import Harmonics, Seasons
from engine.model.transform import Transform
from engine.posterior import Posterior
from engine.predict.rules import AlongTracks
from engine.types import Floats


def _trend_readings(posterior: Posterior) -> Data:
    """The readings over which a trend is described: the reference's; along tracks, those of all sources."""
    if not (posterior.model.sources and isinstance(posterior.rule, AlongTracks)):
        return posterior.data
    return posterior.whole.data.keep(np.arange(posterior.data.width))


def _to_effects(posterior: Posterior, curve: int) -> Floats:
    """(design's columns, coefficients): takes the coefficients to each column's effect on one curve.

    Where a covariate is bent, that is the straight line closest to its effect, over the readings. Where it is
    split, it is the slope within sites, unless the covariate barely changes there or has no such slope.
    """
    covariates, data = posterior.model.covariates, posterior.data
    if covariates is None:
        return posterior.model.trend.to_effects(posterior.whole.data.width, curve)[: data.width]
    inputs, site_of, causes = posterior.inputs.design, posterior.monitors.site_of, data.design.copy()
    within = np.intersect1d(covariates.split.columns, covariates.column_of[covariates.piece_of == WITHIN])
    within = within[within < data.width]
    within = within[~data.barely_changing(site_of)[within]]
    site_means = summing(site_of, 1 / np.bincount(site_of)[site_of]) @ causes[:, within]
    causes[:, within] -= site_means[site_of]
    causes -= causes.mean(axis=0)
    # The offsets of other sources are inputs too, but are zero in the reference's readings.
    own = np.flatnonzero(covariates.column_of < data.width)
    column_of, matrix = covariates.column_of[own], np.zeros((data.width, len(covariates)))
    products, squares = (causes.T @ inputs)[column_of, own], np.einsum("ij,ij->j", causes, causes)[column_of]
    varies = squares > 1e-9 * len(data)
    matrix[column_of, own] = np.divide(products, squares, out=covariates.chords[own], where=varies)
    matrix[0] = inputs.mean(axis=0) - data.design.mean(axis=0)[1:] @ matrix[1:]
    return matrix


def without_shift(posterior: Posterior, transform: Transform) -> tuple[float, float]:
    """The offset and the slope that take the model's scale to the plain log, at the median reading."""
    if not transform.shift:
        return 0.0, 1.0
    middle = float(np.median(posterior.data.value))
    typical = float(transform.back(np.array(middle)))
    slope = 1 + transform.shift / typical
    return math.log(typical) - slope * middle, slope


def effects_of(posterior: Posterior, encoding: Encoding, transform: Transform) -> list[Effect]:
    """Under seasonal curves, a covariate has an effect on each. Under harmonics it has its daily average."""
    trend, data, coefficients = posterior.model.trend, _trend_readings(posterior), posterior.trend
    spreads = [1.0, *trend.curves.spread] if isinstance(trend.curves, Seasons) else [1.0]
    curves = trend.curves_at(data.points[:, -1])
    _, slope = without_shift(posterior, transform)
    to_effects = [slope * _to_effects(posterior, curve) for curve in range(len(spreads))]
    used = [np.flatnonzero(matrix.any(axis=1)) for matrix in to_effects]
    columns = (
        [data.design[:, own] * curves[:, curve, None] for curve, own in enumerate(used)]
        if len(used) > 1
        else [data.design]
    )
    inflation = iter(_inflation_factors(np.hstack(columns) if len(columns) > 1 else columns[0]).tolist())
    effects = []
    for curve, matrix in enumerate(to_effects):
        errors = np.sqrt(np.maximum((matrix @ coefficients.covariance * matrix).sum(axis=1), 0))
        per_sd = matrix @ coefficients.mean
        for column in used[curve] if len(used) > 1 else range(data.width):
            vif = next(inflation)
            if column == 0:
                continue
            term, standardized = encoding.terms[column - 1], per_sd[column] * spreads[curve]
            effects.append(
                Effect(
                    name=f"{term.name} * basis_{curve}" if curve else term.name,
                    coefficient=per_sd[column] / term.scale,
                    standard_error=errors[column] / term.scale,
                    standardized=standardized,
                    percent_per_sd=100 * math.expm1(min(standardized, 100))
                    if transform.name == "log"
                    else None,
                    vif=vif,
                )
            )
    return effects


def intercept_of(posterior: Posterior, encoding: Encoding, curve: int = 0) -> float:
    """A curve's coefficient where every covariate is zero."""
    at_zero = np.array([1.0, *(-term.center / term.scale for term in encoding.terms)])
    return float(at_zero @ _to_effects(posterior, curve) @ posterior.trend.mean)


def _inflation_factors(columns: Floats) -> Floats:
    """How many times its correlation with the others multiplies the variance of each column's coefficient."""
    sums = columns.sum(axis=0)
    gram = columns.T @ columns - np.outer(sums, sums) / len(columns)
    # The intercept has nothing left once it is centered.
    gram[0], gram[:, 0] = 0.0, 0.0
    spread = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return np.diag(np.linalg.inv(gram / np.outer(spread, spread) + 1e-10 * np.eye(len(gram))))


def covariance_of(posterior: Posterior) -> CovarianceSummary:
    several_times = len(posterior.monitors.times) > 1
    parts = [
        PartSummary(
            **asdict(part)
            | {
                "range_km": part.range_km if math.isfinite(part.range_km) else None,
                "range_days": part.range_days if several_times and math.isfinite(part.range_days) else None,
            }
        )
        for part in posterior.model.describe()
    ]
    return CovarianceSummary(parts=parts, nugget=posterior.model.observation.usual(posterior.data))


def variance_shares(posterior: Posterior) -> dict[str, float]:
    """Of the trend, each part, any daily cycle, and the noise."""
    model, data, coefficients = posterior.model, posterior.inputs, posterior.trend.mean
    if (described := _trend_readings(posterior)) is not posterior.data:
        data = described.padded(np.zeros((len(described), len(model.sources))))
    columns = model.trend.columns(data.points, data.design)
    in_cycle = (model.trend.products_for(data.width).curve_of > 0) & isinstance(model.trend.curves, Harmonics)
    variances = {"trend": float(np.var(columns @ (coefficients * ~in_cycle)))}
    variances |= {part.name: part.variance for part in model.describe()}
    for site_field, loadings in zip(
        model.site_fields, model.loadings(data.points, data.design).T, strict=True
    ):
        for part in site_field.describe():
            variances[part.name] *= float(np.mean(loadings**2))
    if in_cycle.any():
        variances["daily_cycle"] = float(np.var(columns @ (coefficients * in_cycle)))
    variances["noise"] = model.observation.usual(data)
    return {name: variance / sum(variances.values()) for name, variance in variances.items()}
