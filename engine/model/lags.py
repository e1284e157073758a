"""How far apart two points are, for eight pairs at a time: all that a stationary covariance looks at.

A lag is a tuple of vectors: the squared distance in km, the distance, the time lag in days, the squared
distance between the traits, the three steps in space, of which the last is zero on a plane, and the two
points' coordinates of source (see `engine.places.with_source`).
"""

from engine.compute.compiled import inlined
from engine.compute.lanes import LANES, Lanes, absolute, load, splat, sqrt
from engine.places import SOURCE_AXIS, SOURCED_WIDTH
from engine.types import Floats

Lag = tuple[Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes, Lanes]

SQUARE_KM, KM, DAYS, SQUARE_TRAITS, STEP_X, STEP_Y, STEP_Z, FIRST_SOURCE, SECOND_SOURCE = range(9)


@inlined
def _lag_of(
    x: Lanes, y: Lanes, z: Lanes, square_traits: Lanes, days: Lanes, first: Lanes, second: Lanes
) -> Lag:
    square = x * x + y * y + z * z
    return square, sqrt(square), absolute(days), square_traits, x, y, z, first, second


@inlined
def lag_at(km: Lanes, days: Lanes) -> Lag:
    """A distance in no particular direction, between places of equal traits."""
    zero = splat(0.0)
    return km * km, km, days, zero, zero, zero, zero, zero, zero


@inlined
def lag_from(point: Floats, columns: Floats, j: int, traits: int) -> Lag:
    """From one point to columns j to j + 7 of a (d, width) array."""
    time, width = len(columns) - 1, columns.shape[1]
    x = load(columns, j) - point[0]
    y = load(columns, width + j) - point[1]
    z = load(columns, 2 * width + j) - point[2] if time - traits > 2 else splat(0.0)
    square_traits = splat(0.0)
    for axis in range(time - traits, time):
        step = load(columns, axis * width + j) - point[axis]
        square_traits += step * step
    first = second = splat(0.0)
    if time - traits > SOURCE_AXIS:
        first, second = splat(point[SOURCE_AXIS]), load(columns, SOURCE_AXIS * width + j)
    return _lag_of(x, y, z, square_traits, load(columns, time * width + j) - point[time], first, second)


@inlined
def source_of_member(members: Floats, d: int, traits: int, row: int) -> Lanes:
    """A block's member's coordinate of source."""
    return load(members, (row * (d + 2) + SOURCE_AXIS) * LANES) if d - traits == SOURCED_WIDTH else splat(0.0)


@inlined
def lag_between(members: Floats, d: int, traits: int, row: int, column: int) -> tuple[Lag, Lanes]:
    """Between two members of a block (see `engine.compute.blocks`); and 1, or 0 if either is padding."""
    a, b = row * (d + 2) * LANES, column * (d + 2) * LANES
    time, real = (d - 1) * LANES, (d + 1) * LANES
    x = load(members, a) - load(members, b)
    y = load(members, a + LANES) - load(members, b + LANES)
    z = load(members, a + 2 * LANES) - load(members, b + 2 * LANES) if d - traits > 3 else splat(0.0)
    square_traits = splat(0.0)
    for at in range(time - traits * LANES, time, LANES):
        step = load(members, a + at) - load(members, b + at)
        square_traits += step * step
    first, second = source_of_member(members, d, traits, row), source_of_member(members, d, traits, column)
    lag = _lag_of(x, y, z, square_traits, load(members, a + time) - load(members, b + time), first, second)
    return lag, load(members, a + real) * load(members, b + real)
