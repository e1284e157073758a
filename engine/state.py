"""Frozen dataclasses as JSON and arrays, and back. A new term or field needs no code here.

A dataclass is an object with its class's name under "type". An array is a reference to one that is stored
apart. The names of these classes and of their fields are therefore part of the model file's format: add
fields with defaults, and rename none.
"""

import math
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import numpy as np

from engine.types import Bools, EngineError, Floats, Ints

Json = Any
ReadArray = Callable[[str, bool, tuple[int, ...]], np.ndarray]
"""Given an array's name, whether it holds floats rather than whole numbers, and its shape."""

_INFINITY = "infinity"


class StateError(EngineError):
    """A stored state is not that of the type that it should have."""


def state_of(thing: Any, arrays: dict[str, np.ndarray], path: str) -> Json:
    """JSON for a thing. Its arrays are added to `arrays`, under names that start with `path`."""
    if is_dataclass(thing):
        own = {
            one.name: state_of(getattr(thing, one.name), arrays, f"{path}/{one.name}")
            for one in fields(thing)
        }
        return {"type": type(thing).__name__} | own
    if isinstance(thing, np.ndarray):
        arrays[path] = thing
        return {"shape": list(thing.shape)}
    if isinstance(thing, tuple):
        return [state_of(item, arrays, f"{path}/{k}") for k, item in enumerate(thing)]
    if isinstance(thing, np.generic):
        thing = thing.item()
    return _INFINITY if thing == math.inf else thing


def restored(hint: Any, state: Json, read: ReadArray, path: str) -> Any:
    """The thing of this type that a state describes. The state is not trusted."""
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, UnionType):
        return restored(_alternative(arguments, state, path), state, read, path)
    if hint in (Floats, Ints, Bools):
        shape = state.get("shape") if isinstance(state, dict) else None
        array = read(path, hint == Floats, restored(tuple[int, ...], shape, read, path))
        return array != 0 if hint == Bools else array
    if origin is tuple and isinstance(state, list):
        return tuple(restored(arguments[0], item, read, f"{path}/{k}") for k, item in enumerate(state))
    if origin is dict and isinstance(state, dict):
        return {key: restored(arguments[1], item, read, path) for key, item in state.items()}
    if isinstance(hint, type) and is_dataclass(hint) and isinstance(state, dict):
        return _restored_dataclass(hint, state, read, path)
    if hint is float and state == _INFINITY:
        return math.inf
    if hint is float and type(state) in (int, float) and abs(state) < 1e300:
        return float(state)
    if (type(state) is hint and hint is not float) or (origin is Literal and state in arguments):
        return state
    raise StateError(f"'{path}' is not valid")


def _alternative(hints: tuple[Any, ...], state: Json, path: str) -> Any:
    """The member of a union that a state is of."""
    if state is None and NoneType in hints:
        return NoneType
    named = state.get("type") if isinstance(state, dict) else None
    for hint in hints:
        if hint is not NoneType and (not is_dataclass(hint) or getattr(hint, "__name__", None) == named):
            return hint
    raise StateError(f"'{path}' is not valid")


def _restored_dataclass(kind: type, state: dict[str, Json], read: ReadArray, path: str) -> Any:
    hints, given = get_type_hints(kind), {key: item for key, item in state.items() if key != "type"}
    if state.get("type") != kind.__name__ or given.keys() - {one.name for one in fields(kind)}:
        raise StateError(f"'{path}' is not valid")
    values = {key: restored(hints[key], item, read, f"{path}/{key}") for key, item in given.items()}
    try:
        return kind(**values)
    except TypeError:
        raise StateError(f"'{path}' is not complete") from None
