"""One part of a covariance: its parameters, its formula and its derivatives.

With h the distance, u the time lag, a = `range_km` and b = `range_days`, a part is its variance times

    metric       M(sqrt(h^2 / a^2 + u^2 / b^2))
    separable    M(h / a) T(u / b)
    gneiting     g^2 M(g h / a), with g = (1 + u^2 / b^2)^(-k / 2) and k = `interaction`, from 0 to 1

M is the correlation `shape`, and T is `time_shape`. With d = sqrt(2 smoothness) times its argument, the
Matern correlations of smoothness 0.5, 1.5 and 2.5 are exp(-d), (1 + d) exp(-d) and (1 + d + d^2 / 3) exp(-d).
The spherical one is 1 - 1.5 d + 0.5 d^3, up to d = 1. The last form is from Gneiting (2002), as in equation
6.1 of Datta et al. (2016), whose `c` is 1 / a and whose `a` is 1 / b^2.

A range of zero makes a part belong to each place, or each time, alone. An infinite one makes it constant.
Where points have traits, h^2 also holds their squared difference times `km_per_trait` squared. Under
`engine.model.anisotropy`, h depends on the direction.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

import numpy as np

from engine.compute.compiled import inlined
from engine.compute.lanes import Lanes, absolute, decay, logarithm, maximum, minimum, splat, sqrt
from engine.model.anisotropy import ANISOTROPY_PARAMETERS, ANISOTROPY_WIDTH, Anisotropy, added_square
from engine.model.lags import DAYS, FIRST_SOURCE, KM, SECOND_SOURCE, SQUARE_KM, SQUARE_TRAITS, Lag
from engine.parameters import Parameter, Quantity
from engine.places import SOURCE_KM, Domain
from engine.types import EngineError, Floats

Form = Literal["metric", "separable", "gneiting"]
Shape = Literal["exponential", "matern15", "matern25", "spherical"]

_SMOOTHNESS = {"exponential": 0.5, "matern15": 1.5, "matern25": 2.5, "spherical": 0.5}
_WORDS = {"matern15": "Matérn 1.5", "matern25": "Matérn 2.5"}

# exp(-80) is zero beside 1, yet far enough from the denormals, which are a hundred times slower.
_FAR = 80.0
_ALONE = 1e12

# A part's row of a table, as kernels read it. A form or a shape is its place in the `Literal`.
VARIANCE, _PER_KM, _PER_DAY, _FORM, _SHAPE, _TIME_SHAPE, _INTERACTION, _PER_TRAIT, _WARPED = range(9)
_SOURCE, _IS_ANISOTROPIC, _ANISOTROPY = 9, 10, 11
ROW_WIDTH = _ANISOTROPY + ANISOTROPY_WIDTH
_METRIC, _SEPARABLE, _GNEITING, _EXPONENTIAL_PRODUCT = range(4)
_EXPONENTIAL, _MATERN15, _MATERN25 = range(3)

MAIN_PARAMETERS = ("variance", "range_km", "range_days")
"""Those by which `part_at` differentiates."""
FURTHER_PARAMETERS = ("interaction", "km_per_trait", *ANISOTROPY_PARAMETERS)
"""Those by which `by_further` differentiates. Few parts have any."""
FURTHER_COUNT = len(FURTHER_PARAMETERS)


@dataclass(frozen=True)
class PartDescription:
    """A part as a summary gives it."""

    name: str
    form: Form
    smoothness: float
    variance: float
    range_km: float
    range_days: float
    interaction: float
    shape: str | None
    """The correlation in words, unless it is a plain Matern one."""
    parameters: dict[str, float]
    """Those beyond the variance, the ranges and the interaction."""


@dataclass(frozen=True)
class Part:
    variance: float = 1.0
    range_km: float = 1.0
    range_days: float = 1.0
    form: Form = "metric"
    shape: Shape = "exponential"
    name: str = "field"
    interaction: float = 0.0
    time_shape: Shape = "exponential"
    km_per_trait: float = 0.0
    """The distance that a difference of 1 in the traits counts for. With zero, the part ignores them."""
    source: int = 0
    """Above zero, the part is an error in that source's readings, and no part of the concentration."""

    anisotropy: Anisotropy | None = None

    def __post_init__(self) -> None:
        if self.anisotropy and self.form == "gneiting":
            raise EngineError(
                "Gneiting's form cannot be drawn with 'anisotropy'. Leave that out, or use 'auto'."
            )
        if self.shape == "spherical" and (self.form == "gneiting" or self.km_per_trait):
            raise EngineError(
                "The spherical covariance is not valid in Gneiting's form, nor with covariates as further "
                "coordinates. Use 'exponential'."
            )

    @property
    def smoothness(self) -> float:
        return _SMOOTHNESS[self.shape]

    @property
    def is_autoregressive(self) -> bool:
        """Whether it is a correlation in space times a first-order autoregression in time."""
        return self.form == "separable" and self.time_shape == "exponential"

    def correlation_over(self, days: Floats) -> Floats:
        """Of an autoregressive part, at one place."""
        return np.exp(-days * _inverse(self.range_days))

    @property
    def memory_days(self) -> float:
        """`range_days`; for Gneiting's form, that of an exponential which halves at the same lag."""
        if self.form != "gneiting":
            return self.range_days
        return self.range_days * math.sqrt(2 ** (1 / max(self.interaction, 0.01)) - 1) / math.log(2)

    def aspect(self, domain: Domain) -> float:
        """See `Domain.aspect`. A range that is zero or infinite counts as a very short or long one."""
        km, days = (min(max(size, 1 / _ALONE), _ALONE) for size in (self.range_km, self.memory_days))
        return domain.aspect(km, days)

    def scaled(self, points: Floats, domain: Domain) -> Floats:
        """Points in units in which the nearest are about the most correlated under this part."""
        if self.anisotropy:
            points = self.anisotropy.straightened(points, domain.traits)
        return domain.scaled(points, self.aspect(domain), self.km_per_trait)

    def started(self, domain: Domain, *, variance: float, range_km: float, range_days: float) -> "Part":
        """A part of this kind, with the values from which its estimation in a domain starts."""
        anisotropy = Anisotropy.none_yet(domain) if self.anisotropy else None
        return replace(
            self,
            variance=variance,
            range_km=range_km or 1.0,
            range_days=range_days or 1.0,
            anisotropy=anisotropy,
        )

    def _values(self) -> dict[str, tuple[float, Quantity]]:
        """Its parameters by their short names. One that is zero or infinite is a choice, not an estimate."""
        values: dict[str, tuple[float, Quantity]] = {
            "variance": (self.variance, "variance"),
            "range_km": (self.range_km, "km"),
            "range_days": (self.range_days, "days"),
            "interaction": (self.interaction, "interaction"),
            "km_per_trait": (self.km_per_trait, "km"),
        }
        return {key: pair for key, pair in values.items() if 0 < pair[0] < math.inf}

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        own = tuple(Parameter(f"{self.name}.{key}", *pair) for key, pair in self._values().items())
        return own + self.anisotropy.parameters(self.name) if self.anisotropy else own

    def with_values(self, values: Mapping[str, float]) -> "Part":
        names = {key: f"{self.name}.{key}" for key in self._values()}
        changes: dict[str, Any] = {key: values[name] for key, name in names.items() if name in values}
        if self.anisotropy:
            changes["anisotropy"] = self.anisotropy.with_values(self.name, values)
        return replace(self, **changes)

    def describe(self) -> PartDescription:
        further = {"km_per_trait": self.km_per_trait} if self.km_per_trait else {}
        return PartDescription(
            name=self.name,
            form=self.form,
            smoothness=self.smoothness,
            variance=self.variance,
            range_km=self.range_km,
            range_days=self.range_days,
            interaction=self.interaction,
            shape=self._shape_in_words(),
            parameters=further | (self.anisotropy.describe() if self.anisotropy else {}),
        )

    def _shape_in_words(self) -> str | None:
        shapes = [self.shape] if 0 < self.range_km < math.inf else []
        if self.form == "separable" and 0 < self.range_days < math.inf:
            shapes.append(self.time_shape)
        words = " times ".join(_WORDS.get(shape, shape) for shape in shapes)
        if self.anisotropy:
            ratio, azimuth = self.anisotropy.describe().values()
            return f"{words}, {ratio:.2g} times as far along azimuth {azimuth:.0f}° as across it"
        return words if "spherical" in shapes else None

    def encoded(self) -> list[float]:
        """Its row of a table."""
        in_time = self.shape if self.form == "metric" else self.time_shape
        form = get_args(Form).index(self.form)
        if self.is_autoregressive and self.shape == "exponential":
            form = _EXPONENTIAL_PRODUCT
        row = [0.0] * ROW_WIDTH
        row[VARIANCE] = self.variance
        row[_PER_KM] = math.sqrt(2 * self.smoothness) * _inverse(self.range_km)
        row[_PER_DAY] = math.sqrt(2 * _SMOOTHNESS[in_time]) * _inverse(self.range_days)
        row[_FORM] = form
        row[_SHAPE] = get_args(Shape).index(self.shape)
        row[_TIME_SHAPE] = get_args(Shape).index(self.time_shape)
        row[_INTERACTION] = self.interaction
        row[_SOURCE] = SOURCE_KM * self.source
        row[_PER_TRAIT] = self.km_per_trait * self.km_per_trait
        row[_WARPED] = self.km_per_trait > 0 or self.anisotropy is not None
        if self.anisotropy:
            row[_IS_ANISOTROPIC:] = 1.0, *self.anisotropy.encoded()
        return row


