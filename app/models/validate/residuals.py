"""The empirical variogram of any model's residuals, beside the model's own."""

from dataclasses import replace

import numpy as np
from pydantic import BaseModel, Field

from app.models.engine_work import engine_work
from app.models.model import FittedModel
from app.models.options.variogram import ClassOptions
from engine.estimate.variogram.empirical import Classes, Empirical, empirical_variogram
from engine.model.covariance import Covariance
from engine.model.curves import Seasons
from engine.posterior import Posterior
from engine.types import Floats

_CURVE_POINTS = 60


class VariogramQuery(ClassOptions):
    directions: int = Field(
        4,
        ge=0,
        le=36,
        description="Sectors of the compass for directional variograms, at no lag. 0 for none.",
    )


class VariogramClass(BaseModel):
    azimuth: float | None = Field(
        description="Degrees clockwise from north, or from the y axis; null for all."
    )
    lag_days: float = Field(description="The class's lag.")
    mean_days: float
    mean_km: float
    pairs: int
    semivariance: float
    fitted: float = Field(description="The model's, at the mean distance and lag.")


class FittedCurve(BaseModel):
    lag_days: float
    km: list[float]
    semivariance: list[float]


class ResidualVariogram(BaseModel):
    """On the model's scale."""

    residuals: str = Field(description="What the residuals are.")
    n_readings: int
    max_km: float
    classes: list[VariogramClass]
    directional: list[VariogramClass] = Field(description="Sectors that differ are a sign of anisotropy.")
    curves: list[FittedCurve]
    warnings: list[str]


def _covariances(posterior: Posterior) -> list[Covariance]:
    """The covariances in the residuals: the field's, and the site fields' unless curves multiply them."""
    model = posterior.model
    if _is_seasonal(posterior):
        return [model.field]
    return [model.field, *(one.covariance for one in model.site_fields)]


def _is_seasonal(posterior: Posterior) -> bool:
    return isinstance(posterior.model.trend.curves, Seasons)


def _fitted(posterior: Posterior, noise: float, km: Floats, days: Floats) -> Floats:
    """The model's semivariance at these distances and lags."""
    return noise + sum(
        (one.variance - one.at_lags(km, days) for one in _covariances(posterior)), np.zeros(len(km))
    )


def _residuals(posterior: Posterior) -> tuple[Floats, str]:
    """Each reading's residual, and what that is in words."""
    if _is_seasonal(posterior):
        return (
            posterior.residual - posterior.site_effects,
            "the readings less the trend and the basis functions' fields",
        )
    return posterior.residual, "the readings less the trend"


def residual_variogram(model: FittedModel, query: VariogramQuery) -> ResidualVariogram:
    """The variogram of a model's residuals, by lag and by direction.

    Classes that the query leaves open are those that the model was fitted to, if it was fitted to any.
    """
    posterior = model.posterior
    data = posterior.data
    keys = set(ClassOptions.model_fields)
    asked = model.spec.variogram.model_dump(include=keys) if "classes" in model.summary.details else {}
    asked |= query.model_dump(include=keys, exclude_none=True)
    sound = data.extra <= data.extra.min()
    n_suspect = int((~sound).sum())
    below = np.zeros(len(data), bool) if data.censored is None else data.censored.below
    sound &= ~below
    points = data.points[sound]
    noise = float(posterior.model.observation.variance(data)[sound].mean())

    def rows(found: Empirical, step_days: float, *, directional: bool) -> list[VariogramClass]:
        azimuths = found.azimuth.tolist() if directional else [None] * len(found.km)
        fitted = _fitted(posterior, noise, found.km, found.days)
        return [
            VariogramClass(
                azimuth=azimuth,
                lag_days=float(found.lag[k] * step_days),
                mean_days=float(found.days[k]),
                mean_km=float(found.km[k]),
                pairs=int(found.pairs[k]),
                semivariance=float(found.semivariance[k]),
                fitted=float(fitted[k]),
            )
            for k, azimuth in enumerate(azimuths)
        ]

    with engine_work():
        residual, words = _residuals(posterior)
        classes = Classes.for_points(points, **asked)
        found = empirical_variogram(points, residual[sound], classes)
        directional = []
        if query.directions:
            sectors = replace(classes, lags=0, sectors=query.directions)
            by_sector = empirical_variogram(points, residual[sound], sectors)
            directional = rows(by_sector, classes.step_days, directional=True)
        km = np.linspace(1e-6, 1, _CURVE_POINTS) * classes.max_km
        curves = []
        for lag in np.unique(found.lag):
            at_lag = found.lag == lag
            days = np.full(len(km), np.average(found.days[at_lag], weights=found.pairs[at_lag]))
            values = _fitted(posterior, noise, km, days).tolist()
            curves.append(FittedCurve(lag_days=lag * classes.step_days, km=km.tolist(), semivariance=values))
        table = rows(found, classes.step_days, directional=False)
    warnings = []
    if n_suspect:
        warnings.append(f"{n_suspect:,} readings that the fit gave less weight are left out.")
    if below.any():
        warnings.append(
            f"{below.sum():,} readings below a detection limit are left out. The rest vary less than all "
            "would, so expect the points to lie below the model's curve."
        )
    if posterior.model.sources:
        warnings.append("The points and the curve are the reference's, without the other sources.")
    if found.stride > 1:
        warnings.append(f"The pairs are so many that a random one in {found.stride:,} is used.")
    if not table:
        warnings.append("No two readings are within these classes. Raise 'max_km' or 'max_lag_days'.")
    if posterior.model.traits is not None:
        warnings.append(
            "The model's covariance also falls with differences in the covariates, which its curve leaves "
            "out."
        )
    return ResidualVariogram(
        residuals=words,
        n_readings=len(points),
        max_km=classes.max_km,
        classes=table,
        directional=[one for one in directional if one.mean_km > 0],
        curves=curves,
        warnings=warnings,
    )
