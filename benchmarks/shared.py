"""The studies, the public data, and the plain-NumPy references that lie beside that data."""

import importlib.util

import numpy as np

from asv_benches.common import add_noise
from asv_benches.public_data import HISTORIES as HISTORIES
from asv_benches.public_data import PUBLIC_SETS as PUBLIC_SETS
from asv_benches.public_data import SETS_WITH_NAN as SETS_WITH_NAN
from asv_benches.public_data import AbsentError as AbsentError
from asv_benches.public_data import DataSet as DataSet
from asv_benches.public_data import find
from asv_benches.public_data import load_set as load_set
from mtot import datasets

CURVE_FILES = ["curves_p1", "curves_p3", "curves_p6"]

# Each study's generator, with the input ranks and the output rank at which fits are compared.
STUDIES = {
    "waveform": (datasets.make_waveform, [2, 3], 3),
    "cone": (lambda seed: datasets.make_cone(100, seed=seed), [1, 1, 1, 1], 3),
    "jump": (datasets.make_jump, [5, 47], 25),
    "curves": (datasets.make_curves, [5, 7, 7, 7], 13),
    "wafer": (datasets.make_wafer, [30], 30),
}


def load_reference(name="paper_algorithm"):
    spec = importlib.util.spec_from_file_location("reference", find(f"reference/{name}.py"))
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def reference_inputs(X):
    """The reference takes a list, with a scalar input as a column."""
    return [x.reshape(len(x), 1) if x.ndim == 1 else x for x in X.values()]


def load_column(name, key):
    with np.load(find(f"data/{name}.npz")) as file:
        return file[key]


def noisy_wafer(seed):
    study = datasets.make_wafer(seed=seed)
    add_noise(study, seed)
    return study
