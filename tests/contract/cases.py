"""The presets that pass the contract, and the simulated networks that they are fitted to."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import quietly
from benchmarks.simulated import OPTIONS, metric_field, separable_field, table

CRS = "EPSG:32632"
"""Any would do: layers need one."""
READING = OPTIONS | {"crs": CRS}

METHODS = ["rf_full", "pointwise"]
EXPOSURE_METHODS = {"rf_full": {}, "pointwise": {"method": "pointwise"}}
"""For each method that exposures have, the options that ask for it."""


def day(number):
    return date(2020, 1, 1) + timedelta(number)


def network(sites, days, seed=0):
    """Every site on every day, with `truth`. Of the covariates, two are strong, two weak and two idle.

    The field reaches across the sites, or else all ways to choose neighbors would give the same answers.
    """
    random = np.random.default_rng(seed)
    places = random.uniform(0, 150, (sites, 2))
    site, days_in = np.divmod(np.arange(sites * days), days)
    columns = {f"static_{k}": random.standard_normal(sites)[site] for k in range(3)}
    columns |= {f"weather_{k}": separable_field(random, places, days, 100, 2).ravel() for k in range(3)}
    logs = 3 + 0.3 * columns["static_0"] - 0.2 * columns["weather_0"]
    logs += 0.05 * (columns["static_1"] + columns["weather_1"])
    logs += 0.35 * metric_field(random, places, days, 120, 3, waves=2000).ravel()
    logs += 0.12 * separable_field(random, places, days, 40, np.inf).ravel()
    values = {"value": np.exp(logs + 0.12 * random.standard_normal(len(site))), "truth": np.exp(logs)}
    return table(places, site, days_in, values | columns)


def rich_network(sites, days, seed=0):
    """The same places and columns, up to the day on which `EVERYTHING` ends, with all that `auto` can find.

    The log is shifted. `static_0` is a trait, `static_1` is skewed, the offsets of `weather_0` say nothing,
    and `weather_1` has a curved effect. Some weeks are wild, and one reading in ten has more noise.
    """
    random = np.random.default_rng(seed)
    places = random.uniform(0, 150, (sites, 2))
    site, days_in = np.divmod(np.arange(sites * days), days)

    def field(range_km, range_days):
        return separable_field(random, places, days, range_km, range_days).ravel()

    statics = [random.standard_normal(sites)[site] for _ in range(4)]
    weather = [field(100, 2) for _ in range(3)]
    columns = {"static_0": statics[0], "static_1": np.exp(1.2 * statics[1]) - 1, "static_2": statics[2]}
    columns |= {"weather_0": weather[0] + statics[3], "weather_1": weather[1], "weather_2": weather[2]}
    wildness = np.where(days_in // 7 % 3 == 1, 2.0, 0.8)
    logs = 3.9 + 0.1 * statics[1] - 0.1 * weather[0] + 0.04 * weather[1] ** 2 + 0.03 * field(40, np.inf)
    logs += 0.15 * field(1000, 3) + 0.07 * statics[0] * random.standard_normal(days)[days_in]
    logs += 0.04 * wildness * field(60, 1)
    noise = np.where(random.random(len(site)) < 0.1, 0.09, 0.03) * wildness * random.normal(size=len(site))
    values = {"value": np.exp(logs + noise) - 22, "truth": np.exp(logs) - 22}
    values = {name: np.maximum(value, 1.0) for name, value in values.items()}
    return table(places, site, days_in + DAYS - days, values | columns)


def _at_monitors(everything):
    """Most of the rows, at all sites but the three that `TARGETS` has beside a monitor."""
    rows = everything.filter(~pl.col("site_id").is_between(MONITORS, MONITORS + 2)).drop("truth")
    return rows.filter(np.random.default_rng(0).random(rows.height) < 0.92)


DAYS, MONITORS = 24, 14
EVERYTHING = network(MONITORS + 3, DAYS)
RICH_EVERYTHING = rich_network(sites=33, days=56)
READINGS = _at_monitors(EVERYTHING)
TARGETS = (
    EVERYTHING.filter(pl.col("site_id") >= MONITORS - 1, pl.col("time") >= day(14))
    .drop("value", "truth")
    .with_row_index("row")
)
"""Ten days at one monitor and at three other places."""

HOMES = TARGETS.group_by(id="site_id", maintain_order=True).agg(
    pl.col("x", "y", "^static_.*$").first(), start_date=pl.min("time"), end_date=pl.max("time")
)
WEATHER = TARGETS.select(pl.col("site_id").alias("id"), "time", "^weather_.*$")
"""With `HOMES`, the rows of `TARGETS` as a cohort."""

NUMBERS = ["mean", "median", "sd", "lower", "upper", "mu", "sigma"]


@dataclass(frozen=True)
class Case:
    """A preset, with what the contract may expect of it."""

    preset: str
    keys: dict[str, Any] = field(default_factory=dict)
    has_field: bool = True
    has_site_field: bool = False
    screens: bool = False
    large_days: int = 105
    """Of 40 sites: enough to split the fit among threads. Vecchia's largest chunks have 4,096 rows."""
    simulate: Callable[..., pl.DataFrame] = network
    everything: pl.DataFrame = field(default_factory=lambda: EVERYTHING)
    readings: pl.DataFrame = field(default_factory=lambda: READINGS)
    """The part of `everything` that it is fitted to. Any can answer `TARGETS`."""

    def spec(self, **changes):
        """A group of options in `changes` adds to the case's own."""
        spec = {"preset": self.preset} | self.keys
        for key, value in changes.items():
            spec[key] = spec.get(key, {}) | value if isinstance(value, dict) else value
        return spec

    def fit(self, readings, **changes):
        return lurk.fit(readings, options=READING, spec=self.spec(**changes), warn=quietly)

    def validate(self, readings, **changes):
        return lurk.validate(readings, options=READING, spec=self.spec(**changes), warn=quietly)


