"""Two ratios on simulated data, each on one thread: a low-rank likelihood against the full one, and the
empirical variogram against GSTools'.

python -m benchmarks.classical_speed
"""

import os
import time
import timeit
from collections.abc import Callable
from functools import partial

import gstools
import numpy as np
import polars as pl

from benchmarks.classical_data import campaigns
from benchmarks.measuring import print_table
from engine.compute.threads import serial_blas
from engine.estimate.variogram.empirical import Classes, empirical_variogram
from engine.model.trend import Trend
from engine.neighbors.knots import spread_out
from engine.neighbors.monitors import Monitors
from engine.parameters import Parameters
from engine.places import Plane

_RANK, _POINTS = 25, 3000


def _best_of_three(work: Callable[[], object]) -> float:
    """In processor time, which other work on the machine disturbs least."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))


def likelihoods() -> None:
    """25 long-running sites and 975 that are visited three times, with the constant and one curve."""
    table = campaigns(0, fixed=25, homes=975, times=130).readings
    points = table.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy()
    readings = Readings.merged(points, table.select("value", pl.lit(1.0), "traffic", "coast").to_numpy())
    monitors = Monitors(readings.points)
    sites, plane, none = monitors.places, Plane.through(monitors.places), np.empty((0, 0))
    basis = estimate_basis(monitors, readings.columns[:, 0], 1)[0]
    trend = Trend(basis, plane, np.array([0, 0, 1, 2]), np.array([0, 1, 0, 1]))
    panel = trend.panel(readings, monitors, np.zeros(len(sites), int))
    fields = {
        "full rank": Field("full", 0.05, 25.0, 0.0, sites[:0], none),
        f"kriging, rank {_RANK}": Field("kriging", 0.05, 25.0, 0.0, spread_out(sites, _RANK), none),
        f"thin plate, rank {_RANK}": Field(
            "thin_plate", 0.05, 0.0, 0.0, sites, thin_plate_spline(sites, plane, _RANK)
        ),
    }

    def deviance(field: Field) -> float:
        return Likelihood(panel, Parameters((field, field), 0.04, 40.0, np.array([0.02]))).deviance

    seconds = {name: _best_of_three(partial(deviance, field)) for name, field in fields.items()}
    print_table(
        [f"One likelihood, {len(sites):,} sites, {len(readings):,} readings", "Seconds", "Times as fast"],
        ([name, f"{taken:.4f}", f"{seconds['full rank'] / taken:.1f}"] for name, taken in seconds.items()),
    )


def variograms() -> None:
    random, rows = np.random.default_rng(0), []
    points, values = random.uniform(0, [100, 100, 0], (_POINTS, 3)), random.standard_normal(_POINTS)
    for max_km, bins in ((47.0, 15), (150.0, 15), (150.0, 5)):
        edges = np.linspace(0, max_km, bins + 1)
        ours = partial(empirical_variogram, points, values, Classes(max_km, bins, 1.0, 0))
        theirs = partial(gstools.vario_estimate, points.T[:2], values, edges, return_counts=True)
        found, (_, semivariance, pairs) = ours(), theirs()
        assert found.pairs.tolist() == pairs[pairs > 0].tolist()
        np.testing.assert_allclose(found.semivariance, semivariance[pairs > 0], rtol=1e-9)
        quick, slow = _best_of_three(ours), _best_of_three(theirs)
        label = f"{bins} classes to {max_km:g} km, {found.pairs.sum():,} pairs"
        rows.append([label, f"{quick:.4f}", f"{slow:.3f}", f"{slow / quick:.1f}"])
    print_table(
        [f"Variogram of {_POINTS:,} points", "Lurk, s", f"GSTools {gstools.__version__}, s", "Ratio"], rows
    )


def main() -> None:
    os.environ["LURK_THREADS"], gstools.config.NUM_THREADS = "1", 1
    with serial_blas():
        likelihoods()
        variograms()


if __name__ == "__main__":
    main()
