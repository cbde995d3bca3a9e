"""Learning a covariance's hyperparameters by gradient, from one inverse for each step.

The unknowns are the logs of the linear term's common weight, of the amplitude and of the common
squared scale; and then, for the weights and for the scales, each group's log factor and each
group's *whitening*: a column counts by its variance to the power of minus that.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mtot._gp.components import Components
from mtot._gp.descent import Point, descend
from mtot._gp.features import Covariance
from mtot._kernels import Cholesky, add_matern, covariance_gradient, gram, matmul
from mtot._kernels.threads import stop_if_abandoned
from mtot._linalg import inner, sketch_columns, squared_norm
from mtot._types import Array

_COMPONENTS, _SKETCH = 48, 16  # columns of the target: leading components, and mixes of the rest
_OFFSET = 10.0  # a constant covariance, which stands in for the intercept
_LOG_SIGNALS = (-2.0, 1.0, 4.0, 8.0, 12.0)  # over the noise: starts, from none to nearly all
_LOG_FINE_SCALES = (2.5, 5.5)
_SETTLED = 3e-3  # of the error; a step that promises less ends the learning
_FIRST_STEP = 0.3  # times the gradient
_LOG_SCALE, _LOG_SCALE_SPREAD = -0.5, 2.0  # a typical pair of samples is one length scale apart
_WHITENING_SPREAD = 0.2  # beside that of a log factor


@dataclass(frozen=True)
class Recipe:
    """How one nonlinear member is learned."""

    name: str
    by_evidence: bool  # or by held-out error
    whitened: bool  # smoothed as the linear winner's inputs are, and half-way to equal variances

    @property
    def spread(self) -> float:
        """Of the prior on a log factor. Held-out error is the noisier guide, so it has less say."""
        return 1.0 if self.by_evidence else 0.5


# No recipe is best on all data, and they err in different ways.
RECIPES = (
    Recipe("raw, by evidence", by_evidence=True, whitened=False),
    Recipe("raw, by CV", by_evidence=False, whitened=False),
    Recipe("whitened, by evidence", by_evidence=True, whitened=True),
    Recipe("whitened, by CV", by_evidence=False, whitened=True),
)


@dataclass(frozen=True)
class Target:
    """The response of the rows to learn from: a few columns, times the roots of the weights."""

    y: Array
    roots: Array
    blocks: Sequence[Array]  # of rows that are held out together
    centred: bool

    @classmethod
    def of(cls, response: Array, weights: Array, blocks: Sequence[Array], centred: bool) -> Target:
        roots = np.sqrt(weights)
        y = (response - centred * np.average(response, 0, weights)) * roots[:, None]
        y = sketch_columns(y, _COMPONENTS, _SKETCH)
        return cls(y / math.sqrt(squared_norm(y) / len(y) or 1), roots, blocks, centred)


class Objective:
    """The criterion plus the priors, and its gradient, as a function of the unknowns."""

    def __init__(
        self, components: Components, points: Array, target: Target, recipe: Recipe
    ) -> None:
        self.components, self.target, self.recipe = components, target, recipe
        self.heads = np.ascontiguousarray(points[:, : components.width])
        self.tail_grams = [gram(points[:, columns], 0) for columns in components.tail_columns]
        self.tail_owners = list(components.tails.values())
        is_weighted = bool((target.roots != 1).any())
        self.pair_weights = np.outer(target.roots, target.roots) if is_weighted else None

    def covariance(self, unknowns: Array) -> Covariance:
        (weights, _), (squared_scales, _) = self._column_factors(unknowns)
        weights = self.components.with_tails(weights)
        return Covariance(weights, math.exp(unknowns[1]), np.sqrt(squared_scales))

    def value(self, unknowns: Array) -> float:
        return self._evaluate(unknowns, with_gradient=False)[0]

    def __call__(self, unknowns: Array) -> tuple[float, Array]:
        return self._evaluate(unknowns, with_gradient=True)

    def _evaluate(self, unknowns: Array, with_gradient: bool) -> tuple[float, Array]:
        stop_if_abandoned()
        (weights, weight_slopes), (squared_scales, scale_slopes) = self._column_factors(unknowns)
        amplitude, positions = math.exp(unknowns[1]), self.heads * np.sqrt(squared_scales)
        constant = np.full((len(self.heads), 1), math.sqrt(_OFFSET * self.target.centred))
        matrix = gram(np.hstack([self.heads * np.sqrt(weights), constant]), 0)
        for column, tail_gram in zip(self.tail_owners, self.tail_grams, strict=True):
            matrix += weights[column] * tail_gram
        add_matern(matrix, positions, None, amplitude)
        if self.pair_weights is not None:
            matrix *= self.pair_weights
        try:
            root = Cholesky(matrix, ridge=1.0, overwrite=True)
            criterion = _evidence if self.recipe.by_evidence else _held_out_error
            value, pull = criterion(root, self.target, with_gradient)
        except np.linalg.LinAlgError:  # a step too far, from which the line search comes back
            return math.inf, np.zeros_like(unknowns)

        prior = np.concatenate(
            [[0, 0, (unknowns[2] - _LOG_SCALE) / _LOG_SCALE_SPREAD], unknowns[3:]]
        )
        value += squared_norm(prior) / 2
        if pull is None:
            return value, prior
        if self.pair_weights is not None:
            pull *= self.pair_weights
        by_amplitude, by_scale, by_weight = covariance_gradient(pull, positions)
        by_weight /= squared_scales
        by_weight[self.tail_owners] += [inner(pull, tail_gram) for tail_gram in self.tail_grams]
        by_weight *= weights
        by_scale *= amplitude
        by_group = [by_weight, by_scale, by_weight * weight_slopes, by_scale * scale_slopes]
        gradient = np.concatenate(
            [
                [by_weight.sum(), amplitude * by_amplitude, by_scale.sum()],
                *(self.recipe.spread * self._group_sums(values) for values in by_group),
            ]
        )
        prior[2] /= _LOG_SCALE_SPREAD
        return value, gradient + prior

    def _column_factors(self, unknowns: Array) -> list[tuple[Array, Array]]:
        """For the weights and for the squared scales: each column's, and its log's slope in the
        whitening. A group's total is its share of the whole, however that is spread."""
        groups, variances = self.components.groups, self.components.variances
        logs, whitenings = self.recipe.spread * unknowns[3:].reshape(2, 2, -1)
        log_variances, results = np.log(variances), []
        for common, log, whitening in zip(unknowns[[0, 2]], logs, whitenings, strict=True):
            powers = (self.recipe.whitened / 2 + _WHITENING_SPREAD * whitening)[groups]
            factors = np.exp(-powers * log_variances)
            totals = self._group_sums(factors * variances)
            typical = self._group_sums(factors * variances * log_variances) / totals
            factors *= (np.exp(common + log) * self.components.group_shares / totals)[groups]
            results.append((factors, _WHITENING_SPREAD * (typical[groups] - log_variances)))
        return results

    def _group_sums(self, values: Array) -> Array:
        return np.bincount(self.components.groups, values)


