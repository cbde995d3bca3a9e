"""summary() and mtot.plot: the numbers shown are the model's."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from mtot import MTOT, MTOTCV, datasets, load, plot
from tests.helpers import FIXTURES, assert_close, problem

plt.switch_backend("agg")
X, y = problem(noise=1.0)
SEARCH = MTOTCV().fit(X, y)


@pytest.fixture(autouse=True)
def _figures_render_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


@pytest.mark.parametrize(
    "model", [SEARCH, MTOT(3, 2, smoothing=1).fit(X, y), MTOT(2, alpha=1).fit(X, y)]
)
def test_shares_of_the_explained_variance(model):
    fitted = model.predict(X) - y.mean(0)
    shares = {
        k: np.sum(term * fitted) / np.sum(fitted**2) for k, term in model.contributions(X).items()
    }
    lines = {line.split()[0]: line for line in model.summary().splitlines()}
    for name, share in shares.items():
        assert lines[name].endswith(f"{share:.1%}")
    widths = [bar.get_width() for bar in plot.importance(model).axes[0].patches]
    assert_close(widths, 100 * np.sort(list(shares.values())))


def test_summary():
    text = MTOT(3, 2).fit(X, y).summary()
    assert "image      5 x 4   3 x 3" in text
    assert f"parameters: {(5 + 4 + 7) * 3 + 13 * 4 + (6 + 5) * 2 + 30}" in text
    assert f"CV error: {SEARCH.cv_results_['mean_error'].min():.4g}" in SEARCH.summary()


def test_predictions():
    predicted = SEARCH.predict(X)
    residual = y - predicted
    assert_close(plot.prediction(y, predicted, 3).axes[2].images[0].get_array(), residual[3])
    polar = plot.prediction(y, predicted, polar=True).axes[1]
    assert polar.name == "polar"
    assert_close(polar.collections[0].get_array(), predicted[0])
    assert_close(
        plot.prediction(y[:, 0], predicted[:, 0]).axes[1].lines[1].get_ydata(), residual[0, 0]
    )
    assert_close(
        plot.prediction(y[:, 0, 0], predicted[:, 0, 0]).axes[0].lines[0].get_ydata(), y[:, 0, 0]
    )
    both = np.stack([y, np.where(y > 4, np.nan, y)], axis=-1)
    assert sum(len(ax.images) for ax in plot.prediction(both, both).axes) == 6


def test_bases():
    model = MTOT([3, None, None], 2).fit(X, y)
    assert_close(plot.bases(model).axes[1].lines[1].get_ydata(), model.output_bases_[1][:, 1])
    leading = np.linalg.svd(model.coefficient("curve").reshape(7, -1))[0][:, 0]
    assert_close(abs(plot.bases(model, "curve").axes[0].lines[0].get_ydata() @ leading), 1)
    assert len(plot.bases(MTOT().fit(X, y), count=2).axes[0].lines) == 2


@pytest.mark.parametrize("input", [None, "image", 1])
def test_cv_error(input):
    line = plot.cv_error(SEARCH, input).axes[0].lines[0]
    assert min(line.get_ydata()) == SEARCH.cv_results_["mean_error"].min()
    results, name = SEARCH.cv_results_, {"image": "image", 1: "curve"}.get(input)
    tried = [ranks[name] for ranks in results["input_ranks"]] if name else results["output_ranks"]
    size = (X[name] if name else y).shape[1]
    assert line.get_xdata()[0] == min(ranks[0] or size for ranks in tried)


def test_cv_error_shows_the_ranks_that_format_3_only_screened(tmp_path):
    load(FIXTURES / "format3" / "categorical.npz").save(tmp_path / "model")
    dotted = plot.cv_error(load(tmp_path / "model"), "curve").axes[0].lines[-1]
    assert dotted.get_linestyle() == ":"
    assert len(dotted.get_xdata()) > 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.prediction(y, y[:3]), "y_pred has shape"),
        (lambda: plot.prediction(y, y, 60), "sample must be an index"),
        (lambda: plot.prediction(y[:, 0], y[:, 0], polar=True), "needs images"),
        (lambda: plot.bases(SEARCH, "dose"), "is a scalar"),
        (lambda: plot.bases(SEARCH, "other"), "input must be one of"),
        (lambda: plot.cv_error(MTOT().fit(X, y)), "must be an MTOTCV"),
        (lambda: plot.importance(MTOT()), "not fitted"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_control_chart_shows_when_and_where():
    study = datasets.make_waveform(seed=0)
    model = MTOT(3, 3).fit(study.X_train, study.y_train)
    study.X_test["image"][11, 20] = 3
    figure = plot.control_chart(model, study.X_test, study.y_test)
    charts, details = figure.axes[:6:2], figure.axes[1:6:2]
    assert [ax.get_ylabel() for ax in charts] == ["T²", "Q of image", "residual"]
    assert list(charts[1].lines[1].get_xdata()) == [11]
    assert details[0].get_title() == "Sample 11"
    assert np.abs(details[1].images[0].get_array()).sum(axis=1).argmax() == 20
    assert plot.control_chart(model, study.X_test, sample=-1).axes[1].get_title() == "Sample 39"
    with pytest.raises(ValueError, match="index into 40 samples"):
        plot.control_chart(model, study.X_test, sample=40)


def test_the_control_chart_of_many_inputs_in_time():
    rng, days = np.random.default_rng(0), pd.date_range("2024", periods=50, name="day")
    X = {f"x{j}": pd.Series(rng.normal(size=50), days) for j in range(6)}
    X |= {f"curve{j}": rng.normal(size=(50, 12)) for j in range(4)}
    X |= {"tool": ["a", "b"] * 25, "film": rng.normal(size=(50, 3, 4, 2))}
    figure = plot.control_chart(MTOTCV().fit(X, X["x0"] + X["x1"]), X, X["x0"] + X["x1"])
    assert figure.axes[2].get_ylabel().startswith("largest Q")
    assert figure.axes[4].get_xlabel() == "day"
    assert np.array_equal(figure.axes[4].lines[0].get_xdata(), days.values)


def test_axes_carry_the_labels():
    rng = np.random.default_rng(0)
    coords = {"depth": [0, 5, 50], "site": list("wxyz"), "part": ["u", "v"]}
    y = xr.DataArray(rng.normal(size=(20, 3, 4, 2)), coords, ("sample", *coords))
    X = pd.DataFrame(rng.normal(size=(20, 3)), columns=["power", "flow", "heat"])
    model = MTOT(2, 2).fit(X, y)
    ax = plot.prediction(y, model.predict(X)).axes[0]
    assert (ax.get_ylabel(), ax.get_xlabel(), ax.get_title()) == (
        "depth",
        "site",
        "observed (part = u)",
    )
    assert [text.get_text() for text in ax.get_xticklabels()] == list("wxyz")
    ax = plot.prediction(y.values[..., 0, 0], y[..., 0, 0]).axes[1]
    assert (ax.get_xlabel(), list(ax.lines[1].get_xdata())) == ("depth", [0, 5, 50])
    assert [ax.get_xlabel() for ax in plot.bases(model).axes] == list(coords)
    assert [text.get_text() for text in plot.bases(model, 0).axes[0].get_xticklabels()] == list(X)


def test_the_summary_of_noise_claims_nothing():
    text = MTOTCV().fit(X, np.random.default_rng(5).normal(size=(60, 10))).summary()
    assert "%" not in text
    assert "R² to expect on new samples: 0.00" in text


@pytest.mark.parametrize("output", [(), (7,), (6, 5), (6, 5, 2)])
def test_drift_shows_the_errors_with_and_without_updates(output):
    X, y = problem(output=output)
    model = MTOT().fit(X, y)
    with pytest.raises(ValueError, match="not been updated"):
        plot.drift(model)
    frozen, updated = plot.drift(model.update(X, y + 2)).axes[0].lines
    assert frozen.get_ydata()[-1] == pytest.approx(2, abs=0.3)
    assert updated.get_ydata()[-1] < 0.4


@pytest.mark.parametrize(
    "draw",
    [
        lambda **ax: plot.prediction(y, y, **ax),
        lambda **ax: plot.prediction(y[:, 0], y[:, 0], **ax),
        lambda **ax: plot.bases(SEARCH, **ax),
        lambda **ax: plot.cv_error(SEARCH, **ax),
        lambda **ax: plot.importance(SEARCH, **ax),
        lambda **ax: plot.members(MTOTCV(nonlinear=True).fit(X, y), **ax),
        lambda **ax: plot.drift(MTOT(2, 2).fit(X, y).update(X, y), **ax),
        lambda **ax: plot.control_chart(SEARCH, X, y, **ax),
    ],
)
def test_drawing_on_the_users_axes(draw):
    def panels(figure):
        return [ax for ax in figure.axes if ax.has_data() and ax.get_label() != "<colorbar>"]

    count = len(panels(draw()))
    figure, axes = plt.subplots(1, count + 1)
    assert draw(ax=axes[1:]) is figure
    assert panels(figure) == list(axes[1:])
    figure, (left, right) = plt.subplots(1, 2)
    assert draw(ax=right) is figure
    assert len(panels(figure)) == count
    assert all(ax.get_position().x0 > left.get_position().x1 for ax in panels(figure))
    with pytest.raises(ValueError, match="panel"):
        draw(ax=plt.subplots(1, count + 1)[1])
    with pytest.raises(TypeError, match="ax must be a matplotlib Axes"):
        draw(ax=figure)
