import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from sklearn.model_selection import cross_val_score

import mtot
from mtot import MTOT, MTOTCV, Inputs, baselines
from tests.helpers import assert_close

RNG = np.random.default_rng(0)
TOOLS = RNG.choice(["etch", "clean", "bake"], 90).tolist()
DOSE = RNG.normal(size=90)
INDICATORS = (np.array(TOOLS)[:, None] == ["bake", "clean", "etch"]).astype(float)
y = INDICATORS @ RNG.normal(size=(3, 4)) + DOSE[:, None] + 0.1 * RNG.normal(size=(90, 4))

COLUMNS = {
    "pandas category": pd.Series(TOOLS, dtype="category"),
    "pandas unused level": pd.Categorical(TOOLS, ["etch", "idle", "bake", "clean"]),
    "pandas object": pd.Series(TOOLS, dtype=object),
    "pandas string": pd.Series(TOOLS, dtype="string"),
    "pandas arrow": pd.Series(TOOLS, dtype=pd.ArrowDtype(pa.string())),
    "polars string": pl.Series(TOOLS),
    "polars categorical": pl.Series(TOOLS, dtype=pl.Categorical),
    "polars enum": pl.Series(TOOLS, dtype=pl.Enum(["etch", "bake", "clean"])),
    "arrow string": pa.array(TOOLS),
    "arrow dictionary": pa.chunked_array([pa.array(TOOLS).dictionary_encode()]),
    "xarray": xr.DataArray(TOOLS, dims="sample"),
    "numpy": np.array(TOOLS),
    "list": TOOLS,
}
TABLES = [make({"tool": TOOLS, "dose": DOSE}) for make in (pd.DataFrame, pl.DataFrame, pa.table)]
FRAME = TABLES[0]


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_lone_column_is_its_indicators(kind):
    numbers, X = {"tool": INDICATORS, "dose": DOSE}, {"tool": COLUMNS[kind], "dose": DOSE}
    expected, model = MTOT(alpha=0.1).fit(numbers, y).predict(numbers), MTOT(alpha=0.1).fit(X, y)
    for other in COLUMNS.values():
        assert_close(model.predict(X | {"tool": other}), expected)
    assert_close(model.predict(Inputs(X)[[7, 2]]), expected[[7, 2]])
    assert_close(model.predict({"tool": TOOLS[:1], "dose": DOSE[:1]}), expected[:1])


@pytest.mark.parametrize("table", TABLES, ids=["pandas", "polars", "arrow"])
def test_text_among_numbers(table):
    numbers = np.column_stack([INDICATORS, DOSE])
    plain, model = MTOT(alpha=0.1).fit(numbers, y), MTOT(alpha=0.1).fit(table, y)
    for other in *TABLES, FRAME.to_numpy(), FRAME.to_numpy().tolist():
        assert_close(model.predict(other), plain.predict(numbers))
    assert_close(model.coef_, plain.coef_)
    assert (model.n_features_in_, list(model.feature_names_in_)) == (2, ["tool", "dose"])
    names = [name.removeprefix("mtot0_") for name in model.get_feature_names_out()]
    assert names == ["tool_bake", "tool_clean", "tool_etch", "dose"]
    assert_close(model.predict(FRAME[["dose", "tool"]]), plain.predict(numbers))
    with pytest.raises(ValueError, match="must have 2 column"):
        model.predict(numbers)


def test_levels_survive_a_file_a_pickle_and_a_change_of_type(tmp_path):
    lots = pd.DataFrame({"lot": pd.Categorical(INDICATORS.argmax(axis=1) * 10), "dose": DOSE})
    model = MTOTCV(nonlinear=True).fit(lots, y)
    model.save(tmp_path / "model")
    for copy in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert np.array_equal(copy.predict(lots.astype(float)), model.predict(lots))
    pcr = baselines.PCR().fit(FRAME, y)
    assert np.array_equal(pickle.loads(pickle.dumps(pcr)).predict(FRAME), pcr.predict(FRAME))


def test_an_unseen_level_is_an_error_or_a_gap():
    new = pd.DataFrame({"tool": ["polish", None, "etch"], "dose": 0.5})
    model = MTOTCV().fit(FRAME, y)
    with pytest.raises(ValueError, match=r"column 'tool' of X has levels.*\['polish'\].*'bake'"):
        model.predict(new)
    with pytest.raises(ValueError, match="NaN.*missing='impute'"):
        model.predict(new[1:])
    imputing = MTOTCV(missing="impute").fit(FRAME, y)
    with pytest.warns(UserWarning, match="count as missing"):
        low, high = imputing.predict_interval(new)
    assert_close(low[0], low[1])
    assert (high - low)[0].mean() > 2 * (high - low)[2].mean()


def test_missing_levels_at_fit():
    gappy = FRAME.assign(tool=FRAME["tool"].where(np.arange(90) % 9 > 0))
    assert MTOTCV(missing="impute").fit(gappy, y).score(FRAME, y) > 0.95


def test_indicators_are_not_drowned_by_a_column_in_large_units():
    table = FRAME.assign(dose=1e6 * DOSE, idle=1e9 * RNG.normal(size=90))
    assert MTOTCV().fit(table[:60], y[:60]).score(table[60:], y[60:]) > 0.97
    assert cross_val_score(MTOTCV(), Inputs({"table": table}), y).min() > 0.97


def test_float32_stays_float32():
    X = {"tool": TOOLS, "dose": DOSE.astype(np.float32)}
    assert MTOT().fit(X, y.astype(np.float32)).predict(X).dtype == np.float32


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ([*DOSE[:89], "n/a"], "column 'odd' of X holds numbers as text"),
        ([f"wafer {i}" for i in range(90)], "'odd' of X holds text with 90 distinct values"),
        (pd.Categorical([None] * 90), "all its values are missing"),
        (pd.date_range("2020", periods=90), "column 'odd' of X holds date"),
    ],
)
def test_columns_that_are_no_categories(column, message):
    with pytest.raises((TypeError, ValueError), match=message):
        MTOT().fit(FRAME.assign(odd=column), y)


def test_the_response_must_be_numbers():
    with pytest.raises(TypeError, match="y holds text"):
        MTOT().fit(DOSE, FRAME["tool"])
