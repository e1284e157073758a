"""Fits a family to an empirical variogram, with weights of pairs / semivariance^2 (Cressie 1985).

The semivariance in the weights is the model's, so the error is the mean over pairs of
(empirical / model - 1)^2. The classes often cannot tell some parameters: a range below the first class, the
range of a part with no sill, how a nugget splits. The error is then flat, and rounding would pick the fit,
though kriging depends on it. So a faint ridge penalty makes the least unique:

    loss = log(error + floor) + ridge |x - usual|^2

where x holds the logs of the parameters, or for a share its log odds. The usual values, the starts and the
bounds are relative to the classes and to the mean semivariance, so that units do not matter.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from engine.estimate.variogram.empirical import Classes, Empirical
from engine.estimate.variogram.families import AXES, PARAMETERS, Family, Variogram, semivariance
from engine.model.part import Shape
from engine.parameters import Bounds
from engine.types import Floats

_RIDGE = 1e-4
"""A parameter goes to 20 times its usual value if that takes 0.1% off the error."""
_ERROR_FLOOR = 1e-4
"""Keeps the ridge at work where the classes are so few that a family fits them exactly."""
_TIED_LOSS = 1e-3
"""Fits whose errors are within 0.1% are as good as each other."""
_ROUGH_TOLERANCE, _FINE_TOLERANCE = 5e-6, 5e-10
"""Of the loss: to compare fits, and to settle the best."""
_DIFFERENCE = 1e-3
"""The step of the central differences. It is wide, since second differences divide rounding by its square."""
_FIRST_DAMPING = 0.05
_LONGEST_STEP = 1.5
_MOST_STEPS = 200
_LEAST_SHARE = 1e-4
_EQUIVALENT_RANGE = {"exponential": 1.0, "spherical": 2.2}
"""Ranges in this ratio give the two shapes about the same course."""


@dataclass(frozen=True)
class Candidate:
    """A family's fitted variogram."""

    variogram: Variogram
    error: float
    """The mean over pairs of (empirical / model - 1)^2."""
    converged: bool
    at_bounds: tuple[str, ...]


@dataclass(frozen=True)
class _Start:
    """The ranges that a search begins with, as shares of the greatest distance or lag."""

    space: float
    time: float
    joint: float


_USUAL = _Start(space=0.5, time=0.4, joint=1.0)
_STARTS = (_USUAL, _Start(space=0.1, time=0.15, joint=2.0), _Start(space=2.0, time=3.0, joint=0.2))


@dataclass(frozen=True)
class _Fit:
    """Where one search ended."""

    shapes: Mapping[str, Shape]
    x: Floats
    loss: float
    converged: bool


def fit_family(family: Family, shapes: Sequence[Shape], empirical: Empirical, classes: Classes) -> Candidate:
    """The family's best fit, among all the ways to give its correlations these shapes.

    The first way is fitted from every start, and each other way from the best fit so far.
    """
    problem, axes = _Problem(family, empirical, classes), AXES[family]
    ways = [dict(zip(axes, way, strict=True)) for way in itertools.product(shapes, repeat=len(axes))]
    fits = [_search(problem, ways[0], problem.start(start), _ROUGH_TOLERANCE) for start in _STARTS]
    for way in ways[1:]:
        fits.append(_search(problem, way, _reshaped(_best(fits), way, problem.names), _ROUGH_TOLERANCE))
    best = _best(fits)
    settled = _search(problem, best.shapes, best.x, _FINE_TOLERANCE)
    return problem.candidate(replace(settled, converged=best.converged or settled.converged))


def weighted_error(variogram: Variogram, empirical: Empirical) -> float:
    """The mean over pairs of (empirical / model - 1)^2."""
    ratios = empirical.semivariance / variogram.semivariance(empirical.km, empirical.days)
    return float(np.average((ratios - 1) ** 2, weights=empirical.pairs))


def _best(fits: list[_Fit]) -> _Fit:
    """The fit of least loss. Of those that tie, the first wins, and not the one that rounding favors."""
    least = min(fit.loss for fit in fits)
    return next(fit for fit in fits if fit.loss <= least + _TIED_LOSS)


def _reshaped(fit: _Fit, shapes: Mapping[str, Shape], names: Sequence[str]) -> Floats:
    """The x that gives about the fit's variogram with other shapes."""
    x = fit.x.copy()
    for position, name in enumerate(names):
        axis, _, kind = name.partition("_")
        if kind.startswith("range"):
            x[position] += np.log(_EQUIVALENT_RANGE[shapes[axis]] / _EQUIVALENT_RANGE[fit.shapes[axis]])
    return x


