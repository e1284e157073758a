"""A site field: a surface a(s) that never changes, which enters each row times that row's loading.

Its unknowns are its values at some knots, from which it is kriged. With a knot at every site it has full
rank. With fewer it is the low-rank kriging of Kammann and Wand (2003). Or else its unknowns are the
coefficients of a thin-plate regression spline (Wood 2003).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from engine.compute.dense import Multiplier, cholesky, inverse_from, whitening
from engine.model.covariance import Covariance
from engine.model.part import Part, PartDescription, Shape
from engine.parameters import Parameter
from engine.places import Plane
from engine.types import Floats

_JITTER = 1e-11


def lasting_part(name: str, *, variance: float, range_km: float, shape: Shape = "exponential") -> Part:
    """A part of a site field. With a range of zero it is the sites' nugget."""
    return Part(variance, range_km, math.inf, form="separable", shape=shape, name=name)


def factor_at(covariance: Covariance, places: Floats) -> Floats:
    """The Cholesky factor of a noise-free covariance among some places."""
    matrix = covariance.between(places, places)
    matrix[np.diag_indices(len(places))] *= 1 + _JITTER
    return cholesky(matrix)


@dataclass(frozen=True)
class Spline:
    """A thin-plate regression spline, less its constant and its two slopes, which belong to the trend."""

    plane: Plane
    mixing: Floats
    """(knots, rank - 3): takes the radial functions to a basis of mean square 1 and of equal roughness."""

    @classmethod
    def through(cls, knots: Floats, plane: Plane, rank: int) -> "Spline":
        flat = plane.coordinates(knots)
        radial = _radial(flat, flat)
        values, vectors = np.linalg.eigh(radial)
        leading = vectors[:, np.argsort(-np.abs(values))[:rank]]
        linear = np.column_stack([np.ones(len(flat)), flat])
        free = leading @ linalg.null_space(linear.T @ leading, rcond=1e-9)
        energies, directions = np.linalg.eigh(free.T @ radial @ free)
        real = energies > 1e-12 * np.abs(values).max()
        mixing = free @ directions[:, real] / np.sqrt(energies[real])
        return cls(plane, mixing / (math.sqrt(np.sum((radial @ mixing) ** 2) / len(flat)) or 1.0))

    def radial(self, places: Floats, knots: Floats) -> Floats:
        """(places, knots): r^2 log r^2 of their distance."""
        return _radial(self.plane.coordinates(places), self.plane.coordinates(knots))


def _radial(first: Floats, second: Floats) -> Floats:
    squares = (first[:, :1] - second[:, 0]) ** 2 + (first[:, 1:] - second[:, 1]) ** 2
    return squares * np.log(np.maximum(squares, 1e-300))


@dataclass(frozen=True, kw_only=True)
class SiteField:
    covariance: Covariance
    """Of lasting parts. A spline has one, of which only the variance counts."""
    knots: Floats
    reach_km: float = 0.0
    """Above zero where the sites are too many to be knots. A place so near to one then takes its value."""
    anchors: Floats | None = None
    """For low rank: the sites, at which the knots are taken to leave nothing open."""
    spline: Spline | None = None
    input: int = 0
    curve: int = 0
    """With `input`, its loading: that input of the trend times that curve. By default it is 1."""

    @property
    def is_reduced(self) -> bool:
        """Whether a site's value is a mix of the unknowns, rather than one of them."""
        return self.spline is not None or self.anchors is not None

    @property
    def width(self) -> int:
        """The count of its unknowns."""
        return self.spline.mixing.shape[1] if self.spline else len(self.knots)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.covariance.parameters

    def with_values(self, values: Mapping[str, float]) -> "SiteField":
        covariance = self.covariance.with_values(values)
        return self if covariance == self.covariance else replace(self, covariance=covariance)

    def describe(self) -> list[PartDescription]:
        shape = None
        if self.spline:
            shape = f"thin-plate spline of rank {self.width + 3}"
        elif self.is_reduced:
            shape = f"exponential, by low-rank kriging of rank {self.width}"
        return [replace(part, shape=shape or part.shape) for part in self.covariance.describe()]

    @cached_property
    def factor(self) -> Floats:
        """The Cholesky factor of the unknowns' prior covariance."""
        if self.spline:
            return math.sqrt(self.covariance.variance) * np.eye(self.width)
        return factor_at(self.covariance, self.knots)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the unknowns' prior covariance."""
        return inverse_from(self.factor)

    @cached_property
    def _mix(self) -> Multiplier:
        return Multiplier(self.spline.mixing if self.spline else self.precision)

    def basis_at(self, places: Floats) -> tuple[Floats, Floats]:
        """(places, unknowns): each place's loads on them. And the variance that they leave open there."""
        if self.spline:
            return self._mix(self.spline.radial(places, self.knots)), np.zeros(len(places))
        cross = self.covariance.between(places, self.knots)
        basis = self._mix(cross)
        if self.is_reduced:
            return basis, self.pinned.basis_at(places)[1]
        return basis, np.maximum(self.covariance.variance - (basis * cross).sum(axis=1), 0)

    def at(self, places: Floats, unknowns: Floats) -> Floats:
        """Its value at each place, for one value of its unknowns. Each row is summed on its own."""
        if self.spline:
            return (self.spline.radial(places, self.knots) * (self.spline.mixing @ unknowns)).sum(axis=1)
        return (self.covariance.between(places, self.knots) * (self.precision @ unknowns)).sum(axis=1)

    @cached_property
    def pinned(self) -> "SiteField":
        """The field of full rank that leaves open what this one does."""
        return self if self.anchors is None else replace(self, knots=self.anchors, anchors=None)

    def root_at(self, sites: Floats) -> Floats:
        """Z, such that ZZ' is the covariance among the sites that the field was set up for."""
        if self.spline:
            return self.spline.radial(sites, self.knots) @ self.spline.mixing @ self.factor
        if self.is_reduced:
            return self.covariance.between(sites, self.knots) @ whitening(self.factor)
        return self.factor

    def root_derivatives(self, sites: Floats, root: Floats) -> Iterator[tuple[str, Floats]]:
        """Each parameter's name, with a D such that ZZ' changes with its log by DZ' + ZD'."""
        if self.spline:
            yield self.parameters[0].name, root / 2
            return
        whiten = whitening(self.factor)
        for part in self.covariance.parts:
            alone = self.covariance.alone(part)
            if part.range_km == 0:
                yield part.parameters[0].name, part.variance / 2 * whiten
            elif not self.is_reduced:
                yield from ((name, change @ whiten / 2) for name, change in alone.derivatives(sites, sites))
            else:
                among_knots = dict(alone.derivatives(self.knots, self.knots))
                for name, change in alone.derivatives(sites, self.knots):
                    yield name, change @ whiten - root @ (whiten.T @ among_knots[name] @ whiten) / 2

    def between(self, first: Floats, second: Floats) -> Floats:
        """Its prior covariance between two sets of places."""
        if self.is_reduced:
            return self.root_at(first) @ self.root_at(second).T
        return self.covariance.between(first, second)
