"""What reading a table costs, beside polars alone, and how that grows. The tables are simulated.

python -m benchmarks.reading [--rows 200000] [--data FOLDER]

Each measurement runs in a process of its own, after one small reading that loads the libraries. A time is the
best of several. Memory is the peak above what the process held before the reading.
"""

import argparse
import gzip
import shutil
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from app.tables import ReadOptions, read_observations
from benchmarks.measuring import apart, timed, with_peak

N_SITES = 500
REAL_TABLES = ("us_pm25_2018_2022.csv.gz", "lombardy_no2/train.csv.gz")


def simulate(path: Path, rows: int, covariates: int, *, hourly: bool = False) -> Path:
    random = np.random.default_rng(0)
    site, step = np.arange(rows) % N_SITES, np.arange(rows) // N_SITES
    start = np.datetime64("2010-01-01T00" if hourly else "2010-01-01")
    columns = {
        "site_id": pl.Series([f"S{number:04}" for number in range(N_SITES)]).gather(site),
        "lon": random.uniform(5, 15, N_SITES).round(6)[site],
        "lat": random.uniform(42, 50, N_SITES).round(6)[site],
        "time": (start + step).astype("datetime64[ms]" if hourly else "datetime64[D]"),
        "no2": random.lognormal(3, 0.5, rows).round(2),
        **{f"covariate_{number}": random.normal(size=rows).round(4) for number in range(covariates)},
    }
    pl.DataFrame(columns).write_csv(path, datetime_format="%Y-%m-%dT%H:%M:%S")
    return path


def measure(path: Path, small: Path, options: ReadOptions) -> tuple[float, float, float]:
    """Seconds for polars, seconds for Lurk, and Lurk's megabytes."""
    read_observations(small)
    megabytes = with_peak(lambda: read_observations(path, options))[1][1] * 1000
    pairs = [
        (
            timed(lambda: pl.read_csv(path, ignore_errors=True))[1],
            timed(lambda: read_observations(path, options))[1],
        )
        for _ in range(4)
    ]
    return min(pair[0] for pair in pairs), min(pair[1] for pair in pairs), megabytes


def report(name: str, path: Path, small: Path, options: ReadOptions) -> tuple[float, float]:
    alone, ours, megabytes = apart(measure, path, small, options)
    size = path.stat().st_size / 1e6
    print(f"{name:<44}{size:8.0f}{alone:10.3f}{ours:9.3f}{ours / alone:7.1f}{megabytes:9.0f}", flush=True)
    return ours, megabytes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--rows", type=int, default=200_000, help="the smaller size; the larger is ten times it"
    )
    parser.add_argument("--data", type=Path, help=f"a folder that holds {' and '.join(REAL_TABLES)}")
    arguments = parser.parse_args()
    cases = (
        ("daily, no covariates", 0, ReadOptions()),
        ("daily, 20 covariates", 20, ReadOptions()),
        ("hourly, made daily", 0, ReadOptions(aggregate="day")),
    )
    print(f"{'table':<44}{'MB':>8}{'polars s':>10}{'Lurk s':>9}{'ratio':>7}{'Lurk MB':>9}")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        small = simulate(folder / "small.csv", 1000, 1)
        for title, covariates, options in cases:
            costs = []
            for rows in (arguments.rows, 10 * arguments.rows):
                path = simulate(folder / "table.csv", rows, covariates, hourly=options.aggregate is not None)
                costs.append(report(f"{title}, {rows:,} rows", path, small, options))
            time_ratio, memory_ratio = np.divide(costs[1], costs[0])
            print(f"    ten times the rows: time x {time_ratio:.1f}, memory x {memory_ratio:.1f}")
        for table in REAL_TABLES if arguments.data else ():
            with gzip.open(arguments.data / table) as packed, (folder / "real.csv").open("wb") as plain:
                shutil.copyfileobj(packed, plain)
            report(f"{table}, unpacked", folder / "real.csv", small, ReadOptions())


if __name__ == "__main__":
    main()
