"""Every form of the same data gives the same fit; bad data gives an error that names it."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr

from mtot import MTOT, Inputs
from tests.helpers import assert_close, each, problem, rows

# Whole numbers, so that every dtype holds the same values.
X, y = problem()
X, y = each(lambda x: np.round(4 * x), X), np.round(4 * y)
EXPECTED = MTOT(3, 2).fit(X, y).predict(X)


def read_only(x):
    x = x.copy()
    x.flags.writeable = False
    return x


def with_pandas(dtype):
    kinds = {1: pd.Series, 2: pd.DataFrame}
    return lambda x: kinds[x.ndim](x).astype(dtype) if x.ndim in kinds else x


def spoiled(x, value):
    x = x.astype(type(value))
    x[41] = value
    return x


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda x: np.repeat(x, 2, axis=0)[::2],
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "read-only": read_only,
    "unaligned": lambda x: np.frombuffer(b"\0" + x.tobytes(), offset=1).reshape(x.shape),
    "big-endian": lambda x: x.astype(">f8"),
    "int16": lambda x: x.astype(np.int16),
    "float16": lambda x: x.astype(np.float16),
    "longdouble": lambda x: x.astype(np.longdouble),
    "object": lambda x: x.astype(object),
    "mixed precision": lambda x: x.astype(np.float32) if x.ndim == 2 else x,
    "lists": lambda x: x.tolist(),
    "nothing masked": np.ma.masked_invalid,
    "pandas": with_pandas(float),
    "nullable int": with_pandas("Int64"),
    "nullable float": with_pandas("Float64"),
    "xarray": xr.DataArray,
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_forms_of_an_array(form):
    model = MTOT(3, 2).fit(each(form, X), form(y))
    assert_close(model.predict(each(form, X)), EXPECTED, 1e-12)
    assert_close(model.predict(X), EXPECTED, 1e-12)


def test_large_arrays_are_converted_block_by_block(monkeypatch):
    monkeypatch.setattr("mtot._data.samples._CONVERT_ONCE", 0)
    monkeypatch.setattr("mtot._data.samples._MEMORY_BLOCK", 5000)
    small = each(FORMS["int16"], X)
    assert_close(MTOT(3, 2).fit(small, np.asfortranarray(y)).predict(small), EXPECTED)


def test_memory_maps(tmp_path):
    for name, x in (X | {"y": y}).items():
        np.save(tmp_path / name, x)
    mapped = {name: np.load(tmp_path / f"{name}.npy", mmap_mode="r") for name in [*X, "y"]}
    response = mapped.pop("y")
    assert_close(MTOT(3, 2).fit(mapped, response).predict(mapped), EXPECTED)


def test_booleans():
    flags = X["curve"] > 0
    expected = MTOT().fit(flags * 1.0, y).predict(flags * 1.0)
    for form in flags, pd.DataFrame(flags).astype("boolean"):
        assert_close(MTOT().fit(form, y).predict(form), expected)


@pytest.mark.parametrize(
    "container",
    [
        lambda X: list(X.values()),
        lambda X: tuple(X.values()),
        lambda X: [X["image"], X["curve"].tolist(), X["dose"]],
        Inputs,
        lambda X: xr.Dataset(
            {k: (["n", *[k + str(s) for s in x.shape[1:]]], x) for k, x in X.items()}
        ),
    ],
)
def test_containers(container):
    assert_close(MTOT(3, 2).fit(container(X), y).predict(container(X)), EXPECTED)


def test_names_are_matched_in_any_order():
    backwards = dict(reversed(X.items()))
    model = MTOT(3, 2).fit(X, y)
    assert np.array_equal(model.predict(backwards), EXPECTED)
    assert np.array_equal(model.predict(Inputs(backwards)), EXPECTED)


def test_inputs_are_indexed_by_sample():
    frame = pd.DataFrame(X["curve"], index=np.arange(60)[::-1])
    inputs = Inputs(X | {"curve": frame})
    for key in [5, 1, 5], slice(3, 9), np.arange(60) < 4, (np.array([2, -1]), ...):
        expected = X["curve"][key]
        assert np.array_equal(inputs[key]["curve"], expected)
        assert inputs[key].shape == (len(expected),)
    assert len(inputs[3]) == 1
    with pytest.raises(IndexError, match="only by sample"):
        inputs[:, 0]


BAD_CURVES = [
    (spoiled(X["curve"], np.nan), "NaN.*sample 41.*missing='impute'"),
    (spoiled(X["curve"], np.inf), "inf, first in sample 41"),
    (np.ma.masked_equal(X["curve"], X["curve"][0, 0]), "masked"),
    (pd.DataFrame(spoiled(X["curve"], np.nan)).astype("Int64"), "NaN"),
    (spoiled(X["curve"], 1j), "complex"),
    (X["curve"].astype(str), "text"),
    (X["curve"].astype(str).astype(object), "text"),
    (pd.DataFrame(X["curve"]).astype({3: str}), "text"),
    (X["curve"].astype(int).astype("datetime64[s]"), "date"),
    ([[1.0, 2.0], [3.0]], "ragged"),
    (scipy.sparse.csr_array(X["curve"]), "sparse"),
    (None, "is None"),
    (X["curve"][:0], "no samples"),
    (X["curve"][:59], "has 59"),
    (X["curve"].T, "last axis"),
]


@pytest.mark.parametrize(("curve", "cause"), BAD_CURVES, ids=[cause for _, cause in BAD_CURVES])
def test_a_bad_input_is_named_at_fit_and_at_predict(curve, cause, monkeypatch):
    model = MTOT(3, 2).fit(X, y)
    monkeypatch.setattr("mtot._fit.compression.learn_projectors", None)  # no heavy work may start
    for call in (lambda X: model.fit(X, y)), model.predict, model.transform, model.contributions:
        with pytest.raises((ValueError, TypeError), match=cause) as error:
            call(X | {"curve": curve})
        assert "X['curve']" in str(error.value)


@pytest.mark.parametrize(
    ("X", "y", "message"),
    [
        (X, spoiled(y, np.nan), "y contains NaN"),
        (X, None, "y is None"),
        (X, 3.0, "y is a single value"),
        (X, y * 1e200, "y is too large"),
        (X["curve"] * 1e-200, y, "X is too small"),
        (X["curve"][:, :0], y, "X has 0 feature"),
        (each(np.transpose, X), y.T, r"X\['image'\], X\['curve'\], y seem.*MATLAB"),
        (list(X["curve"]), y, "np.stack"),
        ({}, y, "no inputs"),
        ({0: X["dose"]}, y, "must be strings"),
    ],
)
def test_bad_training_data(X, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MTOT().fit(X, y)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (rows(X, 0), r"X\['image'\] has shape \(5, 4\).*sample axis is missing"),
        (X | {"image": X["image"].swapaxes(1, 2)}, r"must have shape \(n_samples, 5, 4\)"),
        (X | {"other": X["dose"]}, r"unseen \['other'\]"),
        ({"image": X["image"]}, r"missing \['curve', 'dose'\]"),
        (list(X.values()), "must be a dict"),
    ],
)
def test_bad_data_at_predict(new, message):
    with pytest.raises(ValueError, match=message):
        MTOT().fit(X, y).predict(new)


def test_columns_and_dimensions_must_be_those_at_fit():
    frame = pd.DataFrame(X["curve"], columns=list("abcdefg"))
    model = MTOT().fit(frame, y)
    with pytest.raises(ValueError, match=r"missing \['a'\], unseen \['z'\]"):
        model.predict(frame.rename(columns={"a": "z"}))
    square = xr.DataArray(X["image"][:, :4], dims=["n", "row", "column"])
    with pytest.raises(ValueError, match=r"unseen \['dimension line'\]"):
        MTOT().fit(square, y).predict(square.rename(row="line"))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[
            ("input_ranks", v)
            for v in (0, -1, 2.0, True, "2", [1, 2], {"image": 1}, [(1, 1, 1), 1, 1])
        ],
        *[("output_ranks", v) for v in (0, 1.5, (1, 2, 3), {"a": 1})],
        *[("alpha", v) for v in (-1, np.nan, np.inf, "auto", None, [1])],
        *[("input_basis", v) for v in ("pca", None, np.eye(3), ["hosvd", np.eye(6), "hosvd"])],
        *[("n_threads", v) for v in (0, -1, 1.5)],
        *[("smoothing", v) for v in (-1, (1, 2, 3), 1e30)],
        ("input_weights", [1, -1, 1]),
        ("input_smoothing", "auto"),
        ("l1", -1),
        ("group_l1", -1),
        ("solver", "als"),
        ("missing", "drop"),
        ("fit_intercept", "no"),
        ("tol", -1),
        ("max_iter", 0),
    ],
)
def test_bad_parameters_are_named(name, value):
    with pytest.raises((ValueError, TypeError), match=name):
        MTOT(**{name: value}).fit(X, y)


@pytest.mark.parametrize("weights", [np.ones(3), -np.ones(60), np.zeros(60), np.full(60, np.nan)])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="sample_weight"):
        MTOT().fit(X, y, weights)
