"""Two ratios on simulated data, each on one thread: a low-rank likelihood against the full one, and the
empirical variogram against GSTools'.

python -m benchmarks.classical_speed
"""

import os
import time
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import gstools
import numpy as np
import polars as pl

from benchmarks.classical_data import campaigns
from benchmarks.measuring import print_table
from engine.compute.threads import serial_blas
from engine.data import Data
from engine.estimate.seasons import estimate_seasons
from engine.estimate.variogram.empirical import Classes, empirical_variogram
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.model.site_fields import SiteField, Spline, lasting_part
from engine.model.trend import Products, Trend
from engine.neighbors.knots import spread_out
from engine.neighbors.monitors import Monitors
from engine.places import Plane
from engine.solvers.panel import Panel

_RANK, _POINTS = 25, 3000


def _best_of_three(work: Callable[[], object]) -> float:
    """In processor time, which other work on the machine disturbs least."""
    return min(timeit.repeat(work, timer=time.process_time, repeat=3, number=1))


def likelihoods() -> None:
    """25 long-running sites and 975 that are visited three times, with the constant and one curve."""
    table = campaigns(0, fixed=25, homes=975, times=130).readings
    points = table.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy()
    design = table.select(pl.lit(1.0), "traffic", "coast").to_numpy()
    data = Data.merged(points, table["value"].to_numpy(), design)
    monitors = Monitors(data.points)
    sites = monitors.places
    products = Products(input_of=np.array([0, 0, 1, 2]), curve_of=np.array([0, 1, 0, 1]))
    trend = Trend(curves=estimate_seasons(monitors, data.value, 1)[0], products=products)
    panel = Panel.of(trend, data)
    lasting = Covariance.of(lasting_part("sites", variance=0.05, range_km=25.0))
    spline = Spline.through(sites, Plane.through(sites), _RANK)
    fields = {
        "full rank": SiteField(covariance=lasting, knots=sites),
        f"kriging, rank {_RANK}": SiteField(
            covariance=lasting, knots=spread_out(sites, _RANK), anchors=sites
        ),
        f"thin plate, rank {_RANK}": SiteField(covariance=lasting, knots=sites, spline=spline),
    }

    def deviance(site_field: SiteField) -> float:
        """A site field keeps its factor, so each evaluation has new copies, as it would in a fit."""
        model = Model(
            trend=trend,
            site_fields=tuple(replace(site_field, curve=curve) for curve in (0, 1)),
            field=Covariance.of(Part(0.04, 40.0, 0.0, form="separable")),
            observation=Observation.of(0.02),
        )
        return panel.whiten(model).gram.deviance

    seconds = {name: _best_of_three(partial(deviance, field)) for name, field in fields.items()}
    print_table(
        [f"One likelihood, {len(sites):,} sites, {len(data):,} readings", "Seconds", "Times as fast"],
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
