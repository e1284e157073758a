"""Checks a posterior from a file. Kernels do not check indices, so every shape and range is checked here."""

import math

import numpy as np

from app.models.file.arrays import require
from app.models.fit.candidates import MOST_LEVELS
from app.models.sources import MOST_SOURCES
from engine.data import Data
from engine.estimate.mcmc.priors import IN_MODEL
from engine.model.covariates import LOCAL, MOST_KNOTS, WITHIN, Covariates
from engine.model.curves import Harmonics
from engine.model.model import Model
from engine.model.site_fields import SiteField
from engine.model.trend import VAGUE, Trend
from engine.model.volatility import SIGNS, Volatility
from engine.neighbors.knots import MOST_ANCHORS
from engine.neighbors.monitors import Monitors
from engine.places import SOURCED_WIDTH, distinct, source_of
from engine.posterior import Posterior
from engine.predict.mixture import Sample
from engine.predict.rules import (
    ALL_UP_TO,
    MOST_NEIGHBORS,
    AllReadings,
    AlongTracks,
    Informative,
    Nearest,
    Rule,
    SameTime,
    Strongest,
)
from engine.solvers.exact import EXACT_LIMIT
from engine.solvers.panel import MOST_AT_ONCE, MOST_UNKNOWNS
from engine.types import Floats, Ints

_MOST_PARTS, _MOST_TRAITS, _MOST_CURVES = 16, 2100, 8
_RANGES = {
    "variance": (1e-300, 1e120),
    "km": (1e-20, 1e15),
    "days": (1e-30, 1e30),
    "interaction": (0, 1),
    "ratio": (1e-9, 1e9),
}


def check_posterior(posterior: Posterior, *, dimensions: int, width: int) -> None:
    """`dimensions` are those of a point, and `width` is the count of the design's columns."""
    if posterior.model.sources:
        _check_sources(posterior, dimensions, width)
        posterior, dimensions, width = posterior.whole, SOURCED_WIDTH, width + len(posterior.model.sources)
    model, data = posterior.model, posterior.data
    require(posterior.others is None, "it has readings of no source")
    parts = [
        part for one in (model.field, *(one.covariance for one in model.site_fields)) for part in one.parts
    ]
    require(all(0 <= part.source <= len(model.sources) for part in parts), "a part is of no source")
    _check_data(data, dimensions, width, kinds=len(model.observation.nuggets))
    require(posterior.monitors.has_no_repeats, "it has two readings at one place and time")
    _check_values(model)
    require(
        model.field.traits <= _MOST_TRAITS and (model.traits is None) == (model.field.traits == 0),
        "its traits do not fit",
    )
    if model.covariates is not None:
        _check_covariates(model.covariates, width)
        require(model.trend.products is None and model.trend.components is None, "its trend does not fit")
        require(not model.trend.plane and posterior.sample is None, "its trend does not fit")
        width = len(model.covariates)
    if model.volatility is not None:
        _check_volatility(model.volatility, model)
    if model.traits is not None:
        _shaped(model.traits, "traits", width, model.field.traits, limit=1e6)
    require(model.period_days is None or 1e-3 <= model.period_days <= 3660, "its period is out of range")
    require(1 <= model.tails <= 100, "its tails are out of range")
    coefficients = _check_trend(model.trend, dimensions, width)
    for site_field in model.site_fields:
        _check_site_field(site_field, model.trend, posterior.monitors, width)
    of_sites = sum(site_field.width for site_field in model.site_fields)
    require(
        of_sites <= MOST_UNKNOWNS and len(model.site_fields) <= 2 * _MOST_CURVES,
        "its site fields are too large",
    )
    _shaped(posterior.unknowns.mean, "mean", coefficients + of_sites)
    _shaped(posterior.unknowns.covariance, "covariance", coefficients + of_sites, coefficients + of_sites)
    _check_neighbors(posterior.rule)
    require(_rule_suits(posterior, coefficients), "its parts do not fit its predictor")
    if posterior.sample is not None:
        _check_sample(posterior, posterior.sample, coefficients)
    for site_field in model.site_fields:
        require(
            np.isfinite(site_field.factor).all() and np.isfinite(site_field.pinned.factor).all(),
            "a covariance is singular",
        )


