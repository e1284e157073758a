"""Dense algebra on Cholesky factors, and a matrix product that ignores its batch."""

import numpy as np
from scipy import linalg

from engine.compute.compiled import kernel
from engine.compute.lanes import LANES, load, splat, store
from engine.compute.threads import in_chunks
from engine.types import Floats, Ints


def cholesky(matrix: Floats) -> Floats:
    return linalg.cholesky(matrix, lower=True, check_finite=False) if len(matrix) else matrix


def inverse_from(factor: Floats) -> Floats:
    """The inverse of a matrix, given its lower Cholesky factor."""
    if not len(factor):
        return factor
    lower = np.tril(linalg.lapack.dpotri(factor, lower=True)[0])
    return lower + np.tril(lower, -1).T


def log_determinant(factor: Floats) -> float:
    return 2 * float(np.log(np.diag(factor)).sum())


def square_root(matrix: Floats) -> Floats:
    """R with RR' equal to a covariance matrix, which may be singular."""
    try:
        return cholesky(matrix)
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        return vectors * np.sqrt(np.maximum(values, 0))


def whitening(factor: Floats) -> Floats:
    """L^-T, which takes rows of covariances with some variables to loads on their whitened values."""
    return np.tril(linalg.lapack.dtrtri(factor, lower=True)[0]).T if len(factor) else factor


class Multiplier:
    """Multiplies rows by one matrix. Unlike with BLAS, a row's last bits do not depend on the other rows."""

    def __init__(self, matrix: Floats) -> None:
        depth, self.width = matrix.shape
        padded = np.zeros((depth, -(-self.width // (2 * LANES)) * 2 * LANES))
        padded[:, : self.width] = matrix
        self.panels = np.ascontiguousarray(padded.reshape(depth, -1, 2 * LANES).transpose(1, 0, 2))
        # Leading and trailing zeros are skipped, which halves the cost of a triangular matrix.
        filled = np.count_nonzero(self.panels, axis=2) > 0
        self.spans = np.column_stack([filled.argmax(axis=1), depth - filled[:, ::-1].argmax(axis=1)])

    def __call__(self, rows: Floats) -> Floats:
        rows = np.ascontiguousarray(rows)
        out = np.empty((len(rows), len(self.panels) * 2 * LANES))
        size = max(64, 2**22 // self.panels.size)
        in_chunks(lambda some: _multiply(rows[some], self.panels, self.spans, out[some]), len(rows), size)
        return out[:, : self.width]


@kernel
def _multiply(rows: Floats, panels: Floats, spans: Ints, out: Floats) -> None:
    """Four rows by sixteen columns at a time, in registers. `panels` is (columns / 16, depth, 16)."""
    n, width = out.shape
    for panel in range(len(panels)):
        matrix, column = panels[panel], panel * 2 * LANES
        for a in range(0, n, 4):
            b, c, d = min(a + 1, n - 1), min(a + 2, n - 1), min(a + 3, n - 1)
            a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
            for k in range(np.uint64(spans[panel, 0]), np.uint64(spans[panel, 1])):
                at = np.int64(k) * 2 * LANES
                left, right = load(matrix, at), load(matrix, at + LANES)
                a0, a1 = a0 + left * rows[a, k], a1 + right * rows[a, k]
                b0, b1 = b0 + left * rows[b, k], b1 + right * rows[b, k]
                c0, c1 = c0 + left * rows[c, k], c1 + right * rows[c, k]
                d0, d1 = d0 + left * rows[d, k], d1 + right * rows[d, k]
            for row, first, second in ((a, a0, a1), (b, b0, b1), (c, c0, c1), (d, d0, d1)):
                store(out, row * width + column, first)
                store(out, row * width + column + LANES, second)
