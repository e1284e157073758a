"""The pieces of Lurk's work that several benchmarks time, on the tables of `benchmarks.simulated`."""

from collections.abc import Callable

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import quietly
from benchmarks.peers import NEIGHBORS
from benchmarks.simulated import OPTIONS
from engine.compute.networks import Conditionals
from engine.model.covariance import Covariance
from engine.model.part import Part
from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.nearest import nearest_earlier
from engine.solvers.conditionals import Sets, condition


def fit_simulated(table: pl.DataFrame, preset: str) -> lurk.Model:
    return lurk.fit(table, options=OPTIONS, preset=preset, transform="none", warn=quietly)


def covariance_pass(table: pl.DataFrame) -> Callable[[], Conditionals]:
    """Each reading's distribution given its neighbors, under the covariance of `paper_study`."""
    points = table.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy()
    scaled = points / [1000, 1000, 30]
    order = maxmin_order(scaled)
    sets = Sets(points[order], points[order], nearest_earlier(scaled[order], NEIGHBORS))
    covariance, noise = Covariance.of(Part(0.75, 1000, 30)), np.full(len(points), 0.25)
    return lambda: condition(covariance, sets, noise, noise)
