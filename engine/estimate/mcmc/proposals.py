"""Metropolis proposals, which learn during burn-in and never after.

A step is a random walk whose shape is tuned by its acceptance (Vihola 2012). An independence proposal
ignores where the chain is: it comes from a Student t with the mean and covariance of all chains' burn-in so
far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from engine.estimate.mcmc.mode import Mode
from engine.types import Floats

_ACCEPTANCE = 0.25
_FREEDOM, _TRIES = 5, 20
_FIRST_WEIGHT = 20


@dataclass
class Proposals:
    """One chain's proposal distributions. The fields' names are keys in a run's snapshot."""

    stride: Floats
    """A square root of a step's covariance."""
    center: Floats
    """The independence proposal's mean."""
    spread: Floats
    """Its scale matrix."""

    @classmethod
    def around(cls, mode: Mode, moved: int) -> "Proposals":
        """The first proposals, for steps that move the first `moved` coordinates."""
        stride = 2.38 / math.sqrt(moved) * np.linalg.cholesky(mode.spread[:moved, :moved])
        return cls(stride=stride, center=mode.position.copy(), spread=mode.spread.copy())

    def step(self, position: Floats, normals: Floats) -> Floats:
        """A random-walk proposal, from a standard normal for each coordinate that moves."""
        moved = position.copy()
        moved[: len(normals)] += self.stride @ normals
        return moved

    def independent(
        self, position: Floats, random: np.random.Generator, admits: Callable[[Floats], bool]
    ) -> tuple[Floats, float]:
        """An independence proposal, and the log of its proposal density over that of the old position."""
        root = np.linalg.cholesky(self.spread)
        for _ in range(_TRIES):  # which changes the proposal's density by a constant factor only
            new = random.standard_normal(len(position)) * math.sqrt(_FREEDOM / random.chisquare(_FREEDOM))
            if admits(self.center + root @ new):
                break
        old = np.linalg.solve(root, position - self.center)
        log_ratio = (_FREEDOM + len(position)) / 2 * math.log((_FREEDOM + old @ old) / (_FREEDOM + new @ new))
        return self.center + root @ new, log_ratio

    def tune(self, normals: Floats, acceptance: float, iteration: int) -> None:
        """Stretch steps along the last one if it was likely to be accepted, and shrink them if not."""
        rate = min(0.5, len(normals) * (iteration + 1) ** (-2 / 3)) * (acceptance - _ACCEPTANCE)
        direction = normals / np.linalg.norm(normals)
        self.stride += (math.sqrt(1 + rate) - 1) * np.outer(self.stride @ direction, direction)

    def learn(self, position: Floats, iteration: int) -> None:
        """Update the running mean and covariance. Later positions weigh more, so the start is forgotten."""
        weight = 1.5 / (iteration + 1.5 * _FIRST_WEIGHT)
        gap = position - self.center
        self.center += weight * gap
        self.spread = (1 - weight) * (self.spread + weight * np.outer(gap, gap))


def pool(proposals: list[Proposals]) -> None:
    """Give each chain what all have learned. A chain that is stuck would otherwise learn to stay there."""
    centers = np.array([one.center for one in proposals])
    center = centers.mean(axis=0)
    within = np.mean([one.spread for one in proposals], axis=0)
    between = (centers - center).T @ (centers - center) / len(centers)
    spread = within + between
    stride = np.linalg.cholesky(np.mean([one.stride @ one.stride.T for one in proposals], axis=0))
    for one in proposals:
        one.stride, one.center, one.spread = stride.copy(), center.copy(), spread.copy()