@dataclass(frozen=True)
class _Problem:
    """The loss of one family on one empirical variogram."""

    family: Family
    empirical: Empirical
    classes: Classes

    @property
    def names(self) -> tuple[str, ...]:
        return PARAMETERS[self.family]

    def start(self, ranges: _Start) -> Floats:
        """The x that has these ranges."""
        return np.log([self._start_and_limits(name, ranges)[0] for name in self.names])

    @cached_property
    def usual(self) -> Floats:
        return self.start(_USUAL)

    @cached_property
    def bounds(self) -> Bounds:
        _, low, high = np.log([self._start_and_limits(name, _USUAL) for name in self.names]).T
        return Bounds(low, high)

    def _start_and_limits(self, name: str, ranges: _Start) -> Floats:
        """A parameter's start, least and greatest value. Those of a share are of its odds."""
        sill = max(float(np.average(self.empirical.semivariance, weights=self.empirical.pairs)), 1e-300)
        km = self.classes.max_km
        days = self.classes.step_days * max(self.classes.lags, 1)
        if name.endswith("share"):
            return np.array([0.15, _LEAST_SHARE, 1 / _LEAST_SHARE])
        if name == "space_range_km":
            return km * np.array([ranges.space, 1e-3, 30])
        if name == "joint_range_km":
            return km * np.array([ranges.joint, 1e-3, 30])
        if name == "time_range_days":
            return days * np.array([ranges.time, 1e-2, 1e3])
        if name == "km_per_day":
            if not self.classes.lags:
                return np.full(3, km / days)
            return km / days * np.array([1 / ranges.time, 1e-3, 1e3])
        if name == "k":
            return np.array([1, 1e-4, 1e4]) / sill
        if name.endswith("nugget"):
            return sill * np.array([0.1, 1e-5, 30])
        return sill * np.array([1 if name == "sill" else 0.5, 1e-5, 30])

    @cached_property
    def _is_share(self) -> Floats:
        return np.array([name.endswith("share") for name in self.names], float)

    @cached_property
    def _root_weights(self) -> Floats:
        return np.sqrt(self.empirical.pairs / self.empirical.pairs.sum())

    def _parameters(self, x: Floats) -> Floats:
        return np.exp(x) / (1 + self._is_share * np.exp(x))

    def _residuals(self, shapes: Mapping[str, Shape], xs: Floats) -> Floats:
        """(rows of `xs`, classes). The squares of a row sum to its error."""
        given = dict(zip(self.names, self._parameters(xs).T[:, :, None], strict=True))
        model = semivariance(self.family, shapes, given, self.empirical.km, self.empirical.days)
        return self._root_weights * (self.empirical.semivariance / model - 1)

    def evaluate(self, shapes: Mapping[str, Shape], x: Floats) -> tuple[float, Floats, Floats]:
        """The loss at x, its gradient, and a positive definite stand-in for its Hessian.

        Gauss-Newton's matrix alone sees no curvature in a variance that is on its way to zero. Steps then
        overshoot to and fro, which multiplies rounding errors, so the residuals' own curvature is added.
        """
        n = len(x)
        offsets = _DIFFERENCE * np.eye(n)
        residuals = self._residuals(shapes, np.vstack([x, x + offsets, x - offsets]))
        here, above, below = residuals[0], residuals[1 : n + 1], residuals[n + 1 :]
        jacobian = (above - below) / (2 * _DIFFERENCE)
        curvature = np.maximum((above + below - 2 * here) @ here / _DIFFERENCE**2, 0)
        error = here @ here + _ERROR_FLOOR
        departure = x - self.usual
        loss = np.log(error) + _RIDGE * departure @ departure
        gradient = 2 * (jacobian @ here / error + _RIDGE * departure)
        hessian = 2 * (jacobian @ jacobian.T / error + np.diag(curvature / error + _RIDGE))
        return float(loss), gradient, hessian

    def candidate(self, fit: _Fit) -> Candidate:
        parameters = dict(zip(self.names, self._parameters(fit.x).tolist(), strict=True))
        variogram = Variogram(self.family, fit.shapes, parameters)
        # Only upper limits count: a variance that ends at zero is a part that the data do not need.
        at_upper = self.bounds.reached(fit.x) & (fit.x > (self.bounds.low + self.bounds.high) / 2)
        return Candidate(
            variogram=variogram,
            error=weighted_error(variogram, self.empirical),
            converged=fit.converged,
            at_bounds=tuple(itertools.compress(self.names, at_upper)),
        )


def _search(problem: _Problem, shapes: Mapping[str, Shape], start: Floats, tolerance: float) -> _Fit:
    """Levenberg-Marquardt within the bounds, until a step promises less than `tolerance`.

    `engine.optimize.minimize` is not used: along these long valleys its secant corrections magnify the last
    bits of the data until two searches end in different places. Here a step depends only on the point and on
    the damping, which moves by fixed factors.
    """
    low, high = problem.bounds.low, problem.bounds.high
    x = np.clip(start, low, high)
    loss, gradient, hessian = problem.evaluate(shapes, x)
    damping = _FIRST_DAMPING
    for _ in range(_MOST_STEPS):
        held = ((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0))
        moving = np.flatnonzero(~held)
        damped = hessian[np.ix_(moving, moving)] + damping * np.eye(len(moving))
        step = np.zeros(len(x))
        step[moving] = -np.linalg.solve(damped, gradient[moving])
        if not (promised := _promised(step, gradient, hessian)) > tolerance:
            return _Fit(shapes, x, loss, converged=bool(np.isfinite(promised)))
        step *= min(1.0, _LONGEST_STEP / np.abs(step).max())
        trial = np.clip(x + step, low, high)
        promised = _promised(trial - x, gradient, hessian)
        trial_loss, trial_gradient, trial_hessian = problem.evaluate(shapes, trial)
        gained = loss - trial_loss
        if not (gained > 0 and promised > 0):
            damping *= 4
            continue
        x, loss, gradient, hessian = trial, trial_loss, trial_gradient, trial_hessian
        if gained > 0.75 * promised:
            damping /= 3
        elif gained < 0.5 * promised:
            damping *= 2
    return _Fit(shapes, x, loss, converged=False)


def _promised(step: Floats, gradient: Floats, hessian: Floats) -> float:
    """What a step takes off the quadratic model of the loss."""
    return float(-(gradient @ step + step @ hessian @ step / 2))
