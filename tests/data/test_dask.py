"""Dask arrays, on a cluster of two worker processes that these tests start and stop."""

import functools
import os

import dask
import dask.array as da
import h5py
import netCDF4
import numpy as np
import pytest
from distributed import Client, LocalCluster

from mtot import MTOT, MTOTCV
from tests.helpers import assert_close, peak_bytes, problem

X, y = problem(n=400, output=(9, 8), noise=1.0)
CHUNKED = {
    "image": da.from_array(X["image"], (70, 3, 2)),
    "curve": da.from_array(X["curve"], (33, 7)),
    "dose": X["dose"],
}
RESPONSE = da.from_array(y, (50, 9, 5))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("model", [MTOT(3, 2, alpha=0.01), MTOT(), MTOTCV()], ids=repr)
def test_the_fit_equals_the_one_in_memory(model, client):
    weights = np.arange(400) % 3
    expected = model.fit(X, y, weights).predict(X)
    score = model.score(X, y)
    lazy = model.fit(CHUNKED, RESPONSE, weights).predict(CHUNKED)
    assert isinstance(lazy, da.Array)
    assert_close(lazy.compute(), expected, 1e-8)
    assert_close(model.predict(CHUNKED, out=np.zeros_like(y)), expected, 1e-8)
    assert_close(model.score(CHUNKED, RESPONSE), score)
    assert_close(model.predict_interval(CHUNKED)[1].compute(), model.predict_interval(X)[1])


def test_the_threaded_scheduler_and_float32():
    x, response = CHUNKED["image"].astype("f4"), RESPONSE.astype("f4")
    with dask.config.set(scheduler="threads"):
        predicted = MTOT(3, 2).fit(x, response).predict(x).compute()
    assert predicted.dtype == np.float32
    assert_close(predicted, MTOT(3, 2).fit(X["image"], y).predict(X["image"]), 1e-4)


def test_samples_stay_on_the_workers(client, monkeypatch):
    def fail(*args):
        raise AssertionError("a kernel ran on samples in the client")

    monkeypatch.setattr("mtot._compress.moments.column_moments", fail)
    monkeypatch.setattr("mtot._compress.input_bases.Projector.encode", fail)
    assert MTOT(3, 2).fit(CHUNKED, RESPONSE).n_iter_


def test_faults_are_located(client):
    def unreadable(block, block_id=None):
        if block_id[0] == 4:
            raise RuntimeError("bad checksum")
        return block

    model = MTOT(3, 2).fit(X, y)
    expected, spoiled = model.predict(X), y.copy()
    spoiled[333] = np.nan
    with pytest.raises(ValueError, match=r"y contains NaN.*sample 333 \(of samples 300 to 349\)"):
        model.fit(CHUNKED, da.from_array(spoiled, 50))
    with pytest.raises(OSError, match="samples 200 to 249 of y.*bad checksum"):
        model.fit(CHUNKED, RESPONSE.map_blocks(unreadable, dtype=float))
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        model.fit(CHUNKED["curve"][RESPONSE[:, 0, 0] > 0], y)
    with pytest.raises(ValueError, match="cannot stream"):
        MTOT(missing="impute").fit(CHUNKED, spoiled)
    assert np.array_equal(model.predict(X), expected)


def test_a_worker_stopped_mid_fit_changes_nothing(client, tmp_path):
    marker = tmp_path / "stopped"

    def stop_once(block, block_id=None):
        """End the worker that reads block 5 in the last pass, with its sums still in memory."""
        if block_id[0] == 5 and not marker.exists():
            if (tmp_path / "first pass").exists():
                marker.write_text(str(os.getpid()))
                os._exit(1)
            (tmp_path / "first pass").touch()
        return block

    response = da.from_array(y, (50, -1, -1)).map_blocks(stop_once, meta=y[:0])
    model = MTOT(3, 2).fit(CHUNKED, response)
    assert int(marker.read_text()) not in client.run(os.getpid).values()
    assert_close(model.predict(X), MTOT(3, 2).fit(X, y).predict(X), 1e-8)


@pytest.fixture(params=["h5py", "netcdf", "memmap"])
def stored_image(request, tmp_path):
    image = X["image"]
    if request.param == "h5py":
        with h5py.File(tmp_path / "x", "w") as file:
            yield file.create_dataset("x", data=image)
    elif request.param == "netcdf":
        with netCDF4.Dataset(tmp_path / "x", "w") as file:
            dims = list(map(file.createDimension, "nab", image.shape))
            file.createVariable("x", "f8", dims, zlib=True, chunksizes=(3, 5, 4))[:] = image
            yield file["x"]
    else:
        np.save(tmp_path / "x.npy", image)
        yield np.load(tmp_path / "x.npy", mmap_mode="r")


@pytest.mark.parametrize("scheduler", ["threads", "distributed"])
def test_a_file_beside_a_dask_array(stored_image, scheduler, client):
    inputs, expected = CHUNKED | {"image": stored_image}, MTOT(3, 2).fit(X, y).predict(X)
    with dask.config.set(scheduler=scheduler, num_workers=8):
        model = MTOT(3, 2).fit(inputs, RESPONSE)
        assert_close(model.predict(inputs).compute(), expected, 1e-8)
        assert_close(model.predict(inputs, out=np.zeros_like(y)), expected, 1e-8)


def test_a_file_beside_a_dask_array_is_not_read_whole(tmp_path):
    x = np.random.default_rng(0).normal(size=(4000, 5))
    large = x[:, :, None] * np.arange(300)
    np.save(tmp_path / "y.npy", large)
    with h5py.File(tmp_path / "y.h5", "w") as file, dask.config.set(scheduler="threads"):
        for stored in np.load(tmp_path / "y.npy", "r"), file.create_dataset("y", data=large):
            fit = functools.partial(MTOT().fit, da.from_array(x, (250, 5)), stored)
            assert peak_bytes(fit) < large.nbytes / 2
