"""The errors that each source beyond the reference has, as terms of the model."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from engine.data import Data, pooled
from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.fit import Fit, Settings
from engine.model.calibration import Calibration
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.neighbors.knots import at_sites


def with_sources(model: Model, sources: tuple[Calibration, ...], marginal: Marginal, step: float) -> Model:
    """Each source gets noise of its own, a discrepancy field, and a slow error for each device. Where there
    is a site field, it also gets a lasting discrepancy and a lasting error for each device.
    """
    scale, km = marginal.scale, marginal.domain.km
    passing, lasting, nuggets = list(model.field.parts), list[Part](), dict(model.observation.nuggets)
    for number in range(1, 1 + len(sources)):

        def part(name: str, share: float, range_km: float, days: float, number: int = number) -> Part:
            return Part(share * scale, range_km, days, "separable", name=f"{name} {number}", source=number)

        passing.append(part("discrepancy", 0.05, 0.3 * km, 2 * step))
        if model.site_fields:
            passing.append(part("drift", 0.03, 0.0, 30 * step))
            lasting += [
                part("lasting_discrepancy", 0.03, 0.1 * km, math.inf),
                part("device", 0.05, 0.0, math.inf),
            ]
        nuggets[f"source {number}"] = 0.05 * scale
    site_fields = tuple(
        at_sites(
            replace(one, covariance=Covariance((*one.covariance.parts, *lasting))), marginal.monitors.places
        )
        for one in model.site_fields
    )
    return replace(
        model,
        sources=sources,
        site_fields=site_fields,
        field=Covariance(tuple(passing)),
        observation=Observation(nuggets),
    )


def fit_pooled(
    fit: Callable[[Data, Settings], Fit], data: Data, others: Data | None, settings: Settings
) -> Fit:
    """A fit to the readings of the reference and of the settings' sources. No offset is penalized."""
    count = len(settings.sources)
    if not count:
        return fit(data, settings)
    unpenalized = np.r_[settings.unpenalized, np.ones(count, bool)]
    found = fit(pooled(data, others, count), replace(settings, unpenalized=unpenalized))
    return replace(found, posterior=found.posterior.parted(data.points.shape[1]), kept=found.kept[:-count])
