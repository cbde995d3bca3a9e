"""The real data and the plain-NumPy reference, which live outside the project.

They are looked for in $MTOT_SHARED, or else in a folder called ``shared`` beside the checkout.
"""

import importlib.util
import os
from pathlib import Path

import numpy as np

from asv_benches.common import add_noise
from mtot import datasets

SHARED = Path(os.environ.get("MTOT_SHARED", Path(__file__).resolve().parents[2] / "shared"))
PUBLIC_SETS = """
    air_quality battery_life bike canadian_weather cmapss corn_transfer darcy dryer_batch dti
    ecg_leads eeg_dense_montage elastic_block era5_uk fuel hangzhou_metro hydraulic
    iberia_temperature kinetic mortality_surface nyc_taxi_od soil_nir speech_acoustic
    sst_australia_rain sst_pacific_wind tecator unsteady_heat
""".split()  # noqa: SIM905
SETS_WITH_NAN = ["bike", "dti", "iberia_temperature", "kinetic", "sst_pacific_wind"]
HISTORIES = """
    bosch_etch_map cassava_seasons cmp_removal debutanizer distillation_tower steel_plant_load
    turbine_nox
""".split()  # noqa: SIM905
CURVE_FILES = ["curves_p1", "curves_p3", "curves_p6"]

# Each study's generator, with the input ranks and the output rank at which fits are compared.
STUDIES = {
    "waveform": (datasets.make_waveform, [2, 3], 3),
    "cone": (lambda seed: datasets.make_cone(100, seed=seed), [1, 1, 1, 1], 3),
    "jump": (datasets.make_jump, [5, 47], 25),
    "curves": (datasets.make_curves, [5, 7, 7, 7], 13),
    "wafer": (datasets.make_wafer, [30], 30),
}


class AbsentError(FileNotFoundError):
    pass


def _find(relative):
    if not (SHARED / relative).exists():
        raise AbsentError(f"{relative} is not in {SHARED}; set MTOT_SHARED to its folder")
    return SHARED / relative


def load_reference(name="paper_algorithm"):
    spec = importlib.util.spec_from_file_location("reference", _find(f"reference/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def reference_inputs(X):
    """The reference takes a list, with a scalar input as a column."""
    return [x.reshape(len(x), 1) if x.ndim == 1 else x for x in X.values()]


class DataSet:
    """Rows of one file: named inputs `X`, response `y`, and `groups` (None if it has none)."""

    def __init__(self, X, y, groups):
        self.X, self.y, self.groups = X, y, groups

    def __getitem__(self, rows):
        groups = None if self.groups is None else self.groups[rows]
        return DataSet({name: x[rows] for name, x in self.X.items()}, self.y[rows], groups)

    def filled(self, train):
        """In float64, with NaN replaced by the training means."""
        X = {name: _filled(x, train.X[name]) for name, x in self.X.items()}
        return DataSet(X, _filled(self.y, train.y), self.groups)


def _filled(array, like):
    seen = np.sum(~np.isnan(like), axis=0)
    mean = np.nansum(like, axis=0, dtype=float) / np.maximum(seen, 1)
    return np.where(np.isnan(array), mean, array)


def load_set(name):
    """The training part and the test part; a curve file's test response is its noise-free one."""
    with np.load(_find(f"data/{name}.npz")) as file:
        X = {key[2:]: file[key] for key in file if key.startswith("x_")}
        whole = DataSet(X, file["y"], file.get("group"))
        train, test = whole[~file["test"]], whole[file["test"]]
        test.y = file.get("signal_test", test.y)
    return train, test


def load_column(name, key):
    with np.load(_find(f"data/{name}.npz")) as file:
        return file[key]


def noisy_wafer(seed):
    study = datasets.make_wafer(seed=seed)
    add_noise(study, seed)
    return study
