"""Arrays in files: the same fit as in memory, in a few passes, and never read whole."""

import contextlib

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from sklearn.model_selection import StratifiedKFold

from mtot import MTOT, MTOTCV, Inputs, datasets
from tests.helpers import assert_close, each, peak_bytes, problem, rows

X, y = problem(n=400, output=(9, 8), noise=1.0)
WEIGHTS = np.random.default_rng(0).integers(0, 3, 400) * (np.arange(400) > 70)
ESTIMATORS = {
    "tucker": MTOT(3, 2),
    "whole": MTOT(fit_intercept=False),
    "penalised": MTOT(3, 3, alpha=0.1, smoothing=1, input_smoothing=2, input_weights=[1, 2, 3]),
    "sparse": MTOT(3, 2, group_l1=0.05),
    "search": MTOTCV(),
}


class Watched:
    """An array that records its reads, and fails on one sample if asked to."""

    def __init__(self, array, unreadable=None):
        self.array, self.shape, self.dtype = array, array.shape, array.dtype
        self.unreadable, self.reads = unreadable, []

    def __getitem__(self, rows):
        if self.unreadable in range(len(self.array))[rows]:
            raise RuntimeError("bad checksum")
        self.reads.append(len(self.array[rows]))
        return self.array[rows]

    @property
    def passes(self):
        return sum(self.reads) / len(self.array)


@pytest.fixture(params=["memmap", "h5py", "zarr"])
def store(request, tmp_path):
    """A function that writes an array to a file, and returns it opened lazily."""
    names = (f"array{i}" for i in range(100))

    def to_file(array):
        chunks, name = (7, *array.shape[1:]), next(names)
        if request.param == "h5py":
            return file.create_dataset(name, data=array, chunks=chunks)
        if request.param == "zarr":
            target = zarr.open(
                tmp_path / name,
                mode="w",
                shape=array.shape,
                chunks=(50, *chunks[1:]),
                dtype=array.dtype,
            )
        else:
            target = np.lib.format.open_memmap(tmp_path / name, "w+", array.dtype, array.shape)
        target[:] = array
        return target

    with h5py.File(tmp_path / "data.h5", "w") as file:
        yield to_file


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_source_gives_the_in_memory_fit(name, store):
    model, stored, response = ESTIMATORS[name], each(store, X), store(y)
    expected = model.fit(X, y, WEIGHTS).predict(X)
    interval, score = model.predict_interval(X), model.score(X, y, WEIGHTS)
    assert_close(model.fit(stored, response, WEIGHTS).predict(stored), expected, 1e-8)
    assert_close(model.predict_interval(stored), interval, 1e-8)
    assert_close(model.score(stored, response, WEIGHTS), score, 1e-8)
    out = store(np.zeros_like(y))
    assert model.predict(stored, out=out) is out
    assert_close(out[:], expected, 1e-8)
    assert np.array_equal(Inputs(stored)[::-3]["curve"], X["curve"][::-3])
    assert np.array_equal(Inputs(stored)[[9, 2, 9]]["curve"], X["curve"][[9, 2, 9]])


def test_an_ill_conditioned_fit_streams_without_loss():
    study = datasets.make_wafer(700, 50, shape=(40, 60), seed=0)
    model = MTOT(14, 12)
    expected = model.fit(study.X_train, study.y_train).predict(study.X_test)
    model.fit(each(Watched, study.X_train), Watched(study.y_train))
    assert_close(model.predict(study.X_test), expected, 1e-8)


def test_scores_too_many_to_hold_stay_accurate():
    rng = np.random.default_rng(0)
    latent = rng.normal(size=(500, 8))
    x = latent * np.logspace(0, -11, 8) @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
    response = latent[:, :4].sum(axis=1)
    assert_close(MTOT().fit(Watched(x), Watched(response)).predict(x), response, 1e-9)


@pytest.mark.parametrize(
    ("model", "input_passes", "response_passes"),
    [(MTOT(), 3, 2), (MTOT(3, 2), 4, 2), (MTOTCV([2], [2], alphas=1), 8, 4), (MTOTCV(), 3, 2)],
)
def test_passes_are_few_and_in_small_blocks(model, input_passes, response_passes):
    watched, response = each(Watched, X), Watched(y)
    model.fit(watched, response)
    assert max(x.passes for x in watched.values()) <= input_passes
    assert response.passes == response_passes
    assert max(max(x.reads) for x in [*watched.values(), response]) <= 400 / 8
    watched = each(Watched, X)
    model.predict(watched)
    assert watched["image"].passes == 1


