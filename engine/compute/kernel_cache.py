"""Compiled kernels on disk, safe to share between processes and between different processors.

numba's own cache numbers a function's entries in an index. Two processes that save at once can take the same
number, so that one later loads the other's machine code; and a damaged file is an error. Here each entry is
one file, named by a hash of its signature and its processor. It is written whole or not at all, and has a
checksum.
"""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Entries:
    """Those of one function. It takes the place of numba's `IndexDataCacheFile`."""

    def __init__(self, folder: Path, name: str) -> None:
        self.folder, self.name = folder, name

    def _path(self, key: Any) -> Path:
        digest = hashlib.sha256(repr((numba.__version__, key)).encode()).hexdigest()[:24]
        return self.folder / f"{self.name}.{digest}.kernel"

    def load(self, key: Any) -> Any:
        """None for an entry that is missing or damaged, which is then compiled and saved again."""
        try:
            content = self._path(key).read_bytes()
        except OSError:
            return None
        checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
        if hashlib.sha256(body).digest() != checksum:
            return None
        stored_key, compiled = pickle.loads(body)
        return compiled if stored_key == key else None

    def save(self, key: Any, compiled: Any) -> None:
        """A full or read-only disk costs only the time to compile again."""
        body, draft = dumps((key, compiled)), self.folder / f"{uuid.uuid4().hex}.draft"
        try:
            draft.write_bytes(hashlib.sha256(body).digest() + body)
            draft.replace(self._path(key))
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def flush(self) -> None:
        for path in self.folder.glob(f"{self.name}.*.kernel"):
            path.unlink(missing_ok=True)


def cache_in(folder: Path, function: Callable[..., Any]) -> FunctionCache:
    """A cache for a function's machine code, somewhere within a folder."""
    previous, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        cache = FunctionCache(function)
    finally:
        numba.config.CACHE_DIR = previous
    cache._cache_file = _Entries(Path(cache.cache_path), cache._impl.filename_base)
    return cache
