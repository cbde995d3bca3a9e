"""The error variance of an entry of the response that is measured seldom, or only lately."""

from __future__ import annotations

import numpy as np

from mtot._compress.moments import Moments
from mtot._fit.driver import LinearFit
from mtot._types import Array


def with_sparse_entries(variance: Array, fit: LinearFit) -> Array:
    """A variance for every entry that is predicted, widened where it rests on few values.

    With m values of n, the factor is (1 + 3/m) / (1 + 3/n), about the squared ratio of Student's
    quantiles. Where no held-out value is known, it is the lesser of the values' variance and the
    training error over (1 - p/m)², for p coefficients: generalized cross-validation, at its worst.
    """
    missing, weights = fit.samples.missing_response, fit.subset.weights
    if missing is None or np.isnan(variance).all():
        return variance
    missing, flat = missing.reshape(len(missing), -1), variance.reshape(-1).copy()
    counts, n = np.maximum((weights > 0) @ (1.0 * ~missing), 1), np.count_nonzero(weights)
    if (unknown := np.isnan(flat) & ~np.isnan(fit.term.output_mean.reshape(-1))).any():
        *inputs, y = fit.samples.arrays
        predicted = fit.term.predict(inputs)
        assert predicted is not None
        y = np.where(missing, np.nan, y.reshape(missing.shape))[:, unknown]
        residuals = Moments.of_observed(y - predicted.reshape(missing.shape)[:, unknown], weights)
        m, p = counts[unknown], len(fit.term.mixing) + 1
        own = Moments.of_observed(y, weights).squares * (m + 1) / np.maximum(m - 1, 1)
        own = np.where(m > 2, own, np.maximum(own, fit.totals.max()))
        gcv = residuals.about(None) / np.maximum(1 - p / m, 1e-9) ** 2
        flat[unknown] = np.where(m > 2 * p, np.minimum(own, gcv), own)
    return np.asarray(flat * (1 + 3 / counts) / (1 + 3 / n)).reshape(variance.shape)
