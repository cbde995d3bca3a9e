"""A model that a release saved or pickled gives the answers that it gave there."""

import pickle

import numpy as np
import pytest

import mtot
from tests.helpers import FIXTURES, assert_close
from tests.stored_models import NEW, answers, data_of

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


def test_the_fixtures_are_there():
    assert len(PATHS) >= 19


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_same_answers_also_after_saving_again(path, tmp_path):
    model = opened(path)
    copies = [model, pickle.loads(pickle.dumps(model))]
    if hasattr(model, "save"):
        model.save(tmp_path / "again.npz")
        copies.append(opened(tmp_path / "again.npz"))
    with np.load(path.with_name("data.npz")) as file:
        X, y = data_of(path.stem, dict(file), NEW)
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


@pytest.mark.parametrize("path", PATHS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_it_can_be_updated_and_inverted(path):
    model = opened(path)
    if not hasattr(model, "update"):
        pytest.skip("a baseline has no update")
    with np.load(path.with_name("data.npz")) as file:
        X, _ = data_of(path.stem, dict(file), NEW)
    before = np.asarray(model.predict(X))
    for _ in range(4):
        model.update(X, before + 50)
    assert np.nanmean(np.asarray(model.predict(X)) - before) == pytest.approx(50, rel=0.05)
    if path.stem.startswith("gaps"):
        with pytest.raises(ValueError, match=r"entry \[4\] of X\['curve'\] never varied"):
            model.invert(X, 0, before, level=None)
    elif path.stem != "categorical":
        assert type(model.invert(X, 0, before + 50, level=None)) is type(X)
