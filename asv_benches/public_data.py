"""The public data sets, which live outside the project.

They are looked for in $MTOT_SHARED, or else in a folder called ``shared`` beside the checkout.
"""

import os
from pathlib import Path

import numpy as np

from mtot import MTOTCV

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


class AbsentError(FileNotFoundError):
    pass


def find(relative):
    if not (SHARED / relative).exists():
        raise AbsentError(f"{relative} is not in {SHARED}; set MTOT_SHARED to its folder")
    return SHARED / relative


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
    with np.load(find(f"data/{name}.npz")) as file:
        X = {key[2:]: file[key] for key in file if key.startswith("x_")}
        whole = DataSet(X, file["y"], file.get("group"))
        train, test = whole[~file["test"]], whole[file["test"]]
        test.y = file.get("signal_test", test.y)
    return train, test


def fit_default(name, train, **params):
    missing = "impute" if name in SETS_WITH_NAN else "raise"
    return MTOTCV(missing=missing, **params).fit(train.X, train.y, groups=train.groups)


def squared_error(model, test):
    return np.nansum((model.predict(test.X).astype(float) - test.y) ** 2)
