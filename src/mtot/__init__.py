"""Multiple tensor-on-tensor regression: predict a tensor from any mix of tensors."""

from mtot import baselines, datasets, metrics, plot, tensor
from mtot._align.long_table import split_runs
from mtot._data.inputs import Inputs
from mtot._estimators.loading import load
from mtot._estimators.mtot import MTOT
from mtot._estimators.mtotcv import MTOTCV
from mtot._exceptions import ConvergenceWarning, NotFittedError
from mtot._io import old_pickles as _old_pickles
from mtot._version import __version__ as __version__

_old_pickles.register_names()

__all__ = [
    "MTOT",
    "MTOTCV",
    "ConvergenceWarning",
    "Inputs",
    "NotFittedError",
    "baselines",
    "datasets",
    "load",
    "metrics",
    "plot",
    "split_runs",
    "tensor",
]
