"""Chooses the trend: a penalized regression on pseudo-data, with lambda by cross-validation.

The intercept is the whitened column of ones. It and the other unpenalized columns are projected out, in
each fold, before the rest are standardized.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from engine.compute.threads import each
from engine.data import Data
from engine.estimate.selection.groups import GroupLasso
from engine.estimate.selection.penalties import ABSOLUTE_SHARE, Penalty, path, penalty_value
from engine.model.model import Model
from engine.model.observation import Observation
from engine.solvers.solver import WhiteningSolver
from engine.types import Bools, Floats, Ints

FOLDS = 10
_LAMBDAS, _GROUP_LAMBDAS = 100, 50
_PATIENCE = 8
_GRAM_ROWS = 1024


@dataclass(frozen=True)
class Selector:
    """How a trend is to be selected."""

    unpenalized: Bools
    """For each column of the design."""
    penalty: Penalty = "scad"
    rule: Literal["min", "one_se"] = "min"
    seed: int = 0
    groups: tuple[Ints, ...] = ()
    """For the hierarchical lasso: the columns of each covariate, and of each pair with its products."""
    sites: Ints | None = None
    """The site of each observation, if folds are to hold whole sites."""


@dataclass(frozen=True)
class Selection:
    """A selected trend."""

    coefficients: Floats
    """For every column of the design; zero for those left out."""
    kept: Ints
    uncertainty: Floats
    """The covariance of the kept coefficients, as if they had been named beforehand."""
    strength: float
    """Lambda."""
    penalty: float
    """The penalty's value, on the scale of a deviance."""


@dataclass(frozen=True)
class WhiteRows:
    """Rows of [value, design] with unit noise. They need not all be in memory at once."""

    at: Callable[[Ints], Floats]
    owners: Ints
    """The reading that each belongs to, by its place in the canonical order."""

    @classmethod
    def of(cls, rows: Floats, owners: Ints) -> "WhiteRows":
        return cls(lambda some: rows.take(some, axis=0), owners)

    @classmethod
    def of_scatter(cls, data: Data, observation: Observation) -> "WhiteRows":
        return cls.of(observation.whitened_scatter(data), data.scatter.reading)


def select_whitened(solver: WhiteningSolver, model: Model, selector: Selector) -> Selection:
    """The trend, given a model's covariance."""
    blocks = [WhiteRows.of(rows, solver.data.position) for rows in solver.pseudo_data(model)]
    return select([*blocks, WhiteRows.of_scatter(solver.data, model.observation)], selector)


def select(blocks: list[WhiteRows], selector: Selector) -> Selection:
    """The penalized regression, with lambda by cross-validation over the readings or their sites."""
    n = 1 + max(int(block.owners.max(initial=0)) for block in blocks)
    unit = np.arange(n) if selector.sites is None else np.unique(selector.sites[:n], return_inverse=True)[1]
    count = min(FOLDS, unit.max() + 1)
    folds = (np.random.default_rng(selector.seed).permutation(unit.max() + 1) % count)[unit]

    def fold_gram(fold: int) -> Floats:
        """The Gram matrix of a fold's rows, summed over a few at a time, which stay in the cache."""
        gram = np.zeros((1 + len(selector.unpenalized),) * 2)
        for block in blocks:
            own = np.flatnonzero(folds[block.owners] == fold)
            for at in range(0, len(own), _GRAM_ROWS):
                some = block.at(own[at : at + _GRAM_ROWS])
                gram += some.T @ some
        return gram

    grams = np.array(each(fold_gram, range(count)))
    sizes = np.bincount(folds)
    if selector.penalty == "hierarchical":
        return _select_groups(grams, sizes, selector)
    gram = grams.sum(axis=0)
    whole = _Problem(gram, n, selector.unpenalized)
    lambdas = whole.lambdas(selector.penalty)

    def held_out_error(fold: int) -> Floats:
        """(lambdas,): the mean squared error in the fold, of fits to the others."""
        problem = _Problem(gram - grams[fold], n - sizes[fold], selector.unpenalized)
        coefficients = problem.original(problem.path(selector.penalty, lambdas, standard_errors=1e-3))
        contrasts = np.column_stack([np.ones(len(lambdas)), -coefficients])
        return np.sum(contrasts @ grams[fold] * contrasts, axis=1) / sizes[fold]

    best = _best(np.array(each(held_out_error, range(count))), sizes, selector) if len(lambdas) > 1 else 0
    strength = float(lambdas[best])
    standardized = whole.path(selector.penalty, lambdas[: best + 1], standard_errors=1e-5)[-1]
    coefficients = whole.original(standardized[None])[0]
    kept = np.flatnonzero(selector.unpenalized | (coefficients != 0))
    ridge = np.zeros(len(coefficients))
    ridge[whole.penalized - 1] = n * strength * (1 - ABSOLUTE_SHARE[selector.penalty]) * whole.scales**2
    uncertainty = _pseudo_inverse((gram[1:, 1:] + np.diag(ridge))[np.ix_(kept, kept)])
    penalty = 2 * n * penalty_value(standardized, selector.penalty, strength)
    return Selection(
        coefficients=coefficients, kept=kept, uncertainty=uncertainty, strength=strength, penalty=penalty
    )


def _best(errors: Floats, sizes: Ints, selector: Selector) -> int:
    """The index of the lambda that the rule picks, given `errors` of (folds, lambdas).

    Rounding must not choose: the largest of equally good lambdas wins.
    """
    mean = sizes @ errors / sizes.sum()
    slack = errors[:, mean.argmin()].std(ddof=1) / math.sqrt(len(sizes)) if selector.rule == "one_se" else 0.0
    return int(np.argmax(mean <= mean.min() + max(slack, 1e-9 * abs(mean.min()))))


