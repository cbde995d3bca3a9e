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
from mtot._kernels import matmul
from mtot._linalg import BASIS_RESOLUTION, column_squares, leading_vectors, slices_of, squared_norm
from mtot._types import Array

_MIN_HEAD_WIDTH, _MAX_HEAD_WIDTH = 11, 64


class Components:
    """The map from the inputs' scores to *points*: a sample's heads, followed by its tails.

    A *group* of head columns has common hyperparameters. It is one input, or one setting, which is
    only standardised.
    """

    def __init__(
        self,
        projectors: Sequence[Projector],
        scores: Sequence[Array],
        choices: InputChoices,
        are_settings: Sequence[bool],
    ) -> None:
        """`scores[j]` is (n, n_scores_j), with rows scaled so that Z'Z is the covariance."""
        self.inputs = list(map(InputScores, projectors, scores, choices))
        self.axes, variances = [], []
        groups: list[int] = []
        group_weights: list[float] = []
        self.tails: dict[int, int] = {}  # by input, the head's column whose weight its tail takes
        for j, part in enumerate(self.inputs):
            if are_settings[j]:
                axes, head_vars = _column_axes(part.scores)
                groups += range(len(group_weights), len(group_weights) + len(head_vars))
                group_weights += [1 / len(head_vars)] * len(head_vars)
            else:
                axes, head_vars = _principal_axes(part.scores)
                groups += [len(group_weights)] * len(head_vars)
                group_weights.append(1.0)
                if squared_norm(part.scores) - head_vars.sum() > BASIS_RESOLUTION * head_vars[0]:
                    self.tails[j] = len(groups) - 1
            self.axes.append(axes)
            variances.append(head_vars)
        self.variances, self.groups = np.concatenate(variances), np.array(groups)
        self.group_weights = np.array(group_weights) / len(self.inputs)
        self.is_setting = np.repeat(are_settings, list(map(len, variances)))  # of each head column
        self.width = len(self.variances)
        sizes = [axes.shape[1] for axes in self.axes] + [self.inputs[j].size for j in self.tails]
        columns = slices_of(sizes)
        self.head_columns, self.tail_columns = columns[: len(self.axes)], columns[len(self.axes) :]

    def points(self, scores: Sequence[Array]) -> Array:
        """Heads Z A and tails Z - Z A A', for each input's scores Z and axes A: (n, n_columns)."""
        chosen = [part.apply(z) for part, z in zip(self.inputs, scores, strict=True)]
        heads = list(map(matmul, chosen, self.axes))
        tails = [chosen[j] - matmul(heads[j], self.axes[j].T) for j in self.tails]
        return np.hstack(heads + tails)

    def with_tails(self, values: Array) -> Array:
        """Extend one value for each head column, (width,), to a point's columns, (n_columns,)."""
        sizes = [self.inputs[j].size for j in self.tails]
        return np.concatenate([values, np.repeat(values[list(self.tails.values())], sizes)])

    def pull_back(self, coefficients: Array) -> Array:
        """Map coefficients on points, (n_columns, m), to the unscaled scores, (n_scores, m)."""
        parts = [
            matmul(a, coefficients[c]) for a, c in zip(self.axes, self.head_columns, strict=True)
        ]
        for j, columns in zip(self.tails, self.tail_columns, strict=True):
            parts[j] += coefficients[columns]
        return np.concatenate(list(map(_in_original_units, self.inputs, parts)))

    def scaled_axes(self, factors: Array) -> tuple[Array, ...]:
        """For each input, the (n_scores_j, width_j) map from unscaled scores to head * factors."""
        scaled = (a * factors[c] for a, c in zip(self.axes, self.head_columns, strict=True))
        return tuple(map(_in_original_units, self.inputs, scaled))


def _column_axes(scores: Array) -> tuple[Array, Array]:
    """Axes that standardise each column, and the variances after that."""
    std = np.sqrt(column_squares(scores))
    return np.diag((std > 0) / np.where(std, std, 1)), np.ones(len(std))


def _principal_axes(scores: Array) -> tuple[Array, Array]:
    """The leading principal axes of the scores, (n_scores, width), and their variances."""
    if not scores.any():
        return np.zeros((scores.shape[1], 1)), np.ones(1)
    # Keep n / 3 components, as later ones are mostly sampling noise; but from 11 to 64.
    width = min(max(_MIN_HEAD_WIDTH, len(scores) // 3), _MAX_HEAD_WIDTH)
    variances, axes = leading_vectors(scores, 1, width)
    resolved = variances > BASIS_RESOLUTION * variances[0]
    return np.ascontiguousarray(axes[:, resolved]), variances[resolved]


def _in_original_units(part: InputScores, coefficients: Array) -> Array:
    return part.pull_back(coefficients, 1.0, to_projector=True)
