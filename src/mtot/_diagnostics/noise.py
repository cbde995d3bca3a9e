"""How the size of the errors follows the predicted value of an entry, and the sample's inputs.

Both laws are judged by a Laplace likelihood, which heavy tails sway less than a normal one. Each is
kept only if it beats a constant size by two standard errors.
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

_POWERS = (1.0, 2.0)  # of the level in the variance: as for counts, and for relative errors
_SHARES = (0.3, 0.6, 0.85, 0.96, 0.99)  # of the variance that follows the level
_TRIAL_ENTRIES = 128
_PENALTIES = 10.0 ** np.arange(1, -3.5, -0.5)  # per sample
_STEPS = 6
_FEWEST = 20  # samples to learn a law from
_WILD = 5.0  # times its expected size; a larger error pulls no harder


@dataclass(frozen=True, eq=False)
class MeanVariance(Frozen):
    """An entry's variance is times ``constant + slope * |prediction / deviation|^power``."""

    power: float
    constant: Array
    slope: Array

    @classmethod
    def learn(cls, residuals: Array, predicted: Array, variance: Array) -> MeanVariance | None:
        """From flat rows, with NaN where an entry does not count."""
        deviation = np.sqrt(variance.reshape(-1))
        [usable] = (_is_nonzero(residuals) & _is_nonzero(predicted)).nonzero()
        if not len(usable):
            return None

        some = usable[:: -(-len(usable) // _TRIAL_ENTRIES)]
        errors, levels = (  # in single precision, whose logs are several times as fast
            (abs(x.take(some, 1)) / deviation[some]).astype(np.float32)
            for x in (residuals, predicted)
        )

        def losses(power: float, share: float) -> Array:
            stds = np.sqrt(_shape(levels**power, share))
            stds *= _mean(errors / stds)
            terms = np.log(stds) + errors / stds
            return np.asarray(np.nansum(terms, axis=1, dtype=float))

        trials = {law: losses(*law) for law in itertools.product(_POWERS, _SHARES)}
        power, share = min(trials, key=lambda law: trials[law].sum())
        if not _is_clear(losses(1.0, 0.0) - trials[power, share]):
            return None
        size, typical = np.ones(len(deviation)), np.full(len(deviation), np.inf)
        if len(usable) < len(deviation):
            residuals, predicted = residuals.take(usable, 1), predicted.take(usable, 1)
        powers = predicted * predicted if power == 2 else abs(predicted)
        typical[usable] = _mean(powers) / deviation[usable] ** power
        shape = _shape(powers, share)
        size[usable] = _mean(np.divide(residuals**2, shape, out=shape)) / deviation[usable] ** 2
        constant = np.where(np.isinf(typical), 1.0, size * (1 - share))
        return cls(power, *(v.reshape(variance.shape) for v in (constant, size * share / typical)))

    @classmethod
    def from_fields(cls, entry: dict[str, Any], shape: Shape) -> MeanVariance:
        if entry["power"] not in _POWERS:
            raise ValueError("the power of the level is unknown")
        return cls(
            entry["power"], *(read_squares(entry[k], k, shape) for k in ("constant", "slope"))
        )


@dataclass(frozen=True, eq=False)
class InputVariance(Frozen):
    """The log of a sample's factor is linear in its `features`, within the range seen at fit."""

    coefficients: Array
    intercept: float
    least: float
    most: float

    @classmethod
    def learn(
        cls, features: Array, groups: Array, squares: Array, blocks: Sequence[Array]
    ) -> tuple[InputVariance | None, Array]:
        """The law, and each sample's factor as learned without its block.

        Beforehand, every one of the features' `groups` is taken to matter as much.
        """
        none, sizes = (None, np.ones(len(squares))), np.sqrt(squares)
        if len(blocks) < 2 or not sizes.all():
            return none
        mean, spread = features.mean(axis=0), features.std(axis=0)
        scale = np.where(spread, spread, np.inf) * np.sqrt(np.bincount(groups)[groups])
        x, held = (features - mean) / scale, np.zeros((len(sizes), 1 + len(_PENALTIES)))
        for block in blocks:
            rest = np.setdiff1d(np.arange(len(x)), block)
            coefficients, intercepts = _fit_logs(x[rest], sizes[rest])
            fitted = matmul(x, coefficients) + intercepts
            held[block] = np.clip(fitted[block], fitted[rest].min(axis=0), fitted[rest].max(axis=0))
        losses = held + np.minimum(sizes[:, None] / np.exp(held), 2 * _WILD)
        best = int(losses.sum(axis=0).argmin())
        if not _is_clear(losses[:, 0] - losses[:, best]):
            return none
        coefficients, intercepts = _fit_logs(x, sizes)
        fitted = 2 * (matmul(x, coefficients)[:, best] + intercepts[best])
        own = 2 * coefficients[:, best] / scale
        # In units of the mean square, which the factors are to share out and not to change.
        unit = float(np.log(np.mean(squares / np.exp(2 * held[:, best])) / squares.mean()))
        intercept = float(2 * intercepts[best] - own @ mean) + unit
        law = cls(own, intercept, float(fitted.min()) + unit, float(fitted.max()) + unit)
        return law, np.exp(2 * held[:, best] + unit)

    @classmethod
    def from_fields(cls, entry: dict[str, Any], n_features: int) -> InputVariance:
        numbers = [float(entry[name]) for name in ("intercept", "least", "most")]
        if check_number(sum(map(abs, numbers)), "the law of the noise") and numbers[2] > 700:
            raise ValueError("the law of the noise overflows")
        return cls(
            read_array(entry["coefficients"], "the law of the noise", (n_features,)), *numbers
        )


def noise_features(components: Array, predictive_variances: Array | None) -> Array:
    """The inputs' principal components, their sizes, and the log of the model's own doubt."""
    logs = (
        np.zeros(len(components)) if predictive_variances is None else np.log(predictive_variances)
    )
    return np.column_stack([components, np.abs(components), logs])


def feature_groups(sizes: Sequence[int]) -> Array:
    return np.repeat(np.arange(2 * len(sizes) + 1), [*sizes, *sizes, 1])


def _fit_logs(x: Array, sizes: Array) -> tuple[Array, Array]:
    """Ridge regression with a log link, by reweighted least squares: a column for each penalty.

    The first column has the intercept alone. For this link every weight is 1.
    """
    mean = x.mean(axis=0)
    values, vectors = eigh(gram(x - mean, 1), x.shape[1])
    rotated = matmul(x - mean, vectors)
    gains = 1 / (np.maximum(values, 0)[:, None] + len(x) * np.r_[np.inf, _PENALTIES])
    logs = np.full((len(x), gains.shape[1]), np.log(np.median(sizes)))
    for _ in range(_STEPS):
        target = logs + np.minimum(sizes[:, None] / np.exp(logs), _WILD) - 1
        solution = gains * matmul(rotated.T, target)
        logs = matmul(rotated, solution) + target.mean(axis=0)
    coefficients = matmul(vectors, solution)
    return coefficients, target.mean(axis=0) - matmul(mean[None], coefficients)[0]


def _is_nonzero(rows: Array) -> Array:
    return np.asarray((np.fmax.reduce(rows) > 0) | (np.fmin.reduce(rows) < 0))


def _shape(powers: Array, share: float) -> Array:
    shape: Array = powers * (share / _mean(powers))
    shape += 1 - share
    return shape


def _mean(values: Array) -> Array:
    mean = values.mean(axis=0)
    if np.isnan(mean).any():
        mean = np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
    return np.asarray(mean)


def _is_clear(gains: Array) -> bool:
    return len(gains) >= _FEWEST and bool(gains.sum() > 2 * gains.std() * len(gains) ** 0.5)
