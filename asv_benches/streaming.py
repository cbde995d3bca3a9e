import h5py
import numpy as np

from .common import fixed_rank_model, make_study


class StoredFit:
    params = ["memmap", "hdf5"]
    param_names = ["source"]
    timeout = 300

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
