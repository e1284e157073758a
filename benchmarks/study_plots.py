"""The plots of `benchmarks.study`, which answer to figures 2 to 4 of Messier and Katzfuss (2021)."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from benchmarks.simulated import metric_field
from engine.data import Data
from engine.model.covariance import Covariance
from engine.model.model import Model
from engine.model.observation import Observation
from engine.model.part import Part
from engine.neighbors.maxmin import maxmin_order
from engine.neighbors.nearest import nearest_earlier
from engine.solvers.exact import Exact
from engine.solvers.sgv import SparseGeneral
from engine.types import Floats

_COLORS = {
    "exact": "#000000",
    "lurk": "#0072b2",
    "lurk-local": "#e69f00",
    "local-kriging": "#cc79a7",
    "lur": "#009e73",
}
METHODS = tuple(_COLORS)
SELECTING = ("lurk", "exact", "lur")
PREDICTION, SELECTION = ("MSE", "CRPS", "log score"), ("TPR", "TNR", "kappa")
_LOADS = (0.65, 0.7, 0.8, 0.9, 0.91)
"""Of five covariates on one field. Their products, the correlations, run from 0.45 to 0.82."""


def _panels(results: pl.DataFrame, scores: Sequence[str], methods: Sequence[str]) -> Figure:
    """A point is the mean of the replicates, and its line runs from their first decile to their last."""
    figure, scenarios = (
        Figure(figsize=(10, 7.5), layout="constrained"),
        results["scenario"].unique(maintain_order=True),
    )
    for axes, score in zip(figure.subplots(len(scores), sharex=True), scores, strict=True):
        for k, method in enumerate(methods):
            some, own = results.filter(method=method).group_by("scenario", maintain_order=True), pl.col(score)
            found = some.agg(low=own.quantile(0.1), mean=own.mean(), high=own.quantile(0.9))
            at = np.arange(found.height) + 0.14 * (k - (len(methods) - 1) / 2)
            axes.vlines(at, found["low"], found["high"], color=_COLORS[method], lw=1.2)
            axes.plot(at, found["mean"], "o", ms=4, color=_COLORS[method], label=method)
        for between in range(0, len(scenarios) - 1, 2):
            axes.axvline(between + 0.5, color="0.85", lw=0.8)
        axes.set_xticks(range(len(scenarios)), [name.replace(" ", "\n") for name in scenarios])
        axes.set_ylabel(score)
        if score in ("MSE", "CRPS"):
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axes.yaxis.set_major_formatter("{x:g}")
            axes.yaxis.set_minor_formatter(NullFormatter())
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def plot_scores(results: pl.DataFrame, folder: Path) -> None:
    _panels(results, PREDICTION, METHODS).savefig(folder / "study-prediction.png", dpi=90)
    selecting = [method for method in METHODS if method in SELECTING]
    _panels(results, SELECTION, selecting).savefig(folder / "study-selection.png", dpi=90)


def convergence() -> tuple[Floats, Floats]:
    """The estimates of five coefficients from the pseudo-data with 0 to 20 neighbors, and the exact ones."""
    random = np.random.default_rng(0)
    model = Model(field=Covariance.of(Part(0.9, 0.3, 1.0)), observation=Observation.of(0.1))
    places = random.random((500, 2))
    shared, *own = (metric_field(random, places, 1, 0.2, 1.0)[:, 0] for _ in range(6))
    field, noise = metric_field(random, places, 1, 0.3, 1.0)[:, 0], random.standard_normal(500)
    covariates = (load * shared + np.sqrt(1 - load**2) * one for load, one in zip(_LOADS, own, strict=True))
    columns = np.column_stack([np.sqrt(0.9) * field + np.sqrt(0.1) * noise, *covariates])
    data = Data.merged(np.column_stack([places, np.zeros(500)]), columns[:, 0], columns[:, 1:])
    data = data.take(maxmin_order(data.points))

    def least_squares(blocks: list[Floats]) -> Floats:
        rows = np.vstack(blocks)
        return np.asarray(np.linalg.lstsq(rows[:, 1:], rows[:, 0])[0], float)

    approximations = (SparseGeneral(data, nearest_earlier(data.points, m)) for m in range(1, 21))
    pseudo_data = [[columns], *(one.pseudo_data(model) for one in approximations)]
    exact = least_squares(Exact(data).pseudo_data(model))
    return np.array([least_squares(blocks) for blocks in pseudo_data]), exact


def plot_convergence(folder: Path) -> None:
    (estimates, exact), figure = convergence(), Figure(figsize=(6, 3.5), layout="constrained")
    errors = np.abs(estimates - exact).max(axis=1)
    print(
        f"The worst coefficient is off by {errors[0]:.3f} with no neighbors, and {errors[10]:.3f} with ten."
    )
    axes = figure.subplots()
    for path, limit, color in zip(estimates.T, exact, _COLORS.values(), strict=True):
        axes.plot(path, marker=".", color=color)
        axes.axhline(limit, color=color, ls=":")
    axes.set(xlabel="Neighbors", ylabel="Coefficient (dotted: exact)", xticks=range(0, 21, 5))
    figure.savefig(folder / "study-convergence.png", dpi=90)
