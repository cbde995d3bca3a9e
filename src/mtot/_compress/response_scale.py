"""With `scale_output`, every pass sees each response channel over its standard deviation."""

from __future__ import annotations

import numpy as np

from mtot._compress.moments import Moments, measure
from mtot._data.hyperparameters import Options
from mtot._data.samples import Samples
from mtot._types import Array


def with_scaled_response(samples: Samples, weights: Array, options: Options) -> Samples:
    if options.scaled_output is None:
        return samples
    y, weights = samples.arrays[-1], weights / weights.sum()
    if options.impute and samples.in_memory and np.isnan(y).any():
        moments = Moments.of_observed(y, weights)
    else:
        [moments] = measure(samples, [weights], [len(samples.arrays) - 1])[0].moments
    single = samples.stored_single[-1]
    scale = moments.stds(samples.shapes[-1], options.scaled_output, options.fit_intercept, single)
    return samples.with_response_scale(scale.astype(samples.dtype))
