"""The hierarchical lasso (Lim and Hastie 2015): a group lasso whose groups overlap.

Each covariate is a group, and so is each pair: its products together with both main effects. A column's
coefficient is the sum over its groups, so an interaction never enters alone. The loss is RSS / 2n, and a
group costs lambda times the root of its rank times the root mean square of what it adds to the fit (Simon and
Tibshirani 2012). That makes the fit independent of units and of which level is the reference.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, load, store
from engine.types import Floats, Ints

_SWEEPS = 20_000


class GroupLasso:
    """The group lasso for `gram` = X'X / n and `target` = X'y / n.

    Each group works in coordinates that make its columns orthonormal. `latent` is the groups' own
    coefficients in those coordinates, end to end.
    """

    def __init__(self, gram: Floats, target: Floats, groups: Sequence[Ints]) -> None:
        self.gram, self.target, self.groups = gram, target, groups
        self.bases = [_orthonormal(gram[np.ix_(group, group)]) for group in groups]
        shapes = np.array([(*basis.shape, basis.size) for basis in self.bases], np.int64).reshape(-1, 3)
        self.starts = np.vstack([np.zeros(3, np.int64), np.cumsum(shapes, axis=0)])
        self.weights = np.sqrt(shapes[:, 1])

    @property
    def largest(self) -> float:
        """The least lambda at which no group is kept."""
        pairs = zip(self.groups, self.bases, self.weights, strict=True)
        sizes = (np.linalg.norm(self.target[group] @ basis) / weight for group, basis, weight in pairs)
        return float(max(sizes, default=0.0))

    def path(self, lambdas: Floats, tolerance: float) -> Iterator[Floats]:
        """The `latent` coefficients for each lambda. Each lambda starts from the one before it."""
        p = len(self.target)
        width = -(-p // LANES) * LANES
        padded = np.zeros((p, width))
        padded[:, :p] = self.gram
        score = np.zeros(width)
        score[:p] = self.target
        members = np.concatenate([np.empty(0, np.int64), *self.groups]).astype(np.int64)
        bases = np.concatenate([np.empty(0), *(basis.ravel() for basis in self.bases)])
        latent = np.zeros(self.starts[-1, 1])
        active = np.zeros(len(self.groups), np.int64)
        for strength in lambdas:
            _descend(
                gram=padded,
                score=score,
                starts=self.starts,
                members=members,
                bases=bases,
                latent=latent,
                active=active,
                moves=np.empty(p),
                strength=float(strength),
                tolerance=tolerance,
            )
            yield latent.copy()

    def sizes(self, latent: Floats) -> Floats:
        """(groups,): the root mean square of what each adds to the fit."""
        return np.sqrt(np.add.reduceat(latent**2, self.starts[:-1, 1])) if len(latent) else latent

    def coefficients(self, latent: Floats) -> Floats:
        """(p,): each column's coefficient, summed over its groups."""
        out = np.zeros(len(self.target))
        for g in np.flatnonzero(self.sizes(latent)).tolist():
            out[self.groups[g]] += self.bases[g] @ latent[self.starts[g, 1] : self.starts[g + 1, 1]]
        return out

    def penalty(self, latent: Floats, strength: float) -> float:
        return strength * float(self.weights @ self.sizes(latent))


def _orthonormal(gram: Floats) -> Floats:
    """(columns, rank): B such that B' gram B is the identity."""
    values, vectors = np.linalg.eigh(gram)
    real = values > 1e-9 * values[-1]
    return vectors[:, real] / np.sqrt(values[real])


@kernel
def _descend(
    gram: Floats,
    score: Floats,
    starts: Ints,
    members: Ints,
    bases: Floats,
    latent: Floats,
    active: Ints,
    moves: Floats,
    strength: float,
    tolerance: float,
) -> None:
    """Block coordinate descent for one lambda, which updates `latent` and `active` in place.

    `score` is X'(y - X beta) / n. `starts` holds each group's place in `members`, `latent` and `bases`.
    Sweeps settle the active groups, then try all.
    """
    width, everyone = gram.shape[1], True
    for sweep in range(_SWEEPS):
        largest = 0.0
        for g in range(len(active)):
            if not (everyone or active[g]):
                continue
            first, own, basis = starts[g, 0], starts[g, 1], starts[g, 2]
            count, rank = starts[g + 1, 0] - first, starts[g + 1, 1] - own
            square = 0.0
            for k in range(rank):
                value = latent[own + k]
                for j in range(count):
                    value += bases[basis + j * rank + k] * score[members[first + j]]
                moves[k] = value
                square += value * value
            shrink = max(1.0 - strength * np.sqrt(rank / max(square, 1e-300)), 0.0)
            if shrink == 0 and not active[g]:
                continue
            active[g] = shrink > 0
            for k in range(rank):
                new = shrink * moves[k]
                moves[k], latent[own + k] = new - latent[own + k], new
                largest = max(largest, abs(moves[k]))
            for j in range(count):
                change, row = 0.0, members[first + j] * width
                for k in range(rank):
                    change += bases[basis + j * rank + k] * moves[k]
                for at in range(0, width, LANES):
                    store(score, at, load(score, at) - load(gram, row + at) * change)
        if everyone and largest <= tolerance:
            break
        everyone = largest <= tolerance or sweep % 50 == 49