def _select_groups(grams: Floats, sizes: Ints, selector: Selector) -> Selection:
    """The hierarchical lasso's selection, from each fold's Gram matrix and count of readings.

    The folds go down the path together, and stop once past their best, since its far end is slow.
    """
    gram, n = grams.sum(axis=0), int(sizes.sum())
    whole = _Problem(gram, n, selector.unpenalized)
    lasso = whole.grouped(selector.groups)
    largest = lasso.largest * (1 + 1e-9)
    lambdas = np.zeros(1)
    if largest > 0:
        lambdas = np.geomspace(largest, min(0.2 / math.sqrt(n), 0.01 * largest), _GROUP_LAMBDAS)

    def held_out_errors(fold: int) -> Iterator[float]:
        problem = _Problem(gram - grams[fold], n - sizes[fold], selector.unpenalized)
        own = problem.grouped(selector.groups)
        for latent in own.path(lambdas, 1e-3 / math.sqrt(n)):
            contrast = np.r_[1.0, -problem.original(own.coefficients(latent)[None])[0]]
            yield float(contrast @ grams[fold] @ contrast) / sizes[fold]

    paths = [held_out_errors(fold) for fold in range(len(sizes))]
    errors: list[list[float]] = []
    for done in range(len(lambdas)):
        errors.append(each(next, paths))
        if done - np.argmin(np.array(errors) @ sizes) >= _PATIENCE:
            break
    best = _best(np.array(errors).T, sizes, selector)
    *_, latent = lasso.path(lambdas[: best + 1], 1e-5 / math.sqrt(n))
    coefficients = whole.original(lasso.coefficients(latent)[None])[0]
    kept = np.flatnonzero(selector.unpenalized | (coefficients != 0))
    strength = float(lambdas[best])
    return Selection(
        coefficients=coefficients,
        kept=kept,
        uncertainty=_pseudo_inverse(gram[np.ix_(1 + kept, 1 + kept)]),
        strength=strength,
        penalty=2 * n * lasso.penalty(latent, strength),
    )


def _pseudo_inverse(gram: Floats) -> Floats:
    """The pseudo-inverse, taken with a unit diagonal so that the columns' units do not decide its rank."""
    norms = np.sqrt(np.diag(gram))
    norms = np.where(norms > 0, norms, 1.0)
    scales = np.outer(norms, norms)
    return np.linalg.pinv(gram / scales, rcond=1e-12, hermitian=True) / scales


class _Problem:
    """A Gram matrix of [value, design], reduced to its standardized penalized columns."""

    def __init__(self, gram: Floats, n: int, unpenalized: Bools) -> None:
        self.n = n
        self.free = 1 + np.flatnonzero(unpenalized)
        self.on_free = _pseudo_inverse(gram[np.ix_(self.free, self.free)]) @ gram[self.free]
        rest = gram - gram[:, self.free] @ self.on_free
        varies = np.diag(rest) > 1e-10 * np.diag(gram)
        self.penalized = 1 + np.flatnonzero(~unpenalized & varies[1:])
        self.scales = np.sqrt(np.diag(rest)[self.penalized] / n)
        self.gram = rest[np.ix_(self.penalized, self.penalized)] / (n * np.outer(self.scales, self.scales))
        self.target = rest[self.penalized, 0] / (n * self.scales)

    def lambdas(self, penalty: Penalty) -> Floats:
        """The lambdas to try: from where nothing is kept, to well below a coefficient that is only noise."""
        if penalty == "none" or not np.any(self.target):
            return np.zeros(1)
        if penalty == "ridge":
            return np.geomspace(1e3, 1e-3 / self.n, _LAMBDAS)
        largest = np.abs(self.target).max() / ABSOLUTE_SHARE[penalty] * (1 + 1e-9)
        if self.n <= len(self.target):
            least = 0.05 * largest
        else:
            least = min(0.05 / math.sqrt(self.n), 0.01 * largest)
        return np.geomspace(largest, least, _LAMBDAS)

    def path(self, penalty: Penalty, lambdas: Floats, standard_errors: float) -> Floats:
        """(lambdas, penalized): the standardized coefficients.

        Sweeps stop when no coefficient moves by more than so many of its standard errors.
        """
        return path(self.gram, self.target, penalty, lambdas, standard_errors / math.sqrt(self.n))

    def grouped(self, groups: tuple[Ints, ...]) -> GroupLasso:
        """The group lasso over the penalized columns.

        A pair none of whose products varies is no more than its main effects, and is left out.
        """
        position = np.full(self.on_free.shape[1], -1)
        position[self.penalized] = np.arange(len(self.penalized))
        members = []
        seen: set[int] = set()
        for group in groups:
            own = position[1 + group][position[1 + group] >= 0]
            if not seen.issuperset(own.tolist()):
                members.append(own)
                seen.update(own.tolist())
        return GroupLasso(self.gram, self.target, members)

    def original(self, standardized: Floats) -> Floats:
        """(k, p): coefficients for all columns of the design, from (k, penalized) standardized ones."""
        full = np.zeros((len(standardized), self.on_free.shape[1]))
        full[:, self.penalized] = standardized / self.scales
        full[:, self.free] = self.on_free[:, 0] - full @ self.on_free.T
        return full[:, 1:]
