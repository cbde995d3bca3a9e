"""How `make bench-gate` and `make bench-compare` judge the figures that asv gives them."""

import json
import math

import pytest

from tools import bench

TIME, ERROR, BYTES = (f"m.C.{f}('a.b')" for f in ("time_fit", "track_error", "track_allocated"))


@pytest.mark.parametrize(
    ("name", "before", "after", "is_worse"),
    [
        (TIME, 1.0, 1.2, False),
        (TIME, 1.0, 1.4, True),
        (ERROR, 1.0, 1.01, False),
        (ERROR, 1.0, 1.03, True),
        (BYTES, 1e7, 1.05e7, False),
        (BYTES, 1e7, 1.2e7, True),
        (BYTES, 1e3, 1e4, False),
        (TIME, 1.0, None, True),
        (TIME, None, 1.0, False),
        (TIME, math.nan, 1.0, False),
    ],
)
def test_what_counts_as_a_regression(name, before, after, is_worse):
    assert bench.regressions({name: before}, {name: after}) == [name] * is_worse


@pytest.mark.parametrize(("times", "status"), [([2, 1], 0), ([2, 2, 2, 1], 0), ([2, 2, 2, 2], 1)])
def test_a_time_must_be_worse_on_every_attempt(times, status, monkeypatch):
    left = iter(times)
    monkeypatch.setattr(bench, "commit_of", str)
    monkeypatch.setattr(bench, "measure_commits", lambda *_, **__: [{TIME: 1}, {TIME: next(left)}])
    assert bench.compare("base", []) == status
    assert next(left, None) is None


@pytest.mark.parametrize(
    ("figures", "status"),
    [
        ({ERROR: 1.0}, 0),
        ({ERROR: 0.5}, 0),
        ({ERROR: 1.1}, 1),
        ({ERROR: None}, 1),
        ({ERROR: math.nan}, 1),
        ({ERROR: 1.0, BYTES: 1.0}, 1),
    ],
)
def test_the_gate_wants_every_figure_of_its_baseline(figures, status, monkeypatch, tmp_path):
    monkeypatch.setattr(bench, "BASELINE", tmp_path / "baseline.json")
    bench.BASELINE.write_text(json.dumps({ERROR: 1.0}))
    monkeypatch.setattr(bench, "measure_working_tree", lambda: figures)
    assert bench.gate() == status
