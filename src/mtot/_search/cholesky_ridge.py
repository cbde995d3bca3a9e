"""A `Ridge` from one Cholesky factorization for each penalty, for plain ridge alone.

That is a twentieth of the work of a spectrum, so it is the way to try a few penalties. The system
is among the scores or among the samples, whichever are fewer.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._compress.design import NARROW
from mtot._data.hyperparameters import Candidate, InputChoices
from mtot._kernels import Cholesky, gram, matmul
from mtot._linalg import inner, ridge_hides_rounding, squared_norm
from mtot._search.fold import Fold
from mtot._types import Array

_REFINEMENTS = 3
_SETTLED = 1e-12  # of the squared residual; the next correction would be far smaller still


class CholeskyRidge:
    """Predictions are ``held @ inv(matrix + alpha I) @ target``.

    A LinAlgError from any method says that the penalty is too small for this route.
    """

    def __init__(self, fold: Fold, choices: InputChoices) -> None:
        self.fold, self.design = fold, fold.design(choices)
        self.is_dual = sum(self.design.sizes) > len(fold.train.response)
        if self.is_dual:
            self.matrix, self.held = self.design.grams()
        else:
            self.matrix, self.held = gram(self.design.scores, 1), self.design.held

    def squares(self, candidates: Sequence[Candidate]) -> Array:
        target, rest = self._target(self.fold.narrow_responses[0]), self.fold.held.rest.sum()
        residuals = (self._narrow_residual(target, candidate.alpha) for candidate in candidates)
        return np.asarray(list(map(squared_norm, residuals)) + rest)

    def predicted(self, candidate: Candidate) -> Array:
        if not self._is_accurate(candidate.alpha):
            raise np.linalg.LinAlgError("the Gram matrix has too few digits")
        response = self.fold.train.response
        target = self._target(response.reshape(len(response), -1))
        predicted = self._predict(Cholesky(self.matrix, candidate.alpha), target)
        return predicted.reshape(-1, *response.shape[1:])

    def weight_slopes(self, alpha: float) -> Array:
        """The derivative of the error in the log of each input's weight, all from one solve."""
        root, design = Cholesky(self.matrix, alpha), self.design
        solution = root.solve(self._target(self.fold.narrow_responses[0]))
        residual = self._less_truth(matmul(self.held, solution))
        if not self.is_dual:
            by_score = np.einsum("ij,ij->i", root.solve(matmul(self.held.T, residual)), solution)
            starts = np.cumsum([0, *design.sizes[:-1]])
            return np.asarray(4 * alpha * np.add.reduceat(by_score, starts))
        on_held = matmul(residual, solution.T)
        on_train = root.solve(matmul(self.held.T, on_held))
        slopes = []
        for part, weight in zip(design.inputs, design.weights, strict=True):
            if part.size > NARROW:
                gain, loss = inner(on_held, part.grams[1]), inner(on_train, part.grams[0])
            else:
                gain = inner(matmul(on_held, part.scores), part.held)
                loss = inner(matmul(on_train, part.scores), part.scores)
            slopes.append(4 * weight**2 * (gain - loss))
        return np.array(slopes)

    def _target(self, response: Array) -> Array:
        return response if self.is_dual else matmul(self.design.scores.T, response)

    def _predict(self, root: Cholesky, target: Array) -> Array:
        """By the solve that has fewer right-hand sides."""
        if len(self.held) < target.shape[1]:
            return matmul(root.solve(self.held.T).T, target)
        return matmul(self.held, root.solve(target))

    def _is_accurate(self, alpha: float) -> bool:
        return ridge_hides_rounding(alpha, float(self.matrix.trace()), self.design.total_noise)

    def _narrow_residual(self, target: Array, alpha: float) -> Array:
        root = Cholesky(self.matrix, alpha)
        if self._is_accurate(alpha):
            return self._less_truth(self._predict(root, target))
        if not ridge_hides_rounding(alpha, 0.0, self.design.total_noise):
            raise np.linalg.LinAlgError("the data's own rounding would be fitted")
        # Iterative refinement: the scores themselves have the digits that their products lost.
        # Either way this is a ridge regression, of `goal` on `basis`.
        train, held, response = self.design.scores, self.design.held, self.fold.narrow_responses[0]
        basis, goal = (train.T, held.T) if self.is_dual else (train, response)
        solution, previous = root.solve(self.held.T if self.is_dual else target), None
        for _ in range(1 + _REFINEMENTS):
            predicted = matmul(solution.T, response) if self.is_dual else matmul(held, solution)
            residual = self._less_truth(predicted)
            change = np.inf if previous is None else squared_norm(residual - previous)
            if change <= _SETTLED * squared_norm(residual):
                return residual
            pull = matmul(basis.T, goal - matmul(basis, solution)) - alpha * solution
            solution, previous = solution + root.solve(pull), residual
        raise np.linalg.LinAlgError("the refinement does not settle")

    def _less_truth(self, predicted: Array) -> Array:
        if self.fold.held.counted is not None:
            predicted *= self.fold.held.counted.reshape(predicted.shape)
        predicted -= self.fold.narrow_responses[1]
        return predicted