def test_a_memory_mapped_fit_allocates_under_a_quarter_of_its_data(tmp_path):
    x = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.float64, (3000, 40, 50))
    x[:] = np.random.default_rng(0).normal(size=x.shape)
    assert peak_bytes(lambda: MTOT(6, 6, n_threads=2).fit(x, x)) < 2 * x.nbytes / 4


def test_a_fault_deep_in_a_file_is_located_and_changes_nothing():
    model = MTOT(3, 2).fit(X, y)
    expected, spoiled = model.predict(X), X["image"].copy()
    spoiled[333, 2, 1] = np.nan
    cases = [
        (
            Watched(spoiled),
            ValueError,
            r"X\['image'\] contains NaN.*sample 333 \(of samples \d+ to \d+\)",
        ),
        (
            Watched(X["image"], 333),
            OSError,
            r"samples 3\d\d to 3\d\d of X\['image'\].*bad checksum",
        ),
    ]
    for image, error, message in cases:
        for call in (lambda X: model.fit(X, y)), model.predict:
            with pytest.raises(error, match=message):
                call(X | {"image": image})
    assert np.array_equal(model.predict(X), expected)


def test_an_option_that_cannot_stream_says_so_before_reading():
    response = Watched(y)
    with pytest.raises(ValueError, match="cannot stream"):
        MTOTCV.paper().fit(X, response)
    assert not response.reads


@pytest.mark.parametrize("model", [MTOT(missing="impute"), MTOTCV(missing="impute")])
def test_scattered_gaps_say_that_they_cannot_stream_after_one_pass(model):
    response = Watched(np.where(y > 9, np.nan, y))
    with pytest.raises(ValueError, match="y has missing values at differing places.*cannot stream"):
        model.fit(X, response)
    assert response.passes == 1


@pytest.mark.parametrize("ranks", [None, 5])
def test_a_fit_too_large_for_memory_says_so_before_reading(ranks):
    x = Watched(np.broadcast_to(0.0, (10**6, 10**7)))
    with pytest.raises(ValueError, match="too large for memory.*cannot stream"):
        MTOT(ranks).fit(x, np.zeros(10**6))
    assert not x.reads


@pytest.mark.parametrize(
    ("out", "message"),
    [
        ([], "out must be a"),
        (np.zeros(3), "out has shape"),
        (np.zeros((2, 9, 8), int), "out must hold floats"),
    ],
)
def test_bad_out(out, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MTOT().fit(X, y).predict(rows(X, [0, 1]), out=out)


@pytest.fixture
def lazy_xarray(tmp_path):
    def opened(array):
        xr.DataArray(array).to_netcdf(tmp_path / "x.nc")
        return stack.enter_context(xr.open_dataarray(tmp_path / "x.nc"))

    with contextlib.ExitStack() as stack:
        yield opened


def test_a_lazy_xarray_variable_stays_in_its_file(lazy_xarray):
    x = np.random.default_rng(0).normal(size=(3000, 30, 30))
    lazy, model = lazy_xarray(x), MTOT(2, n_threads=2)
    assert peak_bytes(lambda: model.fit(lazy, x[:, 0]).predict(lazy)) < x.nbytes / 2
    assert_close(model.predict(Inputs(lazy)[[9, 2]]), MTOT(2).fit(x, x[:, 0]).predict(x[[9, 2]]))


@pytest.mark.parametrize("model", [MTOT(missing="impute"), MTOTCV.paper()])
def test_it_is_loaded_for_an_option_that_cannot_stream(model, lazy_xarray):
    x = X["curve"].copy()
    x[3, 1] = np.nan if model.missing == "impute" else 0
    assert_close(model.fit(lazy_xarray(x), y[:, 0]).predict(x), model.fit(x, y[:, 0]).predict(x))


def test_a_splitter_sees_a_stored_response(store):
    classes, model = (y[:, 0, 0] > 3) * 1.0, MTOTCV(2, cv=StratifiedKFold(3))
    assert_close(model.fit(X, store(classes)).predict(X), model.fit(X, classes).predict(X))
