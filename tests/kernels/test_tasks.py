"""A kernel that is cut into tasks gives what it gives in one piece, on any number of threads."""

import importlib

import numpy as np
import pytest

from mtot import _kernels, tensor
from mtot._kernels.threads import split, thread_budget
from tests.helpers import assert_close

rng = np.random.default_rng(0)
CUBE, POINTS = rng.normal(size=(9, 67, 131)), rng.normal(size=(301, 5))
BASES = [rng.normal(size=(67, 3)), rng.normal(size=(131, 4))]
BAND = rng.normal(size=(3, 67)) + np.array([[5], [0], [0]])
SYMMETRIC = POINTS @ POINTS.T
SUBSPACES = _kernels.Subspaces([(CUBE[0, 0], None, [BASES[1]], POINTS[:4, :2])])


def matern_total(right):
    total = np.ones((301, 301 if right is None else len(right)))
    _kernels.add_matern(total, POINTS, right, 2.0)
    return total


KERNELS = [
    ("_permute", lambda: tensor.unfold(CUBE, 1)),
    ("_permute", lambda: tensor.matricize(CUBE, [0], order="F")),
    ("_permute", lambda: tensor.matricize(CUBE[:, ::-2].astype(np.float32), [2, 0])),
    ("_product", lambda: tensor.mode_product(CUBE, SYMMETRIC[:2, :9], 0)),
    ("_product", lambda: tensor.mode_product(CUBE, BASES[0].T, 1)),
    ("_product", lambda: _kernels.project(CUBE, BASES, CUBE[0])),
    ("_gram", lambda: tensor.mode_gram(CUBE, 1, center=True)),
    ("_gram", lambda: tensor.mode_gram(CUBE, 2)),
    ("_moments", lambda: _kernels.column_moments(CUBE, np.arange(9.0))[0]),
    ("_moments", lambda: _kernels.column_moments(POINTS, np.ones(301))[0]),
    ("_banded", lambda: _kernels.band_solve(CUBE, BAND, 1)),
    ("_cholesky", lambda: _kernels.Cholesky(SYMMETRIC, ridge=1.0).solve(SYMMETRIC)),
    ("_covariance", lambda: matern_total(None)),
    ("_covariance", lambda: matern_total(POINTS[:70])),
    (
        "_covariance",
        lambda: np.append(_kernels.weigh_by_matern(own := SYMMETRIC.copy(), POINTS), own),
    ),
    ("_cholesky", lambda: _kernels.Cholesky(SYMMETRIC, ridge=1.0).squares(SYMMETRIC)),
    ("_covariance", lambda: _kernels.matern_gradients(POINTS, POINTS[:70], SYMMETRIC[:70, :3])),
    ("_subspaces", lambda: np.hstack(SUBSPACES([CUBE[0]], [CUBE[1] > 1]))),
    (
        "_missing",
        lambda: _kernels.ridge_with_missing(np.where(CUBE[0] > 1, np.nan, CUBE[0]), BASES[1]),
    ),
]


@pytest.mark.usefixtures("instruction_set")
@pytest.mark.parametrize(("module", "kernel"), KERNELS)
def test_in_as_many_tasks_as_it_allows(module, kernel, monkeypatch):
    module, counts = importlib.import_module(f"mtot._kernels.{module}"), []

    def split_finely(count, _flops, *most):
        spans = split(count, np.inf, *most)
        counts.append(len(spans))
        return spans

    monkeypatch.setattr(module, "split", lambda count, *_: [(0, count)])
    whole = kernel()
    monkeypatch.setattr(module, "split", split_finely)
    with thread_budget(1):
        alone = kernel()
    with thread_budget(3):
        assert np.array_equal(kernel(), alone)
    assert max(counts) > 1
    assert_close(alone, whole)