def _shaped(array: np.ndarray, name: str, *shape: int, limit: float = 1e120) -> None:
    require(array.shape == shape, f"'{name}' has the wrong shape")
    require(limit == 1e120 or np.all(np.abs(array) < limit), f"'{name}' has values out of range")


def _indices(array: Ints, name: str, count: int, *, below: int, least: int = 0) -> None:
    _shaped(array, name, count)
    require(np.all((least <= array) & (array < below)), f"'{name}' has indices out of range")


def _places(array: Floats, name: str, dimensions: int, *, most: int) -> None:
    require(array.ndim == 2 and 1 <= len(array) <= most, f"'{name}' has the wrong shape")
    _shaped(array, name, len(array), dimensions, limit=1e12)
    require(not array[:, -1].any(), f"'{name}' has a time")


def _check_sources(posterior: Posterior, dimensions: int, width: int) -> None:
    model, others, count = posterior.model, posterior.others, len(posterior.model.sources)
    require(count <= MOST_SOURCES and len(model.observation.nuggets) == 1 + count, "its sources do not fit")
    if isinstance(posterior.rule, AlongTracks):
        require(not any(part.source for part in model.field.parts), "its sources do not fit")
    else:
        require(model.covariates is not None and model.field.variance > 0, "its sources do not fit")
        require(all(part.is_autoregressive for part in model.field.parts), "its sources do not fit")
    _check_data(posterior.data, dimensions, width, kinds=1)
    if others is not None:
        _check_data(others, SOURCED_WIDTH, width, kinds=1 + count)
        require(
            others.kind.min() > 0 and np.array_equal(others.kind, source_of(others.points)),
            "its sources do not fit",
        )
        require(len(distinct(others.points)[0]) == len(others), "it has two readings at one place and time")
    for one in model.sources:
        terms = one.means.size
        _shaped(one.means, "means", terms)
        _shaped(one.slopes, "slopes", 1 + terms)
        _shaped(one.covariance, "calibration", 1 + terms, 1 + terms)
        floor, name = one.transform.floor, one.transform.name
        require(one.gain > 1e-100 and one.transform.shift >= 0, "a calibration is out of range")
        require(
            name == "none" or (floor is not None and floor + (name == "sqrt") > 0), "a source has no floor"
        )


def _check_data(data: Data, dimensions: int, width: int, *, kinds: int) -> None:
    n, replicates = data.value.size, data.replicates
    require(n > 0 and data.traits == 0, "it has no readings")
    _shaped(data.points, "points", n, dimensions, limit=1e12)
    require(np.abs(data.points[:, -1]).max() < 3e6, "its times are out of range")
    _shaped(data.value, "value", n)
    _shaped(data.canonical_design, "design", n, width, limit=1e12)
    _shaped(data.extra, "extra", n)
    require(data.extra.min() >= 0, "a noise variance is not positive")
    require(np.array_equal(data.position, np.arange(n)), "its readings are out of order")
    if (censored := data.censored) is not None:
        for name in ("below", "limit", "slack"):
            _shaped(getattr(censored, name), name, n)
        require(censored.below.any() and censored.slack.min() >= 0, "its censored readings do not fit")
    _indices(data.count, "count", n, least=1, below=2**31)
    _indices(data.kind, "kind", n, below=kinds)
    _indices(data.flags, "flags", n, below=2**16)
    _indices(replicates.reading, "replicates", replicates.reading.size, below=n)
    _shaped(replicates.deviations, "replicates", replicates.reading.size, 1 + width)
    _shaped(replicates.informative, "replicates", replicates.reading.size)


