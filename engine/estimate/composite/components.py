"""The trend: principal components of the covariates, daily harmonics, and their products."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from engine.model.curves import Harmonics
from engine.model.trend import Products, Trend
from engine.types import Bools, EngineError, Floats

PERIODS = (24, 12)
_EXPLAINED, _FEWEST, _MOST = 0.8, 7, 15
_DAYS_SEEN = 3
_ROWS_PER_TERM = 10


def supported_periods(time: Floats) -> tuple[int, ...]:
    """The periods of which the record covers half, in hours of the day that each have readings on three days.

    Fitted to a few hours, a harmonic follows that day's weather, and forecasts worse than a constant.
    """
    hours = np.unique(np.floor(time * 24 + 1e-6)).astype(np.int64) % 24
    covered = int((np.bincount(hours) >= _DAYS_SEEN).sum())
    return tuple(period for period in PERIODS if covered >= period / 2)


def principal_components(design: Floats, own: Bools, count: int | None) -> tuple[Floats, float]:
    """Loadings of (columns, components), and the share of the covariates' variance that they keep.

    The `own` columns come first, and stay as they are.
    """
    pooled = np.flatnonzero(~own)
    some = design[:, pooled]
    values, vectors = np.linalg.eigh(some.T @ some / len(design))
    values, vectors = values[::-1], vectors[:, ::-1]
    rank = int((values > 1e-8).sum())
    if count is None:
        enough = 1 + int(np.searchsorted(np.cumsum(values), _EXPLAINED * values.sum()))
        count = min(max(enough, _FEWEST), _MOST, len(design) // _ROWS_PER_TERM)
    count = min(count, rank)
    loadings = np.zeros((len(own), count))
    loadings[pooled] = vectors[:, :count] / np.sqrt(values[:count])
    loadings *= np.sign(loadings[np.abs(loadings).round(9).argmax(axis=0), np.arange(count)])
    explained = float(values[:count].sum() / (values.sum() or 1))
    return np.hstack([np.eye(len(own))[:, own], loadings]), explained


def harmonic_trend(
    components: Floats, time: Floats, periods: tuple[int, ...], *, interactions: bool
) -> Trend:
    """The components, then each wave times each of them; or alone, if the readings are too few for that."""
    count = components.shape[1]
    waves = 2 * len(periods)
    varied = count if interactions and count * (1 + waves) * _ROWS_PER_TERM <= len(time) else 1
    products = Products.with_waves(count, waves, varied=varied)
    if (width := len(products.input_of)) > len(time) - 3:
        raise EngineError(
            f"The trend has {width} terms for {len(time)} readings. Ask for fewer 'components'."
        )
    return Trend(components=components, curves=Harmonics.centered_on(time, periods), products=products)


def with_offsets(trend: Trend, count: int) -> Trend:
    """For a design with `count` more columns. Each is a last term as it is, in no component and no wave."""
    if not count:
        return trend
    assert trend.components is not None
    assert trend.products is not None
    products = Products(
        input_of=np.r_[trend.products.input_of, trend.components.shape[1] + np.arange(count)],
        curve_of=np.r_[trend.products.curve_of, np.zeros(count, int)],
    )
    return replace(trend, components=block_diag(trend.components, np.eye(count)), products=products)


def inverse_gram(gram: Floats, *, symmetric: bool = True) -> Floats:
    """The pseudo-inverse: a direction that the readings do not show gets no weight."""
    return np.asarray(np.linalg.pinv(gram, rcond=1e-11, hermitian=symmetric), float)
