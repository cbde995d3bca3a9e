"""Multiple tensor-on-tensor regression: predict a tensor from any mix of tensors."""

from mtot import datasets, metrics, tensor
from mtot._exceptions import ConvergenceWarning, NotFittedError
from mtot._inputs import Inputs
from mtot._mtot import MTOT
from mtot._mtotcv import MTOTCV

__version__ = "0.1.0"

__all__ = ["MTOT", "MTOTCV", "ConvergenceWarning", "Inputs", "NotFittedError", "datasets", "tensor"]
