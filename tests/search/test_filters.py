"""The errors that mode Gram matrices give for a filter are those of applying it."""

import numpy as np
import pytest

from mtot import MTOTCV
from mtot._search.filters import ModeFilter
from mtot._search.outputs import FilterSearch
from tests.helpers import assert_close


def chosen_for(shape, monkeypatch, **params):
    """The first choice of a search on a smooth response of rank 2: its search, input and filter."""
    rng, calls, choose = np.random.default_rng(0), [], FilterSearch.choose
    x, effects = rng.normal(size=(60, 8)), np.ones((2, 1))
    for size in shape:
        waves = np.sin(np.outer([1, 3], np.linspace(0, 3, size)))
        effects = (effects[:, :, None] * waves[:, None]).reshape(2, -1)
    y = (x[:, :2] @ effects).reshape(60, *shape) + rng.normal(size=(60, *shape))

    def recording(self, predictions):
        calls.append((self, [p.copy() for p in predictions], choose(self, predictions)))
        return calls[-1][-1]

    monkeypatch.setattr(FilterSearch, "choose", recording)
    MTOTCV(**params).fit(x, y)
    return calls[0]


@pytest.mark.parametrize("shape", [(30,), (400,), (20, 12), (9, 5, 10)])
def test_the_changes_by_rank_are_those_of_filtering(shape, monkeypatch):
    search, predictions, chosen = chosen_for(shape, monkeypatch)
    *others, last = chosen.modes  # it was chosen behind the others as they are

    def squares(mode):
        filtered = chosen._replace(modes=[*others, mode])(predictions)
        return search.validation.squares(filtered).sum(axis=1)

    assert last.rank > 1
    for rank in 1, None:
        mode = ModeFilter(last.smoothing, rank, [basis[:, :1] for basis in last.bases])
        assert_close(squares(last) + last.changes[rank], squares(mode), 1e-9)


def test_a_filter_lowers_the_held_out_error(monkeypatch):
    search, predictions, chosen = chosen_for((20, 12), monkeypatch, average=False)
    squares = search.validation.squares
    assert squares(chosen(predictions)).sum() < 0.95 * squares(predictions).sum()
    assert [mode.rank for mode in chosen.modes] == [2, 2]


def test_a_splits_bases_do_not_depend_on_its_held_out_responses(monkeypatch):
    search, *_ = chosen_for((30,), monkeypatch)

    def training_bases():
        return FilterSearch(search.table, None, None)._training_bases(1, 0.0, 5)

    before = training_bases()
    search.table.rows.response[search.table.held[0]] *= 3
    after = training_bases()
    projections = [[basis @ basis.T for basis in bases] for bases in (before, after)]
    assert_close(projections[0][0], projections[1][0], 1e-8)
    assert np.abs(projections[0][1] - projections[1][1]).max() > 0.01
