"""`update`: from new measurements to a model whose drift term has learned from them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable

import numpy as np

from mtot._control.drift import DriftTerm
from mtot._control.learner import MOST_DIRECTIONS, Basis, OnlineLearner
from mtot._data.hyperparameters import SHORTEST_SMOOTH_MODE
from mtot._data.schema import Schema, is_short_vector
from mtot._diagnostics.diagnostics import Diagnostics
from mtot._kernels import expand
from mtot._linalg import leading_vectors, squared_norm, triangle
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._types import Array

_MODEL_DIRECTIONS = 24  # of the drift's directions, the most that come from the coefficient
_DEGREE = 2  # of the smooth patterns
_UNSTRUCTURED = 0.1  # relative standard deviation of a short response's isotropic drift


def drift_of(model: Model) -> DriftTerm | None:
    term = model.terms.get("drift")
    return term if isinstance(term, DriftTerm) else None


def new_drift(schema: Schema, model: Model, diagnostics: Diagnostics) -> DriftTerm:
    """A drift term that has learned nothing yet."""
    linear = model.linear
    unit = np.ones(schema.output_shape) if linear.output_scale is None else linear.output_scale
    is_predicted = ~np.isnan(linear.output_mean).reshape(-1)
    variance = (diagnostics.uncertainty.variance / unit**2).reshape(-1)
    is_known = is_predicted & (variance > 0)
    variance = np.where(is_known, variance, variance[is_known].mean() if is_known.any() else 1.0)
    if diagnostics.deferred is None:  # the inputs' covariance is unknown, so track only means
        features = linear.to_vector(np.zeros((len(linear.mixing), 1)))
    else:
        features = diagnostics.calibration().monitor.leading_scores(MOST_DIRECTIONS)
    basis = Basis(*_likely_directions(schema, linear, is_predicted), is_predicted / variance)
    usual_size = float(variance[is_predicted].sum() * is_known.any())
    return DriftTerm(features, OnlineLearner(basis, features.mixing.shape[1], usual_size), unit)


def updated(
    frozen: Model, drift: DriftTerm, runs: Iterable[tuple[Array, Array, Array]], delay: int
) -> Model:
    """`runs` holds blocks of the drift's features, the frozen predictions and the responses."""
    learner = drift.learner.copy()
    for features, predicted, y in runs:
        errors = ((y - predicted) / drift.unit).reshape(len(y), -1)
        for run_features, error in zip(features, errors, strict=True):
            learner.step(run_features, error, delay)
    return frozen.with_term("drift", DriftTerm(drift.features, learner, drift.unit))


def _likely_directions(
    schema: Schema, linear: LinearTerm, is_predicted: Array
) -> tuple[Array, Array]:
    """The prior of the drift: axes (n_axes, n_entries), and their standard deviations.

    A process mostly drifts as its inputs would move it, or smoothly across the response.
    """
    size, parts = len(is_predicted), []
    effects = np.vstack(
        [linear.mixing[ix] / (squared_norm(linear.mixing[ix]) ** 0.5 or 1) for ix in linear.rows]
    )
    if effects.any():
        cores = linear.output_cores(
            triangle(effects) if len(effects) > effects.shape[1] else effects
        )
        squares, axes = leading_vectors(cores.reshape(len(cores), -1), 1, _MODEL_DIRECTIONS)
        # Weak effects may drift as much as strong ones, so they are evened out.
        cores = (axes * squares**0.25).T.reshape(-1, *linear.output_ranks)
        parts.append(expand(cores, linear.output_bases).reshape(-1, size))
    named = schema.named_modes(None)
    if not (parts and (is_short_vector(schema.output_shape) or named == [True])):
        parts.append(_smooth_patterns(schema.output_shape, named))
    parts = [
        part * is_predicted / (squared_norm(part * is_predicted) ** 0.5 or 1) for part in parts
    ]
    if size <= MOST_DIRECTIONS:
        parts.append(np.diag(is_predicted * _UNSTRUCTURED / size**0.5))
    squares, axes = leading_vectors(np.vstack(parts), 1, MOST_DIRECTIONS)
    return np.ascontiguousarray(axes.T), np.sqrt(squares / squares.sum())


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
