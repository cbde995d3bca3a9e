"""Calibration runs late, as a model is saved, so no data that can be fitted may make it fail."""

import pickle
import warnings

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mtot import MTOT, MTOTCV, ConvergenceWarning

SHAPES = st.sampled_from([(), (1,), (3,), (14,), (2, 9), (12, 11)])
KINDS = st.sampled_from(
    ["normal", "zero", "constant", "one spike", "two values", "outlier", "offset"]
)
ARRAYS = st.tuples(SHAPES, KINDS, st.sampled_from([1, 1, 1e-60, 1e60]))


def draw(rng, n, shape, kind, unit):
    x = rng.normal(size=(n, *shape))
    if kind in ("zero", "constant", "one spike"):
        x[:] = 0.1 * (kind == "constant")
        x.flat[0] += kind == "one spike"
    elif kind == "two values":
        x = x[rng.integers(2, size=n)]
    elif kind == "outlier":
        x[1] *= 1e9
    return (x + 1e9 * (kind == "offset")) * unit


@given(
    n=st.sampled_from([4, 5, 7, 30]),
    arrays=st.lists(ARRAYS, min_size=2, max_size=3),
    kind=st.sampled_from(["fixed", "truncated", "search", "nonlinear"]),
    flags=st.tuples(*[st.booleans()] * 5),
)
def test_any_fit_can_be_saved_and_asked(n, arrays, kind, flags):
    gaps, scaled, weighted, centred, exact = flags
    rng = np.random.default_rng(n)
    *X, y = (draw(rng, n, *spec) for spec in arrays)
    y = X[0].copy() if exact else y
    for array in (*X, y) if gaps else ():
        array[2:][rng.random(array[2:].shape) < 0.15] = np.nan
    model = {
        "fixed": MTOT(alpha=1e-3),
        "truncated": MTOT(2, 2),
        "search": MTOTCV(smoothing=0, input_smoothing=0),
        "nonlinear": MTOTCV([None], [None], smoothing=0, input_smoothing=0, nonlinear=True),
    }[kind]
    model.set_params(missing="impute" if gaps else "raise", fit_intercept=centred)
    if scaled:
        model.set_params(scale_inputs=True, scale_output=True)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", ".*(near-duplicate|absurdly far)")
        model.fit(X, y, rng.uniform(0.5, 1, n) if weighted else None)
        copy = pickle.loads(pickle.dumps(model))
        if model._fitted.diagnostics.deferred is None:
            assert gaps  # which have left too few samples
            return
        response = y if model._fitted.diagnostics.has_intervals else None
        report = copy.diagnose(X, response)
        np.testing.assert_equal(report, model.diagnose(X, response))
        assert not np.isnan(report["t2"] + report["q_0"]).any()
        if response is not None:
            low, high = copy.predict_interval(X, band=True)
            # Only an entry that gaps have left too few samples of may go without bounds.
            known = ~np.isnan(model._fitted.diagnostics.uncertainty.variance)
            assert known.all() or (gaps and known.any())
            assert np.isfinite([low[:, known], high[:, known]]).all()
            assert (low[:, known] <= high[:, known]).all()
