"""Pickles made by a release open with the same answers. Never rewrite these fixtures."""

import io
import pickle
import subprocess
import sys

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
    assert_close(released["columns"].predict(frame[list("gfedcba")]), EXPECTED["columns"])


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


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("mtot._")
        assert not (module.startswith("mtot") and name.startswith("_"))
        return super().find_class(module, name)


def test_a_new_pickle_names_nothing_private(released):
    copies = PublicOnly(io.BytesIO(pickle.dumps(released))).load()
    assert np.array_equal(copies["search"].predict(X), released["search"].predict(X), True)
    assert copies["scorer"] is mtot.metrics.neg_smspe_scorer


@pytest.mark.parametrize("name", ["fixed", "pcr"])
def test_a_pickle_from_a_newer_format_is_refused(name, released):
    state = released[name].__getstate__()
    state["_fitted"]["format"] += 1
    with pytest.raises(ValueError, match="is newer.*upgrade mtot"):
        type(released[name])().__setstate__(state)


def test_an_old_pickle_opens_before_mtot_is_imported():
    code = "import pickle, sys; pickle.load(open(sys.argv[1], 'rb'))['fixed'].summary()"
    subprocess.run([sys.executable, "-c", code, FIXTURES / "format1_estimators.pickle"], check=True)


class Subclass(mtot.MTOT):
    def __init__(self, note="none"):
        super().__init__(3, 2)
        self.note = note


def test_a_subclass_keeps_its_own_attributes():
    model = Subclass("mine").fit(*problem())
    copy = pickle.loads(pickle.dumps(model))
    assert (type(copy), copy.note) == (Subclass, "mine")
    assert np.array_equal(copy.predict(X), model.predict(X))
