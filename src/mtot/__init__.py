"""Multiple tensor-on-tensor regression: predict a tensor from any mix of tensors."""

from mtot import baselines, datasets, metrics, plot, tensor
from mtot._exceptions import ConvergenceWarning, NotFittedError
from mtot._inputs import Inputs
from mtot._mtot import MTOT
from mtot._mtotcv import MTOTCV
from mtot._storage import load

__version__ = "0.1.0"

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
    "tensor",
]
