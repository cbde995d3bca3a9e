"""Sorted rows are shuffled into folds; a history keeps its contiguous ones."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from sklearn.model_selection import KFold

from mtot import MTOTCV

RNG = np.random.default_rng(0)
FIXED = {"input_ranks": [None], "output_ranks": [None], "smoothing": 0, "input_smoothing": 0}


def is_contiguous(X, y):
    found = (MTOTCV(cv=cv, **FIXED).fit(X, y).best_score_ for cv in (5, KFold(5)))
    return np.isclose(*found, rtol=1e-9, atol=0)


def noise(n, width, memory=0.0):
    return lfilter([1], [1, -memory], RNG.normal(size=(n, width)), axis=0)


def response(x):
    return np.sin(x[:, :1]) + x.sum(axis=1, keepdims=True) + 0.3 * noise(len(x), 3)


GRID = np.array(list(itertools.product(range(5), range(6), range(4))), float)
SORTED = {
    "a sweep": np.linspace(3, 0, 100)[:, None],
    "a grid": GRID,
    "a grid in a snake's order": np.where(GRID[:, 1:2] % 2 * [0, 0, 1], 3 - GRID, GRID),
    "by one of several settings": np.column_stack([noise(150, 3), np.sort(RNG.normal(size=150))]),
    "more rows than are read": np.column_stack([np.linspace(0, 3, 3000), noise(3000, 2)]),
}


@pytest.mark.parametrize("order", SORTED)
def test_sorted_inputs(order):
    assert not is_contiguous(SORTED[order], response(SORTED[order]))


def test_rows_sorted_by_a_category_or_by_the_response():
    table = pd.DataFrame({"tool": np.repeat(list("abcde"), 20), "dose": RNG.normal(size=100)})
    assert not is_contiguous(
        table, np.repeat(RNG.normal(size=5), 20) + table["dose"] + noise(100, 1)[:, 0]
    )
    x = noise(100, 20)
    y = x[:, 0] + 0.3 * RNG.normal(size=100)
    assert not is_contiguous(x[y.argsort()], np.sort(y))


@pytest.mark.parametrize("n", [200, 5000])
@pytest.mark.parametrize("drifting", ["inputs", "response"])
@pytest.mark.parametrize("clock", [False, True])
def test_a_history_even_with_a_clock_among_its_inputs(clock, drifting, n):
    x = noise(n, 4, 0.8 * (drifting == "inputs"))
    y = response(x) + noise(n, 1, 0.9) * (drifting == "response")
    assert is_contiguous(np.column_stack([x, np.arange(n) / n]) if clock else x, y)


@pytest.mark.parametrize(("turns", "n"), [(25, 100), (60, 150), (200, 500)])
def test_a_fast_wave_in_sorted_order(turns, n):
    def film(knob):
        return np.cos(turns * knob[:, None] + np.linspace(0, 2, 6))

    knob, between = np.linspace(0, 1, n), RNG.uniform(0.01, 0.99, 300)
    model = MTOTCV(nonlinear=True).fit(knob, film(knob) + 0.05 * noise(n, 6))
    assert np.std(model.predict(between) - film(between)) < 0.05
    low, high = model.predict_interval(between, 0.9)
    assert np.mean(high - low) < 0.25
