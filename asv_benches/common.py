"""Problems for the benchmarks. MTOT_BENCH_SMALL=1 shrinks them, to check that they still run."""

import functools
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from mtot import MTOT, datasets

SMALL = os.environ.get("MTOT_BENCH_SMALL") == "1"
RANKS = {
    "waveform": ([2, 3], 3),
    "cone": (1, 3),
    "jump": ([5, 47], 25),
    "curves": ([5, 7, 7, 7], 13),
    "wafer": (30, 30),
}


class Quick:
    """A few samples of each time. `tools/bench.py` takes more of a suspected regression."""

    rounds, repeat, warmup_time, timeout = 1, (3, 10, 0.5), 0.05, 300


class Slow:
    """For calls that may take seconds."""

    rounds, number, repeat, warmup_time, timeout = 1, 1, (2, 10, 1.0), 0, 600


def allocated(function):
    """The most bytes that a call holds at once. On one thread, no timing can move that."""
    with threadpool_limits(1):
        tracemalloc.start()
        function()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak


def in_units(unit):
    """Decorates a `track_` benchmark."""

    def decorate(function):
        function.unit = unit
        return function

    return decorate


# asv calls `setup` before every sample, so what is slow to make is cached within its process.
@functools.cache
def tensor(dtype="float64", shape=(500, 100, 200)):
    return np.random.default_rng(0).random([size // 10 if SMALL else size for size in shape], dtype)


def make_study(name):
    if name == "wafer":
        return datasets.make_wafer(
            *(60, 10) if SMALL else (), shape=(10, 20) if SMALL else (100, 200), seed=0
        )
    if name == "cone":
        return datasets.make_cone(100, size=20 if SMALL else 200, seed=0)
    return getattr(datasets, f"make_{name}")(*(40, 10) if SMALL else (), seed=0)


def add_noise(wafers, seed):
    """Of 1e-5 of the shape's spread, and 0.3 of the response's."""
    rng = np.random.default_rng([seed, 1])
    for share, parts in (
        (1e-5, (wafers.X_train["shape"], wafers.X_test["shape"])),
        (0.3, (wafers.y_train, wafers.y_test)),
    ):
        noise = share * parts[0].std()
        for part in parts:
            part += rng.normal(0, noise, part.shape)


def fixed_rank_model(name, **params):
    return MTOT(*RANKS[name], fit_intercept=False, **params)


@functools.cache
def read_study(name):
    with open(f"{name}.pickle", "rb") as file:
        return pickle.load(file)


class OnStudies(Quick):
    """Studies are drawn once and read back, so that drawing them adds to no peak memory."""

    params = list(RANKS)
    param_names = ["study"]

    def setup_cache(self):
        for name in RANKS:
            Path(f"{name}.pickle").write_bytes(pickle.dumps(study := make_study(name)))
            if name == "wafer":
                add_noise(study, seed=0)
                Path("noisy wafer.pickle").write_bytes(pickle.dumps(study))

    def setup(self, name, *_):
        self.study = read_study(name)
