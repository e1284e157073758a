"""Reruns the simulation study of Messier and Katzfuss (2021, section 5), and their figure 2.

python -m benchmarks.study [--replicates 20] [--plots FOLDER] [--results FILE]

The covariates are simulated: 123 in groups that correlate at up to 0.99, as buffers of one source do. Groups
share a part too, so that the true covariates correlate at up to about 0.4, as the paper's do. Each of the
four settings is moved to the least and to the greatest value of the paper.
"""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl

import lurk
from app.models.validate.scores import judge
from benchmarks.measuring import print_table, quietly
from benchmarks.simulated import OPTIONS, metric_field, table
from benchmarks.study_plots import METHODS, SELECTING, SELECTION, plot_convergence, plot_scores
from engine.compute.threads import thread_count
from engine.model.law import Law
from engine.model.transform import Transform
from engine.types import Floats, Ints

_SITES, _DAYS, _ROWS, _COVARIATES = 50, 276, 1000, 123
_COEFFICIENTS = np.array([5, 5, 3, -3, -5, 10, 3, 5])
# Three in a group. Of the true covariates, as in the paper, six change in time and two do not.
_TRUE = [f"covariate_{3 * group + 1:03}" for group in (1, 3, 5, 7, 9, 0, 2, 11)]


@dataclass(frozen=True)
class Scenario:
    range_km: float = 1000
    range_days: float = 30
    sill: float = 1
    """The errors' variance over the trend's."""
    nugget: float = 0.25
    """Its share of the sill."""


_MOVES = {"range_km": (200, 3000), "range_days": (7, 365), "sill": (0.5, 5), "nugget": (0.01, 0.99)}
SCENARIOS = {"baseline": Scenario()} | {
    f"{name} {value}": replace(Scenario(), **{name: value}) for name, ends in _MOVES.items() for value in ends
}


