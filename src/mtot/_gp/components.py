"""The coordinates in which nonlinear members measure distances: principal components of the scores.

Each input's leading components are its *head*. The rest, its *tail*, is too weak to be worth a
distance, but still counts in the linear term.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mtot._compress.design import InputScores
from mtot._compress.input_bases import Projector
from mtot._data.hyperparameters import InputChoices
from mtot._data.schema import TABLE_WIDTH, is_short_vector
from mtot._kernels import matmul
from mtot._linalg import BASIS_RESOLUTION, column_squares, leading_vectors, slices_of, squared_norm
from mtot._types import Array

_WIDEST_HEAD = 64


class Components:
    """A *point* is one sample's heads side by side, followed by its tails.

    A *group* of the head's columns shares its hyperparameters: an input, or a column of a table.
    """

    def __init__(
        self, projectors: Sequence[Projector], scores: Sequence[Array], choices: InputChoices
    ) -> None:
        """Learn from rows of scores whose squares sum to the variances."""
        self.inputs = list(map(InputScores, projectors, scores, choices))
        self.axes, variances = [], []
        groups: list[int] = []
        group_shares: list[float] = []
        self.tails: dict[int, int] = {}  # by input, the head's column whose weight its tail takes
        for j, part in enumerate(self.inputs):
            if is_short_vector(part.projector.shape):
                axes, own = _column_axes(part.scores)
                groups += range(len(group_shares), len(group_shares) + len(own))
                group_shares += [1 / len(own)] * len(own)
            else:
                axes, own = _principal_axes(part.scores)
                groups += [len(group_shares)] * len(own)
                group_shares.append(1.0)
                if squared_norm(part.scores) - own.sum() > BASIS_RESOLUTION * own[0]:
                    self.tails[j] = len(groups) - 1
            self.axes.append(axes)
            variances.append(own)
        self.variances, self.groups = np.concatenate(variances), np.array(groups)
        self.group_shares = np.array(group_shares) / len(self.inputs)
        self.width = len(self.variances)
        sizes = [axes.shape[1] for axes in self.axes] + [self.inputs[j].size for j in self.tails]
        columns = slices_of(sizes)
        self.head_columns, self.tail_columns = columns[: len(self.axes)], columns[len(self.axes) :]

    def points(self, scores: Sequence[Array]) -> Array:
        chosen = [part.apply(z) for part, z in zip(self.inputs, scores, strict=True)]
        heads = list(map(matmul, chosen, self.axes))
        tails = [chosen[j] - matmul(heads[j], self.axes[j].T) for j in self.tails]
        return np.hstack(heads + tails)

    def with_tails(self, values: Array) -> Array:
        """From a value for each column of the heads, to one for each column of a point."""
        sizes = [self.inputs[j].size for j in self.tails]
        return np.concatenate([values, np.repeat(values[list(self.tails.values())], sizes)])

    def pull_back(self, coefficients: Array) -> Array:
        """From coefficients on points to ones on all the inputs' scores, in their own units."""
        parts = [
            matmul(a, coefficients[c]) for a, c in zip(self.axes, self.head_columns, strict=True)
        ]
        for j, columns in zip(self.tails, self.tail_columns, strict=True):
            parts[j] += coefficients[columns]
        return np.concatenate(list(map(_in_original_units, self.inputs, parts)))

    def scaled_axes(self, factors: Array) -> tuple[Array, ...]:
        """The matrices that take each input's own scores to its head, times these factors."""
        scaled = (a * factors[c] for a, c in zip(self.axes, self.head_columns, strict=True))
        return tuple(map(_in_original_units, self.inputs, scaled))


def _column_axes(scores: Array) -> tuple[Array, Array]:
    """Axes that standardise each column, and the variances after that."""
    spread = np.sqrt(column_squares(scores))
    return np.diag((spread > 0) / np.where(spread, spread, 1)), np.ones(len(spread))


def _principal_axes(scores: Array) -> tuple[Array, Array]:
    if not scores.any():
        return np.zeros((scores.shape[1], 1)), np.ones(1)
    # Later components than a third of the samples are mostly chance.
    width = min(max(TABLE_WIDTH + 1, len(scores) // 3), _WIDEST_HEAD)
    variances, axes = leading_vectors(scores, 1, width)
    resolved = variances > BASIS_RESOLUTION * variances[0]
    return np.ascontiguousarray(axes[:, resolved]), variances[resolved]


def _in_original_units(part: InputScores, coefficients: Array) -> Array:
    return part.pull_back(coefficients, 1.0, to_projector=True)
