"""A value means the same whichever library holds it, and however that prints it."""

import datetime
import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import xarray as xr
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import mtot
from mtot import MTOT, MTOTCV, plot
from tests.helpers import assert_close, problem, rows

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
CODES, VALUES = np.arange(30) % 3, RNG.normal(size=(30, 4))
HOURS = pd.date_range("2025-03-29", periods=3, freq="D", tz="Europe/Berlin")
DAYS, SOAKS = HOURS.tz_localize(None), pd.to_timedelta([90, 1500, 3000], "min")
LEVELS = {
    "bins": (pd.interval_range(0, 3), pd.interval_range(0.0, 3.0)),
    "durations": (
        SOAKS,
        SOAKS.as_unit("ms"),
        np.array(SOAKS, "m8[ns]"),
        list(SOAKS.to_pytimedelta()),
    ),
    "dates": (DAYS, np.array(DAYS, "M8[D]"), np.array(DAYS, "M8[ns]"), list(DAYS.date)),
    "zones": (HOURS, HOURS.tz_convert("Asia/Tokyo")),
    "floats": (pd.Index([0.1, 0.7, 2.0]), np.float32([0.1, 0.7, 2])),
}


def column(levels, codes=CODES):
    return pd.Series(pd.Categorical.from_codes(codes, levels))


@pytest.mark.parametrize("kind", LEVELS)
def test_a_level_is_matched_by_its_value(kind):
    first, *others = LEVELS[kind]
    model = MTOT(missing="impute").fit({"level": column(first)}, CODES)
    for levels in first, *others:
        assert_close(
            model.predict({"level": levels if kind != "bins" else column(levels, [0, 1, 2])}),
            [0, 1, 2],
        )
    gappy = column(first, [0, 1, 2, -1])
    for values in gappy, pa.array(gappy):
        assert_close(model.predict({"level": values})[:3], [0, 1, 2])


def test_a_model_of_format_2_knows_its_levels_as_they_were_printed():
    dates = [datetime.date(2025, 1, day) for day in (1, 2, 3)]
    state = MTOT().fit({"day": column(dates)}, CODES).__getstate__()
    state["_fitted"]["inputs"][0]["categories"] = {
        "columns": None,
        "levels": [list(map(str, dates))],
    }
    old = MTOT()
    old.__setstate__(state)
    assert_close(old.predict({"day": column(dates)}), CODES)


def test_an_unseen_level_is_never_silent():
    model = MTOT(missing="impute").fit({"tool": column(list("abc"))}, CODES)
    for call in model.predict, model.predict_interval, model.diagnose, model.transform:
        with pytest.warns(UserWarning, match=r"X\['tool'\] has levels.*\['B'\].*as missing"):
            call({"tool": ["a", "B"]})


def test_dates_and_durations_in_any_unit(tmp_path):
    days, soak = RNG.permutation(30), RNG.integers(600, size=30)
    table = pl.DataFrame(
        {
            "day": np.datetime64("2025-01-01", "us") + days * np.timedelta64(1, "D"),
            "soak": soak * np.timedelta64(60_000, "ms"),
            "dose": VALUES[:, 0],
        }
    )
    y = days / 10 + soak / 100 + VALUES[:, 0]
    MTOT().fit(table, y).save(tmp_path / "model")
    model = mtot.load(tmp_path / "model")
    finer = table.with_columns(pl.col("day", "soak").dt.cast_time_unit("ns"))
    for other in finer, table.cast({"day": pl.Date}), finer.to_arrow(), finer.to_pandas():
        assert_close(model.predict(other), y, 1e-8)
    with pytest.raises(TypeError, match="'day' of X must hold dates or durations"):
        model.predict(table.cast({"day": pl.Int64}))
    with pytest.warns(UserWarning, match="'soak' of y holds dates or durations"):
        MTOT().fit(y, table[:, 1:])


@pytest.mark.parametrize(
    ("names", "is_curve"),
    [
        ([f"gauge {letter}" for letter in "abcdefghijkl"], False),
        ([f"x{i}" for i in range(12)], False),
        ([f"{400 + 2 * i} nm" for i in range(12)], True),
        (range(12), True),
        (pd.date_range("2025", periods=12), True),
    ],
)
def test_only_columns_that_are_points_on_a_scale_are_smoothed(names, is_curve):
    values = RNG.normal(size=(40, 12))
    table, y = (
        pd.DataFrame(v, columns=names)
        for v in (values, values.sum(1, keepdims=True) + RNG.normal(size=(40, 12)))
    )
    results = MTOTCV().fit(table, y).cv_results_
    assert any(any(own[0]) for own in results["input_smoothing"]) == is_curve
    assert any(map(any, results["smoothing"])) == is_curve
    assert hasattr(MTOT().fit(table, y), "feature_names_in_") == isinstance(names[0], str)


