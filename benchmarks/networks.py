"""The default model at held-out sites of nine real networks, in the pollutant's own unit, beside boosted
trees.

python -m benchmarks.networks DATA_FOLDER [NAME ...] [--no-trees] [--no-plain]

Each table in DATA_FOLDER/networks has five folds of whole sites. The trees see the covariates, the place, the
time, and the same day's readings nearby.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy.spatial import KDTree

import lurk
from benchmarks.measuring import interval_score, print_table, quietly, rmse
from benchmarks.peers import fit_trees
from engine.places import on_sphere
from engine.types import Floats

_NEARBY = 5
_NOT_COVARIATES = ("site_id", "lon", "lat", "x_km", "y_km", "time", "value", "fold")


def _folds(table: pl.DataFrame) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    for fold in table["fold"].unique().sort():
        held = pl.col("fold") == fold
        yield table.filter(~held).drop("fold"), table.filter(held).drop("fold")


def held_out(table: pl.DataFrame, **keys: Any) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Each reading's prediction, and that of each site's mean; both beside the `value`."""
    rows, means = [], []
    for train, test in _folds(table):
        model = lurk.fit(train, warn=quietly, **keys)
        rows.append(model.predict(test, target="measurement", warn=quietly))
        of_sites = model.predict(test, target="measurement", average_by="site_id", warn=quietly)
        means.append(of_sites.join(test.group_by("site_id").agg(pl.mean("value")), on="site_id"))
    columns = "value", "mean", "lower", "upper"
    return pl.concat(one.select(columns) for one in rows), pl.concat(one.select(columns) for one in means)


def _points(table: pl.DataFrame) -> Floats:
    """Places in km, then the day."""
    if "lon" in table.columns:
        space = on_sphere(table["lon"].to_numpy(), table["lat"].to_numpy())
    else:
        space = table.select("x_km", "y_km").to_numpy()
    if "time" not in table.columns:
        return np.column_stack([space, np.zeros(table.height)])
    return np.column_stack([space, table["time"].str.to_date().cast(pl.Float64).to_numpy()])


def _nearby(train: pl.DataFrame, points: Floats, *, skip: int) -> Floats:
    """The day's nearest readings with their distances, and their mean by inverse squared distance."""
    scales = np.r_[np.ones(points.shape[1] - 1), 1e5]
    km, found = KDTree(_points(train) * scales).query(points * scales, _NEARBY + skip)
    km, values = km[:, skip:], train["value"].to_numpy()[found[:, skip:]]
    return np.column_stack([km, values, np.average(values, axis=1, weights=1 / (km**2 + 1))])


def trees_rmse(table: pl.DataFrame) -> float:
    kinds = table.select(pl.exclude(_NOT_COVARIATES)).schema
    text = [name for name, kind in kinds.items() if not kind.is_numeric()]
    # The column of ones gives a table with no covariates its height.
    table = (table.to_dummies(text) if text else table).with_columns(one=1.0)
    errors = []
    for train, test in _folds(table):
        features = [
            np.hstack(
                [
                    one.select(pl.exclude(_NOT_COVARIATES)).to_numpy(),
                    _points(one),
                    _nearby(train, _points(one), skip=skip),
                ]
            )
            for one, skip in ((train, 1), (test, 0))
        ]
        trees = fit_trees(features[0], train["value"].to_numpy())
        errors.append(trees.predict(features[1]) - test["value"].to_numpy())
    return float(np.sqrt(np.mean(np.concatenate(errors) ** 2)))


def scores(path: Path, *, with_trees: bool, with_plain: bool) -> list[str]:
    table = pl.read_parquet(path)
    rows, means = held_out(table)
    value, mean, lower, upper = rows.to_numpy().T
    inside = (lower <= value) & (value <= upper)
    fifths = [fifth.mean() for fifth in np.array_split(inside[np.argsort(mean)], 5)]
    plain = ""
    if with_plain and set(table.columns) - set(_NOT_COVARIATES):
        plain = f"{rmse(*held_out(table, covariates=[])[0].select('mean', 'value').to_numpy().T):.3f}"
    return [
        f"`{path.stem}`",
        f"{rmse(mean, value):.3f}",
        f"{trees_rmse(table):.3f}" if with_trees else "",
        plain,
        f"{interval_score(value, lower, upper):.1f}",
        f"{min(fifths):.1%} to {max(fifths):.1%}",
        f"{means.select(pl.col('value').is_between('lower', 'upper').sum()).item()} of {means.height}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help="by default, all")
    parser.add_argument("--no-trees", action="store_true")
    parser.add_argument("--no-plain", action="store_true", help="leave out the fits with no covariates")
    asked = parser.parse_args()
    paths = sorted((asked.data / "networks").glob("*.parquet"))
    header = ["Network", "RMSE", "Of the trees", "With no covariates", "Interval score"]
    print_table(
        [*header, "Coverage in the fifths", "Site means covered"],
        (
            scores(path, with_trees=not asked.no_trees, with_plain=not asked.no_plain)
            for path in paths
            if path.stem in asked.names or not asked.names
        ),
    )


if __name__ == "__main__":
    main()
