"""The empirical variogram of any model's residuals, beside the model's own."""

from typing import Protocol, runtime_checkable

import numpy as np
from pydantic import BaseModel, Field

from app.models.engine_work import engine_work
from app.models.model import Model
from app.models.options.variogram import ClassOptions
from engine.mobile.field import Mobile
from engine.posterior import Posterior
from engine.types import Floats
from engine.variogram.empirical import Classes, Empirical, empirical_variogram

_CURVE_POINTS = 60


@runtime_checkable
class OwnVariogram(Protocol):
    """An extension whose covariance the posterior's parts cannot express."""

    def residuals(self, posterior: Posterior) -> Floats: ...

    def semivariance(self, km: Floats, days: Floats) -> Floats:
        """Without the noise."""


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


def _fitted(posterior: Posterior, noise: float, km: Floats, days: Floats) -> Floats:
    if isinstance(posterior.extension, OwnVariogram):
        return noise + posterior.extension.semivariance(km, days)
    covariances = [posterior.covariance, *([posterior.sites.covariance] if posterior.sites else [])]
    return noise + sum((one.variance - one.at_lags(km, days) for one in covariances), np.zeros(len(km)))


def _residuals(model: Model) -> tuple[Floats, str]:
    posterior, sites = model.posterior, model.posterior.sites
    words = "the readings less the trend" + " and the basis functions' fields" * (model.spec.preset == "mesa")
    if isinstance(posterior.extension, OwnVariogram | Mobile):
        return posterior.extension.residuals(posterior), words
    return posterior.residual + (sites.values[sites.knot_of] if sites else 0.0), words


def residual_variogram(model: Model, query: VariogramQuery) -> ResidualVariogram:
    """Classes that the query leaves open are those that a `variogram` model was fitted to."""
    posterior, keys = model.posterior, ClassOptions.model_fields
    asked = model.spec.variogram.model_dump(include=set(keys)) if model.spec.preset == "variogram" else {}
    asked |= query.model_dump(include=set(keys), exclude_none=True)
    sound = np.ones(len(posterior.points), bool)
    if posterior.extension is None:
        sound = posterior.noise <= max(posterior.covariance.nugget, posterior.noise.min()) * (1 + 1e-9)
    points, noise = posterior.points[sound], float(posterior.noise[sound].mean())

    def rows(found: Empirical, step_days: float, directional: bool) -> list[VariogramClass]:
        azimuths = found.azimuth.tolist() if directional else [None] * len(found.km)
        fitted = _fitted(posterior, noise, found.km, found.days)
        columns = found.lag * step_days, found.days, found.km, found.pairs, found.semivariance, fitted
        return [
            VariogramClass(**dict(zip(VariogramClass.model_fields, row, strict=True)))
            for row in zip(azimuths, *(column.tolist() for column in columns), strict=True)
        ]

    with engine_work():
        residual, words = _residuals(model)
        classes = Classes.for_points(points, *(asked.get(key) for key in keys))
        found, directional = empirical_variogram(points, residual[sound], classes), []
        if query.directions:
            sectors = Classes(classes.max_km, classes.bins, classes.step_days, 0, query.directions)
            directional = rows(empirical_variogram(points, residual[sound], sectors), classes.step_days, True)
        km, curves = np.linspace(1e-6, 1, _CURVE_POINTS) * classes.max_km, []
        for lag in np.unique(found.lag):
            days = np.full(
                len(km), np.average(found.days[found.lag == lag], weights=found.pairs[found.lag == lag])
            )
            values = _fitted(posterior, noise, km, days).tolist()
            curves.append(FittedCurve(lag_days=lag * classes.step_days, km=km.tolist(), semivariance=values))
        table = rows(found, classes.step_days, False)
    cases = {
        f"{(~sound).sum():,} readings that the fit gave less weight are left out.": not sound.all(),
        f"The pairs are so many that a random one in {found.stride:,} is used.": found.stride > 1,
        "No two readings are within these classes. Raise 'max_km' or 'max_lag_days'.": not table,
        "The model's covariance also falls with differences in the covariates, which its curve leaves out.": (
            model.spec.preset == "mobile" and model.spec.mobile.model == "STx"
        ),
    }
    return ResidualVariogram(
        residuals=words,
        n_readings=len(points),
        max_km=classes.max_km,
        classes=table,
        directional=[one for one in directional if one.mean_km > 0],
        curves=curves,
        warnings=[warning for warning, applies in cases.items() if applies],
    )