def _check_values(model: Model) -> None:
    for covariance in (model.field, *(site_field.covariance for site_field in model.site_fields)):
        require(len(covariance.parts) <= _MOST_PARTS, "it has too many parts")
        require(all(part.variance > 0 for part in covariance.parts), "a variance is not positive")
        require(
            np.all((covariance.table > -1e120) & (covariance.table < 1e120)), "a parameter is out of range"
        )
        for part in covariance.parts:
            require(
                min(part.range_km, part.range_days, part.interaction, part.km_per_trait) >= 0,
                "a range is negative",
            )
    for parameter in model.parameters:
        low, high = _RANGES[parameter.quantity]
        require(low <= parameter.value <= high, f"'{parameter.name}' is out of range")


def _check_covariates(covariates: Covariates, width: int) -> None:
    count, split = covariates.column_of.size, covariates.split
    require(1 <= count <= 4 * width, "its covariates do not fit")
    _indices(covariates.column_of, "covariates", count, below=width)
    _indices(covariates.piece_of, "pieces", count, below=LOCAL + 1)
    _indices(split.columns, "split", split.columns.size, below=width)
    _shaped(split.shares, "shares", 2, split.columns.size, limit=2)
    is_split = np.isin(covariates.column_of, split.columns)
    require(np.all(is_split | (covariates.piece_of == WITHIN)), "a piece is of no split covariate")
    _shaped(covariates.knots, "knots", count, MOST_KNOTS, limit=1e12)
    _shaped(covariates.heights, "heights", count, MOST_KNOTS, limit=1e12)
    rises = np.diff(covariates.knots) > 0
    require(
        np.all(np.diff(covariates.knots) >= 0) and np.all(rises[:, :-1] >= rises[:, 1:]),
        "its knots do not rise",
    )


def _check_volatility(volatility: Volatility, model: Model) -> None:
    require(model.covariates is not None and bool(model.field.parts), "its volatility does not fit")
    require(not model.field.never_changes, "its volatility does not fit")
    _shaped(volatility.passing, "volatility", len(SIGNS), limit=10)
    require(
        abs(volatility.lasting) < 10
        and abs(volatility.center) < 1e120
        and 1e-150 < volatility.scale < 1e120
        and 1e-300 < volatility.spread < 1e240,
        "its volatility is out of range",
    )


def _check_trend(trend: Trend, dimensions: int, width: int) -> int:
    """Returns the count of its coefficients."""
    if trend.components is not None:
        require(
            trend.components.ndim == 2 and 1 <= trend.components.shape[1] <= width,
            "its components do not fit",
        )
        _shaped(trend.components, "components", width, trend.components.shape[1], limit=1e6)
    if trend.plane:
        _shaped(trend.plane.matrix, "plane", 3, dimensions - 1, limit=1e12)
    if isinstance(curves := trend.curves, Harmonics):
        require(len(curves.periods) <= 2 and set(curves.periods) <= {12, 24}, "a harmonic is unknown")
        _shaped(curves.centers, "centers", 2 * len(curves.periods), limit=2)
    elif curves:
        require(curves.values.ndim == 2 and curves.count <= _MOST_CURVES, "its basis has the wrong shape")
        _shaped(curves.times, "times", len(curves.values), limit=3e6)
        _shaped(curves.values, "basis", *curves.values.shape, limit=1e16)
        require(
            (np.diff(curves.times) > 0).all() and len(curves.times) > (curves.count > 0),
            "its basis is not in time order",
        )
    products = trend.products_for(width)
    count = products.input_of.size
    require(count > 0, "its trend is empty")
    _indices(products.input_of, "inputs", count, below=trend.count_inputs(width))
    _indices(products.curve_of, "curves", count, below=1 + (curves.count if curves else 0))
    if trend.ridge:
        _indices(trend.ridge.group_of, "groups", count, least=VAGUE, below=len(trend.ridge.variances))
    return count


