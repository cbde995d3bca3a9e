"""Positive definite matrices whose first block is diagonal, at a cost linear in that block."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mtot._kernels import Cholesky, gram, matmul
from mtot._types import Array


class Arrow(NamedTuple):
    """The symmetric matrix ``[[diag(diagonal), border], [border.T, corner]]``."""

    diagonal: Array
    border: Array
    corner: Array

    def scaled(self, factors: Array) -> Arrow:
        """With each row and each column times its factor."""
        first, last = np.split(factors, [len(self.diagonal)])
        border, corner = self.border * first[:, None] * last, self.corner * last[:, None] * last
        return Arrow(self.diagonal * first**2, border, corner)


class ArrowCholesky:
    """`Cholesky` of an arrow plus ``diag(ridges)``. Only the corner's Schur complement is dense."""

    def __init__(self, matrix: Arrow, ridges: Array) -> None:
        self.count = count = len(matrix.diagonal)
        self.roots = np.sqrt(matrix.diagonal + ridges[:count])[:, None]
        self.border = matrix.border / self.roots
        complement = matrix.corner - gram(self.border, 1) + np.diag(ridges[count:])
        self.corner = Cholesky(complement, overwrite=True)

    def whiten(self, columns: Array) -> Array:
        first = columns[: self.count] / self.roots
        last = self.corner.whiten(columns[self.count :] - matmul(self.border.T, first))
        return np.vstack([first, last])

    def solve(self, columns: Array) -> Array:
        solution = self.whiten(columns)
        first, last = solution[: self.count], solution[self.count :]
        last[:] = self.corner.restore(last)
        first -= matmul(self.border, last)
        first /= self.roots
        return solution
