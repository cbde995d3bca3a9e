"""The forms in which runs come, and their clocks."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

from benchmarks.runs import by_hand
from mtot import MTOT, MTOTCV, Inputs, split_runs
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
RUNS = [rng.normal(size=(2, length)).cumsum(axis=1) for length in rng.integers(20, 31, 40)]
KEYS = [f"W{i}" for i in range(40)]
y = np.array([run[0, 10] + run[1, -1] for run in RUNS])
FRAMES = [pd.DataFrame(run.T, columns=["heat", "flow"]) for run in RUNS]
PANEL = pd.concat(dict(zip(KEYS, FRAMES, strict=True)), names=["wafer", "t"])
LOG = PANEL.reset_index().sample(frac=1, random_state=0)


def predicted(runs, way="pad", new=None, **params):
    return MTOT(alpha=0.1, align=way, **params).fit(runs, y).predict(runs if new is None else new)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_long_table_is_split_in_the_order_asked_for(library):
    runs = split_runs(library(LOG), "wafer", "t", order=pd.Index(KEYS))
    assert type(runs[0]) is type(library(LOG))
    assert_close(predicted(runs), predicted(RUNS))


def test_by_default_runs_come_as_they_first_appear():
    table = PANEL.reset_index().sort_values("t", kind="stable").drop(columns="t")
    for runs in split_runs(table, "wafer"), split_runs(PANEL, "wafer"):
        assert_close(predicted(runs), predicted(RUNS))
    by_two = split_runs(LOG.assign(lot=7), ["lot", "wafer"], "t", order=[(7.0, "W3")])
    assert_close(by_two[0]["flow"], RUNS[3][1])


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (LOG.to_numpy(), {}, "table must be a pandas"),
        (LOG, {"run": "lot"}, "run must name one column"),
        (LOG, {"time": "wafer"}, "time must name numbers"),
        (LOG, {"order": ["W1", "W99"]}, "order has the run 'W99'"),
        (LOG.assign(time=0), {"time": "t"}, "second clock"),
        (LOG.replace("W3", None), {}, "does not say which run"),
    ],
)
def test_bad_long_tables(table, arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        split_runs(table, **{"run": "wafer"} | arguments)


def test_a_multiindex_says_which_is_which():
    swapped = PANEL.rename_axis(["wafer", "time"]).swaplevel()
    for runs in (
        PANEL,
        swapped,
        {"trace": PANEL},
        [run for _, run in PANEL.groupby("wafer", sort=False)],
    ):
        assert_close(predicted(runs), predicted(RUNS))
    shuffled = PANEL.sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="matched by label"):
        model = MTOT(alpha=0.1, align="pad").fit(shuffled, pd.Series(y, KEYS))
    assert_close(model.predict(shuffled, labels=True)[KEYS], predicted(RUNS))


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda runs: pl.DataFrame({"heat": runs})])
def test_a_list_column(column):
    heat = [run[0] for run in RUNS]
    assert_close(predicted(column([run.tolist() for run in heat])), predicted(heat))


def test_an_array_padded_with_nan():
    padded = np.array(
        [np.pad(r, [(0, 0), (0, 30 - r.shape[1])], constant_values=np.nan) for r in RUNS]
    )
    for stacked in padded, np.ma.masked_invalid(padded):
        assert_close(predicted(stacked, "stretch"), predicted(RUNS, "stretch"))
    with pytest.warns(UserWarning, match="move the time last"):
        predicted(padded.swapaxes(1, 2), missing="impute")


def dates(frame, **options):
    return pd.Series(pd.date_range("2025-01-01", periods=len(frame), **options))


CLOCKS = {
    "range": lambda f: f.set_axis(pd.RangeIndex(5, 5 + 10 * len(f), 10)),
    "periods": lambda f: f.set_axis(pd.period_range("2025-01-01", periods=len(f), freq="D")),
    "arrow": lambda f: f.assign(t=dates(f, tz="UTC").astype("timestamp[us, tz=UTC][pyarrow]")),
    "arrow days": lambda f: f.assign(t=dates(f).astype("date32[pyarrow]")),
    "of day": lambda f: pl.from_pandas(f).with_columns(
        t=pl.Series([datetime.time(6, k) for k in f.index])
    ),
    "Timestamp": lambda f: f.assign(Timestamp=1e9 * f["heat"][0] ** 2 // 1 + f.index),
}


@pytest.mark.parametrize("clock", CLOCKS.values(), ids=CLOCKS)
def test_every_kind_of_clock_notices_a_lost_reading(clock):
    runs, kept = list(map(clock, FRAMES)), [[0, *range(2, len(f))] for f in FRAMES]
    thinned = [getattr(run, "iloc", run)[rows] for run, rows in zip(runs, kept, strict=True)]
    expected = predicted(FRAMES, new=[f.iloc[rows] for f, rows in zip(FRAMES, kept, strict=True)])
    assert_close(predicted(runs, new=thinned), expected)


def test_doubtful_clocks_warn():
    with pytest.warns(UserWarning, match="column 'epoch' .* rises like a clock"):
        predicted([f.assign(epoch=100.0 * i + f.index) for i, f in enumerate(FRAMES)])
    log = PANEL.reset_index().sort_values("t", ignore_index=True)
    with pytest.warns(UserWarning, match="looks like the row numbers"):
        predicted([run[["heat", "flow"]] for _, run in log.groupby("wafer")])


def test_the_channels_of_a_data_array_in_any_order():
    runs = [xr.DataArray(run, {"sensor": ["heat", "flow"]}, ("sensor", "time")) for run in RUNS]
    for new in [run.sortby("sensor") for run in runs], [run.T for run in runs], RUNS:
        assert_close(predicted(runs, new=new), predicted(RUNS))
    assert_close(predicted([run.T for run in runs]), predicted(RUNS))


@pytest.mark.parametrize("way", ["pad", "stretch"])
@pytest.mark.parametrize(("length", "word"), [(8, "shorter"), (70, "longer")])
def test_a_run_of_an_unusual_length_warns(way, length, word):
    with pytest.warns(UserWarning, match=f"1 run.* far {word} .* run 1 of X lasts {length - 1}"):
        predicted(RUNS, way, [RUNS[0], np.ones((2, length))])


def test_rounding_in_the_stamps_is_no_spread_of_durations():
    runs = [pd.Series(run[0, :20], 100.0 * i + 0.1 * np.arange(20)) for i, run in enumerate(RUNS)]
    later = [run.set_axis(run.index + 1e7) for run in runs]
    assert_close(predicted(runs, "stretch", later), predicted(runs, "stretch"), 1e-6)


def test_a_long_outage_widens_the_interval():
    model, run = MTOTCV(align="pad", missing="impute").fit(RUNS, y), RUNS[0].copy()
    run[0, 5:16] = np.nan
    low, high = model.predict_interval([RUNS[0], run])
    assert (high - low)[1] > 1.5 * (high - low)[0]


@pytest.mark.parametrize("spread", [0, 2])
def test_the_duration_counts_as_an_input_of_its_own_would(spread):
    rng = np.random.default_rng(0)
    lengths, levels = rng.integers(10, 20, 300), rng.normal(size=(300, 30, 1))
    units = 10 ** rng.uniform(-spread, spread, (30, 1))
    runs = [
        (own + rng.normal(size=(30, n))) * units for own, n in zip(levels, lengths, strict=True)
    ]
    slopes = rng.choice([-0.2, 0.2], 30)  # equal ones would reward smoothing across the sensors
    response = 1.5 * lengths + levels[:, :, 0] @ slopes + 0.5 * rng.normal(size=300)
    aligned = MTOTCV(align="stretch").fit(runs[:80], response[:80]).score(runs[80:], response[80:])
    X = Inputs([by_hand(runs, "stretch", 15), lengths])
    separate = MTOTCV().fit(X[:80], response[:80]).score(X[80:], response[80:])
    assert 1 - aligned < 1.25 * (1 - separate)
