"""Spreads kernels over the cores, in fixed chunks, so that results do not depend on the thread count.

numba's own `parallel=True` dies after a fork or under two calling threads; a plain pool does neither.
"""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import scipy.linalg  # noqa: F401  (loaded now, so that the controller finds its BLAS)
from threadpoolctl import ThreadpoolController

from engine.types import EngineError

Item = TypeVar("Item")
Result = TypeVar("Result")

_PREFIX = "lurk-kernel"


def thread_count() -> int:
    """`LURK_THREADS`, or else every core that this process may use."""
    if setting := os.environ.get("LURK_THREADS"):
        if not setting.isdecimal() or int(setting) < 1:
            raise EngineError(f"LURK_THREADS is '{setting}': set it to a whole number from 1 up.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _alone() -> bool:
    """Work that is already in the pool does not spread further."""
    return thread_count() == 1 or threading.current_thread().name.startswith(_PREFIX)


def aside(work: Callable[[], Result]) -> Callable[[], Result]:
    """Start a step that cannot use several threads, and go on. What is returned waits for its result."""
    return work if _alone() else _pool(thread_count(), os.getpid()).submit(work).result


def each(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """`work` on every item, in parallel. The results are in the items' order."""
    items = list(items)
    if _alone() or len(items) < 2:
        return [work(item) for item in items]
    return list(_pool(thread_count(), os.getpid()).map(work, items))


def in_chunks(work: Callable[[slice], Result], n: int, size: int = 4096) -> list[Result]:
    """`work` on consecutive slices of `range(n)`, in parallel."""
    return each(work, (slice(start, min(start + size, n)) for start in range(0, n, size)))


@cache
def _pool(threads: int, process_id: int) -> ThreadPoolExecutor:
    """Keyed by process, because threads do not survive a fork."""
    return ThreadPoolExecutor(threads, _PREFIX)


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
