"""The bound that spares most fits the rounding error of each score."""

import numpy as np
import pytest

from mtot import MTOT
from mtot._compress.moments import survey
from mtot._data.hyperparameters import check_candidate, check_options
from mtot._data.validation import check_training_data
from mtot._fit.compression import compress_inputs
from tests.helpers import each, problem

OVERLAPPING = ["tucker", 1e3 * (1 + 0.01 * np.eye(7, 5)), "tucker"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize(
    "params",
    [
        {},
        {"fit_intercept": False},
        {"scale_inputs": True},
        {"input_smoothing": 3.0, "input_weights": [1, 30, 0.1]},
        {"input_basis": OVERLAPPING},
    ],
)
def test_the_total_noise_bounds_the_sum_over_the_scores(params, ranks, dtype):
    X, y = problem()
    schema, samples = check_training_data(each(lambda x: (x + 100).astype(dtype), X), y)
    params = MTOT(ranks, **params).get_params()
    options, candidate = check_options(params, schema), check_candidate(params, schema)
    whole = survey(samples, np.ones(len(y)))[0]
    [design] = compress_inputs(samples, whole, [candidate], options).designs.values()
    for part in design, *design.inputs:
        assert 0 < part.noise.sum() <= part.total_noise * (1 + 1e-12) < 100 * part.noise.sum()
