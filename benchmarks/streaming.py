"""Fits on stored data: under a memory cap, and against memory. Needs 5 GB of disk."""

import resource
import tempfile
import tracemalloc
from pathlib import Path

import h5py
import numpy as np

from benchmarks.timing import duration, in_new_process, peak_resident_bytes, race, run_tables, timed
from mtot import MTOT, metrics, tensor

SHAPE, RANK, BLOCK = (100, 200), 10, 500
CAP = 1 << 30
SAMPLE_BYTES = 2 * 8 * np.prod(SHAPE)


def draw(n, seed):
    """Noisy images of rank 10 by 10, a linear response of the same kind, and its signal."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    core = rng.normal(size=(n, RANK**2))
    x, signal = (
        tensor.multi_mode_product(
            part.reshape(n, RANK, RANK), [fixed.normal(size=(size, RANK)) for size in SHAPE], (1, 2)
        )
        for part in (core, core @ fixed.normal(size=(RANK**2, RANK**2)) / RANK)
    )
    return x + rng.normal(size=x.shape), signal + rng.normal(size=x.shape), signal


def fill(x, y):
    for start in range(0, len(x), BLOCK):
        x[start : start + BLOCK], y[start : start + BLOCK], _ = draw(BLOCK, start + 1)


def fit(x, y):
    return MTOT(RANK, RANK).fit(x, y)


def fit_under_cap(path):
    resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
    with h5py.File(path) as file:
        seconds, model = timed(lambda: fit(file["x"], file["y"]))
    x, _, signal = draw(100, 0)
    return seconds, metrics.smspe(signal, model.predict(x)), peak_resident_bytes()


def capped_rows():
    n = -(-4 * CAP // (SAMPLE_BYTES * BLOCK)) * BLOCK
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.h5"
        with h5py.File(path, "w") as file:
            fill(*(file.create_dataset(name, (n, *SHAPE), float) for name in "xy"))
        seconds, error, peak = in_new_process(fit_under_cap, path)
        yield "file size over the cap on the address space", path.stat().st_size / CAP
    yield "time", duration(seconds)
    yield "peak resident memory, MB", peak / 1e6
    yield "test SMSPE against the signal", error


def mapped_rows():
    with tempfile.TemporaryDirectory() as folder:
        x, y = (
            np.lib.format.open_memmap(f"{folder}/{name}.npy", "w+", float, (20 * BLOCK, *SHAPE))
            for name in "xy"
        )
        fill(x, y)
        x.flush(), y.flush()
        tracemalloc.start()
        fit(x, y)
        yield (
            "memory allocated over the data's size",
            tracemalloc.get_traced_memory()[1] / (2 * x.nbytes),
        )
        tracemalloc.stop()
        loaded, tenth = (np.array(x), np.array(y)), slice(2 * BLOCK)
        best, models = race(
            {
                "mapped": lambda: fit(x, y),
                "loaded": lambda: fit(*loaded),
                "tenth": lambda: fit(x[tenth], y[tenth]),
            },
            rounds=4,
        )
        found, expected = (models[name].predict(loaded[0][:100]) for name in ("mapped", "loaded"))
        yield "time for 10,000 samples", duration(best["mapped"])
        yield "over the time for 1,000", best["mapped"] / best["tenth"]
        yield "over the time in memory", best["mapped"] / best["loaded"]
        yield (
            "largest relative difference in predictions",
            abs(found - expected).max() / abs(expected).max(),
        )


TABLES = {
    "capped": ("An HDF5 file four times the memory cap", ["measure", "figure"], capped_rows),
    "mapped": ("A warm memory map", ["measure", "figure"], mapped_rows),
}

if __name__ == "__main__":
    run_tables(TABLES, __doc__)