CovarianceName = Literal["exponential", "matern15", "matern25", "gneiting", "spherical"]
COVARIANCES: dict[CovarianceName, Part] = {
    "exponential": Part(),
    "matern15": Part(shape="matern15"),
    "matern25": Part(shape="matern25"),
    "gneiting": Part(form="gneiting", interaction=0.5),
    # It is valid in at most three dimensions, which chords of the globe use up. So time is kept apart.
    "spherical": Part(form="separable", shape="spherical"),
}
"""The kind of part that each name in a spec stands for."""


def _inverse(size: float) -> float:
    return 1 / size if size > 0 else _ALONE


@inlined
def _shape_at(shape: float, d: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """For a correlation M(d) = P exp(-e): P, then -d M'(d) exp(e), then e."""
    if shape == _EXPONENTIAL:
        return splat(1.0), d, d
    if shape == _MATERN15:
        return 1.0 + d, d * d, d
    if shape == _MATERN25:
        return 1.0 + d + d * d * (1 / 3), d * d * (1.0 + d) * (1 / 3), d
    d = minimum(d, 1.0)
    return 1.0 - d * (1.5 - d * d * 0.5), d * (1.0 - d * d) * 1.5, splat(0.0)


@inlined
def _square_distance(table: Floats, k: int, lag: Lag) -> Lanes:
    """h^2 as part k sees it."""
    square = lag[SQUARE_KM] + lag[SQUARE_TRAITS] * table[k, _PER_TRAIT]
    return square + added_square(table[k], _ANISOTROPY, lag, 0) if table[k, _IS_ANISOTROPIC] else square


@inlined
def _fading(table: Floats, k: int, y: Lanes) -> Lanes:
    """-log g of Gneiting's form, at a lag of y ranges."""
    return minimum(logarithm(1.0 + y * y) * (0.5 * table[k, _INTERACTION]), _FAR)


@inlined
def variance_between(table: Floats, k: int, first: Lanes, second: Lanes) -> Lanes:
    """Part k's variance, for points with these coordinates of source; or zero, if one of them lacks it."""
    if not table[k, _SOURCE]:
        return splat(table[k, VARIANCE])
    apart = absolute(first - table[k, _SOURCE]) + absolute(second - table[k, _SOURCE])
    return minimum(maximum(2.0 - apart * (4 / SOURCE_KM), 0.0), 1.0) * table[k, VARIANCE]


@inlined
def part_at(table: Floats, k: int, lag: Lag) -> tuple[Lanes, Lanes, Lanes]:
    """Part k at a lag, and its derivatives by the logs of the two ranges."""
    form, variance = table[k, _FORM], variance_between(table, k, lag[FIRST_SOURCE], lag[SECOND_SOURCE])
    y = lag[DAYS] * table[k, _PER_DAY]
    if form == _METRIC:
        square_x, square_y = _square_distance(table, k, lag) * table[k, _PER_KM] ** 2, y * y
        factor, fall, exponent = _shape_at(table[k, _SHAPE], minimum(sqrt(square_x + square_y), _FAR))
        scale = decay(exponent) * variance
        fall *= scale / maximum(square_x + square_y, 1e-200)
        return factor * scale, fall * square_x, fall * square_y
    x = (sqrt(_square_distance(table, k, lag)) if table[k, _WARPED] else lag[KM]) * table[k, _PER_KM]
    if form == _GNEITING:
        fading = _fading(table, k, y)
        factor, fall, exponent = _shape_at(table[k, _SHAPE], minimum(x * decay(fading), _FAR))
        scale = decay(minimum(exponent + fading * 2.0, _FAR)) * variance
        by_log_g = (factor * 2.0 - fall) * scale
        return factor * scale, fall * scale, by_log_g * table[k, _INTERACTION] * y * y / (1.0 + y * y)
    x, y = minimum(x, _FAR), minimum(y, _FAR)
    if form == _EXPONENTIAL_PRODUCT:
        value = decay(minimum(x + y, _FAR)) * variance
        return value, value * x, value * y
    in_space, fall_in_space, exponent = _shape_at(table[k, _SHAPE], x)
    in_time, fall_in_time, more = _shape_at(table[k, _TIME_SHAPE], y)
    scale = decay(minimum(exponent + more, _FAR)) * variance
    return in_space * in_time * scale, fall_in_space * in_time * scale, in_space * fall_in_time * scale


@inlined
def has_further(table: Floats, k: int, which: int) -> bool:
    """Whether part k has this one of `FURTHER_PARAMETERS`."""
    return table[k, _INTERACTION if which == 0 else _PER_TRAIT if which == 1 else _IS_ANISOTROPIC] > 0


@inlined
def by_further(table: Floats, k: int, which: int, lag: Lag, value: Lanes, by_km: Lanes) -> Lanes:
    """Part k's derivative by the log of one of `FURTHER_PARAMETERS`, given two results of `part_at`."""
    if which == 0:
        return (by_km - value * 2.0) * _fading(table, k, lag[DAYS] * table[k, _PER_DAY])
    # The others act through h^2, whose growth by some share is like a fall of half that share in the range.
    if which == 1:
        growth = lag[SQUARE_TRAITS] * (2.0 * table[k, _PER_TRAIT])
    else:
        growth = added_square(table[k], _ANISOTROPY, lag, which - 1)
    return by_km * growth * -0.5 / maximum(_square_distance(table, k, lag), 1e-200)
