"""Fits and searches that read their samples from files."""

import h5py
import numpy as np

from mtot import MTOTCV

from .common import SMALL, Slow, allocated, fixed_rank_model, in_units, make_study
from .growth import many_samples


class StoredFit(Slow):
    params = ["memmap", "hdf5"]
    param_names = ["source"]

    def setup_cache(self):
        study = make_study("wafer")
        with h5py.File("wafer.h5", "w") as file:
            for name, array in ("x", study.X_train["shape"]), ("y", study.y_train):
                file[name] = array
                np.save(name, array)

    def setup(self, source):
        self.file = h5py.File("wafer.h5")
        self.arrays = [
            self.file[name] if source == "hdf5" else np.load(f"{name}.npy", mmap_mode="r")
            for name in "xy"
        ]

    def teardown(self, _):
        self.file.close()

    def time_fit(self, _):
        fixed_rank_model("wafer").fit(*self.arrays)

    def peakmem_fit(self, source):
        self.time_fit(source)

    @in_units("bytes")
    def track_allocated(self, source):
        return allocated(lambda: self.time_fit(source))


class StoredSearch(Slow):
    def setup_cache(self):
        for name, array in zip("xy", many_samples(3000 if SMALL else 100_000), strict=True):
            np.save(name, array)

    def setup(self):
        self.arrays = [np.load(f"{name}.npy", mmap_mode="r") for name in "xy"]

    def time_search(self):
        MTOTCV().fit(*self.arrays)

    @in_units("bytes")
    def track_allocated(self):
        return allocated(self.time_search)
