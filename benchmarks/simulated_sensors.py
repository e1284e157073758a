"""A simulated city of a few reference monitors and many sensors. No code of the engine takes part."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from benchmarks.simulated import separable_field, table
from engine.types import Floats

HUMIDITY_EFFECT = 0.006
"""On the log of a sensor's reading, for one percentage point above 50."""
SOURCES = {"column": "kind", "calibrate_with": ["rh"]}


@dataclass(frozen=True)
class City:
    readings: pl.DataFrame
    homes: pl.DataFrame
    """With `truth`."""


def city(
    seed: int,
    *,
    monitors: int = 6,
    sensors: int = 40,
    days: int = 60,
    collocated: int = 0,
    ratio: float = 1.7,
    gain: float = 1.0,
) -> City:
    """A sensor's log reading is log(`ratio`) + `gain` times the log concentration, about a level of 12.

    It also has an effect of humidity, which goes with the concentration; a discrepancy field; a lasting
    error; and noise.
    """
    random, homes = np.random.default_rng(seed), 20
    places = random.uniform(0, 40, (monitors + sensors + homes, 2))
    site, day = np.divmod(np.arange(len(places) * days), days)

    def field(variance: float, range_km: float, range_days: float) -> Floats:
        return np.sqrt(variance) * separable_field(random, places, days, range_km, range_days)

    anomaly = field(0.2, 1000, 3) + field(0.06, 12, 1) + field(0.015, 15, np.inf) + field(0.003, 0, np.inf)
    humidity = np.clip(55 + field(150, 300, 2) + 8 * anomaly + field(9, 0, 1), 5, 100)
    errors = field(0.004, 60, 2) + field(0.008, 0, np.inf) + field(0.01, 0, 0.01)
    of_sensors = np.log(ratio) + gain * anomaly + HUMIDITY_EFFECT * (humidity - 50) + errors
    of_monitors = anomaly + field(0.004, 0, 0.01)

    def rows(logs: Floats, kind: str, wanted: np.ndarray) -> pl.DataFrame:
        columns = {"value": 12 * np.exp(logs.ravel()), "rh": humidity.ravel()}
        return table(places, site, day, columns).with_columns(kind=pl.lit(kind)).filter(wanted)

    is_sensor = (site < collocated) | ((site >= monitors) & (site < monitors + sensors))
    readings = pl.concat(
        [rows(of_monitors, "reference", site < monitors), rows(of_sensors, "sensor", is_sensor)]
    )
    return City(
        readings=readings.filter(random.random(readings.height) < 0.95),
        homes=rows(anomaly, "", site >= monitors + sensors).rename({"value": "truth"}).drop("kind", "rh"),
    )
