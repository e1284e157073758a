"""The simpler methods that Messier and Katzfuss (2021, section 5.2) compare with."""

import math
from dataclasses import replace

import numpy as np

from engine.compute.threads import each
from engine.data import Data
from engine.estimate.fit import Fit, Settings, selected_fit
from engine.estimate.likelihood import estimate, usual_limits
from engine.estimate.selection.regression import independent_trend
from engine.estimate.starts import starting_model
from engine.model.model import Model
from engine.model.observation import Observation
from engine.neighbors.extension import Extension
from engine.predict.rules import Nearest
from engine.solvers.exact import Exact
from engine.solvers.response import Response
from engine.types import Progress

_SAMPLES, _SAMPLE_SIZE = 10, 500


def fit_lur(data: Data, settings: Settings, progress: Progress) -> Fit:
    """The trend alone, with independent errors."""
    progress(0.0, "Selecting covariates")
    trend, variance = independent_trend(data, settings.selector)
    count = len(data) + data.scatter_freedom
    deviance = count * math.log(2 * math.pi * variance) + count - len(trend.kept)
    model = Model(observation=Observation.of(variance))
    return selected_fit(data, model, trend, Nearest(settings.neighbors), deviance=deviance)


def fit_lurk_local(data: Data, settings: Settings, progress: Progress) -> Fit:
    """The trend of `lur`, and local kriging of its residuals.

    The covariance is the geometric mean of exact estimates on ten samples: in an arithmetic one, a single
    range that ran off to its bound would decide the result.
    """
    progress(0.0, "Selecting covariates")
    trend, variance = independent_trend(data, settings.selector)
    residuals, n = data.less(trend.coefficients), len(data)
    progress(0.3, "Estimating the covariance on samples")
    start = settings.known.model if settings.known else starting_model(residuals, settings)
    limits = None if settings.known else usual_limits(data.domain, variance)
    parameters, random = start.within(limits), np.random.default_rng(settings.seed)
    samples = [random.permutation(n)[:_SAMPLE_SIZE] for _ in range(_SAMPLES if n > _SAMPLE_SIZE else 1)]
    fits = each(
        lambda rows: estimate(Exact(residuals.take(rows)), start, parameters, tolerance=1e-3), samples
    )
    model = start.with_values(
        parameters.values_at(np.mean([fit.model.within(limits).logs for fit in fits], axis=0))
    )
    progress(0.9, "Computing the likelihood")
    ordered = Extension.of(
        model.field.parts[0].scaled(data.points, data.domain), min(settings.neighbors, n - 1)
    )
    deviance = Response(residuals.take(ordered.order), ordered.neighbors).whiten(model).gram.deviance
    return replace(
        selected_fit(data, model, trend, Nearest(settings.neighbors), deviance=deviance),
        converged=all(fit.converged for fit in fits),
        at_bounds=model.within(limits).at_bounds(),
    )


def fit_local_kriging(data: Data, settings: Settings, progress: Progress) -> Fit:
    """As `lurk-local`, with no covariates."""
    constant = replace(settings, unpenalized=settings.unpenalized[:1])
    return fit_lurk_local(data.keep(np.arange(1)), constant, progress)
