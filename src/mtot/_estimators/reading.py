"""How a fitted estimator reads new samples, and labels its results."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from mtot._data.blocks import Block
from mtot._data.labelling import labelled
from mtot._data.samples import Samples
from mtot._data.validation import check_new_data
from mtot._estimators.attributes import FittedAttributes
from mtot._io.fitted import Fitted
from mtot._kernels.threads import thread_budget
from mtot._types import Array, Shape


class Reader(FittedAttributes):
    n_threads: int | None

    def _open(self, fitted: Fitted, X: Any, *response: Any) -> Samples:
        """The one way in: runs go on their grids, labels are matched, and all is checked."""
        return self._open_aligned(fitted, fitted.aligned(X), *response)

    def _open_aligned(self, fitted: Fitted, X: Any, *response: Any) -> Samples:
        """The rest of `_open`, for a caller that has first tried X on a compiled path."""
        owner, imputes = type(self).__name__, fitted.model.imputers is not None
        samples = check_new_data(fitted.schema, X, owner, *response, imputes=imputes)
        # Read in the model's precision, so that any conversion is made block by block.
        samples.dtype = fitted.model.linear.dtype_for(samples.dtype)
        return samples

    def _map(
        self,
        samples: Samples,
        function: Callable[[Block], Array],
        shape: Shape,
        out: Any = None,
        width: int = 0,
    ) -> Any:
        with thread_budget(self.n_threads):
            return samples.map(function, shape, out, width)


def labeller(fitted: Fitted) -> Callable[..., Any]:
    """A function of values and the `index` of their samples, which wraps them as y was at fit."""
    if (form := fitted.schema.output_form) is None:
        raise ValueError(
            "labels=True needs a refit with y as a DataFrame, Series or DataArray: this model "
            "knows no labels of y, as it had none or comes from a release that kept none"
        )
    return functools.partial(labelled, form=form)
