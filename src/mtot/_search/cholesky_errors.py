"""Held-out errors of plain ridge, from one Cholesky factorization for each penalty.

That is a twentieth of the work of a spectrum, so it is the way to try a few penalties. The system
is among the scores or among the samples, whichever are fewer.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mtot._data.hyperparameters import InputChoices
from mtot._kernels import Cholesky, gram, matmul
from mtot._linalg import inner, ridge_hides_rounding, squared_norm
from mtot._search.folds import Fold
from mtot._types import Array

_REFINEMENTS = 4
_SETTLED = 1e-12  # of the squared residual; the next correction would be far smaller still


class RidgeSystem:
    """Predictions are ``held @ inv(matrix + alpha I) @ target``.

    A LinAlgError from any method says that the penalty is too small for this route.
    """

    def __init__(self, fold: Fold, choices: InputChoices) -> None:
        self.fold, self.chosen = fold, fold.chosen(choices)
        self.response, self.truth = fold.narrow_responses
        if self.chosen.is_wide:
            self.matrix, self.held = self.chosen.products()
            self.target = self.response
        else:
            train, self.held, _ = self._rows
            self.matrix, self.target = gram(train, 1), matmul(train.T, self.response)

    def squares(self, alpha: float) -> float:
        root, noise = Cholesky(self.matrix, alpha), self.chosen.total_noise
        if not self._is_accurate(alpha):
            if not ridge_hides_rounding(alpha, 0.0, noise):
                raise np.linalg.LinAlgError("the data's own rounding would be fitted")
            residual = self._refined_residual(root, alpha)
        elif len(self.held) < self.target.shape[1]:
            residual = self._residual(matmul(root.solve(self.held.T).T, self.target))
        else:
            residual = self._residual(matmul(self.held, root.solve(self.target)))
        return squared_norm(residual) + float(self.fold.held.rest.sum())

    def predicted(self, alpha: float) -> Array:
        """The whole held-out response, not rotated."""
        if not self._is_accurate(alpha):
            raise np.linalg.LinAlgError("the Gram matrix has too few digits")
        response = self.fold.train.response
        hat = Cholesky(self.matrix, alpha).solve(self.held.T).T
        hat = hat if self.chosen.is_wide else matmul(hat, self._rows[0].T)
        return matmul(hat, response.reshape(len(response), -1)).reshape(-1, *response.shape[1:])

    def weight_slopes(self, alpha: float) -> Array:
        """The derivative of `squares` in the log of each input's weight, all from one solve."""
        root, chosen = Cholesky(self.matrix, alpha), self.chosen
        solution = root.solve(self.target)
        residual = self._residual(matmul(self.held, solution))
        if not chosen.is_wide:
            pull = root.solve(matmul(self.held.T, residual))
            by_score = np.einsum("ij,ij->i", pull, solution)
            return np.asarray(
                4 * alpha * np.add.reduceat(by_score, np.cumsum([0, *chosen.sizes[:-1]]))
            )
        on_cross = matmul(residual, solution.T)
        on_product = root.solve(matmul(self.held.T, on_cross))
        slopes = np.empty(len(chosen.inputs))
        for j, part in enumerate(chosen.inputs):
            if chosen.is_narrow(j):
                train, held, _ = part.rows
                slopes[j] = inner(matmul(on_cross, train), held) - inner(
                    matmul(on_product, train), train
                )
            else:
                slopes[j] = inner(on_cross, part.products[1]) - inner(on_product, part.products[0])
        return np.asarray(4 * chosen.weights**2 * slopes)

    @cached_property
    def _rows(self) -> tuple[Array, Array, Array]:
        return self.chosen.rows()

    def _is_accurate(self, alpha: float) -> bool:
        return ridge_hides_rounding(alpha, float(self.matrix.trace()), self.chosen.total_noise)

    def _refined_residual(self, root: Cholesky, alpha: float) -> Array:
        """Iterative refinement: the scores themselves have the digits that their products lost."""
        previous = None
        for predicted in itertools.islice(self._refinements(root, alpha), _REFINEMENTS):
            residual = self._residual(predicted)
            if previous is not None and squared_norm(
                residual - previous
            ) <= _SETTLED * squared_norm(residual):
                return residual
            previous = residual
        raise np.linalg.LinAlgError("the refinement does not settle")

    def _refinements(self, root: Cholesky, alpha: float) -> Iterator[Array]:
        """Ever better predictions, by the route that has the fewest right-hand sides."""
        (train, held, _), wide = self._rows, self.chosen.is_wide
        if wide and self.response.shape[1] < len(held):
            duals = root.solve(self.response)
            core = matmul(train.T, duals)
            while True:
                yield matmul(held, core)
                step = root.solve(self.response - matmul(train, core) - alpha * duals)
                duals, core = duals + step, core + matmul(train.T, step)
        # Either way this is a ridge regression, of `goal` on `basis`.
        basis, goal = (train.T, held.T) if wide else (train, self.response)
        solution = root.solve(self.held.T if wide else self.target)
        while True:
            yield matmul(solution.T, self.response) if wide else matmul(held, solution)
            solution += root.solve(
                matmul(basis.T, goal - matmul(basis, solution)) - alpha * solution
            )

    def _residual(self, predicted: Array) -> Array:
        if self.fold.held.mask is not None:
            predicted *= self.fold.held.mask.reshape(predicted.shape)
        predicted -= self.truth
        return predicted
