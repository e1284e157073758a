"""A source's calibration, over many simulated cities whose truth is known."""

import numpy as np
import polars as pl

from benchmarks.simulated_sensors import HUMIDITY_EFFECT, city
from engine.estimate.calibrating import calibrate
from engine.model.transform import Transform


def points(rows):
    return rows.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy()


def test_with_no_collocation_it_has_no_bias_and_its_intervals_hold():
    """The humidity goes with the concentration from place to place, which would raise its coefficient."""
    errors, standard_errors = [], []
    for seed in range(60):
        readings = city(seed).readings.sort("time", "y", "x")
        monitors, sensors = readings.filter(kind="reference"), readings.filter(kind="sensor")
        found = calibrate(
            "sensor",
            Transform("log", 0.01),
            points=points(sensors),
            values=sensors["value"].to_numpy(),
            terms=sensors.select("rh").to_numpy(),
            reference_points=points(monitors),
            reference=np.log(monitors["value"].to_numpy()),
        )
        errors.append(found.slopes - [1, HUMIDITY_EFFECT])
        standard_errors.append(np.sqrt(np.diag(found.covariance)))
    assert np.all(np.abs(np.mean(errors, axis=0)) < 0.5 * np.std(errors, axis=0))
    assert np.all(np.mean(np.abs(errors) < 1.96 * np.array(standard_errors), axis=0) > 0.87)
