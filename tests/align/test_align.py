"""Runs of unequal length, against the same runs put on a grid by hand."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

import mtot
from benchmarks.runs import by_hand, errors_on, load_traces
from mtot import MTOT, MTOTCV, Inputs, _kernels
from mtot._io.fields import from_fields, to_fields
from tests.conftest import skipping_if_absent
from tests.helpers import assert_close

rng = np.random.default_rng(0)
RUNS = [rng.normal(size=(2, length)).cumsum(axis=1) for length in rng.integers(20, 41, 90)]
DOSE = rng.normal(size=90)
y = np.array([[run[0, 10], run[1, -1]] for run in RUNS]) + DOSE[:, None]
X, START = {"trace": RUNS, "dose": DOSE}, pd.Timestamp("2025-01-01")
SECONDS = [np.cumsum(rng.uniform(0.5, 1.5, run.shape[1])).round(3) for run in RUNS]
FRAMES = [
    pd.DataFrame(run.T, START + pd.to_timedelta(own, "s"), ["flow", "power"])
    for run, own in zip(RUNS, SECONDS, strict=True)
]


def on_grid(runs, way, **params):
    model = MTOT(alpha=0.01, align=way, **params).fit({"trace": runs}, y)
    return model._fitted.aligned({"trace": runs})["trace"]


@given(
    st.lists(st.integers(0, 3), max_size=30), st.integers(1, 40), st.floats(0, 99), st.booleans()
)
def test_the_kernel_interpolates(gaps, size, end, has_times):
    times = np.cumsum([0.0, *(gaps if has_times else [1] * len(gaps))])
    run, out = np.random.default_rng(0).normal(size=(3, len(times))), np.empty((1, 3, size))
    assert not _kernels.resample([run], [times if has_times else None], np.array([end]), out)
    steps = end * np.arange(size) / max(size - 1, 1)
    np.testing.assert_allclose(out[0], [np.interp(steps, times, own) for own in run], atol=1e-9)


def test_padding_holds_the_last_value():
    assert_close(on_grid(RUNS, "pad"), by_hand(RUNS, "pad", 40))


def test_stretching_keeps_the_duration():
    found, lengths = on_grid(RUNS, "stretch"), [run.shape[1] for run in RUNS]
    assert_close(found[:, :2], by_hand(RUNS, "stretch", round(np.median(lengths))))
    assert_close(
        found[:, 2] / found[0, 2],
        np.outer(np.subtract(lengths, 1) / (lengths[0] - 1), found[0, 2] ** 0),
    )
    assert 0.5 < found[:, 2].std() / found[:, :2].std(axis=0).mean() < 2


def test_the_unit_of_time_does_not_matter_even_if_few_runs_differ():
    def frames(unit):
        runs = [run[:, : 15 if i < 3 else 20] for i, run in enumerate(RUNS)]
        return [pd.DataFrame(run.T, unit * np.arange(run.shape[1])) for run in runs]

    for way in "pad", "stretch":
        assert_close(on_grid(frames(0.001), way), on_grid(frames(60.0), way))


def test_uneven_stamps_are_heeded():
    found = on_grid(FRAMES, "stretch")
    steps = np.linspace(SECONDS[3][0], SECONDS[3][-1], found.shape[2])
    assert_close(found[3, 1], np.interp(steps, SECONDS[3], RUNS[3][1]), 1e-7)


@pytest.mark.parametrize("way", ["pad", "stretch"])
@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.tz_localize("Asia/Tokyo"),
        lambda frame: frame.set_axis(frame.index - START),
        lambda frame: frame.set_axis((frame.index - START).total_seconds()),
        lambda frame: frame.reset_index(),
        lambda frame: frame.tz_localize("UTC").reset_index().astype({"flow": "Float64"}),
        lambda frame: frame.assign(time=(frame.index - START).total_seconds()).reset_index(
            drop=True
        ),
        lambda frame: pl.from_pandas(frame.reset_index()),
        lambda frame: pa.Table.from_pandas(frame.reset_index()),
        lambda frame: xr.DataArray(frame).T,
    ],
)
def test_every_kind_of_frame(convert, way):
    assert_close(on_grid(list(map(convert, FRAMES)), way), on_grid(FRAMES, way), 1e-7)


@pytest.mark.parametrize(
    "pack",
    [
        list,
        tuple,
        lambda runs: dict(enumerate(runs)),
        pd.Series,
        lambda runs: Inputs({"a": runs}).arrays[0],
    ],
)
@pytest.mark.parametrize(
    "runs", [RUNS, FRAMES, [run[0] for run in RUNS], [run[0].tolist() for run in RUNS]]
)
def test_every_kind_of_collection_alone_or_among_inputs(pack, runs):
    model = MTOT(alpha=0.01, align="pad")
    expected = model.fit({"a": runs}, y).predict({"a": runs})
    assert_close(model.fit(pack(runs), y).predict(pack(runs)), expected)
    assert_close(model.predict(pack(runs[:1])), expected[:1])
    assert_close(model.predict([pack(runs)]), expected)
    assert_close(model.fit([pack(runs), 0 * DOSE], y).predict([pack(runs), DOSE]), expected)


@pytest.mark.parametrize("estimator", [MTOT(alpha=1e-3), MTOTCV()], ids=repr)
def test_auto_finds_the_way_that_the_process_has(estimator):
    by_clock = np.array([run[0, 10] - run[1, 15] for run in RUNS])
    by_phase = np.array([run[0, run.shape[1] // 2] + 0.2 * run.shape[1] for run in RUNS])
    for response, way in (by_clock, "padded"), (by_phase, "stretched"):
        model = estimator.set_params(align="auto").fit({"trace": RUNS[:70]}, response[:70])
        assert f"the runs of trace are {way}" in model.summary()
        assert model.score({"trace": RUNS[70:]}, response[70:]) > 0.9


def test_the_winner_can_be_fitted_again():
    search = MTOTCV(align="auto", average=False).fit(X, y)
    assert search.best_params_["align"] == "pad"
    assert_close(MTOT(**search.best_params_).fit(X, y).predict(X), search.predict(X), 1e-6)


@pytest.mark.parametrize("way", ["pad", "stretch"])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_a_loaded_model_takes_raw_runs_everywhere(way, nonlinear, tmp_path):
    data = {"trace": {f"lot {i}": frame for i, frame in enumerate(FRAMES)}, "dose": DOSE}
    table = pd.DataFrame(y, list(data["trace"]), ["depth", "slope"])
    model = MTOTCV(align=way, nonlinear=nonlinear).fit(data, table)
    model.save(tmp_path / "model")
    new = {
        "dose": DOSE[:3],
        "trace": {key: FRAMES[i][["power", "flow"]] for i, key in enumerate("abc")},
    }
    for loaded in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_close(loaded.predict(new), model.predict(data)[:3])
        assert list(loaded.predict(new, labels=True).index) == ["a", "b", "c"]
        assert_close(loaded.predict_interval(new)[1], model.predict_interval(data)[1][:3])
        assert_close(loaded.diagnose(new, y[:3])["t2"], model.diagnose(data, y)["t2"][:3])
        assert loaded.diagnose(new, per_entry=True)["q_trace"].shape[:2] == (3, 2 + (way != "pad"))
        assert loaded.score(data, y) == pytest.approx(model.score(data, y))
        assert_close(loaded.transform(new), model.transform(data)[:3])
        assert_close(
            sum(loaded.linear_.contributions(new).values()) + loaded.linear_.intercept_,
            loaded.linear_.predict(new),
        )
        plan = loaded.invert(new, "dose", target=loaded.predict(new) + 0.3, level=None)
        assert plan["trace"] is new["trace"]
        assert_close((loaded.predict(plan) - loaded.predict(new)).mean(), 0.3, 0.1)
        assert loaded.update(data, y + 5).predict(new).mean() > model.predict(new).mean() + 4
    assert mtot.plot.control_chart(model, data, table).axes
    with pytest.raises(ValueError, match="'trace' holds runs, which cannot be varied"):
        model.invert(new, "trace", target=0.0)


def test_runs_of_one_length_are_runs_too():
    model = MTOT(alpha=0.01, align="stretch").fit(X, y)
    same = [run[:, :20] for run in RUNS]
    assert_close(model.predict(X | {"trace": np.array(same)}), model.predict(X | {"trace": same}))
    assert model.predict({"trace": [], "dose": DOSE[:0]}).shape == (0, 2)
    assert "stretched" in model.fit(X | {"trace": same}, y).summary()
    assert "stretched" not in model.fit(X | {"trace": np.array(same)}, y).summary()


def test_a_stuck_run_does_not_set_the_grid():
    runs = [np.zeros((2, 10_000)), np.zeros((2, 1)), *RUNS[2:]]
    assert on_grid(runs, "pad").shape[2] < 130
    model = MTOT(alpha=1, align="pad").fit(runs, y, sample_weight=np.arange(90) > 0)
    assert model.coefficient().shape == (2, 40, 2)


def test_gaps_are_bridged_or_refused():
    runs = [run.copy() for run in RUNS]
    runs[4][0, 5], runs[6][1] = np.nan, np.nan
    found = on_grid(runs, "pad", missing="impute")
    assert found[4, 0, 5] == pytest.approx(RUNS[4][0, [4, 6]].mean())
    assert np.isnan(found).any(axis=2).sum() == 1
    assert np.isnan(runs[4][0, 5])
    assert np.isfinite(MTOTCV(align="auto", missing="impute").fit(runs, y).predict(runs)).all()
    with pytest.raises(ValueError, match=r"run 4 of X\['trace'\] contains NaN.*missing='impute'"):
        on_grid(runs, "stretch")


def test_float32_stays():
    single = [run.astype(np.float32) for run in RUNS]
    assert MTOT(alpha=1, align="pad").fit(single, np.float32(y)).predict(single).dtype == np.float32


def test_with_scikit_learn():
    model = MTOT(alpha=1e-4, align="pad")
    assert cross_val_score(model, Inputs(X), y).min() > 0.9
    assert_close(cross_val_score(model, RUNS, y), cross_val_score(model, Inputs({"a": RUNS}), y))


def test_keys_in_another_order_than_the_response():
    with pytest.warns(UserWarning, match="in another order"):
        MTOT(alpha=1, align="pad").fit(dict(enumerate(FRAMES)), pd.DataFrame(y)[::-1])


@pytest.mark.parametrize(
    ("runs", "bad", "message"),
    [
        (RUNS, np.empty((2, 0)), "run 7 of X.* is empty"),
        (FRAMES, FRAMES[7][:0], "run 7 of X.* is empty"),
        (FRAMES, FRAMES[7].iloc[[0, 1, 3, 2]], "run 7 of X.* go backwards at reading 3"),
        (
            FRAMES,
            FRAMES[7][:2].set_axis([START, pd.NaT]),
            "run 7 of X.* lacks the time stamp of reading 1",
        ),
        (FRAMES, FRAMES[7][["flow"]], r"has the columns \['flow'\], but must have .*'power'"),
        (FRAMES, FRAMES[7].reset_index(drop=True), "must be dates or durations"),
        (FRAMES, FRAMES[7].assign(flow="high"), "column 'flow' of run 7 .* holds text"),
        (FRAMES, RUNS[7], "has no named columns"),
        (RUNS, RUNS[7].T, "but must have 2.*pass its transpose"),
        (RUNS, np.ones((2, 3, 4)), "must be channels x time"),
        (RUNS, RUNS[7] * np.inf, "run 7 of X.* contains inf"),
        (RUNS, None, "run 7 of X.* is None"),
    ],
)
def test_a_bad_run_is_named_at_fit_and_at_predict(runs, bad, message):
    model, spoiled = (
        MTOT(alpha=1, align="auto").fit({"a": runs}, y),
        {"a": [*runs[:7], bad, *runs[8:]]},
    )
    expected = model.predict({"a": runs})
    for call in model.predict, lambda X: model.fit(X, y):
        with pytest.raises((ValueError, TypeError), match=message):
            call(spoiled)
    assert np.array_equal(model.predict({"a": runs}), expected)


def test_other_mistakes():
    with pytest.raises(ValueError, match="align must be one of 'auto', 'pad', 'stretch'"):
        MTOT(align=True).fit(X, y)
    with pytest.raises(ValueError, match="has 90 runs, but y has 80"):
        MTOT(align="pad").fit(X, y[:80])
    model = MTOT(alpha=1, align="pad").fit({"a": FRAMES}, y)
    with pytest.raises(ValueError, match="one run alone goes in a list"):
        model.predict({"a": FRAMES[0]})
    with pytest.raises(ValueError, match="one run alone goes in a list"):
        MTOT(alpha=1, align="pad").fit(RUNS, y).predict(RUNS[0])
    with pytest.raises(ValueError, match="names differ"):
        model.predict({"b": FRAMES})


@pytest.mark.parametrize(
    "data",
    [
        X,
        RUNS,
        FRAMES,
        dict(enumerate(FRAMES)),
        {"a": dict(enumerate(FRAMES))},
        Inputs(X),
        {"a": pd.Series(RUNS)},
    ],
)
def test_without_align_the_error_names_the_samples_and_the_remedy(data):
    with pytest.raises(ValueError, match=r"sample 0 has shape .* but sample 1 has .*align='auto'"):
        MTOT().fit(data, y)


def test_a_model_without_align_says_so_of_new_runs():
    with pytest.raises(ValueError, match="align='auto'"):
        MTOT(alpha=1).fit(by_hand(RUNS, "pad", 40), y).predict(RUNS)


@pytest.mark.parametrize("damage", [{"steps": 10**9}, {"way": "warp"}, {"end": -1.0}])
def test_a_damaged_grid_is_refused(damage):
    tree = to_fields(MTOT(alpha=1, align="pad").fit(X, y)._fitted)
    tree["inputs"][0]["grid"] |= damage
    with pytest.raises(ValueError, match="grid|aligning|end"):
        from_fields(tree)


def test_on_real_data_auto_is_as_good_as_by_hand():
    errors = errors_on(*skipping_if_absent(load_traces))
    assert errors["auto"] <= 1.05 * min(errors["pad, by hand"], errors["stretch, by hand"])
