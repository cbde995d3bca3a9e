"""Problems for the benchmarks. MTOT_BENCH_SMALL=1 shrinks them, to check that they still run."""

import os
import pickle
from pathlib import Path

import numpy as np

from mtot import MTOT, datasets

SMALL = os.environ.get("MTOT_BENCH_SMALL") == "1"
RANKS = {
    "waveform": ([2, 3], 3),
    "cone": (1, 3),
    "jump": ([5, 47], 25),
    "curves": ([5, 7, 7, 7], 13),
    "wafer": (30, 30),
}


def tensor(dtype="float64"):
    shape = (20, 10, 20) if SMALL else (500, 100, 200)
    return np.random.default_rng(0).random(shape, dtype)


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


def fixed_rank_model(name):
    return MTOT(*RANKS[name], fit_intercept=False)


class OnStudies:
    """Studies are drawn once and read back, so that drawing them adds to no peak memory."""

    params = list(RANKS)
    param_names = ["study"]
    timeout = 300

    def setup_cache(self):
        for name in RANKS:
            Path(f"{name}.pickle").write_bytes(pickle.dumps(make_study(name)))

    def setup(self, name):
        with open(f"{name}.pickle", "rb") as file:
            self.study = pickle.load(file)
