"""The criterion by which a covariance's hyperparameters are learned, with its gradient.

The unknowns are the logs of the linear term's common weight, of the amplitude and of the common
squared scale; then each group's log factor, for the weights and for the scales; then each group's
*whitening* exponent p, likewise: a column is weighted by its variance to the power -p. These are in
units of their priors' scales. Last come the strengths of any warps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mtot._gp.components import Components
from mtot._gp.features import Covariance
from mtot._gp.warps import WarpFamily
from mtot._kernels import Cholesky, add_matern, column_products, gram, matmul, weigh_by_matern
from mtot._kernels.threads import stop_if_abandoned
from mtot._linalg import inner, narrowed_rows, sketch_columns, squared_norm
from mtot._types import Array

# The response is cut to this many principal components, and seeded random mixes of the rest.
_N_COMPONENTS, _N_SKETCH = 48, 16
_INTERCEPT_VARIANCE = 10.0  # a constant covariance, which stands in for the intercept
# The prior on the log squared scale: a typical pair of samples is one length scale apart. The
# priors were chosen on splits within the training parts of the public data sets.
LOG_SCALE, _LOG_SCALE_STD = -0.5, 2.0
_LOG_SWITCHED_ON = 0.5  # one setting's log squared scale, short enough to show a curved effect
_WHITENING_STD = 0.2  # of the prior on an exponent, relative to that on a log factor
# A setting's log factors have heavy tails, of this slope, so that an idle one can fade right out.
_TAIL_SLOPE = 0.25
_WARP_COST = 1.0  # per unit of strength: an exponential prior, under which most stay straight
_LARGEST_LOG = 24.0  # of a weight or an amplitude; beyond it, the noise is lost in their rounding


@dataclass(frozen=True)
class Recipe:
    """How one nonlinear member is learned."""

    name: str
    by_likelihood: bool  # maximise the marginal likelihood (evidence), or else minimise CV error
    whitened: bool  # smoothed as the linear winner's inputs are, and half-way to equal variances
    smooth: bool = False  # a Gaussian covariance, which suits an analytic function of settings

    @property
    def prior_std(self) -> float:
        """Of a log factor. Held-out error is the noisier criterion, so its prior is tighter."""
        return 1.0 if self.by_likelihood else 0.5


# No recipe is best on all data, and they err in different ways. The first goes with one other:
# the smooth one if all the inputs are settings, which whitening would not change.
RAW = Recipe("raw, by evidence", by_likelihood=True, whitened=False)
WHITENED = Recipe("whitened, by CV", by_likelihood=False, whitened=True)
SMOOTH = Recipe("smooth, by evidence", by_likelihood=True, whitened=False, smooth=True)


@dataclass(frozen=True)
class Target:
    """The response to learn from: centred, weighted, sketched, and of unit mean square by row."""

    y: Array  # (n, n_columns)
    sqrt_weights: Array  # (n,)
    blocks: Sequence[Array]  # of rows that are held out together
    centred: bool

    @classmethod
    def of(cls, response: Array, weights: Array, blocks: Sequence[Array], centred: bool) -> Target:
        sqrt_weights = np.sqrt(weights)
        mean = centred * matmul(weights[None], response)[0] / weights.sum()
        is_wide = response.shape[1] > max(len(response), _N_COMPONENTS + _N_SKETCH)
        y = (narrowed_rows(response, mean) if is_wide else response - mean) * sqrt_weights[:, None]
        y = sketch_columns(y, _N_COMPONENTS, _N_SKETCH)
        return cls(y / math.sqrt(squared_norm(y) / len(y) or 1), sqrt_weights, blocks, centred)

    def within(self, is_kept: Array) -> Target:
        """That of some of the rows."""
        places = np.cumsum(is_kept) - 1
        blocks = [places[block[is_kept[block]]] for block in self.blocks if is_kept[block].any()]
        return Target(self.y[is_kept], self.sqrt_weights[is_kept], blocks, self.centred)


class Objective:
    """The criterion plus the negative log prior, and its gradient, in the unknowns.

    The criterion depends on A = S K S + I, (n, n), with K the covariance of the points and S the
    diagonal of sqrt_weights. With G its gradient in A, that in an unknown t is sum(G * dA/dt).
    """

    def __init__(
        self,
        components: Components,
        points: Array,
        rows: Array,
        target: Target,
        recipe: Recipe,
        family: WarpFamily | None = None,
    ) -> None:
        """The `target` is that of these `rows` of the points, and of any family of warps."""
        self.components, self.target, self.recipe = components, target, recipe
        self.rows, self.family, points = rows, family, points[rows]
        self.heads = np.ascontiguousarray(points[:, : components.width])
        self.tail_grams = [gram(points[:, columns], 0) for columns in components.tail_columns]
        self.tail_owners = list(components.tails.values())
        is_weighted = bool((target.sqrt_weights != 1).any())
        self.pair_weights = (
            np.outer(target.sqrt_weights, target.sqrt_weights) if is_weighted else None
        )
        n_groups = len(components.group_weights)
        self.n_factors = 3 + 4 * n_groups  # the unknowns before the strengths
        self.is_heavy_tailed = np.zeros(self.n_factors, bool)
        self.is_heavy_tailed[3 : 3 + 2 * n_groups] = np.tile(
            self._group_sums(components.is_setting), 2
        )
        places = family.places if family else []
        self.warped_columns = [components.head_columns[j].start + column for j, column in places]

    @property
    def bounds(self) -> tuple[Array, Array]:
        counts = [2, 1, *[(self.n_factors - 3) // 2] * 2]
        low, high = (
            np.repeat([-12, -12, -20, -4], counts),
            np.repeat([_LARGEST_LOG, 9, 20, 4], counts),
        )
        strongest = self.family.strongest if self.family else np.empty(0)
        return np.r_[low, 0 * strongest], np.r_[high, strongest]

    def covariance(self, unknowns: Array) -> Covariance:
        (weights, _), (squared_scales, _) = self._column_factors(unknowns)
        weights = self.components.with_tails(weights)
        return Covariance(
            weights, math.exp(unknowns[1]), np.sqrt(squared_scales), self.recipe.smooth
        )

    def switched_on(self, unknowns: Array) -> Iterator[Array]:
        """For each group of a long length scale, the unknowns with that a little under its std."""
        weights = self.components.group_weights
        for k, weight in enumerate(weights, 3 + len(weights)):
            log = (_LOG_SWITCHED_ON - unknowns[2] - math.log(weight)) / self.recipe.prior_std
            if log > unknowns[k] + 2:
                yield np.where(np.arange(len(unknowns)) == k, log, unknowns).clip(*self.bounds)

    def value(self, unknowns: Array) -> float:
        return self._evaluate(unknowns, with_gradient=False)[0]

    def __call__(self, unknowns: Array) -> tuple[float, Array]:
        return self._evaluate(unknowns, with_gradient=True)

    def _evaluate(self, unknowns: Array, with_gradient: bool) -> tuple[float, Array]:
        stop_if_abandoned()
        (weights, dlog_weights), (squared_scales, dlog_scales) = self._column_factors(unknowns)
        amplitude, heads, strengths = math.exp(unknowns[1]), self.heads, unknowns[self.n_factors :]
        if self.family:
            heads = heads.copy()
            heads[:, self.warped_columns] = self.family.standardized(strengths, self.rows)
        positions = heads * np.sqrt(squared_scales)
        try:
            cholesky = Cholesky(self._matrix(heads, weights, positions, amplitude), 1.0, True)
            criterion = _negative_log_likelihood if self.recipe.by_likelihood else _held_out_error
            value, matrix_gradient = criterion(cholesky, self.target, with_gradient)
        except np.linalg.LinAlgError:  # the step was too long, and `descend` will shorten it
            return math.inf, np.zeros_like(unknowns)
        prior, prior_gradient = self._prior(unknowns)
        if matrix_gradient is None:
            return value + prior, prior_gradient

        if self.pair_weights is not None:
            matrix_gradient *= self.pair_weights
        # Half the gradients in the heads, through the linear part and through the Matérn part.
        of_linear = matmul(matrix_gradient, heads) * weights
        by_weight = column_products(of_linear, heads)
        for column, tail_gram in zip(self.tail_owners, self.tail_grams, strict=True):
            by_weight[column] += weights[column] * inner(matrix_gradient, tail_gram)
        by_amplitude = amplitude * weigh_by_matern(matrix_gradient, positions, self.recipe.smooth)
        of_matern = matrix_gradient.sum(axis=1)[:, None] * heads - matmul(matrix_gradient, heads)
        of_matern *= 2 * amplitude * squared_scales
        by_scale = column_products(of_matern, heads)
        by_group = [by_weight, by_scale, by_weight * dlog_weights, by_scale * dlog_scales]
        gradients = [np.array([by_weight.sum(), by_amplitude, by_scale.sum()])]
        gradients += [self.recipe.prior_std * self._group_sums(values) for values in by_group]
        if self.family:
            changes = self.family.standardized(strengths + 1e-6, self.rows)
            changes -= heads[:, self.warped_columns]
            gradients.append(
                2e6 * column_products((of_linear + of_matern)[:, self.warped_columns], changes)
            )
        return value + prior, np.concatenate(gradients) + prior_gradient

    def _matrix(self, heads: Array, weights: Array, positions: Array, amplitude: float) -> Array:
        """S K S."""
        constant = np.full((len(heads), 1), math.sqrt(_INTERCEPT_VARIANCE * self.target.centred))
        matrix = gram(np.hstack([heads * np.sqrt(weights), constant]), 0)
        for column, tail_gram in zip(self.tail_owners, self.tail_grams, strict=True):
            matrix += weights[column] * tail_gram
        add_matern(matrix, positions, None, amplitude, self.recipe.smooth)
        if self.pair_weights is not None:
            matrix *= self.pair_weights
        return matrix

    def _prior(self, unknowns: Array) -> tuple[float, Array]:
        """The negative log prior and its gradient: u² / 2, or the pseudo-Huber loss of u."""
        u = np.concatenate(
            [[0, 0, (unknowns[2] - LOG_SCALE) / _LOG_SCALE_STD], unknowns[3 : self.n_factors]]
        )
        roots = np.sqrt(1 + (u / _TAIL_SLOPE) ** 2 * self.is_heavy_tailed)
        strengths, gradient = unknowns[self.n_factors :], u / roots
        gradient[2] /= _LOG_SCALE_STD
        value = np.sum(u * u / (1 + roots)) + _WARP_COST * strengths.sum()
        return float(value), np.concatenate([gradient, np.full(len(strengths), _WARP_COST)])

    def _column_factors(self, unknowns: Array) -> list[tuple[Array, Array]]:
        """For the weights and for the squared scales: f, (width,), and d log f / d whitening.

        f is proportional to variance^-p, and normalised so that sum(f * variance) over a group is
        exp(common + log) times the group's weight, whatever p is.
        """
        groups, variances = self.components.groups, self.components.variances
        logs, whitenings = self.recipe.prior_std * unknowns[3 : self.n_factors].reshape(2, 2, -1)
        log_variances, results = np.log(variances), []
        for common, log, whitening in zip(unknowns[[0, 2]], logs, whitenings, strict=True):
            powers = (self.recipe.whitened / 2 + _WHITENING_STD * whitening)[groups]
            factors = np.exp(-powers * log_variances)
            totals = self._group_sums(factors * variances)
            mean_logs = self._group_sums(factors * variances * log_variances) / totals
            factors *= (np.exp(common + log) * self.components.group_weights / totals)[groups]
            results.append((factors, _WHITENING_STD * (mean_logs[groups] - log_variances)))
        return results

    def _group_sums(self, values: Array) -> Array:
        return np.bincount(self.components.groups, values)


def held_out_residuals(precision: Array, dual: Array, rows: Array) -> tuple[Array, Cholesky]:
    """The residuals of rows B under a fit to all the others: inv(P[B, B]) dual[B], with no refit.

    P is the `precision`, (n, n), and `dual` is P Y, (n, m). This is the block form of Rasmussen and
    Williams (2006), eq. 5.12. The Cholesky factorization of P[B, B] is returned too.
    """
    block = Cholesky(precision[np.ix_(rows, rows)], overwrite=True)
    return block.solve(dual[rows]), block


def _negative_log_likelihood(
    cholesky: Cholesky, target: Target, with_gradient: bool
) -> tuple[float, Array | None]:
    """The negative log marginal likelihood, averaged over columns, at the optimal noise variance.

    With D = inv(A) Y and q = tr(Y'D), it is (n log q + log det A) / 2 plus a constant. Its gradient
    in A is (inv(A) - n D D' / q) / 2. See Rasmussen and Williams (2006), eqs. 5.8 and 5.9.
    """
    n, whitened = len(target.y), cholesky.whiten(target.y)
    quadratic_form = squared_norm(whitened) + 1e-300
    value = (n * math.log(quadratic_form) + cholesky.log_determinant) / 2
    if not with_gradient:
        return value, None
    matrix_gradient = cholesky.inverse()
    matrix_gradient -= gram(cholesky.restore(whitened) * math.sqrt(n / quadratic_form), 0)
    matrix_gradient /= 2
    return value, matrix_gradient


def _held_out_error(
    cholesky: Cholesky, target: Target, with_gradient: bool
) -> tuple[float, Array | None]:
    """n / 2 log E, for the blocks' sum of squared held-out residuals E; and its gradient in A.

    The factor puts it on the scale of the log likelihood. With P = inv(A) and residuals r of block
    B, dE/dA is the symmetric part of 2 Σ_B P[:, B] inv(P[B, B]) r (P[:, B] r - P Y)'.
    """
    precision = cholesky.inverse()
    dual, error, left, right = matmul(precision, target.y), 0.0, [], []
    for rows in target.blocks:
        residual, block = held_out_residuals(precision, dual, rows)
        error += squared_norm(residual)
        if with_gradient:
            columns = precision[rows].T
            left.append(matmul(columns, block.solve(residual)))
            right.append(matmul(columns, residual) - dual)
    n, error = sum(map(len, target.blocks)), error + 1e-300
    if not with_gradient:
        return n / 2 * math.log(error), None
    half = matmul(np.hstack(left) * (n / error / 2), np.hstack(right).T)
    return n / 2 * math.log(error), half + half.T


def held_out_error(matrix: Array, target: Target) -> float:
    """That criterion, for this covariance among the target's rows."""
    matrix += _INTERCEPT_VARIANCE * target.centred
    matrix *= np.outer(target.sqrt_weights, target.sqrt_weights)
    return _held_out_error(Cholesky(matrix, 1.0, overwrite=True), target, False)[0]


def expected_at_missing(
    matrix: Array, weights: Array, y: Array, missing: Array, centred: bool
) -> Array:
    """Replace the missing values of y, (n, m), by their posterior means given the observed rows.

    `matrix` is the covariance, (n, n). The mean is y less its held-out residual, so columns with
    the same pattern of missing values need only one solve.
    """
    sqrt_weights = np.sqrt(weights)[:, None]
    precision = Cholesky(
        (matrix + _INTERCEPT_VARIANCE * centred) * sqrt_weights * sqrt_weights.T, 1.0, True
    ).inverse()
    dual, filled = matmul(precision, y * sqrt_weights), y.copy()
    patterns: dict[bytes, list[int]] = {}
    for column in np.flatnonzero(missing.any(axis=0)).tolist():
        patterns.setdefault(missing[:, column].tobytes(), []).append(column)
    for columns in patterns.values():
        rows = np.flatnonzero(missing[:, columns[0]])
        residual = held_out_residuals(precision, dual[:, columns], rows)[0]
        filled[rows[:, None], columns] -= residual / sqrt_weights[rows]
    return filled
