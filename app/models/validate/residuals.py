"""The empirical variogram of any model's residuals, beside the model's own."""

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
    """Of what the residuals hold: the space-time field, and the site fields unless curves multiply them."""
    model = posterior.model
    return [model.field, *(() if _is_seasonal(posterior) else (one.covariance for one in model.site_fields))]


def _is_seasonal(posterior: Posterior) -> bool:
    return isinstance(posterior.model.trend.curves, Seasons)


def _fitted(posterior: Posterior, noise: float, km: Floats, days: Floats) -> Floats:
    return noise + sum(
        (one.variance - one.at_lags(km, days) for one in _covariances(posterior)), np.zeros(len(km))
    )


def _residuals(posterior: Posterior) -> tuple[Floats, str]:
    if _is_seasonal(posterior):
        return (
            posterior.residual - posterior.site_effects,
            "the readings less the trend and the basis functions' fields",
        )
    return posterior.residual, "the readings less the trend"


def residual_variogram(model: FittedModel, query: VariogramQuery) -> ResidualVariogram:
    """Classes that the query leaves open are those that the model was fitted to, if it was fitted to any."""
    posterior, keys, data = model.posterior, ClassOptions.model_fields, model.posterior.data
    asked = model.spec.variogram.model_dump(include=set(keys)) if "classes" in model.summary.details else {}
    asked |= query.model_dump(include=set(keys), exclude_none=True)
    sound = data.extra <= data.extra.min()
    points, noise = data.points[sound], float(posterior.model.observation.variance(data)[sound].mean())

    def rows(found: Empirical, step_days: float, directional: bool) -> list[VariogramClass]:
        azimuths = found.azimuth.tolist() if directional else [None] * len(found.km)
        fitted = _fitted(posterior, noise, found.km, found.days)
        columns = found.lag * step_days, found.days, found.km, found.pairs, found.semivariance, fitted
        return [
            VariogramClass(**dict(zip(VariogramClass.model_fields, row, strict=True)))
            for row in zip(azimuths, *(column.tolist() for column in columns), strict=True)
        ]

    with engine_work():
        residual, words = _residuals(posterior)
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
            posterior.model.traits is not None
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
