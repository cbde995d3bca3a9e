"""`jacobian` and `importance`, which say what moves the predictions of a fitted model."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from mtot._estimators.reading import Reader
from mtot._explain.blocks import block_sums, check_block_shapes
from mtot._explain.importance import entry_importances
from mtot._explain.jacobian import dense_jacobian
from mtot._io.fitted import Fitted
from mtot._kernels.threads import thread_budget
from mtot._machine import check_memory
from mtot._types import Array


class Explainer(Reader):
    def jacobian(self, X: Any, wrt: str | int) -> Any:
        """Compute the exact derivative of each sample's prediction with respect to one input.

        It is zero for an entry that is missing or masked, and NaN where the prediction is. As for
        `coefficient`, a categorical column has a place for each category, and runs are on their
        grid.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit.
        wrt : str or int
            The input's name or position.

        Returns
        -------
        ndarray of shape (n_samples, ..., ...)
            The modes of the response and then those of the input, in the order of the labels at
            fit. A lazy Dask array if X holds one.

        Raises
        ------
        ValueError
            If the result would take over half of the memory.

        See Also
        --------
        importance : Which parts of the inputs matter, over many samples.
        coefficient : A linear model's Jacobian, which is the same for all samples.

        Examples
        --------
        >>> import numpy as np
        >>> from mtot import MTOTCV
        >>> dose = np.random.default_rng(0).uniform(0, 3, 100)
        >>> model = MTOTCV(nonlinear=True).fit({"dose": dose}, dose**2)
        >>> model.jacobian({"dose": [1.0, 2.0]}, "dose").round(2)
        array([2., 4.])
        """
        fitted: Fitted = self._require_fit()
        schema, model = fitted.schema, fitted.model
        j, samples = schema.position(wrt, "wrt"), self._open(fitted, X)
        shape = *schema.output_shape, *schema.shapes[j]
        check_memory(
            max(samples.dtype.itemsize * samples.n, 24) * math.prod(shape),
            f"a Jacobian of shape {(samples.n, *shape)}",
            "Pass fewer samples at a time, or use importance().",
        )
        function = functools.partial(dense_jacobian, model, j)
        return self._map(samples, function, shape, width=math.prod(shape) + model.jacobian_size)

    def importance(self, X: Any, y: Any = None, *, by: Any = None) -> dict[Any, Array]:
        """Compute the fraction of the variance that each block of each input explains.

        It is the covariance of the block's part of the prediction with the whole prediction, over
        the latter's variance. So the fractions of all the inputs sum to about one, and those of
        small blocks to that of a large one. A negative one cancels part of a correlated block.
        It shows what the model uses, which is a cause only if no correlated input stands in.

        Parameters
        ----------
        X : array, list or dict of arrays, or Inputs
            As at fit, with at least two samples.
        y : array of shape (n_samples, ...), optional
            The measured response, whose variance is then explained instead. The sum is then about
            R², and on new samples a block that was overfitted gets nothing.
        by : dict, optional
            From an input's name or position to the shape of its blocks: ``{"traces": (1, 10)}`` is
            one sensor and ten steps. None is a whole mode; a lone size or None goes for every mode.
            With one input, the shape alone does. By default a mode is cut into ten blocks if it
            has no names and over 32 entries (a vector, over 128), and else into single entries.

        Returns
        -------
        dict of ndarray
            By name, or else by position; each with the input's modes, and an entry for each block.
            The last block of a mode may be smaller. A categorical column is one entry.

        See Also
        --------
        mtot.plot.importance : Draws these fractions.
        jacobian : How one sample's prediction would move.

        Examples
        --------
        >>> import numpy as np
        >>> from mtot import MTOT
        >>> traces = np.random.default_rng(0).normal(size=(200, 3, 20))
        >>> model = MTOT().fit({"traces": traces}, traces[:, 1, 10:].sum(axis=1))
        >>> abs(model.importance({"traces": traces}, by={"traces": (1, 10)})["traces"]).round(2)
        array([[0., 0.],
               [0., 1.],
               [0., 0.]])
        """
        fitted: Fitted = self._require_fit()
        schema, block_shapes = fitted.schema, check_block_shapes(by, fitted.schema)
        samples = self._open(fitted, X, *([] if y is None else [y]))
        if samples.n < 2:
            raise ValueError(f"X has {samples.n} sample(s), but a variance needs at least two")
        samples.dtype = np.dtype(np.float64)
        with thread_budget(self.n_threads):
            by_entry = entry_importances(fitted.model, samples)
        return {
            key: block_sums(schema, j, by_entry[j], block_shapes[j])
            for j, key in enumerate(schema.keys)
        }
