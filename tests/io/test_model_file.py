import copy
import io
import json
import os
import pickle
import stat
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.model_selection import KFold
from threadpoolctl import threadpool_limits

import mtot
from mtot import MTOT, MTOTCV
from mtot._io.fields import from_fields, to_fields
from mtot._kernels.threads import thread_budget
from tests.helpers import FIXTURES, assert_close, curved_problem, each, problem

X, y = problem(noise=1.0)
FITTED = "cores_", "input_bases_", "loss_curve_", "converged_", "cv_results_", "best_params_"
CASES = {
    "ranks": (MTOT({"image": (3, 2), "curve": 4, "dose": None}, 2, smoothing=(1, 0)), X, y),
    "scalar": (MTOT(l1=0.01), X["dose"], y[:, 0, 0]),
    "given basis": (
        MTOT({0: 2, 1: 3}, input_basis=["hosvd", np.tri(7)]),
        [X["image"], X["curve"]],
        y,
    ),
    "float32": (MTOT(3, 2), each(np.float32, X), np.float32(y)),
    "odd names": (MTOT({"__array__": 2, "a/é": 1}), {"__array__": X["curve"], "a/é": X["dose"]}, y),
    "search": (
        MTOTCV(missing="impute"),
        X | {"curve": np.where(X["curve"] > 3, np.nan, X["curve"])},
        y,
    ),
}


def via_file(model, folder):
    model.save(folder / "model")
    return mtot.load(folder / "model")


def via_joblib(model, folder):
    joblib.dump(model, folder / "model")
    return joblib.load(folder / "model", mmap_mode="r")


@pytest.mark.parametrize("case", CASES)
def test_every_copy_is_bit_identical(case, tmp_path):
    model, inputs, response = CASES[case]
    expected = model.fit(inputs, response).predict(inputs)
    copies = [via_file(model, tmp_path), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)]
    for other in [*copies, via_joblib(model, tmp_path)]:
        assert type(other) is type(model)
        assert np.array_equal(other.predict(inputs), expected)
        assert np.array_equal(other.predict_interval(inputs), model.predict_interval(inputs))
        assert other.summary() == model.summary()
        np.testing.assert_equal(other.get_params(), model.get_params())
        for name in FITTED:
            np.testing.assert_equal(getattr(other, name, None), getattr(model, name, None))
    assert np.array_equal(copies[0].fit(inputs, response).predict(inputs), expected)


def test_an_unconverged_fit_stays_so(tmp_path):
    with pytest.warns(mtot.ConvergenceWarning):
        model = MTOT(3, 3, solver="bcd", max_iter=2).fit(X, y)
    for other in via_file(model, tmp_path), pickle.loads(pickle.dumps(model)):
        assert other.converged_ is False
        assert "not converged after 2 sweeps" in other.summary()


def test_columns_and_splitters_are_remembered(tmp_path):
    frame = pd.DataFrame(X["curve"], columns=list("abcdefg"))
    loaded = via_file(MTOTCV(cv=KFold(3)).fit(frame, y), tmp_path)
    assert loaded.cv == repr(KFold(3))
    assert_close(loaded.predict(frame[list("gfedcba")]), loaded.predict(frame))


@pytest.mark.parametrize(
    "model", [MTOT(3, 2), MTOTCV([3], [2], alphas=1, smoothing=0, input_weights=None)]
)
def test_a_model_holds_no_samples(model):
    small, large = (len(pickle.dumps(model.fit(*problem(n)))) for n in (100, 5000))
    assert large < small + 200


@pytest.mark.parametrize("name", ["search", "fixed"])
def test_format_1_still_opens(name):
    """Never rewrite these files: they stand for the models that users have saved."""
    model = mtot.load(FIXTURES / f"format1_{name}.npz")
    with np.load(FIXTURES / "format1_expected.npz") as expected:
        inputs = {key: expected[f"{name}_{key}"] for key in ("image", "curve", "dose")}
        assert_close(model.predict(inputs), expected[f"{name}_predicted"], 1e-12)
        # SciPy 1.11 gives the t quantile to only eight digits.
        assert_close(model.predict_interval(inputs), expected[f"{name}_interval"], 1e-7)
    assert "fitted on 40 samples" in model.summary()
    if name == "search":
        assert model.best_params_["missing"] == "impute"
        assert len(pd.DataFrame(model.cv_results_)) == 16


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    model, path = MTOT().fit(X, y), tmp_path / "model.npz"
    model.save(path)
    before = path.read_bytes()

    def run_out_of_space(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.raises(OSError, match="No space"):
        model.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == before
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        model.save(tmp_path / "absent" / "model.npz")


@pytest.fixture
def path(tmp_path):
    MTOT(3, 2).fit(X, y).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_truncated_and_corrupted_files(path):
    whole, expected = path.read_bytes(), mtot.load(path).predict(X)
    for size in range(0, len(whole), 101):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            mtot.load(path)
    for position in range(0, len(whole), 13):
        path.write_bytes(whole[:position] + bytes([whole[position] ^ 0x55]) + whole[position + 1 :])
        try:
            loaded = mtot.load(path)
        except ValueError:
            continue
        assert np.array_equal(loaded.predict(X), expected)  # the byte was a timestamp or the like


def test_foreign_files(path):
    for write in (lambda: np.savez(path, a=[1])), lambda: path.write_bytes(pickle.dumps(MTOT())):
        write()
        with pytest.raises(ValueError, match="not an mtot model file"):
            mtot.load(path)


def replace_array(key, value):
    return lambda header, arrays: arrays.update({header[key]["__array__"]: value})


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, arrays: header.update(format=5), "format 5 is newer.*upgrade"),
        (lambda header, arrays: header.pop("mixing"), "lacks 'mixing'"),
        (lambda header, arrays: header.update({"class": "os.system"}), "damaged"),
        (lambda header, arrays: header["names"]["__tuple__"].pop(), "names do not match"),
        (lambda header, arrays: header["output_bases"].reverse(), "a basis has shape"),
        (lambda header, arrays: header.update(shares=header["mixing"]), "used twice"),
        (replace_array("mixing", np.ones((5, 4))), "cores do not match"),
        (replace_array("mixing", np.full((13, 4), np.nan)), "mixing is not finite"),
        (replace_array("variance", np.ones(3)), "variance has shape"),
        (replace_array("mixing", np.array([{}])), "holds object"),
    ],
)
def test_inconsistent_and_newer_files(path, edit, message):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(arrays["mtot_header"].tobytes())
    edit(header, arrays)
    np.savez(path, **arrays | {"mtot_header": np.frombuffer(json.dumps(header).encode(), np.uint8)})
    with pytest.raises(ValueError, match=message):
        mtot.load(path)


