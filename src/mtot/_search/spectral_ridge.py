"""A `Ridge` from one SVD of a fold's scores, which serves every penalty and every solver."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._caching import cached
from mtot._data.hyperparameters import InputChoices
from mtot._kernels import Cholesky, gram, matmul
from mtot._linalg import EPS, squared_norm
from mtot._search.fold import KEPT_BYTES, Fold
from mtot._search.systems import Spectrum, Systems
from mtot._solve.joint import shrink
from mtot._solve.problem import CompressedProblem, Solution
from mtot._types import Array, Bases


class SpectralRidge:
    def __init__(
        self, fold: Fold, systems: Systems, choices: InputChoices, spectrum: Spectrum
    ) -> None:
        self.fold, self.systems, self.choices, self.spectrum = fold, systems, choices, spectrum

    def squares(self, alphas: Sequence[float]) -> Array:
        s, held = self.spectrum.s, self.fold.held.flat
        if self.fold.held.counted is not None or len(alphas) < max(2, len(s) / held.shape[1]):
            return np.array([squared_norm(self.fold.residual(self.predicted(a))) for a in alphas])
        # The error is a quadratic form in the gains.
        g, gains = self.problem.g.reshape(len(s), -1), s / (s**2 + np.array(alphas)[:, None])
        linear = np.einsum("ij,ij->i", matmul(self._rotated.T, held), g)
        quadratic = gram(self._rotated, 1) * gram(g, 0)
        change = np.einsum("ij,ij->i", matmul(gains, quadratic) - 2 * linear, gains)
        return np.asarray(squared_norm(held) + change)

    def predicted(self, alpha: float) -> Array:
        s = self.spectrum.s
        return self._times_g(self._rotated * (s / (s**2 + alpha)))

    def shrunk(self, alpha: float) -> Array:
        q, s, _, _ = self.spectrum
        if self.fold.train.nbytes <= KEPT_BYTES:
            return shrink(self.problem.g, s, alpha)
        # A triangular root of the hat matrix takes half the work to multiply by.
        root = Cholesky(gram(shrink(q.T, s, alpha), 1), 16 * EPS * len(q), overwrite=True)
        train = self.fold.train
        return root.times(train.flat, overwrite=train.is_read_anew).reshape(train.shape)

    def held_out_core(self, solution: Solution) -> tuple[Array, Bases]:
        """The held-out rows' predicted core, and its bases."""
        is_rotated = solution.left is not None or self.problem.w is None
        rows = self._rotated if is_rotated else self.systems.design(self.choices).held
        return _times(rows, solution.core), solution.bases

    def _times_g(self, rows: Array) -> Array:
        if self.fold.train.nbytes <= KEPT_BYTES:
            return _times(rows, self.problem.g)
        return _times(matmul(rows, self.spectrum.q.T), self.fold.train.response)

    @cached
    def problem(self) -> CompressedProblem:
        (q, s, w, _), fold = self.spectrum, self.fold
        g = _times(q.T, fold.train.response)
        # A shared input's scores have been narrowed, but then no solver asks for their sizes.
        sizes = [len(s)] if w is None else self.systems.design(self.choices).sizes
        return CompressedProblem(s, w, g, sizes, fold.total, fold.mask)

    @cached
    def _rotated(self) -> Array:
        """The held-out scores times w."""
        q, s, w, _ = self.spectrum
        if w is None:
            return matmul(self.systems.dense_system(self.choices).held, q / s)
        return matmul(self.systems.design(self.choices).held, w)


def _times(rows: Array, tensor: Array) -> Array:
    return matmul(rows, tensor.reshape(len(tensor), -1)).reshape(len(rows), *tensor.shape[1:])
