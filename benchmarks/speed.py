"""Fitting and predicting at the size of the published study, beside GPBoost, on simulated data.

python -m benchmarks.speed [--small] [--no-peer]

Each tool runs in a process of its own. Lurk's times run from a data frame to a data frame, after a small run
that loads its compiled kernels; GPBoost's run from arrays to arrays.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.measuring import apart, peak_gb, print_table, quietly, rmse, timed
from benchmarks.peers import fit_gpboost, predict_gpboost
from benchmarks.simulated import paper_study
from benchmarks.workloads import fit_simulated
from engine.types import Floats

Figures = dict[str, float]


def run_lurk(folder: Path, preset: str, true_covariates: list[str]) -> Figures:
    train, test = pl.read_parquet(folder / "train"), pl.read_parquet(folder / "test")
    warm = fit_simulated(train.head(2000), preset)
    for method in ("pointwise", "rf_full"):
        warm.predict(test.head(2000), method=method, warn=quietly)
    model, seconds = timed(lambda: fit_simulated(train, preset))
    figures = {"fit": seconds, "kept": len(model.coefficients)}
    figures["true"] = sum(name in model.coefficients for name in true_covariates)
    for method in ("pointwise", "rf_full"):
        found, figures[method] = timed(lambda: model.predict(test, method=method, warn=quietly))  # noqa: B023
        figures[f"rmse {method}"] = rmse(found["mu"].to_numpy(), test["value"].to_numpy())
    return figures | {"memory": peak_gb()}


def run_gpboost(folder: Path, covariates: list[str]) -> Figures:
    def arrays(name: str) -> tuple[Floats, Floats, Floats]:
        table = pl.read_parquet(folder / name)
        coordinates = table.select(pl.col("time").cast(pl.Float64), "x", "y").to_numpy()
        design = np.column_stack([np.ones(table.height), table.select(covariates).to_numpy()])
        return coordinates, design, table["value"].to_numpy().copy()

    train, (coordinates, design, value) = arrays("train"), arrays("test")
    model, fit = timed(lambda: fit_gpboost(*train))
    (mean, _), predict = timed(lambda: predict_gpboost(model, coordinates, design))
    return {"fit": fit, "predict": predict, "rmse": rmse(mean, value), "memory": peak_gb()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a tenth of the rows and of the targets")
    parser.add_argument("--no-peer", action="store_true", help="leave GPBoost out")
    arguments = parser.parse_args()
    study = paper_study(0, 7_675, 150, targets=10_000) if arguments.small else paper_study(0)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study.train.write_parquet(folder / "train")
        study.test.write_parquet(folder / "test")
        ours = {preset: apart(run_lurk, folder, preset, study.true_covariates) for preset in ("lurk", "auto")}
        peer = None if arguments.no_peer else apart(run_gpboost, folder, study.covariates)

    def cell(figures: Figures, key: str, theirs: str) -> str:
        return f"{figures[key]:.2f} s" + (
            f" ({peer[theirs] / figures[key]:.1f} times as fast)" if peer else ""
        )

    rows = [
        [
            preset,
            cell(figures, "fit", "fit"),
            cell(figures, "pointwise", "predict"),
            cell(figures, "rf_full", "predict"),
            f"{figures['rmse pointwise']:.4f}, {figures['rmse rf_full']:.4f}",
            f"{figures['kept']:.0f}, with {figures['true']:.0f} of the 8",
            f"{figures['memory']:.2f} GB",
        ]
        for preset, figures in ours.items()
    ]
    if peer:
        times = [f"{peer['fit']:.1f} s", f"{peer['predict']:.1f} s", ""]
        rows.append(["GPBoost", *times, f"{peer['rmse']:.4f}", "all", f"{peer['memory']:.2f} GB"])
    print(f"{study.train.height:,} simulated readings, {study.test.height:,} predictions with variances")
    print_table(["Model", "Fit", "Pointwise", "RF-full", "RMSE", "Covariates kept", "Peak memory"], rows)


if __name__ == "__main__":
    main()
