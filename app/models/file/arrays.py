"""Arrays in a model file.

Kernels do not check their indices, so every shape and range is checked on reading.
"""

import io
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import IO

import numpy as np

from app.errors import InputError
from engine.types import Floats, Ints


def damaged(fault: str) -> InputError:
    return InputError(f"This is not a usable Lurk model file: {fault}. Save or download the model again.")


def require(condition: object, fault: str) -> None:
    if not condition:
        raise damaged(fault)


def write_array(member: IO[bytes], array: np.ndarray) -> None:
    dtype = "<f8" if array.dtype.kind == "f" else "<i8"
    np.lib.format.write_array(member, np.ascontiguousarray(array, dtype), (1, 0), False)


@dataclass(frozen=True)
class Stored:
    """The arrays among a file's members."""

    members: Mapping[str, bytes]

    def read(self, name: str, holds_floats: bool, shape: tuple[int, ...]) -> np.ndarray:
        """A `ReadArray`."""
        return self.floats(name, *shape) if holds_floats else self._array(name, "<i8", shape)

    def floats(self, name: str, *shape: int, limit: float = 1e120) -> Floats:
        array = self._array(name, "<f8", shape)
        require(np.all(np.abs(array) < limit), f"'{name}' has values out of range")
        return array

    def indices(self, name: str, *shape: int, below: int, least: int = 0) -> Ints:
        array = self._array(name, "<i8", shape)
        require(np.all((array >= least) & (array < below)), f"'{name}' has indices out of range")
        return array

    def _array(self, name: str, dtype: str, shape: tuple[int, ...]) -> np.ndarray:
        """The header is compared with the one that such an array must have, and never parsed."""
        header = io.BytesIO()
        np.lib.format.write_array_header_1_0(header, {"descr": dtype, "fortran_order": False, "shape": shape})
        content, expected = self.members.get(f"{name}.npy", b""), header.getvalue()
        start = 10 + int.from_bytes(content[8:10], "little")
        same = content[:8] == expected[:8] and content[10:start].rstrip() == expected[10:].rstrip()
        whole = (
            len(shape) <= 3
            and all(0 <= size < 2**31 for size in shape)
            and len(content) == start + 8 * math.prod(shape)
        )
        require(same and whole, f"'{name}' is absent or has the wrong shape")
        return np.frombuffer(content, dtype, offset=start).reshape(shape).copy()
