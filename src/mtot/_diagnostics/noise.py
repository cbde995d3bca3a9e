"""Heteroscedastic noise: variance functions of an entry's predicted value, and of the inputs.

Both are scored by a Laplace likelihood, which is more robust to heavy tails than a normal one. Each
is kept only if it beats a constant variance by two standard errors.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mtot._arguments import check_number
from mtot._kernels import eigh, gram, matmul
from mtot._model.array_fields import read_array, read_squares
from mtot._model.frozen import Frozen
from mtot._types import Array, Shape

_POWERS = (1.0, 2.0)  # of the predicted value: as for counts, and for relative errors
_FRACTIONS = (0.3, 0.6, 0.85, 0.96, 0.99)  # of the variance, that follows the predicted value
_TRIAL_ENTRIES = 128  # on which the power and the fraction are chosen
_BLOCK_ENTRIES = 256  # at a time, or each temporary would be as large as the response
_PENALTIES = 10.0 ** np.arange(1, -3.5, -0.5)  # per sample
_STEPS = 6  # of reweighted least squares
_FEWEST = 20  # samples to learn a variance function from
_CLIP = 5.0  # errors are clipped at this multiple of their expected size


@dataclass(frozen=True, eq=False)
class MeanVariance(Frozen):
    """The factor ``constant + slope * |prediction / std|^power`` on an entry's variance."""

    power: float
    constant: Array
    slope: Array

    @classmethod
    def learn(cls, residuals: Array, predicted: Array, variance: Array) -> MeanVariance | None:
        """From arrays of shape (n_samples, n_entries), with NaN where an entry does not count."""
        std = np.sqrt(variance.reshape(-1))
        [usable] = (_is_nonzero(residuals) & _is_nonzero(predicted)).nonzero()
        if not len(usable):
            return None

        trial_entries = usable[:: -(-len(usable) // _TRIAL_ENTRIES)]
        errors, magnitudes = (  # in single precision, whose logs are several times as fast
            (abs(x.take(trial_entries, 1)) / std[trial_entries]).astype(np.float32)
            for x in (residuals, predicted)
        )

        def losses(power: float, fraction: float) -> Array:
            """Each sample's Laplace negative log-likelihood, ``Σ log b + |error| / b``."""
            stds = np.sqrt(_relative_variance(magnitudes**power, fraction))
            stds *= _mean(errors / stds)
            terms = np.log(stds) + errors / stds
            return np.asarray(np.nansum(terms, axis=1, dtype=float))

        trials = {setting: losses(*setting) for setting in itertools.product(_POWERS, _FRACTIONS)}
        power, fraction = min(trials, key=lambda setting: trials[setting].sum())
        if not _is_significant(losses(1.0, 0.0) - trials[power, fraction]):
            return None
        size, typical = np.ones(len(std)), np.full(len(std), np.inf)
        for columns in np.array_split(usable, -(-len(usable) // _BLOCK_ENTRIES)):
            powers = abs(predicted.take(columns, 1)) ** power
            typical[columns] = _mean(powers) / std[columns] ** power
            squares = residuals.take(columns, 1) ** 2 / _relative_variance(powers, fraction)
            size[columns] = _mean(squares) / std[columns] ** 2
        constant = np.where(np.isinf(typical), 1.0, size * (1 - fraction))
        return cls(
            power, *(v.reshape(variance.shape) for v in (constant, size * fraction / typical))
        )

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape) -> MeanVariance:
        if entry["power"] not in _POWERS:
            raise ValueError("the power of the level is unknown")
        return cls(
            entry["power"], *(read_squares(entry[k], k, shape) for k in ("constant", "slope"))
        )


@dataclass(frozen=True, eq=False)
class InputVariance(Frozen):
    """A factor on a sample's variance: log-linear in its features, clipped to the fitted range."""

    coefficients: Array
    intercept: float
    least: float
    most: float

    @classmethod
    def learn(
        cls, features: Array, groups: Array, squares: Array, blocks: Sequence[Array]
    ) -> tuple[InputVariance | None, Array]:
        """The variance function, if it helps, and each sample's cross-validated factor.

        `features` is (n_samples, n_features), scaled to give all `groups` equal prior variance.
        """
        none, sizes = (None, np.ones(len(squares))), np.sqrt(squares)
        if len(blocks) < 2 or not sizes.all():
            return none
        mean, std = features.mean(axis=0), features.std(axis=0)
        scale = np.where(std, std, np.inf) * np.sqrt(np.bincount(groups)[groups])
        x, cv_logs = (features - mean) / scale, np.zeros((len(sizes), 1 + len(_PENALTIES)))
        for test in blocks:
            train = np.setdiff1d(np.arange(len(x)), test)
            coefficients, intercepts = _fit_logs(x[train], sizes[train])
            fitted = matmul(x, coefficients) + intercepts
            cv_logs[test] = np.clip(
                fitted[test], fitted[train].min(axis=0), fitted[train].max(axis=0)
            )
        losses = cv_logs + np.minimum(sizes[:, None] / np.exp(cv_logs), 2 * _CLIP)
        best = int(losses.sum(axis=0).argmin())
        if not _is_significant(losses[:, 0] - losses[:, best]):
            return none
        coefficients, intercepts = _fit_logs(x, sizes)
        fitted = 2 * (matmul(x, coefficients)[:, best] + intercepts[best])
        slopes = 2 * coefficients[:, best] / scale
        # In units of the mean square, which the factors must leave unchanged.
        unit = float(np.log(np.mean(squares / np.exp(2 * cv_logs[:, best])) / squares.mean()))
        intercept = float(2 * intercepts[best] - slopes @ mean) + unit
        function = cls(slopes, intercept, float(fitted.min()) + unit, float(fitted.max()) + unit)
        return function, np.exp(2 * cv_logs[:, best] + unit)

    @classmethod
    def from_fields(cls, entry: dict[str, Any], n_features: int) -> InputVariance:
        numbers = [float(entry[name]) for name in ("intercept", "least", "most")]
        if check_number(sum(map(abs, numbers)), "the variance function") and numbers[2] > 700:
            raise ValueError("the variance function overflows")
        return cls(
            read_array(entry["coefficients"], "the variance function", (n_features,)), *numbers
        )


def noise_features(components: Array, predictive_variances: Array | None) -> Array:
    """The components z, |z| and the log predictive variance: (n_samples, 2 * n_components + 1)."""
    logs = (
        np.zeros(len(components)) if predictive_variances is None else np.log(predictive_variances)
    )
    return np.column_stack([components, np.abs(components), logs])


def feature_groups(sizes: Sequence[int]) -> Array:
    return np.repeat(np.arange(2 * len(sizes) + 1), [*sizes, *sizes, 1])


def _fit_logs(x: Array, sizes: Array) -> tuple[Array, Array]:
    """Ridge regression of `sizes` on x with a log link, by iteratively reweighted least squares.

    As in a gamma GLM, every weight is 1. Returns the coefficients, (n_features, 1 + n_penalties),
    and their intercepts; the first column is the intercept-only model.
    """
    mean = x.mean(axis=0)
    values, vectors = eigh(gram(x - mean, 1), x.shape[1])
    rotated = matmul(x - mean, vectors)
    gains = 1 / (np.maximum(values, 0)[:, None] + len(x) * np.r_[np.inf, _PENALTIES])
    logs = np.full((len(x), gains.shape[1]), np.log(np.median(sizes)))
    for _ in range(_STEPS):
        target = logs + np.minimum(sizes[:, None] / np.exp(logs), _CLIP) - 1
        solution = gains * matmul(rotated.T, target)
        logs = matmul(rotated, solution) + target.mean(axis=0)
    coefficients = matmul(vectors, solution)
    return coefficients, target.mean(axis=0) - matmul(mean[None], coefficients)[0]


def _is_nonzero(rows: Array) -> Array:
    return np.asarray((np.fmax.reduce(rows) > 0) | (np.fmin.reduce(rows) < 0))


def _relative_variance(powers: Array, fraction: float) -> Array:
    """``1 - fraction + fraction * powers / mean(powers)``, whose columns have a mean of one."""
    shape: Array = powers * (fraction / _mean(powers))
    shape += 1 - fraction
    return shape


def _mean(values: Array) -> Array:
    mean = values.mean(axis=0)
    if np.isnan(mean).any():
        mean = np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
    return np.asarray(mean)


def _is_significant(gains: Array) -> bool:
    """Whether the mean of the samples' gains exceeds two standard errors."""
    return len(gains) >= _FEWEST and bool(gains.sum() > 2 * gains.std() * len(gains) ** 0.5)
