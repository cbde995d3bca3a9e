"""For every container and method, permuting labelled things never changes the answer."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from mtot import MTOT, MTOTCV, metrics
from tests.helpers import assert_close

N, KNOBS, SITES = 40, np.array(list("abcd")), np.array(list("pqrs"))
SAMPLES = np.array([f"lot {i}" for i in range(N)])
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 4))
y = X @ rng.normal(size=(4, 4)) + 0.1 * rng.normal(size=(N, 4))
HIGH, WEIGHTS = rng.uniform(0.1, 1, (2, N, 4))
CONTAINERS = "numpy", "pandas", "polars", "arrow", "xarray"


class Wrapper:
    """Puts arrays in a container; with a seed, in a new random order of all that is labelled."""

    def __init__(self, kind, seed=None):
        self.kind, self.rng = kind, None if seed is None else np.random.default_rng(seed)

    def order(self, size):
        return np.arange(size) if self.rng is None else self.rng.permutation(size)

    def __call__(self, values, names, is_first=False):
        """The first array of a call sets the order of the samples, so its rows stay."""
        if self.kind == "numpy":
            return values
        columns, rows = self.order(4), np.arange(N) if is_first else self.order(N)
        if self.kind in ("polars", "arrow"):
            table = pl.DataFrame if self.kind == "polars" else pa.table
            return table({str(names[k]): values[:, k] for k in columns})
        if self.kind == "pandas":
            return pd.DataFrame(values, SAMPLES, names).iloc[rows, columns]
        array = xr.DataArray(values, {"sample": SAMPLES, names[0]: names})[rows, columns]
        return array.T if self.order(2)[0] else array

    def one(self, values, names):
        """For all the samples alike."""
        order = self.order(4)
        if self.kind == "numpy":
            return values
        if self.kind == "xarray":
            return xr.DataArray(values, {names[0]: names})[order]
        if self.kind == "pandas":
            return pd.Series(values, names).iloc[order]
        table = pl.DataFrame if self.kind == "polars" else pa.table
        return table({str(names[k]): values[[k]] for k in order})

    def weights(self):
        is_labelled = self.kind in ("pandas", "xarray")
        return pd.Series(HIGH[:, 0], SAMPLES).iloc[self.order(N)] if is_labelled else HIGH[:, 0]

    def inputs(self):
        return self(X, KNOBS, is_first=True)


def invert(model, w, vary=0, **goals):
    return model.predict(model.invert(w.inputs(), vary, level=None, **goals))


def fit_anew(model, w):
    """X and the response's columns stay, as the fit takes its order from them."""
    plain = Wrapper(w.kind)
    response = plain(y, SITES)
    if w.kind in ("pandas", "xarray"):
        response = getattr(response, "iloc", response)[w.order(N)]
    return MTOTCV().fit(plain.inputs(), response, w.weights()).predict(X)


METHODS = {
    "fit": fit_anew,
    "predict": lambda m, w: m.predict(w.inputs()),
    "predict_interval": lambda m, w: m.predict_interval(w.inputs()),
    "transform": lambda m, w: m.transform(w.inputs()),
    "contributions": lambda m, w: m.contributions(w.inputs()),
    "sample": lambda m, w: m.sample(w.inputs(), 3, random_state=0),
    "jacobian": lambda m, w: m.jacobian(w.inputs(), 0),
    "importance": lambda m, w: m.importance(w.inputs(), w(y, SITES))[0],
    "score": lambda m, w: m.score(w.inputs(), w(y, SITES), w.weights(), per_entry=True),
    "diagnose": lambda m, w: m.diagnose(w.inputs(), w(y, SITES))["residual"],
    "update": lambda m, w: m.update(w.inputs(), w(y + HIGH, SITES)).predict(X),
    "metrics": lambda m, w: metrics.mspe(Wrapper(w.kind)(y, SITES), w(y + HIGH, SITES)),
    "target": lambda m, w: invert(m, w, target=w(y + HIGH, SITES)),
    "one target": lambda m, w: invert(m, w, target=w.one(y[0], SITES)),
    "at_least": lambda m, w: invert(m, w, at_least=w(y + HIGH, SITES)),
    "at_most": lambda m, w: invert(m, w, target=9.0, at_most=w.one(y[0], SITES)),
    "weights": lambda m, w: invert(m, w, target=9.0, bounds=(-1, 1), weights=w(WEIGHTS, SITES)),
    "bounds": lambda m, w: invert(m, w, target=9.0, bounds=(w(-HIGH, KNOBS), w(HIGH, KNOBS))),
    "one bound": lambda m, w: invert(m, w, target=9.0, bounds=(-1, w.one(HIGH[0], KNOBS))),
    "mask": lambda m, w: invert(m, w, {0: w.one(np.arange(4) < 2, KNOBS)}, target=9.0),
}


@pytest.mark.parametrize("kind", CONTAINERS)
@pytest.mark.parametrize("method", METHODS)
def test_any_order_gives_the_answer_for_plain_arrays(method, kind):
    def answer(kind, seed):
        plain = Wrapper(kind)
        model = MTOT(alpha=1e-3).fit(plain.inputs(), plain(y, SITES))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.filterwarnings("ignore", ".* so its rows are matched by label")
            return METHODS[method](model, Wrapper(kind, seed))

    expected = answer("numpy", None)
    for seed in range(3):
        assert_close(answer(kind, seed), expected, 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_modes_of_an_image_in_any_order(seed):
    rng = np.random.default_rng(seed)
    grid = {"sample": SAMPLES, "row": [0.5, 1.5, 2.5], "column": [10, 20, 30]}
    images = xr.DataArray(rng.normal(size=(N, 3, 3)), grid)
    model, mask = MTOT().fit(images, 2 * images), images[0].drop_vars("sample") > 0

    def shuffled(array):
        array = array.isel(row=rng.permutation(3), column=rng.permutation(3))
        return array.transpose(*rng.permutation(array.dims))

    given, target = shuffled(images), shuffled(images[1])
    plan = model.invert(given, {0: shuffled(mask)}, 2 * target, level=None)
    assert plan.dims == given.dims
    assert abs(plan - xr.where(mask, images[1].drop_vars("sample"), images)).max() < 1e-7
