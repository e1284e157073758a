import numpy as np
import polars as pl
import pytest

import lurk
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import READING, drives
from benchmarks.simulated import OPTIONS, lasting_study


@pytest.fixture(scope="session")
def study():
    return lasting_study(0, sites=20, days=40, unseen=4)


@pytest.fixture(scope="session")
def fit():
    return lambda table, **keys: lurk.fit(table, **{"options": OPTIONS, "warn": quietly} | keys)


@pytest.fixture(scope="session")
def model(study, fit):
    return fit(study.train, always=["static_0", "weather_0"])


@pytest.fixture(scope="session")
def published(study, fit):
    return fit(study.train, preset="lurk", always=["static_0", "weather_0"])


@pytest.fixture(scope="session")
def driven() -> pl.DataFrame:
    """Five days of two simulated vehicles."""
    return drives(days=5, hours=2, step_seconds=60)


@pytest.fixture(scope="session")
def fit_mobile():
    """Fits a table that is laid out as `driven` or `panel` is, by default with the preset `mobile`."""

    def fitted(table, preset="mobile", mobile=None, **keys):
        return lurk.fit(table, preset=preset, mobile=mobile or {}, warn=quietly, **(READING | keys))

    return fitted


@pytest.fixture(scope="session")
def panel() -> pl.DataFrame:
    """Twelve simulated monitors on twelve days, each with a level of its own."""
    random, sites, days = np.random.default_rng(3), 12, 12
    site, day = np.divmod(np.arange(sites * days), days)
    x, y = random.uniform(0, 50, (2, sites))[:, site]
    wind = random.normal(size=len(site))
    wave = 0.4 * np.sin(np.cumsum(random.normal(0, 0.8, days))[day] + x / 30 + y / 40)
    logarithm = (
        2.5 + 0.3 * wind + wave + random.normal(0, 0.3, sites)[site] + random.normal(0, 0.1, len(site))
    )
    time = np.datetime64("2024-01-01") + day
    return pl.DataFrame({"x": x, "y": y, "time": time, "wind": wind, "value": np.exp(logarithm)})


@pytest.fixture(scope="session")
def by_formula():
    """A summary's covariance between two tables, written out again from the documentation."""

    def covariance(summary, first, second):
        def gaps(column):
            return np.abs(column(first)[:, None] - column(second)[None])

        km = np.hypot(gaps(lambda rows: rows["x"].to_numpy()), gaps(lambda rows: rows["y"].to_numpy()))
        days = gaps(lambda rows: rows["time"].cast(pl.Datetime("ms")).cast(pl.Int64).to_numpy()) / 86_400_000
        total = np.zeros(km.shape)
        for part in summary.covariance.parts:
            h = km / part.range_km if part.range_km else np.where(km > 0, np.inf, 0)
            u = days / (part.range_days or np.inf)
            total += part.variance * np.exp(-(h + u if part.form == "separable" else np.hypot(h, u)))
        return total

    return covariance


@pytest.fixture(scope="session")
def sensed() -> pl.DataFrame:
    """Ten monitors and thirty sensors that read 1.7 times as much, on 24 days. Sensor k < 4 is 50 m from
    monitor k.
    """
    random, sites, days = np.random.default_rng(5), 40, 24
    places = random.uniform(0, 50, (sites, 2))
    places[10:14] = places[:4] + np.array([0.05, 0])
    km = np.linalg.norm(places[:, None] - places, axis=2)
    factor = np.linalg.cholesky(np.exp(-km / 20) + 1e-9 * np.eye(sites))
    field = 0.4 * factor @ random.normal(size=(sites, days)) + random.normal(0, 0.4, days)
    site, day = np.divmod(np.arange(sites * days), days)
    is_sensor, humidity = site >= 10, random.uniform(20, 90, len(site))
    logarithm = 2.5 + field.ravel() + random.normal(0, 0.07, len(site))
    logarithm += is_sensor * (np.log(1.7) + 0.005 * (humidity - 55))
    return pl.DataFrame(
        {
            "site_id": [f"s{number}" for number in site],
            "x": places[site, 0],
            "y": places[site, 1],
            "time": np.datetime64("2024-01-01") + day,
            "kind": np.where(is_sensor, "sensor", "reference"),
            "rh": humidity,
            "value": np.exp(logarithm),
        }
    )
