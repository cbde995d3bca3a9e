"""What a fitted MTOT offers, and what it leaves alone."""

import subprocess
import sys

import numpy as np
import pytest

import mtot
from mtot import MTOT, tensor
from tests.helpers import assert_close, each, problem, rows

X, y = problem()


@pytest.mark.parametrize("ranks", [None, 1, 3])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_fitted_parts_rebuild_the_prediction(ranks, fit_intercept):
    model = MTOT(ranks, ranks, fit_intercept=fit_intercept, smoothing=0.5).fit(X, y)
    terms = model.contributions(X)
    for name, x in X.items():
        bases = model.input_bases_[name] + model.output_bases_
        assert model.cores_[name].shape == model.input_ranks_[name] + model.output_ranks_
        assert_close(model.coefficient(name), tensor.multi_mode_product(model.cores_[name], bases))
        assert_close(terms[name], tensor.contract(x, model.coefficient(name), x.ndim - 1))
    assert_close(sum(terms.values()) + model.intercept_, model.predict(X))
    assert model.intercept_.any() == fit_intercept


def test_transform_gives_the_centred_scores_side_by_side():
    model = MTOT({"image": (3, 2), "curve": 4, "dose": None}).fit(X, y)
    scores = model.transform(X)
    assert scores.shape == (60, 11)
    assert_close(
        scores[:, 6:10], (X["curve"] - X["curve"].mean(0)) @ model.input_bases_["curve"][0]
    )


def test_score_is_variance_weighted_r2():
    metrics = pytest.importorskip("sklearn.metrics")
    model, weights = MTOT(2, 2).fit(X, y), np.arange(60.0)
    flat = y.reshape(60, -1), model.predict(X).reshape(60, -1)
    expected = metrics.r2_score(*flat, sample_weight=weights, multioutput="variance_weighted")
    assert_close(model.score(X, y, weights), expected)


def test_size_one_modes_and_rank_one_keep_their_axes():
    model = MTOT(1, 1).fit(X["image"][:, :1, :, None], y[:, :, :1])
    assert model.predict(X["image"][:1, :1, :, None]).shape == (1, 6, 1)
    assert model.cores_[0].shape == (1, 1, 1, 1, 1)
    assert model.coefficient().shape == (1, 4, 1, 6, 1)
    assert MTOT().fit(X["dose"], y[:, 0, :1]).predict([1.0]).shape == (1, 1)


def test_ranks_take_every_documented_form():
    def ranks(X, value):
        return MTOT(value).fit(X, y).input_ranks_

    assert ranks(X, 99) == {"image": (5, 4), "curve": (7,), "dose": ()}
    assert ranks(X, [(2, None), 3, 1]) == {"image": (2, 4), "curve": (3,), "dose": ()}
    assert ranks(X, {"dose": None, "curve": (3,), "image": 2})["image"] == (2, 2)
    assert ranks(X["image"], (3, 2)) == ranks([X["image"]], [np.array([3, 2])]) == [(3, 2)]


def test_a_fit_is_silent_and_leaves_the_callers_arrays_alone(capfd):
    mine, response, weights, basis = each(np.copy, X), y.copy(), np.arange(60.0), np.eye(7)
    model = MTOT(3, 2, input_basis=["tucker", basis, "tucker"]).fit(mine, response, weights)
    expected = model.predict(mine)
    assert all(np.array_equal(mine[name], X[name]) for name in X)
    assert np.array_equal(response, y)
    assert np.array_equal(weights, np.arange(60.0))
    assert capfd.readouterr() == ("", "")
    for array in (*mine.values(), response, basis):
        array[:] = 0
    model.coefficient("curve")[:] = 0
    assert np.array_equal(model.predict(X), expected)
    with pytest.raises(ValueError, match="read-only"):
        model.output_bases_[0][:] = 0


def test_a_failed_or_interrupted_fit_leaves_the_previous_one(monkeypatch):
    model = MTOT(3, 2).fit(X, y)
    expected = model.predict(X)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(X["curve"], y * np.nan)

    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("mtot._fit.driver.solve", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X["curve"], y)
    assert np.array_equal(model.predict(X), expected)


def test_use_before_fit():
    with pytest.raises(mtot.NotFittedError, match="call fit"):
        MTOT().predict(X)
    assert not hasattr(MTOT(), "cores_")


def test_parameters():
    model = MTOT(3).set_params(alpha=0.5)
    assert repr(model) == "MTOT(input_ranks=3, alpha=0.5)"
    with pytest.raises(ValueError, match="no parameter 'rank'"):
        model.set_params(rank=1)


def test_one_sample_is_predicted_as_in_a_batch():
    model = MTOT(3, 2).fit(X, y)
    assert_close(model.predict(rows(X, [7])), model.predict(X)[7:8], 1e-13)


def test_no_extra_is_imported():
    extras = {"sklearn", "pandas", "xarray", "matplotlib", "dask", "tqdm", "h5py", "zarr"}
    code = (
        "import sys, mtot; mtot.MTOT().fit([1, 2], [1, 2]).predict([3]); "
        f"sys.exit(sorted({extras} & set(sys.modules)) or 0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("kind", ["plain", "strided", "float32", "input"])
def test_predicting_into_an_array(kind):
    x = np.random.default_rng(0).normal(size=(300, 6))
    model = MTOT().fit(x, x[:, ::-1] ** 3)
    expected, new = model.predict(x), np.vstack([x, x[:1]])
    out = {
        "plain": np.empty((300, 6)),
        "strided": np.empty((300, 12))[:, ::2],
        "float32": np.empty((300, 6), np.float32),
        "input": new[1:],  # which overlaps the samples
    }[kind]
    assert model.predict(new[:-1], out=out) is out
    assert_close(out, expected, 1e-6)


def test_a_refused_sample_leaves_out_as_it_was():
    x = np.random.default_rng(0).normal(size=(30, 6))
    model, out = MTOT().fit(x, x**3), np.ones((30, 6))
    x[7, 2] = np.nan
    with pytest.raises(ValueError, match="first in sample 7"):
        model.predict(x, out=out)
    assert (out == 1).all()