def test_declared_sizes_are_checked_before_anything_is_read(path, monkeypatch):
    monkeypatch.setattr(np.lib.format, "read_array", None)
    with pytest.raises(ValueError, match="more than max_bytes=1,000"):
        mtot.load(path, max_bytes=1000)
    claim = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        claim, {"descr": "|u1", "fortran_order": False, "shape": (10**14,)}
    )
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mtot_header.npy", claim.getvalue())
    with pytest.raises(ValueError, match="declares a shape"):
        mtot.load(path)


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o444])
def test_a_replaced_file_keeps_its_owner_and_is_never_more_readable(path, mode, monkeypatch):
    owner = (1234, 4321) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown(path, *owner)
    path.chmod(mode)
    meanwhile, savez = [], np.savez

    def watched(file, **arrays):
        meanwhile.append(stat.S_IMODE(os.fstat(file.fileno()).st_mode))
        savez(file, **arrays)

    monkeypatch.setattr(np, "savez", watched)
    MTOT().fit(X, y).save(path)
    assert meanwhile == [mode & 0o600]
    assert (path.stat().st_uid, path.stat().st_gid, path.stat().st_mode & 0o777) == (*owner, mode)


@pytest.mark.skipif(os.name != "posix" or os.getuid() != 0, reason="must give a file away")
def test_a_group_that_cannot_be_kept_passes_no_rights_on(path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    os.chown(path, -1, 4321)
    path.chmod(0o660)
    monkeypatch.setattr(os, "fchown", refuse)
    MTOT().fit(X, y).save(path)
    assert path.stat().st_mode & 0o777 == 0o600


@posix_only
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to(tmp_path / "pipe")
    for name in "pipe", "link":
        with pytest.raises(OSError, match="not a regular file"):
            MTOT().fit(X, y).save(tmp_path / name)
    assert (tmp_path / "pipe").is_fifo()


def test_format_1_columns_and_dimensions_are_still_checked():
    for columns, wrong in (("a", "b"), ["c", "a"]), (("dimension t",), ["x"]):
        tree = to_fields(MTOT().fit(X["curve"][:, :2], y)._fitted) | {"format": 1}
        tree["inputs"][0]["columns"], model = columns, MTOT()
        model._fitted = from_fields(tree)
        kind = pd.DataFrame if len(wrong) == 2 else xr.DataArray
        labels = {"columns": wrong} if len(wrong) == 2 else {"dims": ["n", *wrong]}
        with pytest.raises(ValueError, match="differ from those at fit"):
            model.predict(kind(X["curve"][:, :2], **labels))


def test_an_open_binary_file_is_written_and_read(tmp_path):
    model, buffer = MTOT(2, 2).fit(X, y), io.BytesIO()
    model.save(buffer)
    with pytest.raises(ValueError, match=r"seek\(0\)"):
        mtot.load(buffer)
    buffer.seek(0)
    np.testing.assert_array_equal(mtot.load(buffer).predict(X), model.predict(X))
    assert not buffer.closed
    with open(tmp_path / "text", "w") as text, pytest.raises(TypeError, match="binary"):
        model.save(text)


def test_a_stored_thread_count_yields_to_this_machine(tmp_path):
    model = MTOT(2, 2, n_threads=7).fit(X, y)
    model.save(tmp_path / "model")
    for loaded in mtot.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert loaded.get_params() == model.get_params()
        with threadpool_limits(1), thread_budget(loaded.n_threads) as count:
            assert count == 1
        assert b"AtMost" not in pickle.dumps(loaded)


@pytest.mark.parametrize("damage", ["gone", "masked"])
def test_terms_that_disagree_are_refused(damage):
    tree = to_fields(MTOTCV(nonlinear=True).fit(*curved_problem(60, (3,)))._fitted)
    if damage == "gone":
        del tree["terms"]["nonlinear"]
    else:
        tree["terms"]["nonlinear"]["inputs"][0]["mean"] = np.full(30, np.nan)
    with pytest.raises(ValueError, match="term"):
        from_fields(tree)


def test_the_results_of_a_search_cannot_be_changed_from_outside():
    model = MTOTCV().fit(X, y)
    before = model.best_score_
    model.cv_results_["mean_error"][:] = -1
    assert model.best_score_ == before == -model.cv_results_["mean_error"].min()