def learn_covariance(objectives: Sequence[Objective], tick: Callable[[], object]) -> Covariance:
    """From objectives on more and more of the rows, each of which starts where the last ended."""
    first, last = objectives[0], objectives[-1]
    n_groups = len(first.components.group_shares)
    # Beyond e^20, the noise would be lost in the rounding of the covariance.
    counts = [2, 1, 2 * n_groups, 2 * n_groups]
    bounds = np.repeat([-12, -7, -10, -4], counts), np.repeat([20, 9, 10, 4], counts)

    def trial(objective: Objective, *common: float) -> Point:
        unknowns = np.r_[common, np.zeros(4 * n_groups)]
        return Point(unknowns, objective.value(unknowns), _FIRST_STEP * np.eye(len(unknowns)))

    def descended(objective: Objective, start: Point) -> Point:
        tick()
        return descend(objective, start, bounds, _SETTLED * len(objective.heads) / 2)

    best = trial(first, _LOG_SIGNALS[0], _LOG_SIGNALS[0], _LOG_SCALE)
    for log in _LOG_SIGNALS[1:]:
        if (other := trial(first, log, log, _LOG_SCALE)).value >= best.value:
            break
        best = other
    best = descended(first, best)
    for fewer, more in itertools.pairwise(objectives):
        inverse_hessian = best.inverse_hessian * len(fewer.heads) / len(more.heads)
        best = descended(more, best._replace(inverse_hessian=inverse_hessian))
    # At the usual length scale a fast wave looks like noise, and no slope leads away from that.
    for log in _LOG_FINE_SCALES if last.recipe.by_evidence else ():
        if (other := trial(last, *_LOG_SIGNALS[:2], log)).value < best.value:
            best = descended(last, other)
    return last.covariance(best.unknowns)


def held_out_residuals(precision: Array, dual: Array, rows: Array) -> tuple[Array, Cholesky]:
    """The residuals of these rows under a fit to all the others, with no refit."""
    block = Cholesky(precision[np.ix_(rows, rows)], overwrite=True)
    return block.solve(dual[rows]), block


def _evidence(root: Cholesky, target: Target, with_pull: bool) -> tuple[float, Array | None]:
    """Minus the log evidence of one column at the best noise level, and its slope in the matrix."""
    n, whitened = len(target.y), root.whiten(target.y)
    fit = squared_norm(whitened) + 1e-300
    value = (n * math.log(fit) + root.log_determinant) / 2
    if not with_pull:
        return value, None
    pull = root.inverse()
    pull -= gram(root.restore(whitened) * math.sqrt(n / fit), 0)
    pull /= 2
    return value, pull


def _held_out_error(root: Cholesky, target: Target, with_pull: bool) -> tuple[float, Array | None]:
    """The log of the held-out error on the scale of the evidence, and its slope in the matrix."""
    precision = root.inverse()
    dual, error, left, right = matmul(precision, target.y), 0.0, [], []
    for rows in target.blocks:
        residual, block = held_out_residuals(precision, dual, rows)
        error += squared_norm(residual)
        if with_pull:
            columns = precision[rows].T
            left.append(matmul(columns, block.solve(residual)))
            right.append(matmul(columns, residual) - dual)
    n, error = sum(map(len, target.blocks)), error + 1e-300
    if not with_pull:
        return n / 2 * math.log(error), None
    half = matmul(np.hstack(left) * (n / error / 2), np.hstack(right).T)
    return n / 2 * math.log(error), half + half.T


def expected_at_missing(
    matrix: Array, weights: Array, y: Array, missing: Array, centred: bool
) -> Array:
    """The response with each column's gaps at what its other rows predict."""
    roots = np.sqrt(weights)[:, None]
    precision = Cholesky((matrix + _OFFSET * centred) * roots * roots.T, 1.0, True).inverse()
    dual, filled = matmul(precision, y * roots), y.copy()
    patterns: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        patterns.setdefault(missing[:, column].tobytes(), []).append(column)
    for columns in patterns.values():
        rows = np.flatnonzero(missing[:, columns[0]])
        residual = held_out_residuals(precision, dual[:, columns], rows)[0]
        filled[rows[:, None], columns] -= residual / roots[rows]
    return filled
