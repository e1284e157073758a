"""Land-use regression with independent errors, which starts every other fit; and a trend as a posterior."""

from dataclasses import replace

import numpy as np

from engine.covariance import Covariance
from engine.posterior import KrigingName, Posterior
from engine.readings import Readings
from engine.threads import rows_made
from engine.trend.selection import Selection, Selector, select, with_scatter


def independent_trend(readings: Readings, selector: Selector) -> tuple[Selection, float]:
    """The selected trend, and the variance of one reading about it."""
    count = len(readings) + readings.scatter_freedom
    total = float(readings.columns[:, 0].var()) or 1.0
    sd = np.sqrt(readings.share * total)[:, None]
    weighted = rows_made(lambda rows: readings.columns[rows] / sd[rows], readings.columns.shape)
    trend = select(with_scatter(readings, [weighted], total), selector)
    residuals = readings.less(trend.coefficients)
    squares = float(np.sum(residuals.columns[:, 0] ** 2 / readings.share) + np.sum(residuals.scatter**2))
    variance = max(squares / max(count - len(trend.kept), 1), 1e-12 * total)
    return replace(trend, uncertainty=trend.uncertainty * variance / total), variance


def posterior_from(
    readings: Readings, covariance: Covariance, trend: Selection, neighbors: int, kriging: KrigingName
) -> Posterior:
    coefficients = trend.coefficients[trend.kept]
    return Posterior.of(
        readings.keep(trend.kept), covariance, coefficients, trend.uncertainty, neighbors, kriging
    )