@cache
def _network(seed: int) -> tuple[Floats, Ints, Ints, dict[str, Floats]]:
    random = np.random.default_rng(seed)
    places = random.uniform(0, [4200, 2300], (_SITES, 2))
    site, day = np.divmod(random.choice(_SITES * _DAYS, 2 * _ROWS, replace=False), _DAYS)

    def draw(range_km: float, range_days: float) -> Floats:
        return metric_field(random, places, _DAYS, range_km, range_days, waves=200)[site, day]

    columns: dict[str, Floats] = {}
    common = draw(400, np.inf), draw(400, 10)
    for group in range(_COVARIATES // 3):
        range_km = random.choice([100.0, 400.0, 1200.0])
        range_days = random.choice([2.0, 10.0, 60.0]) if group % 2 else np.inf
        shared, *own = (draw(range_km, range_days) for _ in range(4))
        overlap, correlation = random.uniform(0, 0.5), random.choice([0.6, 0.8, 0.9, 0.99])
        shared = np.sqrt(overlap) * common[group % 2] + np.sqrt(1 - overlap) * shared
        for k, field in enumerate(own):
            mixed = np.sqrt(correlation) * shared + np.sqrt(1 - correlation) * field
            columns[f"covariate_{3 * group + k:03}"] = (mixed - mixed.mean()) / mixed.std()
    return places, site, day, columns


def simulate(scenario: Scenario, seed: int) -> pl.DataFrame:
    """Training rows, then as many to test. A seed has the same places and covariates in every scenario."""
    random, (places, site, day, columns) = np.random.default_rng([seed, 1]), _network(seed)
    trend = np.column_stack([columns[name] for name in _TRUE]) @ _COEFFICIENTS
    sill = scenario.sill * trend.var()
    field = metric_field(random, places, _DAYS, scenario.range_km, scenario.range_days, waves=5000)[site, day]
    truth = trend + np.sqrt(sill * (1 - scenario.nugget)) * field
    value = truth + np.sqrt(sill * scenario.nugget) * random.standard_normal(len(site))
    return table(places, site, day, {"value": value, "truth": truth, **columns})


def replicate(name: str, seed: int) -> list[dict[str, str | float]]:
    """Each method's scores against the noise-free truth."""
    whole, rows = simulate(SCENARIOS[name], seed), list[dict[str, str | float]]()
    train, test = whole.head(_ROWS).drop("truth"), whole.tail(_ROWS)
    for method in METHODS:
        model = lurk.fit(train, options=OPTIONS, preset=method, transform="none", warn=quietly)
        truth, mu, sigma = model.predict(test, warn=quietly).select("truth", "mu", "sigma").to_numpy().T
        judged = judge(truth, Law(Transform("none"), mu, sigma), 0.95)
        kept, found = len(model.coefficients) / _COVARIATES, len(set(_TRUE) & set(model.coefficients))
        true, false = len(_TRUE) / _COVARIATES, len(model.coefficients) - found
        chance, agreed = kept * true + (1 - kept) * (1 - true), 1 - (false + len(_TRUE) - found) / _COVARIATES
        scores = {
            "MSE": np.mean((mu - truth) ** 2),
            "CRPS": judged.crps.mean(),
            "log score": judged.log_score.mean(),
        }
        selection = {"TPR": found / len(_TRUE), "TNR": 1 - false / (_COVARIATES - len(_TRUE))}
        rows.append(
            {
                "scenario": name,
                "method": method,
                "seed": seed,
                **scores,
                **selection,
                "kappa": (agreed - chance) / (1 - chance),
            }
        )
    return rows


def run(replicates: int) -> pl.DataFrame:
    tasks = [(name, seed) for seed in range(replicates) for name in SCENARIOS]
    workers, os.environ["LURK_THREADS"] = thread_count(), "1"
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(replicate, *zip(*tasks, strict=True), chunksize=len(SCENARIOS))
        return pl.DataFrame([row for rows in found for row in rows])


def print_correlations(replicates: int) -> None:
    among, others = [], []
    for seed in range(replicates):
        columns = _network(seed)[3]
        true = np.isin(list(columns), _TRUE)
        sizes = np.abs(np.corrcoef(list(columns.values())) - np.eye(_COVARIATES))[true]
        among.append(sizes[:, true].max())
        others.append(sizes[:, ~true].max())
    print(
        f"At the median replicate, the true covariates correlate at up to {np.median(among):.2f} with each "
        f"other, and {np.median(others):.2f} with the rest."
    )


def print_means(results: pl.DataFrame) -> None:
    means = {
        (row["scenario"], row["method"]): row
        for row in results.group_by("scenario", "method").mean().to_dicts()
    }

    def against(name: str, method: str, score: str) -> str:
        ours, theirs = means[name, "lurk"][score], means[name, method][score]
        return f"{ours - theirs:+.2f}" if score == "log score" else f"{ours / theirs - 1:+.1%}"

    rivals = [(method, "MSE") for method in METHODS if method != "lurk"]
    rivals += [("lurk-local", "CRPS"), ("lurk-local", "log score")]
    print_table(
        ["Scenario", "MSE", *(f"{score} against `{method}`" for method, score in rivals)],
        [
            [name, f"{means[name, 'lurk']['MSE']:.1f}", *(against(name, *one) for one in rivals)]
            for name in SCENARIOS
        ],
    )
    print_table(
        ["Scenario", *(f"{score}: {', '.join(SELECTING)}" for score in SELECTION)],
        [
            [name, *(", ".join(f"{means[name, one][score]:.2f}" for one in SELECTING) for score in SELECTION)]
            for name in SCENARIOS
        ],
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=20)
    parser.add_argument("--plots", type=Path, help="a folder for the plots")
    parser.add_argument(
        "--results", type=Path, help="a Parquet file of all scores, which is read if it exists"
    )
    arguments = parser.parse_args()
    kept = arguments.results
    results = pl.read_parquet(kept) if kept and kept.exists() else run(arguments.replicates)
    if kept:
        results.write_parquet(kept)
    print_correlations(results["seed"].n_unique())
    print_means(results)
    if arguments.plots:
        plot_scores(results, arguments.plots)
        plot_convergence(arguments.plots)


if __name__ == "__main__":
    main()
