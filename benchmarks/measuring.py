"""What the benchmarks of the models share: timing, a process of one's own, scores and the real data sets."""

import itertools
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import psutil

from engine.types import Floats

Result = TypeVar("Result")


@dataclass(frozen=True)
class RealData:
    """A folder with the tables `train` and `test`, which hold different monitors."""

    folder: str
    value: str
    transform: str
    options: dict[str, Any]

    def path(self, root: Path, which: str) -> Path:
        return next((root / self.folder).glob(f"{which}.csv*"))


REAL_DATA = {
    "Lombardy NO2": RealData("lombardy_no2", "no2", "log", {}),
    "Atlanta PM2.5": RealData(
        "atlanta_pm25", "pm25", "log", {"columns": {"x": "x_km", "y": "y_km"}, "coordinate_unit": "km"}
    ),
    "New York ozone": RealData("new_york_ozone", "o3", "sqrt", {}),
}


def quietly(warnings: Iterable[str]) -> None:
    """Takes the place of `warn`."""


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def peak_gb() -> float:
    """Of this process. Linux's `ru_maxrss` would include the peak of the process that started it."""
    if sys.platform == "linux":
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9
    return max(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, psutil.Process().memory_info().rss) / 1e9


def with_peak(work: Callable[[], Result]) -> tuple[Result, tuple[float, float]]:
    """Also this process's peak of memory meanwhile, and how much of that the work added, in GB. For Linux."""
    Path("/proc/self/clear_refs").write_text("5")
    before = peak_gb()
    return work(), (peak_gb(), peak_gb() - before)


def apart(work: Callable[..., Result], *arguments: Any) -> Result:
    """In a new process, which has its own peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def rmse(predicted: Floats, observed: Floats) -> float:
    return float(np.sqrt(np.mean((predicted - observed) ** 2)))


def interval_score(observed: Floats, lower: Floats, upper: Floats) -> float:
    """Of 95% intervals: the width, plus 40 times any miss."""
    return float(np.mean(upper - lower + 40 * np.maximum(np.maximum(lower - observed, observed - upper), 0)))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    for row in itertools.chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(row)} |", flush=True)
