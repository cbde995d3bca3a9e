"""Multiple tensor-on-tensor regression: predict a tensor from any mix of tensors."""

from mtot import datasets, tensor
from mtot._exceptions import ConvergenceWarning, NotFittedError
from mtot._inputs import Inputs
from mtot._mtot import MTOT

__version__ = "0.1.0"

__all__ = ["MTOT", "ConvergenceWarning", "Inputs", "NotFittedError", "datasets", "tensor"]
