"""Pickles made by a release open with the same answers. Never rewrite these fixtures."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

import mtot
from tests.helpers import FIXTURES, assert_close, each, problem

with np.load(FIXTURES / "format1_pickled_expected.npz") as file:
    EXPECTED = dict(file)
X = {name: EXPECTED[f"X_{name}"] for name in ("image", "curve", "dose")}


@pytest.fixture
def released():
    return pickle.loads((FIXTURES / "format1_estimators.pickle").read_bytes())


@pytest.mark.parametrize("name", ["fixed", "float32", "search", "scalar", "pcr", "tot"])
def test_estimators_give_the_same_answers(name, released, tmp_path):
    inputs, tol = (each(np.float32, X), 1e-5) if name == "float32" else (X, 1e-12)
    models = [released[name], pickle.loads(pickle.dumps(released[name]))]
    if hasattr(released[name], "save"):
        released[name].save(tmp_path / "model.npz")
        models.append(mtot.load(tmp_path / "model.npz"))
    for model in models:
        assert model.predict(inputs).dtype == EXPECTED[name].dtype
        assert_close(model.predict(inputs), EXPECTED[name], tol)
        if f"{name}_interval" in EXPECTED:
            # SciPy 1.11 gives the t quantile to only eight digits.
            assert_close(model.predict_interval(inputs), EXPECTED[f"{name}_interval"], tol + 1e-7)


def test_all_that_was_fitted_is_there(released):
    search = released["search"]
    assert search.summary() == released["summary"]
    assert len(pd.DataFrame(search.cv_results_)) == 16
    assert search.best_params_["missing"] == "impute"
    gappy = X | {"curve": np.where(np.arange(7) % 2, np.nan, X["curve"])}
    assert_close(search.predict(gappy), EXPECTED["search_gappy"])
    assert released["pcr"].variance_ in released["pcr"].variance
    assert released["tot"].rank_ in (1, 2)
    frame = pd.DataFrame(X["curve"], columns=list("abcdefg"))
    assert_close(released["columns"].predict(frame), EXPECTED["columns"])
    with pytest.raises(ValueError, match="another order"):
        released["columns"].predict(frame[list("gfedcba")])


def test_unfitted_estimators_scorers_and_inputs(released):
    model = released["unfitted"]
    assert model.get_params() == mtot.MTOTCV(alphas=[1, 2], cv=3).get_params()
    assert model.fit(*problem()).search_ == "stepwise"
    assert_close(released["fixed"].predict(released["inputs"][:2]), EXPECTED["fixed"][:2])
    assert released["scorer"](released["fixed"], X, 2 * EXPECTED["fixed"]) == pytest.approx(-0.25)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("mmap_mode", [None, "r"])
def test_a_pipeline_stored_by_joblib(mmap_mode):
    pipeline = joblib.load(FIXTURES / "format1_pipeline.joblib", mmap_mode=mmap_mode)
    assert_close(pipeline.predict(X["curve"]), EXPECTED["pipeline"])
    assert isinstance(pipeline[-1].cv, KFold)
