"""The likelihood kernel beside the processor's matrix product; its machine code; where a fit's time goes.

python -m benchmarks.kernel [rate] [profile] [--preset lurk]

All on one thread, on simulated data of the paper's size. On x86, `rate` is repeated with the kernels and BLAS
held to AVX2. The kernels are compiled anew for it, since cached ones do not show their assembly.
"""

import argparse
import os
import platform
import re
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from benchmarks.measuring import apart, print_table, timed
from benchmarks.peers import NEIGHBORS
from benchmarks.simulated import paper_study
from benchmarks.workloads import covariance_pass, fit_simulated
from engine.compute.threads import serial_blas
from engine.solvers import conditionals, score

_AVX2 = {
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt",
    "OPENBLAS_CORETYPE": "Haswell",
}
_SIZE = NEIGHBORS + 1
_ALGEBRA = _SIZE**3 / 3 + NEIGHBORS**2
"""Floating-point operations for one reading: a Cholesky factor and a triangular solve."""
_ENTRIES = _SIZE * NEIGHBORS / 2 * 42
"""And its covariances, each with 14 for the scaled distance, a root counting as one, and 28 for exp."""

_STEPS = {
    "engine/solvers/conditionals": "Covariance passes",
    "engine/solvers/score": "Gradient passes",
    "engine/solvers/(sgv|response|site_gram|solver)": "Sparse algebra and whitening",
    "engine/(estimate/selection/|solvers/prior)": "Selection and the site field's prior",
    "engine/neighbors/": "Ordering and neighbors",
    "engine/estimate/screening": "Screening",
    "app/models/(fit/candidates|encoding)": "Choosing and encoding covariates",
    "app/tables/": "Reading the table",
}


def _least(work: Callable[[], object], turns: int) -> float:
    return min(timed(work)[1] for _ in range(turns))


def _packed_share(kernel: Any) -> str:
    """Of its floating-point instructions in x86 assembly, how many work on whole registers."""
    code = next(iter(kernel.inspect_asm().values()))
    found = re.findall(r"^\s*v(?:add|sub|mul|div|sqrt|min|max|fn?m\w+?)([ps])d\s.*%([xyz])mm\d+", code, re.M)
    widest = max((width for _, width in found), default="")
    return f"{found.count(('p', widest))} of {len(found)} ({widest}mm)" if found else ""


def _rate() -> list[str]:
    train = paper_study(0, covariates=32, targets=50).train
    one_pass, square = covariance_pass(train), np.random.default_rng(0).random((2000, 2000))
    with serial_blas():
        peak = 2 * len(square) ** 3 / _least(lambda: square @ square, 5)
    seconds = _least(one_pass, 15) / train.height
    fit_simulated(train.head(500), "lurk")
    rates = [flops / seconds for flops in (_ALGEBRA + _ENTRIES, _ALGEBRA)]
    return [
        f"{peak / 1e9:.1f}",
        f"{seconds * 1e6:.2f} µs",
        *(f"{rate / 1e9:.1f}, or {rate / peak:.0%}" for rate in rates),
        *map(_packed_share, (conditionals._condition, score._score)),
    ]


def rate() -> None:
    rows, before = [], dict(os.environ)
    for name, variables in [("native", {}), ("AVX2 only", _AVX2)][: 1 + (platform.machine() == "x86_64")]:
        with tempfile.TemporaryDirectory() as cache:
            os.environ.update(variables, LURK_CACHE_DIR=cache)
            rows.append([name, *apart(_rate)])
    os.environ.clear()
    os.environ.update(before)
    header = ["Matrix product, GFLOP/s", "A reading", "Kernel, GFLOP/s", "Its algebra alone"]
    print_table(["Code", *header, "Vector instructions", "Of the gradient's"], rows)


def _step_of(frame: FrameType | None) -> str:
    """The innermost caller that `_STEPS` names."""
    while frame is not None:
        for pattern, step in _STEPS.items():
            if re.search(pattern, frame.f_code.co_filename):
                return step
        frame = frame.f_back
    return "The rest"


def profile(preset: str) -> None:
    """A signal is handled when compiled code returns, so each sample counts for the time since the last."""
    train, seconds, last = paper_study(0).train, Counter[str](), 0.0
    fit_simulated(train.head(2000), preset)

    def sample(_: int, frame: FrameType | None) -> None:
        nonlocal last
        seconds[_step_of(frame)] += time.perf_counter() - last  # type: ignore[assignment]
        last = time.perf_counter()

    signal.signal(signal.SIGALRM, sample)
    last = time.perf_counter()
    signal.setitimer(signal.ITIMER_REAL, 0.002, 0.002)
    fit_simulated(train, preset)
    signal.setitimer(signal.ITIMER_REAL, 0)
    whole = seconds.total()
    rows = [[step, f"{part:.2f}", f"{part / whole:.0%}"] for step, part in seconds.most_common()]
    print_table([f"Step of `{preset}`", "Seconds", "Share"], [*rows, ["All", f"{whole:.2f}", ""]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", nargs="*", default=["rate", "profile"])
    parser.add_argument("--preset", default="lurk")
    arguments = parser.parse_args()
    os.environ["LURK_THREADS"] = "1"
    if "rate" in arguments.what:
        rate()
    if "profile" in arguments.what:
        profile(arguments.preset)


if __name__ == "__main__":
    main()
