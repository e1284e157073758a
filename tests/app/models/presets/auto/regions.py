"""Simulated regions to which a test adds the one thing that `auto` is to find. The engine takes no part."""

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import quietly
from benchmarks.simulated import OPTIONS, separable_field, table

UNSEEN = 30


class Region:
    """Monitors and `UNSEEN` other sites within 150 km, on every day. An array has a value for each row."""

    def __init__(self, *, seed=0, monitors=30, days=40):
        self.random, self.monitors, self.days = np.random.default_rng(seed), monitors, days
        self.places = self.random.uniform(0, 150, (monitors + UNSEEN, 2))
        self.site, self.day = np.divmod(np.arange(len(self.places) * days), days)

    def field(self, *, range_km, range_days):
        """Of variance 1."""
        return separable_field(self.random, self.places, self.days, range_km, range_days).ravel()

    def static(self):
        return self.field(range_km=0, range_days=np.inf)

    def noise(self):
        return self.random.standard_normal(len(self.site))

    def lasting(self):
        return 0.05 * self.field(range_km=30, range_days=np.inf) + 0.05 * self.static()

    def local(self):
        """What the monitors around cannot tell of a reading on its day."""
        return 0.15 * self.field(range_km=40, range_days=1) + 0.08 * self.noise()

    def wide(self):
        return 0.3 * self.field(range_km=2000, range_days=3)

    def logs(self):
        """Those of readings that follow the plain model, with no covariates."""
        return 3 + self.lasting() + self.wide() + self.local()

    def tables(self, value, **covariates):
        """The monitors' rows, and those of the other sites."""
        whole = table(self.places, self.site, self.day, {"value": value} | covariates)
        is_monitor = pl.col("site_id") < self.monitors
        return whole.filter(is_monitor), whole.filter(~is_monitor)


def fit(readings, **keys):
    return lurk.fit(readings, options=OPTIONS, warn=quietly, **keys)


def measure(model, targets, **keys):
    return model.predict(targets, target="measurement", warn=quietly, **keys)


def log_rmse(model, targets):
    return float(np.sqrt(((measure(model, targets)["mu"] - targets["value"].log()) ** 2).mean()))


def coverage(predictions):
    return predictions.select(pl.col("value").is_between("lower", "upper").mean()).item()
