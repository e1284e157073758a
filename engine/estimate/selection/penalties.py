"""Penalized least squares by coordinate descent, on a Gram matrix, so that nothing grows with the rows.

The loss is RSS / 2n, for columns of mean square 1. The penalties are SCAD (Fan and Li 2001) with a = 3.7, MCP
(Zhang 2010) with gamma = 3, the lasso, the elastic net with half of lambda on each term, and ridge.
"""

from typing import Literal

import numpy as np

from engine.compute.compiled import inlined, kernel
from engine.compute.lanes import LANES, load, store
from engine.types import Floats

Penalty = Literal["scad", "mcp", "lasso", "elastic_net", "ridge", "hierarchical", "none"]
"""`hierarchical` is solved by `engine.estimate.selection.groups`."""

ABSOLUTE_SHARE = {"scad": 1.0, "mcp": 1.0, "lasso": 1.0, "elastic_net": 0.5, "ridge": 0.0, "none": 0.0}
"""The share of lambda that multiplies the absolute value; the rest multiplies half the square."""

_SCAD, _MCP = 3.7, 3.0
_IS_CONVEX, _IS_SCAD, _IS_MCP = range(3)
"""The kinds of penalty, as the kernel knows them."""
_SWEEPS = 3000


def path(gram: Floats, target: Floats, penalty: Penalty, lambdas: Floats, tolerance: float) -> Floats:
    """(lambdas, p) coefficients, for X'X / n and X'y / n. Each lambda starts from the one before it."""
    p = len(target)
    if ABSOLUTE_SHARE[penalty] == 0:
        values, vectors = np.linalg.eigh(gram)
        shrunk = np.where(values > 1e-10, values + lambdas[:, None], np.inf)
        return (target @ vectors / shrunk) @ vectors.T
    width = -(-p // LANES) * LANES
    padded = np.zeros((p, width))
    padded[:, :p] = gram
    score = np.zeros(width)
    score[:p] = target
    out = np.zeros((len(lambdas), p))
    kind = {"scad": _IS_SCAD, "mcp": _IS_MCP}.get(penalty, _IS_CONVEX)
    _descend(padded, score, kind, ABSOLUTE_SHARE[penalty], lambdas, tolerance, out)
    return out


def penalty_value(coefficients: Floats, penalty: Penalty, strength: float) -> float:
    """The penalty on these coefficients at lambda = `strength`, on the scale of the loss."""
    size = np.abs(coefficients)
    if penalty == "scad":
        size = np.minimum(size, _SCAD * strength)
        return float(np.sum(strength * size - np.maximum(size - strength, 0) ** 2 / (2 * (_SCAD - 1))))
    if penalty == "mcp":
        size = np.minimum(size, _MCP * strength)
        return float(np.sum(strength * size - size**2 / (2 * _MCP)))
    share = ABSOLUTE_SHARE[penalty]
    return strength * float(np.sum(share * size + (1 - share) * size**2 / 2))


@inlined
def _threshold(z: float, kind: int, absolute: float, square: float) -> float:
    """The best value of one coefficient, whose least-squares value is z."""
    size = abs(z)
    if size <= absolute:
        return 0.0
    if (kind == _IS_SCAD and size > _SCAD * absolute) or (kind == _IS_MCP and size > _MCP * absolute):
        return z
    if kind == _IS_SCAD and size > 2 * absolute:
        size = ((_SCAD - 1) * size - _SCAD * absolute) / (_SCAD - 2)
    elif kind == _IS_MCP:
        size = (size - absolute) / (1 - 1 / _MCP)
    else:
        size = (size - absolute) / (1 + square)
    return size if z > 0 else -size


@kernel
def _descend(
    gram: Floats, score: Floats, kind: int, share: float, lambdas: Floats, tolerance: float, out: Floats
) -> None:
    """Coordinate descent along the path, into `out`, which is (lambdas, p).

    `score` is X'(y - X beta) / n, kept up to date. Sweeps settle the nonzero coefficients, then try all.
    """
    p, width = gram.shape
    for k in range(len(lambdas)):
        beta = out[k]
        for j in range(p):
            beta[j] = out[max(k - 1, 0), j]
        everyone = False
        for sweep in range(_SWEEPS):
            largest = 0.0
            for j in range(p):
                if beta[j] != 0 or everyone:
                    new = _threshold(score[j] + beta[j], kind, share * lambdas[k], (1 - share) * lambdas[k])
                    change = new - beta[j]
                    if change != 0:
                        beta[j], largest = new, max(largest, abs(change))
                        for at in range(0, width, LANES):
                            store(score, at, load(score, at) - load(gram, j * width + at) * change)
            if everyone and largest <= tolerance:
                break
            everyone = largest <= tolerance or sweep % 500 == 499
