"""robust=True is the fit without the wild samples; without it, absurd values are named."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

import mtot
from mtot import MTOT, MTOTCV
from tests.compress.test_streaming import Watched
from tests.helpers import assert_close, curved_problem, each, problem, rows

pytestmark = pytest.mark.filterwarnings("error")
WILD = [3, 40, 41, 77, 110]
MODELS = [MTOT(), MTOT(3, 2, alpha=0.01, scale_inputs=True, scale_output=True), MTOTCV()]


def spoiled(kind, n=120, output=(6, 5)):
    X, y = problem(n, output, noise=0.5)
    if kind in ("response", "both"):
        y[WILD[:3] if kind == "both" else WILD] += 10 * y.std(axis=0).mean()
    if kind in ("input", "both"):
        X["curve"][WILD[3:] if kind == "both" else WILD, 2] = -9999
    if kind == "one entry":
        y.reshape(n, -1)[WILD, 0] = 1e200
    return X, y


@pytest.mark.parametrize("kind", ["response", "input", "both", "one entry"])
@pytest.mark.parametrize("output", [(), (6, 5)])
@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_it_is_the_fit_without_the_wild_samples(model, output, kind):
    X, y = spoiled(kind, output=output)
    robust, kept = clone(model).set_params(robust=True).fit(X, y), np.delete(np.arange(120), WILD)
    assert np.flatnonzero(robust.outliers_).tolist() == WILD
    assert "set aside as outliers: 5" in robust.summary()
    new, clean = problem(9, output, seed=1)[0], clone(model).fit(rows(X, kept), y[kept])
    assert_close(robust.predict_interval(new), clean.predict_interval(new), 1e-6)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_clean_data_loses_nothing(model):
    X, y = spoiled("none")
    robust = clone(model).set_params(robust=True).fit(X, y)
    assert not robust.outliers_.any()
    assert np.array_equal(robust.predict(X), clone(model).fit(X, y).predict(X))
    assert not hasattr(clone(model).fit(X, y), "outliers_")


def test_an_error_that_only_the_nonlinear_model_can_see():
    X, y = curved_problem(output=(4,), noise=0.01)
    y[WILD] += y.std(axis=0)
    assert not MTOTCV(robust=True).fit(X, y).outliers_.any()
    assert MTOTCV(robust=True, nonlinear=True).fit(X, y).outliers_[WILD].all()


def test_an_extreme_sample_that_the_model_predicts_stays():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 20))
    x[7] *= 8
    y = x @ rng.normal(size=(20, 15)) + 0.1 * rng.normal(size=(200, 15))
    assert not MTOTCV(robust=True).fit(x, y).outliers_.any()


def test_few_samples_of_many_entries():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(22, 3)) @ rng.normal(size=(3, 200)) + 0.3 * rng.normal(size=(22, 200))
    y = x[:, :40] + 0.3 * rng.normal(size=(22, 40))
    y[[2, 15]] += 20
    assert np.flatnonzero(MTOTCV(robust=True).fit(x, y).outliers_).tolist() == [2, 15]


@pytest.mark.parametrize("store", [Watched, lambda x: da.from_array(x, 700)], ids=["file", "dask"])
def test_streamed_samples_beyond_the_subsample(store):
    X, y = spoiled("both", n=2500)
    y[2400] -= 5 * y.std(axis=0)
    for model in MTOT(3, 2, robust=True), MTOTCV([None], [2], smoothing=0, robust=True):
        expected = model.fit(X, y).predict(X)
        assert_close(model.fit(each(store, X), store(y)).predict(X), expected, 1e-8)
        assert np.flatnonzero(model.outliers_).tolist() == [*WILD, 2400]


def test_with_gaps_weights_a_generator_of_splits_and_a_file(tmp_path):
    X, y = spoiled("both")
    X["image"][::7, 0, 0] = y[::5, 1, 1] = np.nan
    weights = np.arange(120) != WILD[0]
    model = MTOTCV(robust=True, missing="impute", cv=KFold(4).split(y)).fit(X, y, weights)
    model.set_params(cv=4).save(tmp_path / "model")
    for copy in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert np.flatnonzero(copy.outliers_).tolist() == WILD[1:]


@pytest.mark.parametrize("model", [MTOT(3, 2), MTOTCV()], ids=repr)
@pytest.mark.parametrize(
    ("name", "where", "text"),
    [
        ("image", (37, 1, 2), r"X\['image'\] holds -9999 at \[1, 2\]"),
        ("dose", 37, r"X\['dose'\] holds -9999,"),
        ("y", (37, 0, 4), r"y holds -9999 at \[0, 4\]"),
    ],
)
def test_a_sentinel_is_named(model, name, where, text):
    X, y = problem()
    (X | {"y": y})[name][where] = -9999
    for data in (X, y), (each(Watched, X), Watched(y)):
        with pytest.warns(UserWarning, match=f"sample 37 of {text}.*robust=True") as record:
            model.fit(*data)
        assert [warning.filename for warning in record] == [__file__]


def test_heavy_tails_rare_flags_and_rare_levels_are_not_wild():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"flag": np.arange(300) == 9, "tool": ["A"] * 299 + ["B"], "gap": 1e-6 * rng.random(300)}
    )
    X = {"table": table, "spikes": np.eye(40)[rng.integers(40, size=300)]}
    X["skewed"] = rng.lognormal(size=(300, 20))
    y = X["skewed"][:, :3] + rng.normal(size=(300, 3))
    MTOTCV().fit(X, y)
    assert not MTOTCV(robust=True).fit(X, y).outliers_.any()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("store", [np.asarray, Watched])
def test_a_sample_without_weight_may_hold_anything(store, value):
    (X, y), kept = problem(), np.arange(60) != 11
    expected = MTOTCV().fit(rows(X, kept), y[kept])
    X["curve"][11, 0] = y[11, 0, 0] = value
    model = MTOTCV().fit(each(store, X), store(y), kept)
    assert_close(model.predict(rows(X, kept)), expected.predict(rows(X, kept)), 1e-7)
    assert model.score(X, y, kept) == pytest.approx(expected.score(rows(X, kept), y[kept]))
