"""Spreads kernels over the cores, in fixed chunks, so that results do not depend on the thread count.

numba's own `parallel=True` dies after a fork or under two calling threads; a plain pool does neither.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loaded now, so that the controller finds its BLAS)
from threadpoolctl import ThreadpoolController

from engine.compute.quota import quota_cores
from engine.types import EngineError, Floats

Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


def thread_count() -> int:
    """`LURK_THREADS`, or else every core that this process may use, within any CPU quota."""
    if setting := os.environ.get("LURK_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise EngineError(f"LURK_THREADS is '{setting}': set it to a whole number from 1 up.")
        return int(setting)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, quota_cores() or cores)


def _alone() -> bool:
    """Work that is already spread does not spread further."""
    return thread_count() == 1 or getattr(_this_thread, "spread", False)


def _mark_spread(spread: bool = True) -> None:
    _this_thread.spread = spread


def aside(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start a step that cannot use several threads, and go on. What is returned waits for its result."""
    if _alone():
        return work
    started = _pool(thread_count(), os.getpid()).submit(work)
    return lambda: work() if started.cancel() else started.result()


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on every item, in parallel. The results are in the items' order, and so is the error raised.

    The caller takes items beside the pool: were it to wait, each finished item would wake it on a busy core.
    """
    items = list(items)
    if _alone() or len(items) < 2:
        return [work(item) for item in items]
    waiting, results, errors = enumerate(items), dict[int, Result](), dict[int, BaseException]()

    def take_items() -> None:
        for at, item in waiting:
            try:
                results[at] = work(item)
            except BaseException as error:
                errors[at] = error
            if errors:
                break

    threads = thread_count()
    helpers = [_pool(threads, os.getpid()).submit(take_items) for _ in range(min(threads, len(items)) - 1)]
    try:
        _mark_spread()
        take_items()
    finally:
        _mark_spread(False)
    wait([helper for helper in helpers if not helper.cancel()])
    if errors:
        raise errors[min(errors)]
    return [results.pop(at) for at in range(len(items))]


def in_chunks(work: Callable[[slice], Result], n: int, size: int = 4096) -> list[Result]:
    """`work` on consecutive slices of `range(n)`, in parallel."""
    return each(work, (slice(start, min(start + size, n)) for start in range(0, n, size)))


def rows_made(make: Callable[[slice], Floats], shape: tuple[int, ...]) -> Floats:
    """A large array, from its slices of rows. The threads also share the cost of touching its memory."""
    out = np.empty(shape)
    in_chunks(lambda rows: np.copyto(out[rows], make(rows)), len(out), 2048)
    return out


@cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """All the threads but the caller. Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads - 1, "lurk-kernel", _mark_spread)


class _BlasLimit:
    """Counts its holders, since the limit is process-wide and requests overlap."""

    def __init__(self) -> None:
        self.controller = ThreadpoolController()
        self.lock = threading.Lock()
        self.holders = 0
        self.limit: Any = None


_blas = _BlasLimit()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread: its own would fight the pool, and make sums depend on the core count."""
    with _blas.lock:
        if _blas.holders == 0:
            _blas.limit = _blas.controller.limit(limits=1, user_api="blas")
        _blas.holders += 1
    try:
        yield
    finally:
        with _blas.lock:
            _blas.holders -= 1
            if _blas.holders == 0:
                _blas.limit.restore_original_limits()