def _check_site_field(site_field: SiteField, trend: Trend, monitors: Monitors, width: int) -> None:
    covariance, dimensions = site_field.covariance, monitors.points.shape[1]
    require(covariance.never_changes and not covariance.traits, "its site field has no covariance")
    require(0 <= site_field.reach_km < math.inf, "its site field's reach is out of range")
    _places(site_field.knots, "knots", dimensions, most=MOST_UNKNOWNS)
    if site_field.anchors is not None:
        _places(site_field.anchors, "anchors", dimensions, most=MOST_ANCHORS)
    if spline := site_field.spline:
        require(
            spline.mixing.ndim == 2 and site_field.width > 0 and site_field.anchors is None,
            "its spline does not fit",
        )
        _shaped(spline.mixing, "spline", len(site_field.knots), site_field.width)
        _shaped(spline.plane.matrix, "plane", 3, dimensions - 1, limit=1e12)
    curves = trend.curves.count if trend.curves else 0
    require(
        0 <= site_field.curve <= curves and 0 <= site_field.input < trend.count_inputs(width),
        "a loading is unknown",
    )


def _check_neighbors(rule: Rule) -> None:
    if not isinstance(rule, SameTime | AllReadings):
        most = 5 * ALL_UP_TO if isinstance(rule, Strongest) else MOST_NEIGHBORS
        require(1 <= rule.size <= most, "its count of neighbors is out of range")


def _rule_suits(posterior: Posterior, coefficients: int) -> bool:
    model, rule, monitors = posterior.model, posterior.rule, posterior.monitors
    parts, bare = model.field.parts, not model.site_fields
    if model.field.never_changes and not bare:
        return False
    if isinstance(rule, Strongest):
        return bool(parts) and bare and model.traits is None and 0 <= rule.drift <= coefficients
    if isinstance(rule, SameTime):
        in_order = (np.diff(monitors.time_of) >= 0).all() and np.bincount(
            monitors.time_of
        ).max() <= MOST_AT_ONCE
        new_each_time = len(parts) == 1 and parts[0].range_days == 0 and parts[0].range_km > 0
        return bool(in_order) and new_each_time and model.traits is None
    if not all(part.range_km < math.inf and part.range_days > 0 for part in parts):
        return False
    if isinstance(rule, AllReadings):
        return len(posterior.data) <= EXACT_LIMIT
    single = bare and len(parts) == 1 and parts[0].range_km > 0
    if isinstance(rule, AlongTracks):
        return (
            (single or not model.has_field)
            and 0 <= rule.dense < rule.levels <= MOST_LEVELS
            and rule.horizon_days is None
        )
    return single or (isinstance(rule, Nearest) and not rule.rf_full)


def _check_sample(posterior: Posterior, sample: Sample, coefficients: int) -> None:
    model, k = posterior.model, len(IN_MODEL)
    require(sample.names == IN_MODEL == tuple(model.values), "its covariance does not fit its draws")
    require(
        isinstance(posterior.rule, Informative) and model.field.has_long_memory,
        "its draws do not fit its predictor",
    )
    count = sample.parameters.size // k
    require(1 <= count <= 256 and sample.trace.ndim == 3, "its chains have the wrong shape")
    chains, kept, columns = sample.trace.shape
    require(
        1 <= chains <= 16 and kept >= 4 and columns in (k, k + posterior.data.width),
        "its chains have the wrong shape",
    )
    _shaped(sample.parameters, "parameters", count, k)
    _shaped(sample.coefficients, "coefficients", count, coefficients)
    _shaped(sample.uncertainty, "uncertainty", count, coefficients, coefficients)
    low, high = np.array([_RANGES[parameter.quantity] for parameter in model.parameters]).T
    for draws in (sample.parameters, sample.trace[..., :k]):
        require(np.all((low < draws) & (draws <= high)), "a draw of its parameters is out of range")
