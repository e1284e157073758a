"""The boundary between the application and the engine."""

from collections.abc import Iterator
from contextlib import contextmanager

from app.errors import InputError
from engine.compute.threads import serial_blas
from engine.types import EngineError


@contextmanager
def engine_work() -> Iterator[None]:
    """Surrounds every call of the engine, whose refusals become the application's."""
    try:
        with serial_blas():
            yield
    except EngineError as error:
        raise InputError(str(error)) from None
