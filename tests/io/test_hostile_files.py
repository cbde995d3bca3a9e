"""A damaged file is refused at load, or works; and takes no more memory than it may."""

import contextlib
import copy
import json
import os
import warnings

import numpy as np
import pandas as pd
import pytest

import mtot
from mtot import MTOT
from tests.helpers import FIXTURES, peak_bytes, run_python
from tests.stored_models import ESTIMATORS, NEW, TRAIN, data_of

with np.load(FIXTURES / "format2" / "data.npz") as file:
    DATA = dict(file)


def opened(path):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(arrays.pop("mtot_header").tobytes()), arrays


def rewrite(path, header, arrays, write=np.savez):
    write(path, **arrays, mtot_header=np.frombuffer(json.dumps(header).encode(), np.uint8))


def places(node, path=()):
    """Every key of the header, and the first item of every list."""
    children = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node[:1])
        if isinstance(node, list)
        else ()
    )
    for key, child in children:
        if key not in ("params", "best", "__array__"):
            yield (*path, key)
            yield from places(child, (*path, key))


def use(model, X, y):
    model.summary()
    for call in (
        lambda: model.predict(X),
        lambda: model.predict(X, labels=True),
        lambda: model.predict_interval(X, band=True),
        lambda: model.diagnose(X, y, per_entry=True),
        lambda: model.update(X, y).predict(X),
    ):
        try:
            call()
        except ValueError as error:  # the damage may have made a sound model of other data
            if not any(words in str(error) for words in ("refit", "at fit", "NaN")):
                raise


@pytest.mark.parametrize("name", ["categorical", "labelled", "gaps_nonlinear"])
def test_every_field_is_checked_at_load(name, tmp_path):
    path = tmp_path / "model.npz"
    model = copy.deepcopy(ESTIMATORS[name]).fit(*data_of(name, DATA, TRAIN))
    if name == "categorical":
        model.update(*data_of(name, DATA, NEW), delay=2)
    model.save(path)
    (header, arrays), new, refused = opened(path), data_of(name, DATA, NEW), 0
    for *parents, last in places(header):
        for value in None, "?", -1, []:
            node = damaged = copy.deepcopy(header)
            for key in parents:
                node = node[key]
            node[last] = value
            rewrite(path, damaged, arrays)
            try:
                model = mtot.load(path)
            except ValueError:
                refused += 1
                continue
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                try:
                    use(model, *new)
                except Exception as error:
                    pytest.fail(f"{[*parents, last]} = {value!r} loads, and then: {error!r}")
    assert refused > 200


@pytest.mark.parametrize(
    "inflate",
    [
        lambda header: header["output_form"]["levels"][0].update(dtype="<U3000000"),
        lambda header: header["output_labels"].update(ticks=[["x" * 20_000] + [""] * 3000]),
        lambda header: header.update(padding=[[]] * 900_000),
        lambda header: header["inputs"][1]["categories"].update(columns=["x" * 30_000] * 3),
    ],
)
def test_a_small_file_cannot_take_much_memory(inflate, tmp_path):
    path = tmp_path / "model.npz"
    MTOT().fit(*data_of("categorical", DATA, TRAIN)).save(path)
    header, arrays = opened(path)
    inflate(header)
    rewrite(path, header, arrays, np.savez_compressed)

    def load_and_use():
        with contextlib.suppress(ValueError):
            mtot.load(path, max_bytes=4 << 20).predict(
                data_of("categorical", DATA, NEW)[0], labels=True
            )

    assert peak_bytes(load_and_use) < 8 << 20


@pytest.mark.parametrize("n", [6, 30, 200])
def test_a_linear_models_file_holds_no_sample(n, tmp_path):
    x = np.random.default_rng(0).normal(size=(n, 40))
    MTOT(alpha=1, missing="impute").fit(x, x[:, :2]).save(tmp_path / "model")
    stored = [
        a if a.shape[-1] == 40 else a.T
        for a in opened(tmp_path / "model")[1].values()
        if 40 in a.shape
    ]
    rows = np.vstack([a.reshape(-1, 40) for a in stored])
    assert len(rows) > 5
    rows = rows[rows.any(axis=1)]
    for samples in x, x - x.mean(axis=0):
        cosines = samples @ rows.T / np.outer(*(np.linalg.norm(a, axis=1) for a in (samples, rows)))
        assert np.abs(cosines).max() < 0.99


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
def test_the_next_save_removes_what_a_killed_one_left_but_not_a_running_ones(tmp_path, monkeypatch):
    code = """
        import os, sys, mtot
        os.fsync = lambda descriptor: os._exit(0)
        mtot.MTOT().fit([1, 2, 3], [2, 4, 6]).save(sys.argv[1])
    """
    run_python(code, tmp_path / "first")
    assert [path.suffix for path in tmp_path.iterdir()] == [".tmp"]
    model, fsync = MTOT().fit(pd.Series([1, 2, 3]), [2, 4, 6]), os.fsync

    def save_meanwhile(descriptor):
        monkeypatch.setattr(os, "fsync", fsync)
        model.save(tmp_path / "third")

    monkeypatch.setattr(os, "fsync", save_meanwhile)
    model.save(tmp_path / "second")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["second", "third"]
