"""Scores at monitors that the fit never saw, on real networks, beside GPBoost and gradient-boosted trees.

python -m benchmarks.accuracy DATA_FOLDER [--no-gpboost]

All models get the same transform, floor and filled, encoded covariates, and Lurk has its default settings.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import polars as pl

import lurk
from app.models.extent import points_of
from app.models.fit.candidates import choose
from app.models.spec import ModelSpec
from app.models.validate.scores import judge
from app.tables import ReadOptions, read_observations
from benchmarks.measuring import REAL_DATA, RealData, print_table, quietly, rmse
from benchmarks.peers import boosted_trees, fit_gpboost, predict_gpboost
from engine.data import canonical_order
from engine.model.law import Law
from engine.model.transform import Transform
from engine.types import Floats


def _scores(
    value: Floats, mu: Floats, sigma: Floats, transform: Transform, mean: Floats | None = None
) -> list[str]:
    mean = Law(transform, mu, sigma).mean if mean is None else mean
    judged = judge(transform.forward(value), Law(Transform("none"), mu, sigma), 0.95)
    figures = rmse(mu, judged.observed), judged.crps.mean(), judged.covered.mean()
    return [*(f"{figure:.3f}" for figure in figures), f"{rmse(mean, value):.2f}"]


def of_lurk(root: Path, data: RealData, preset: str) -> list[str]:
    keys = {"preset": preset, "transform": data.transform}
    model = lurk.fit(
        data.path(root, "train"), value=data.value, options=data.options, spec=keys, warn=quietly
    )
    test = pl.read_csv(data.path(root, "test"), infer_schema_length=None).drop_nulls(data.value)
    found = model.predict(test, target="measurement", warn=quietly)
    means = model.predict(test, target="measurement", average_by="site_id", warn=quietly)
    means = means.join(test.group_by("site_id").agg(observed=pl.col(data.value).mean()), on="site_id")
    inside = means.select(pl.col("observed").is_between("lower", "upper").sum()).item()
    transform = Transform(model.summary.transform, model.summary.floor)
    value, mu, sigma, mean = (found[name].to_numpy() for name in (data.value, "mu", "sigma", "mean"))
    return [*_scores(value, mu, sigma, transform, mean), f"{inside} of {means.height}"]


def of_peers(root: Path, data: RealData, with_gpboost: bool) -> Iterator[list[str]]:
    options = ReadOptions(
        **data.options | {"columns": data.options.get("columns", {}) | {"value": data.value}}
    )
    train, test = (read_observations(data.path(root, which), options) for which in ("train", "test"))
    value, observed = train.core["value"].to_numpy(), test.core["value"].to_numpy()
    transform = Transform.for_values("log" if data.transform == "log" else "sqrt", value)
    points = [points_of(table.core, table.layout) for table in (train, test)]
    order = canonical_order(points[0], value)
    encoding = choose(
        train.covariates,
        train.layout.covariates,
        ModelSpec(),
        time=points[0][:, -1],
        value=value,
        order=order,
    ).encoding
    designs = [
        encoding.design(t.covariates, p[:, -1]).matrix for t, p in zip((train, test), points, strict=True)
    ]
    # Time, then the two axes of the plane that the monitors lie nearest to.
    center = points[0].mean(axis=0)
    axes = np.linalg.svd((points[0] - center)[:, :-1], full_matrices=False)[2][:2].T
    where = [np.column_stack([(p - center)[:, -1], (p - center)[:, :-1] @ axes]) for p in points]
    if with_gpboost:
        model = fit_gpboost(where[0], designs[0], transform.forward(value))
        yield ["GPBoost", *_scores(observed, *predict_gpboost(model, where[1], designs[1]), transform), ""]
    features, targets = (np.hstack(pair) for pair in zip(where, designs, strict=True))
    site = train.core["site_id"].rank("dense").to_numpy()
    yield [
        "boosted trees",
        *_scores(observed, *boosted_trees(features, transform.forward(value), site, targets), transform),
        "",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--no-gpboost", action="store_true", help="it takes minutes on Lombardy")
    arguments = parser.parse_args()
    rows = []
    for name, data in REAL_DATA.items():
        label = f"{name}, {data.transform}"
        rows += [
            [label, f"`{preset}`", *of_lurk(arguments.data, data, preset)] for preset in ("auto", "lurk")
        ]
        rows += [[label, *row] for row in of_peers(arguments.data, data, not arguments.no_gpboost)]
    print_table(
        ["Data", "Model", "RMSE", "CRPS", "95% coverage", "RMSE, own unit", "Site means covered"], rows
    )


if __name__ == "__main__":
    main()
