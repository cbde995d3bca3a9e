"""Along which directions a response is likely to drift, and what that says of unmeasured sites."""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import numpy as np

from mtot._control.learner import MOST_DIRECTIONS
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE
from mtot._data.schema import Schema
from mtot._kernels import expand, inner, matmul, ridge_with_missing
from mtot._linalg import count_above, leading_vectors, squared_norm, triangle
from mtot._model.linear import LinearTerm
from mtot._types import Array

_MODEL_DIRECTIONS = 24  # the most that come from the coefficient
_DEGREE = 2  # of the smooth patterns
_WEAK = 0.03  # of the first axis's strength


class DriftPrior(NamedTuple):
    """A process mostly drifts as its inputs would move it, or smoothly across the response."""

    axes: Array  # (n_axes, n_entries), with orthonormal rows
    strengths: Array  # their standard deviations, whose squares sum to one

    @classmethod
    def of(cls, schema: Schema, linear: LinearTerm, is_predicted: Array) -> DriftPrior:
        parts = [_effect_patterns(linear)] if linear.mixing.any() else []
        if not (parts and schema.is_table(None)):
            parts.append(_smooth_patterns(schema.output_shape, schema.named_modes(None)))
        parts = [part * is_predicted for part in parts]
        patterns = np.vstack([part / (squared_norm(part) ** 0.5 or 1) for part in parts])
        squares, axes = leading_vectors(patterns, 1, MOST_DIRECTIONS)
        count = max(count_above(squares, 1e-12 * squares[0]), 1)
        strengths = np.sqrt(squares[:count] / (squares.sum() or 1))
        return cls(np.ascontiguousarray(axes[:, :count].T), strengths)

    def completed(self, error: Array, correction: Array, precision: Array) -> Array:
        """The error, (n_entries,), with the conditional mean under this prior for each NaN.

        `correction` has been subtracted from it already, and `precision` is that of its noise.
        """
        is_measured = ~np.isnan(error)
        measured = error[is_measured]
        mean_square = inner(measured, measured) / len(measured)
        if not mean_square:
            return np.zeros(len(error))
        # Add back the correction outside the strong axes, which only measured entries have learned.
        # Otherwise the part of each error that the prior shrinks away never reaches the rest.
        kept = self.strengths**2 / (self.strengths**2 + (_WEAK * self.strengths[0]) ** 2 + 1e-300)
        local = correction - matmul(matmul(correction[None], self.axes.T) * kept, self.axes)[0]
        noise = precision[is_measured] ** -0.5 + 1e-4 * mean_square**0.5
        stds = self.strengths * math.sqrt(np.count_nonzero(precision) * mean_square)
        factors = self.axes[:, is_measured].T * stds / noise[:, None]
        along = ridge_with_missing(((measured + local[is_measured]) / noise)[None], factors) * stds
        return np.where(is_measured, error, (matmul(along, self.axes)[0] - local) * (precision > 0))


def _effect_patterns(linear: LinearTerm) -> Array:
    """The leading directions in which the inputs move the response: (n_patterns, n_entries)."""
    effects = np.vstack(
        [
            linear.mixing[rows] / (squared_norm(linear.mixing[rows]) ** 0.5 or 1)
            for rows in linear.rows
        ]
    )
    cores = linear.output_cores(triangle(effects) if len(effects) > effects.shape[1] else effects)
    squares, axes = leading_vectors(cores.reshape(len(cores), -1), 1, _MODEL_DIRECTIONS)
    # Weak effects may drift as much as strong ones, so they are evened out.
    cores = (axes * squares**0.25).T.reshape(-1, *linear.output_ranks)
    return expand(cores, linear.output_bases).reshape(len(cores), -1)


def _smooth_patterns(shape: tuple[int, ...], named: list[bool]) -> Array:
    """Legendre polynomials along the long modes, each degree half as strong as the one before."""
    degrees = [
        _DEGREE * (size >= SHORTEST_SMOOTH_MODE and not n)
        for size, n in zip(shape, named, strict=True)
    ]
    bases = [
        np.polynomial.legendre.legvander(np.linspace(-1, 1, size), d)
        for size, d in zip(shape, degrees, strict=True)
    ]
    orders = np.array(list(itertools.product(*(range(d + 1) for d in degrees)))).sum(axis=1)
    cores = np.diag(0.5**orders)[orders <= _DEGREE].reshape(-1, *(d + 1 for d in degrees))
    return expand(cores, bases).reshape(-1, math.prod(shape))
