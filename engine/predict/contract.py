"""What a prediction offers, and what every way to krige the space-time field does."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, Protocol

import numpy as np
from scipy import sparse

from engine.model.covariance import Covariance
from engine.neighbors.monitors import Monitors, Targets
from engine.types import Floats

Method = Literal["rf_full", "pointwise"]

DRAW_BLOCK = 16


@dataclass(frozen=True)
class Streams:
    """Random numbers for a block of draws. A job's batches have the same `shared`, and each its `own`."""

    shared: np.random.Generator
    own: np.random.Generator
    count: int


def streams_for(seed: int, batch: int, block: int) -> Streams:
    """The streams of one block of draws in one batch of a job."""
    shared, own = np.random.default_rng([seed, block, 0]), np.random.default_rng([seed, block, 1 + batch])
    return Streams(shared, own, DRAW_BLOCK)


class Distribution(Protocol):
    """The joint distribution of the noise-free values at some rows: a `Joint`, or a mixture of them."""

    @property
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats: ...

    @property
    def noise(self) -> Floats:
        """What a measurement adds to each row's variance."""

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        """Of each row of `sums`, which is (sums, rows), times the values."""

    def draws(self, streams: Streams) -> Floats:
        """(rows, count)."""


@dataclass(frozen=True, kw_only=True)
class Observed:
    """The readings as kriging sees them, in the coordinates of the space-time field."""

    covariance: Covariance
    monitors: Monitors
    noise: Floats
    columns: Floats
    """Those that are to be kriged: the value less the site fields, the trend's columns, and any others."""

    @property
    def points(self) -> Floats:
        return self.monitors.points


class Kriged(Protocol):
    """The space-time field at some targets, given the readings and known values of the unknowns."""

    @property
    def columns(self) -> Floats:
        """(targets, columns): the prediction from each of the observed columns."""

    @property
    def variance(self) -> Floats:
        """Of each target's error."""

    def variance_of_sums(self, sums: sparse.csr_array) -> Floats:
        """Of each row of `sums` times the errors."""

    def errors(self, streams: Streams) -> Floats:
        """(targets, count) joint draws."""


class Kriging(Protocol):
    """Holds what can be worked out once from the readings, for any targets."""

    def at(self, targets: Targets) -> Kriged: ...


class Simulation(Protocol):
    def draw(self, streams: Streams) -> tuple[Floats, Floats]:
        """The field at the readings and at the targets, each (points, count), with no regard to the data."""


Simulator = Callable[[Targets], Simulation]
