"""An exported graph predicts as the model does, in onnxruntime and in ONNX's own reference."""

import io
import json
import sys

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx.reference import ReferenceEvaluator

from asv_benches.public_data import AbsentError, fit_default, load_set
from mtot import MTOT, MTOTCV, NotFittedError, load
from tests.helpers import FIXTURES, assert_close, each, problem, rows
from tests.models import NAMES, model_and_data, plant
from tests.stored_models import NEW, data_of


def run(model, X):
    exported = model.to_onnx()
    onnx.checker.check_model(exported, full_check=True)
    assert {node.domain for node in exported.graph.node} == {""}
    [y] = onnxruntime.InferenceSession(exported.SerializeToString()).run(None, X)
    return y


def assert_agrees(found, expected, tolerance=1e-8):
    assert found.shape == expected.shape
    deviation = np.nanstd(expected - expected.mean(axis=0))
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * deviation)


def described(model):
    return json.loads(model.to_onnx().metadata_props[0].value)


@pytest.mark.parametrize("kind", NAMES)
def test_it_predicts_as_the_model_does(kind):
    model, X, _ = model_and_data(kind)
    expected = model.predict(X)
    assert_agrees(run(model, X), expected)
    assert_agrees(ReferenceEvaluator(model.to_onnx()).run(None, X)[0], expected)
    for n in 0, 1:
        assert_close(run(model, rows(X, slice(n))), expected[:n])


@pytest.mark.parametrize("kind", NAMES)
def test_a_nan_spoils_its_own_sample_wholly(kind):
    model, X, _ = model_and_data(kind)
    for name, x in X.items():
        spoiled = x.copy()
        spoiled.reshape(len(x), -1)[1, -1] = np.nan
        found = run(model, X | {name: spoiled})
        assert np.isnan(found[1]).all()
        assert_close(found[::2], model.predict(X)[::2])


def test_so_it_does_in_an_input_without_effect():
    X, y = problem()
    for model in MTOT(group_l1=1e6).fit(X, y), MTOTCV().fit(X, 0 * y):
        assert np.isnan(run(model, X | {"dose": X["dose"] * np.nan})).all()


def test_a_warp_far_outside_the_training_range():
    model, _, _ = model_and_data("warped")
    assert "warped" in model.summary()
    X = {"table": np.c_[[-50.0, -1, 0, 0.04, 1e3], np.zeros(5)]}
    assert_agrees(run(model, X), model.predict(X))


def test_a_float32_model_with_a_large_offset_is_exported_in_float64():
    X, y = problem()
    model = MTOT(3, 2).fit(each(lambda x: np.float32(x + 1e4), X), np.float32(y))
    X = each(lambda x: x + 1e4, X)
    assert_agrees(run(model, X), model.predict(X))


@pytest.mark.parametrize("nonlinear", [False, True])
def test_categories_are_text_or_codes(nonlinear):
    X, y = plant()
    model, table = MTOTCV(nonlinear=nonlinear).fit(X, y), X["table"]
    tool, dose, slot = described(model)["table"]["categories"]
    assert (tool, dose, slot) == ({"a": 0, "b": 1, "c": 2}, None, {"1": 1, "10": 10, "2": 2})
    assert described(model)["table"]["labels"] == [["tool", "dose", "slot"]]
    coded = np.column_stack([table["tool"].map(tool), table["dose"], table["slot"]]).astype(float)
    given = {"table": coded, "shift": X["shift"].astype(object)}
    assert_agrees(run(model, given), model.predict(X))

    coded[0, 0], coded[1, 2], coded[2, 0], given["shift"][3] = 3, 3, np.nan, "evening"
    assert np.isnan(run(model, given)).all(axis=1).nonzero()[0].tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("way", ["pad", "stretch"])
def test_runs_are_put_on_the_grid_that_the_metadata_describes(way):
    rng = np.random.default_rng(0)
    runs = [rng.normal(size=(2, length)).cumsum(axis=1) for length in rng.integers(20, 30, 50)]
    model = MTOT(alpha=1, align=way).fit({"runs": runs}, [run[0, 9] + run.size for run in runs])
    grid, aligned = described(model)["runs"]["grid"], []
    for values in runs:
        times = np.arange(values.shape[1])
        steps = np.linspace(0, grid["end"] if way == "pad" else times[-1], grid["steps"])
        duration = [np.full(len(steps), grid["duration_factor"] * times[-1])] * (way == "stretch")
        aligned.append([np.interp(steps, times, channel) for channel in values] + duration)
    assert_agrees(run(model, {"runs": np.array(aligned)}), model.predict({"runs": runs}))


@pytest.mark.parametrize(
    ("keys", "names"),
    [(None, ["X0", "X1", "X2", "y"]), (["y", "v0", "µ 1"], ["y", "v0", "µ 1", "y_"])],
)
def test_names(keys, names):
    X, y = problem()
    arrays = list(X.values())
    X = arrays if keys is None else dict(zip(keys, arrays, strict=True))
    model = MTOT().fit(X, y)
    graph = model.to_onnx().graph
    assert [value.name for value in (*graph.input, *graph.output)] == names
    assert_agrees(run(model, dict(zip(names, arrays, strict=False))), model.predict(X))
    assert MTOT().fit(arrays[0], y).to_onnx().graph.input[0].name == "X"


@pytest.mark.parametrize(
    "path", ["format2/nonlinear_alone", "format3/updated_nonlinear", "format3/scaled"]
)
def test_a_stored_model(path):
    path = FIXTURES / f"{path}.npz"
    with np.load(path.with_name("data.npz")) as file:
        X, _ = data_of(path.stem, dict(file), NEW)
    assert_agrees(run(load(path), X), load(path).predict(X))


@pytest.mark.parametrize("name", ["unsteady_heat", "tecator", "kinetic"])
def test_on_public_data(name):
    try:
        train, test = load_set(name)
    except AbsentError as error:
        pytest.skip(str(error))
    model, X = fit_default(name, train, nonlinear=True), test.filled(train).X
    assert_agrees(run(model, X), model.predict(X), 1e-6)


def test_files_and_refusals(tmp_path, monkeypatch):
    model, stream = model_and_data("searched")[0], io.BytesIO()
    assert model.to_onnx(tmp_path / "model.onnx") == onnx.load(tmp_path / "model.onnx")
    assert model.to_onnx(stream).SerializeToString() == stream.getvalue()
    with pytest.raises(TypeError, match="file must be a file's name"):
        model.to_onnx(io.StringIO())
    with pytest.raises(NotFittedError):
        MTOT().to_onnx()
    monkeypatch.setattr("mtot._export.graph._MOST_BYTES", 100)
    with pytest.raises(ValueError, match="too large for an ONNX file"):
        model.to_onnx()
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="to_onnx needs onnx: .* 'onnx' extra"):
        model.to_onnx()
