"""How time and memory change with the threads and with the rows, on simulated data of the paper's size.

python -m benchmarks.scaling [threads] [rows] [--preset lurk] [--seed 0]

Threads: one and two take turns in one process, and a time is the median of its turns. A shared host can slow
a core for many seconds, so each work's turns are spread over the whole run. Independent matrix products show
what the machine allows. Rows: each size has a process of its own, and memory is that process's peak; in
brackets, less what it held with its table loaded. A fit's count of iterations depends on the draw of the
data, so try several values of `--seed`.
"""

import argparse
import os
import tempfile
from collections.abc import Callable
from itertools import product
from pathlib import Path

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import apart, print_table, quietly, timed, with_peak
from benchmarks.simulated import PAPER_ROWS, paper_study
from benchmarks.workloads import covariance_pass, fit_simulated
from engine.compute.threads import each, serial_blas
from engine.types import Floats

_METHODS, _ROUNDS = ("pointwise", "rf_full"), 9


def _numbers(model: lurk.Model, table: pl.DataFrame, method: str) -> Floats:
    return model.predict(table, method=method, warn=quietly).select("mu", "sigma").to_numpy()


def by_threads(preset: str, seed: int) -> None:
    study = paper_study(seed)
    model, one_pass = fit_simulated(study.train, preset), covariance_pass(study.train)

    def whole_fit() -> Floats:
        summary = fit_simulated(study.train, preset).summary
        return np.array([summary.log_likelihood, *summary.coefficients.values()])

    def products() -> Floats:
        square = np.random.default_rng(0).random((400, 400))
        with serial_blas():
            return np.array(each(lambda _: (square @ square)[0], range(40)))

    works: dict[str, tuple[Callable[[], Floats], int]] = {
        "Matrix products": (products, 15),
        "The covariance pass": (lambda: one_pass().weights, 15),
        "`pointwise`": (lambda: _numbers(model, study.test, "pointwise"), 15),
        "`rf_full`": (lambda: _numbers(model, study.test, "rf_full"), 1),
        "The whole fit": (whole_fit, 1),
    }
    first, differing = {name: work() for name, (work, _) in works.items()}, set()
    seconds = {name: np.empty((_ROUNDS, turns, 2)) for name, (_, turns) in works.items()}
    for cycle, (name, (work, turns)) in product(range(_ROUNDS), works.items()):
        for turn, threads in np.ndindex(turns, 2):
            os.environ["LURK_THREADS"] = str(threads + 1)
            found, seconds[name][cycle, turn, threads] = timed(work)
            if not np.array_equal(found, first[name]):
                differing.add(name)
    rows = []
    for name, times in seconds.items():
        (one, two), best = np.median(times, axis=(0, 1)), times.min(axis=(0, 1))
        ratios = f"{one / two:.2f}", f"{best[0] / best[1]:.2f}"
        rows.append([name, f"{one:.3f} s", f"{two:.3f} s", *ratios, "NO" if name in differing else "yes"])
    print_table(["Work", "One thread", "Two", "Ratio", "Of the best turns", "Same to the last bit"], rows)


def _fit_at(folder: Path, preset: str, times: int) -> tuple[float, float, float]:
    train = pl.read_parquet(folder / f"train-{times}")
    fit_simulated(train.head(2000), preset)
    (model, seconds), gb = with_peak(lambda: timed(lambda: fit_simulated(train, preset)))
    model.save(folder / f"model-{times}")
    return min(seconds, timed(lambda: fit_simulated(train, preset))[1]), *gb


def _predict_at(folder: Path, method: str, times: int) -> tuple[float, float, float]:
    test = pl.read_parquet(folder / f"test-{times}")
    _numbers(lurk.load(folder / "model-1"), test.head(2000), method)

    def run() -> float:
        model = lurk.load(folder / "model-1")
        return timed(lambda: _numbers(model, test, method))[1]

    seconds, gb = with_peak(run)
    return min(seconds, run(), run()), *gb


def _write(folder: Path, times: int, seed: int) -> None:
    """More rows are more days at the same monitors, and more targets are more places."""
    paper_study(seed, rows=times * PAPER_ROWS, targets=50).train.write_parquet(folder / f"train-{times}")
    paper_study(seed, targets=times * 100_000).test.write_parquet(folder / f"test-{times}")


def by_rows(preset: str, seed: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for times in (1, 10):
            apart(_write, folder, times, seed)
        found = {f"A fit to {PAPER_ROWS:,} rows": [apart(_fit_at, folder, preset, k) for k in (1, 10)]}
        for method in _METHODS:
            found[f"100,000 by `{method}`"] = [apart(_predict_at, folder, method, k) for k in (1, 10)]
    rows = [
        [
            name,
            *("{:.2f} s, {:.2f} GB ({:.2f})".format(*one) for one in pair),
            *(f"{b / a:.1f}" for a, b in zip(*pair, strict=True)),
        ]
        for name, pair in found.items()
    ]
    print_table(
        ["Work", "That size", "Ten times the rows", "Ratio of time", "Of memory", "Of that added"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", default=["threads", "rows"])
    parser.add_argument("--preset", default="lurk")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if "rows" in arguments.what:
        by_rows(arguments.preset, arguments.seed)
    if "threads" in arguments.what:
        by_threads(arguments.preset, arguments.seed)


if __name__ == "__main__":
    main()