SHORT_CHAINS = {"chains": 2, "burn_in": 10, "iterations": 20, "prediction_draws": 2}
CASES = {
    "auto": Case("auto", has_site_field=True, screens=True),
    "lurk": Case("lurk"),
    "lur": Case("lur", has_field=False),
    "local-kriging": Case("local-kriging", large_days=13),
    "lurk-local": Case("lurk-local", large_days=13),
    "exact": Case("exact", large_days=14),
    "exact-auto": Case(
        "exact", {"exact": {"model": "auto"}}, has_site_field=True, screens=True, large_days=14
    ),
    "mesa": Case("mesa", {"mesa": {"basis_functions": 1}}, has_site_field=True),
    "variogram": Case("variogram", {"variogram": {"families": ["metric", "separable"]}}),
    "dnngp": Case("dnngp", {"neighbors": 6, "dnngp": SHORT_CHAINS}),
    "mobile": Case("mobile"),
    "auto-rich": Case(
        "auto",
        has_site_field=True,
        screens=True,
        simulate=rich_network,
        everything=RICH_EVERYTHING,
        readings=_at_monitors(RICH_EVERYTHING),
    ),
}


def predict(model, targets=TARGETS, **keys):
    return model.predict(targets, warn=quietly, **keys)


def expose(model, homes=HOMES, **keys):
    return model.exposure(homes, daily=WEATHER, warn=quietly, **keys)


def assert_same_numbers(found, expected, rtol=1e-9):
    np.testing.assert_allclose(found.select(NUMBERS), expected.select(NUMBERS), rtol=rtol, equal_nan=False)


def shift_in_sds(found, expected):
    """The greatest change in `mu` or `sigma`, as a share of `sigma`."""
    change = found.select("mu", "sigma").to_numpy() - expected.select("mu", "sigma").to_numpy()
    return np.abs(change / expected.select("sigma").to_numpy()).max()
