"""The decorators that compile kernels, and where their machine code is cached.

numba checks only a function's own file for changes, and would serve stale code after a callee changed. So
each module's cache folder is named by a hash of its source and of every engine module that it imports.
"""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

from engine.compute.kernel_cache import cache_in

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are the only fast-math liberty: a sum keeps its order, and NaN stays NaN. Kernels
# allocate nothing, which lets them do without reference counting (`_nrt`) in their inner loops.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It releases the GIL, and writes into arrays that it is given."""
    compiled, root = numba.njit(**_OPTIONS)(function), _cache_root()
    if root is not None:
        compiled._cache = cache_in(
            root / source_key(Path(__file__).parents[2], function.__module__), function
        )
    return compiled


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


@cache
def source_key(root: Path, module: str) -> str:
    """A hash of a module's source and of the engine modules that it imports, directly or not."""
    sources: dict[str, bytes] = {}
    pending = [module]
    while pending:
        name = pending.pop()
        path = root.joinpath(*name.split(".")).with_suffix(".py")
        if name not in sources and path.is_file():
            sources[name] = path.read_bytes()
            pending += re.findall(r"^from (engine[\w.]*) import", sources[name].decode(), re.MULTILINE)
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()[:16]


@cache
def _cache_root() -> Path | None:
    """The writable cache folder. Without one, kernels are compiled anew in each process."""
    try:
        user = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lurk"
        root = Path(os.environ.get("LURK_CACHE_DIR") or user) / "kernels"
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except (OSError, RuntimeError):
        return None
    return root