@pytest.mark.parametrize(
    "y",
    [
        pd.DataFrame(VALUES[:, :3], columns=pd.MultiIndex.from_arrays([list("abc")], names=["k"])),
        pd.DataFrame(VALUES[:, :3], columns=HOURS),
        pd.DataFrame(VALUES[:, :3], columns=HOURS.tz_convert(datetime.timezone(SOAKS[0]))),
        xr.DataArray(VALUES[:, :3], {"hour": HOURS}, ("sample", "hour")),
    ],
    ids=["one level", "zone", "offset", "xarray zone"],
)
def test_labels_come_back_from_a_file_in_predictions_and_intervals(y, tmp_path):
    MTOT(alpha=0.1).fit(VALUES, y).save(tmp_path / "model")
    model = mtot.load(tmp_path / "model")
    for found in model.predict(VALUES, labels=True), *model.predict_interval(VALUES, labels=True):
        ours, theirs = (
            v.columns if hasattr(v, "columns") else v.indexes["hour"] for v in (found, y)
        )
        assert (type(ours), ours.names, list(ours)) == (type(theirs), theirs.names, list(theirs))
        assert str(getattr(ours, "tz", None)) == str(getattr(theirs, "tz", None))


@pytest.mark.skipif(not hasattr(xr.indexes, "NDPointIndex"), reason="needs a newer xarray")
def test_an_index_that_has_no_pandas_form():
    places = {"lat": ("site", np.arange(4.0)), "lon": ("site", np.arange(4.0))}
    array = xr.DataArray(VALUES, places, ("sample", "site"))
    array = array.set_xindex(("lat", "lon"), xr.indexes.NDPointIndex)
    assert list(MTOT().fit(array, array).predict(array, labels=True)["lat"]) == [0, 1, 2, 3]


def test_equal_sample_labels_in_another_type_and_awkward_column_names():
    index = pd.date_range("2025", periods=30, tz="UTC")
    X = pd.DataFrame(VALUES, index, ["column_names", "shape", "dtype", "toarray"])
    y = pd.Series(VALUES.sum(axis=1), index.tz_convert("Asia/Tokyo"))
    assert MTOT().fit(X, y).score(X, y) > 0.999


@pytest.mark.parametrize("other", [VALUES[:, 0], list("ab") * 15], ids=["number", "text"])
def test_a_column_of_arrays_is_named(other):
    with pytest.raises(TypeError, match="column 'curve' of X holds an array in each row"):
        MTOT().fit(pl.DataFrame({"curve": VALUES, "other": other}), CODES)


def test_routing_to_predict():
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), MTOTCV().set_predict_request(labels=True))
        pipeline.fit(VALUES, pd.Series(CODES, name="grade"))
        assert pipeline.predict(VALUES, labels=True).name == "grade"


def test_an_empty_batch():
    X, y = problem()
    X["tool"] = np.array(list("ab") * 30)
    model, none = MTOTCV().fit(X, y), rows(X, slice(0))
    for found in (
        model.predict(none),
        *model.predict_interval(none),
        model.contributions(none)["dose"],
    ):
        assert found.shape == (0, 6, 5)
    assert model.diagnose(none, y[:0])["unusual"].shape == (len(model.transform(none)),) == (0,)
    with pytest.raises(ValueError, match="no samples"):
        model.score(none, y[:0])


def test_names_stay_text_in_plots():
    plt.switch_backend("agg")
    odd = [r"$\a_$", r"_$\b$", "c$", "d"]
    X = {odd[0]: pd.DataFrame(VALUES, columns=odd), odd[1]: RNG.normal(size=(30, 12))}
    y = xr.DataArray(
        RNG.normal(size=(30, 4, 2, 2)), {odd[1]: odd, "k": odd[:2]}, ("sample", odd[1], "j", "k")
    )
    model = MTOTCV(nonlinear=True).fit(X, y + VALUES[:, :, None, None] ** 2)
    figures = [plot.cv_error(model), plot.cv_error(model, odd[1]), plot.bases(model, odd[0])]
    figures += [plot.importance(model), plot.members(model), plot.control_chart(model, X, y)]
    for figure in *figures, plot.prediction(y, y):
        figure.savefig(io.BytesIO(), format="png", dpi=20)
    assert figures[0].axes[0].get_legend().get_texts()[0].get_text() == r"_\$\b\$"
    plt.close("all")
