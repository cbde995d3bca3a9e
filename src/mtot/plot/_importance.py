"""A picture of which inputs matter, and of which parts of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mtot._data.schema import Schema
from mtot._estimators.regressor import Regressor
from mtot._explain.blocks import check_block_shapes
from mtot._types import Array, Shape
from mtot.plot._canvas import (
    Axis,
    as_text,
    axes_of,
    draw_values,
    fitted_model,
    percent_bars,
    subplots,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 3  # for inputs that were not asked for


def importance(
    model: Regressor, X: Any = None, y: Any = None, *, by: Any = None, ax: Any = None
) -> Figure:
    """Draw each input's fraction of the explained variance; and with X, that of its blocks.

    Parameters
    ----------
    model : MTOT or MTOTCV
        A fitted model.
    X, y, by : optional
        As for `mtot.MTOT.importance`. The inputs in `by` get a panel each; without it, the three
        most important that have several blocks. An input's third and later modes are summed over.
        Without X, the fractions are those of `summary`: the linear part's, in training.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    mtot.MTOT.importance : The numbers.

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> model = MTOT().fit(study.X_train, study.y_train)
    >>> figure = plot.importance(model, study.X_test, by={"sparse": 10})
    """
    fitted = fitted_model(model)
    schema, label = fitted.schema, "share of the explained variance (%)"
    if X is None:
        if y is not None or by is not None:
            raise ValueError("y and by need X: the samples on which to measure the importance")
        figure, [[bars]] = subplots(1, 1, (5.5, 1 + 0.35 * len(schema.shapes)), ax)
        percent_bars(bars, fitted, fitted.statistics.get().shares, label)
        return figure

    fractions = list(model.importance(X, y, by=by).values())
    totals, block_shapes = np.array([f.sum() for f in fractions]), check_block_shapes(by, schema)
    if isinstance(by, Mapping):
        shown = list(map(schema.position, by))
    else:
        shown = [j for j in np.argsort(-totals).tolist() if fractions[j].size > 1][:_MOST_PANELS]
    size = 4.5, max(3.2, 1 + 0.35 * len(totals))
    figure, [[bars, *panels]] = subplots(1, 1 + len(shown), size, ax)
    percent_bars(bars, fitted, totals, label if y is None else "share of the variance of y (%)")
    for panel, j in zip(panels, shown, strict=True):
        modes, values = _block_axes(schema, j, block_shapes[j]), 100 * fractions[j].squeeze()
        draw_values(panel, values.sum(axis=tuple(range(2, values.ndim))), modes, figure)
        panel.set(title=as_text(f"{schema.titles[j]} (%)"))
    return figure


def _block_axes(schema: Schema, j: int, block_shape: Shape) -> list[Axis]:
    """For the modes that have several blocks, the axes of the blocks' middle entries."""
    modes = []
    for axis, size in zip(
        axes_of(schema.labels[j], schema.given_shape(j)), block_shape, strict=False
    ):
        starts: Array = np.arange(0, len(axis.places), size)
        middles = (starts + np.minimum(starts + size, len(axis.places))) // 2
        if len(middles) > 1:
            title = axis.title if size == 1 else f"{axis.title}, in blocks of {size}".lstrip(", ")
            names = None if axis.names is None else axis.names[middles]
            modes.append(Axis(title, axis.places[middles], names))
    return modes
