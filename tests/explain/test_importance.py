"""`importance` splits the explained variance among blocks of the inputs."""

import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

from mtot import MTOT, MTOTCV, plot
from tests.helpers import assert_close, each, problem, rows
from tests.models import NAMES, model_and_data, plant

plt.switch_backend("agg")
rng = np.random.default_rng(0)
TRACES = rng.normal(size=(400, 5, 45)).cumsum(axis=2) * np.geomspace(0.1, 10, 5)[:, None]
RATE = TRACES[:, 2, 20:30].mean(axis=1) + rng.normal(size=400)
OF_TRACES = MTOTCV().fit(TRACES, RATE)


def total(fractions):
    return sum(values.sum() for values in fractions.values())


@pytest.mark.parametrize("kind", NAMES)
def test_the_fractions_sum_to_the_explained_variance(kind):
    model, X, y = model_and_data(kind)
    assert total(model.importance(X)) == pytest.approx(1, abs=5e-3)
    predicted, centred = model.predict(X), y - y.mean(axis=0)
    explained = np.nansum((predicted - predicted.mean(axis=0)) * centred) / np.nansum(centred**2)
    assert total(model.importance(X, y)) == pytest.approx(explained, abs=5e-3)


def test_a_linear_models_are_those_of_its_contributions():
    model, X, _ = model_and_data("updated searched")
    centred = model.predict(X) - model.predict(X).mean(axis=0)
    found = model.importance(X, by=dict.fromkeys(X))
    for name, term in model.contributions(X).items():
        assert found[name].item() == pytest.approx(np.sum(term * centred) / np.sum(centred**2))


def test_a_large_offset_without_an_intercept():
    X = 1e4 + 1e-4 * np.random.default_rng(0).normal(size=(50, 2))
    found = MTOT(fit_intercept=False, alpha=1).fit(X, X.sum(axis=1)).importance(X)
    assert found[0].sum() == pytest.approx(1, abs=1e-4)


def test_curved_effects_and_interactions_count():
    X = np.random.default_rng(0).uniform(-1, 1, (3300, 4))
    y = X[:, 0] ** 2 + X[:, 1] * X[:, 2]  # of variances 4 / 45 and 5 / 45
    found = MTOTCV(nonlinear=True).fit(X[:300], y[:300]).importance(X[300:])
    np.testing.assert_allclose(found[0], [4 / 9, 2.5 / 9, 2.5 / 9, 0], atol=0.03)


def test_a_planted_window_ranks_first_and_blocks_add_up():
    blocks = OF_TRACES.importance(TRACES, by=(1, 10))[0]
    assert blocks.shape == (5, 5)
    assert np.unravel_index(blocks.argmax(), blocks.shape) == (2, 2)
    entries = OF_TRACES.importance(TRACES, by=1)[0]
    assert_close(blocks[:, -1], entries[:, 40:].sum(axis=1))
    assert_close(OF_TRACES.importance(TRACES, by={0: (1, None)})[0], entries.sum(1, keepdims=True))
    assert OF_TRACES.importance(TRACES)[0].shape == (5, 9)


def test_neither_the_order_of_samples_nor_their_storage_matters():
    model, X, y = model_and_data("nonlinear")
    expected = model.importance(X, y)
    for given in (
        (rows(X, slice(None, None, -1)), y[::-1]),
        (each(lambda x: da.from_array(x, 7), X), y),
    ):
        for name, values in model.importance(*given).items():
            np.testing.assert_allclose(values, expected[name], atol=1e-3)


def test_a_categorical_column_is_one_entry():
    X, y = plant()
    model = MTOT(alpha=1e-3).fit(X, y)
    found = model.importance(X)
    assert (found["table"].shape, found["shift"].shape) == ((3,), ())
    assert found["table"][0] > found["table"][1] > found["table"][2] > 0
    labels = plot.importance(model, X).axes[1].get_xticklabels()
    assert [label.get_text() for label in labels] == ["tool", "dose", "slot"]


def test_runs_are_on_their_grid():
    runs = [run[:, : 35 + i % 10] for i, run in enumerate(TRACES)]
    model = MTOTCV(align="pad").fit({"runs": runs}, RATE)
    assert model.importance({"runs": runs}, by={"runs": (1, None)})["runs"].argmax() == 2
    assert model.jacobian({"runs": runs[:2]}, "runs").shape == (2, 5, 44)


def test_missing_values_and_nothing_to_explain():
    model, X, y = model_and_data("masked")
    sparse = np.where(np.random.default_rng(0).random(y.shape) < 0.3, np.nan, y)
    assert total(model.importance(X, sparse)) == pytest.approx(1, abs=0.05)
    assert model.importance(X)["image"][0, 0] == 0
    assert total(model.importance(rows(X, [3, 3, 3]))) == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"by": {"focus": 1}}, "each key of by must be one of"),
        ({"by": {"image": (2,)}}, r"by\['image'\] must have a size for each mode of \(5, 4\)"),
        ({"by": {"image": "ab"}}, "must have a size for each mode"),
        ({"by": {"curve": 0}}, r"each size in by\['curve'\] must be at least 1"),
        ({"by": {"curve": [1.5]}}, "must be an integer"),
        ({"by": (1, 2)}, "by must be a dict"),
        ({"y": np.full((60, 6, 5), np.nan)}, "y contains NaN"),
        ({"X": rows(problem()[0], [0])}, "X has 1 sample"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        model_and_data("searched")[0].importance(**{"X": problem()[0]} | arguments)


def test_the_plot_shows_the_blocks_at_their_labels():
    coordinates = {"run": np.arange(400), "sensor": list("abcde"), "second": np.arange(45) / 2}
    traces = xr.DataArray(TRACES, coordinates)
    model = MTOTCV().fit({"traces": traces, "wear": RATE**2}, RATE)
    X, by = {"traces": traces, "wear": RATE**2}, {"traces": (1, 10)}
    bars, panel, _ = plot.importance(model, X, RATE, by=by).axes
    expected = model.importance(X, RATE, by=by)
    assert_close(panel.collections[0].get_array(), 100 * expected["traces"])
    assert bars.patches[-1].get_width() == pytest.approx(100 * expected["traces"].sum())
    assert panel.get_xlabel() == "second, in blocks of 10"
    assert [label.get_text() for label in panel.get_yticklabels()] == list("abcde")
    for sizes in None, (None, 5), 1:
        plot.importance(model, X, by={"traces": sizes, "wear": None}).canvas.draw()
    with pytest.raises(ValueError, match="y and by need X"):
        plot.importance(model, by=by)
    plt.close("all")
