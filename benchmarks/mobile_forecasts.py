"""Forecasts of the preset `mobile`: python -m benchmarks.mobile_forecasts [--data FOLDER] [--only NAME]

`lag` and `stx` use simulated drives. `kolkata` and `bengaluru` need the folder of real data.
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import lurk
from app.models.validate.report import ValidationReport
from benchmarks.measuring import print_table, quietly
from benchmarks.mobile_drives import FAST, READING, SLOW, drives


def compared(table: Any, models: dict[str, dict[str, Any]], **keys: Any) -> ValidationReport:
    first, *rivals = ({"name": name, "mobile": options} for name, options in models.items())
    spec: dict[str, Any] = {"preset": "mobile", "scheme": "horizon", "compare": rivals} | first
    return lurk.validate(table, warn=quietly, **spec | keys).report


def by_name(*names: str) -> dict[str, dict[str, Any]]:
    return {name: {"model": name} for name in names}


def print_horizons(reports: list[ValidationReport]) -> None:
    """Each score is the mean over the reports."""
    scores = pl.DataFrame([one.model_dump() for report in reports for one in report.horizons])
    means = scores.group_by("minutes", "model", maintain_order=True).mean()
    names = ("rmse", "correlation", "model_scale_rmse", "coverage")
    print_table(
        ["Minutes ahead", "Model", "RMSE", "Correlation", "RMSE of logs", "95% coverage"],
        (
            [f"{row['minutes']:g}", row["model"], *("" if row[n] is None else f"{row[n]:.4g}" for n in names)]
            for row in means.iter_rows(named=True)
        ),
    )


def lag(seeds: int) -> None:
    models = {f"ST, lag {minutes}": {"lag_minutes": minutes} for minutes in (15, 0)} | by_name("X")
    reports = [
        compared(drives(days=16, hours=3, seed=seed), models, folds=2, horizon_minutes=[5, 15, 60], **READING)
        for seed in range(seeds)
    ]
    print_horizons(reports)
    errors = np.array([[one.model_scale_rmse for one in report.horizons] for report in reports])
    wins = (errors[:, 0::4] < errors[:, 1::4]).sum(axis=0)
    print(f"Of {seeds} simulations, the lag won {wins.tolist()} at 5, 15 and 60 minutes.")


def stx(seeds: int) -> None:
    """The slow component also varies with the covariate, as when all busy roads are high on one day."""
    fields, models = (replace(SLOW, range_km=20.0, range_traffic=3.0), FAST), by_name("STx", "ST", "S", "X")
    tables = [
        drives(days=10, vehicles=3, hours=2, step_seconds=60, fields=fields, seed=s) for s in range(seeds)
    ]
    print_horizons([compared(table, models, folds=2, horizon_minutes=[15], **READING) for table in tables])
    reports = [compared(table, models, scheme="vehicle", **READING) for table in tables]
    rows = []
    for k, name in enumerate(models):
        scores = [scale for report in reports if (scale := report.models[k].daily.model_scale)]
        means = np.mean([(one.rmse, one.coverage) for one in scores], axis=0)
        rows.append([name, *(f"{mean:.3f}" for mean in means)])
    print_table(["One vehicle from the others", "RMSE of logs", "95% coverage"], rows)


def real(path: Path, value: str, minutes: list[float], **keys: Any) -> None:
    """With no covariates: the files have only other pollutants, and labels."""
    keys |= {"value": value, "covariates": [], "horizon_minutes": minutes}
    models = by_name("ST", "S", "X")
    if minutes[0] < 5:
        models["ST, lag of the shortest horizon"] = {"lag_minutes": minutes[0]}
    print_horizons([compared(path, models, **keys)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("--only", choices=["lag", "stx", "kolkata", "bengaluru"])
    parser.add_argument("--seeds", type=int, default=5)
    asked = parser.parse_args()
    runs = {"lag": lambda: lag(asked.seeds), "stx": lambda: stx(asked.seeds)}
    if data := asked.data:
        runs["kolkata"] = lambda: real(data / "kolkata_pm25.csv.gz", "pm25", [60, 180, 360], folds=2)
        runs["bengaluru"] = lambda: real(
            data / "bengaluru_drive.csv.gz", "DT8530_PM2.5 (ug/m3)", [0.25, 1, 5]
        )
    if asked.only not in (None, *runs):
        parser.error(f"{asked.only} needs --data")
    for name in [asked.only] if asked.only else runs:
        print(f"\n{name}\n")
        runs[name]()


if __name__ == "__main__":
    main()
