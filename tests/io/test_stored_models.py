"""A model that a release saved or pickled gives the answers that it gave there."""

import pickle

import numpy as np
import pytest
from sklearn.base import clone

import mtot
from tests.helpers import FIXTURES, assert_close
from tests.stored_models import ESTIMATORS, NEW, TO_LEARN, TRAIN, answers, data_of, stream_errors

PATHS = [
    path
    for path in sorted(FIXTURES.glob("format?/*"))
    if path.with_name(f"{path.stem}_answers.npz").exists()
]
# Elsewhere it is 1e-7, as SciPy 1.11 gives the t quantile to only eight digits. Format 2's release
# took the effect of a gap on a nonlinear model from finite differences, and not from the slopes.
TOLERANCES = {"float32": 1e-4, "gaps_nonlinear": 1e-5}


def opened(path):
    return mtot.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


def name_of(path):
    return f"{path.parent.name}/{path.name}"


def data_beside(path):
    with np.load(path.with_name("data.npz")) as file:
        return dict(file)


def test_the_fixtures_are_there():
    assert len(PATHS) >= 19 + 37


@pytest.mark.parametrize("path", PATHS, ids=name_of)
def test_the_same_answers_also_after_saving_again(path, tmp_path):
    model = opened(path)
    copies = [model, pickle.loads(pickle.dumps(model))]
    if hasattr(model, "save"):
        model.save(tmp_path / "again.npz")
        copies.append(opened(tmp_path / "again.npz"))
    X, y = data_of(path.stem, data_beside(path), NEW)
    with np.load(path.with_name(f"{path.stem}_answers.npz")) as file:
        expected = dict(file)
    for copy in copies:
        found = answers(copy, X, y)
        for question, answer in expected.items():
            if answer.dtype.kind == "U":
                assert found[question].tolist() == answer.tolist(), question
            else:
                assert_close(found[question], answer, TOLERANCES.get(path.stem, 1e-7))
                assert found[question].dtype == answer.dtype, question


@pytest.mark.parametrize("path", PATHS, ids=name_of)
def test_it_can_be_updated_and_inverted(path):
    model = opened(path)
    if not hasattr(model, "update"):
        pytest.skip("a baseline has no update")
    X, _ = data_of(path.stem, data_beside(path), NEW)
    before = np.asarray(model.predict(X))
    for _ in range(4):
        model.update(X, before + 50)
    assert np.nanmean(np.asarray(model.predict(X)) - before) == pytest.approx(50, rel=0.05)
    if path.stem.startswith("gaps"):
        with pytest.raises(ValueError, match=r"entry \[4\] of X\['curve'\] never varied"):
            model.invert(X, 0, before, level=None)
    elif not path.stem.startswith("categorical"):
        vary = "table" if path.stem.startswith("aligned") else 0
        assert type(model.invert(X, vary, before + 50, level=None)) is type(X)


@pytest.mark.parametrize("path", [path for path in PATHS if "updated" in path.stem], ids=name_of)
def test_one_saved_in_the_middle_of_a_stream_goes_on_learning(path):
    """It may learn in another way than its release did, but it must not start from nothing."""
    data, released = data_beside(path), np.load(path.with_name(f"{path.stem}_later_errors.npy"))
    errors = stream_errors(opened(path), data, TO_LEARN)
    assert errors[0] == pytest.approx(released[0])
    assert errors[:10].mean() < 1.5 * released[:10].mean()
    assert errors.mean() < 1.5 * released.mean()
    assert errors.mean() < 0.1 * stream_errors(opened(path), data, TO_LEARN, learns=False).mean()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_storing_a_new_fit_loses_nothing(name):
    data = data_beside(PATHS[-1])
    model = clone(ESTIMATORS[name]).fit(*data_of(name, data, TRAIN))
    copy, new = pickle.loads(pickle.dumps(model)), data_of(name, data, NEW)
    np.testing.assert_equal(answers(copy, *new), answers(model, *new))
