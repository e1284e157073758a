"""Land-use regression with independent errors, which starts most other fits."""

from dataclasses import replace

import numpy as np

from engine.data import Data
from engine.estimate.selection.select import Selection, Selector, WhiteRows, select
from engine.model.observation import Observation


def independent_trend(data: Data, selector: Selector) -> tuple[Selection, float]:
    """The selected trend, and the variance of one reading about it."""
    total = float(data.value.var()) or 1.0
    sd = np.sqrt(total / data.count)[:, None]
    weighted = WhiteRows(lambda rows: data.columns_at(rows) / sd[rows], data.position)
    trend = select([weighted, WhiteRows.of_scatter(data, Observation.of(total))], selector)
    residuals = data.less(trend.coefficients)
    squares = float(np.sum(residuals.value**2 * data.count) + np.sum(residuals.scatter.deviations**2))
    freedom = max(len(data) + data.scatter_freedom - len(trend.kept), 1)
    variance = max(squares / freedom, 1e-12 * total)
    return replace(trend, uncertainty=trend.uncertainty * variance / total), variance
