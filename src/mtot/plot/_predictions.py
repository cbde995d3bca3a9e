"""Pictures of predictions beside what was observed."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mtot._data.arrays import as_floats, as_numeric
from mtot._data.labels import labels_of
from mtot._data.validation import check_paired
from mtot._types import Array
from mtot.plot._canvas import Axis, as_text, axes_of, check_sample, draw_image, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_ROWS = 8


def prediction(
    y_true: ArrayLike, y_pred: ArrayLike, sample: int = 0, *, polar: bool = False, ax: Any = None
) -> Figure:
    """Draw one sample's observed, predicted and residual curve or image.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_samples, ...)
        With three modes, the last gives a row of images for each of its entries (at most 8).
        A scalar response is drawn for all samples at once.
    sample : int, default=0
        Which sample to draw.
    polar : bool, default=False
        Take an image's modes as radius and angle, as for a wafer.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    control_chart : Which samples are unusual, and where.

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> model = MTOT().fit(study.X_train, study.y_train)
    >>> figure = plot.prediction(study.y_test, model.predict(study.X_test))
    """
    y_true, y_pred, _ = check_paired(y_true, y_pred, "y_true")
    true, predicted = as_numeric(y_true, "y_true"), as_numeric(y_pred, "y_pred")
    shape = tuple(true.shape)
    if shape != tuple(predicted.shape) or not shape:
        raise ValueError(f"y_true has shape {shape}, but y_pred has shape {predicted.shape}")
    if len(shape) > 4 or math.prod(shape[3:]) > _MOST_ROWS:
        raise ValueError(f"cannot draw responses of shape {shape[1:]}: pass a slice of them")
    if polar and len(shape) < 3:
        raise ValueError(f"polar=True needs images, but the responses have shape {shape[1:]}")
    check_sample(sample, shape[0])
    if math.prod(shape[1:]) == 1:
        return _scalars(
            as_floats(true, "y_true").ravel(), as_floats(predicted, "y_pred").ravel(), ax
        )
    pair = as_floats(true[sample], "y_true"), as_floats(predicted[sample], "y_pred")
    modes = axes_of(labels_of(y_true) or labels_of(y_pred), shape[1:])
    return _curves(*pair, modes[0], ax) if len(shape) == 2 else _images(*pair, modes, polar, ax)


def _scalars(true: Array, predicted: Array, ax: Any) -> Figure:
    figure, [[left, right]] = subplots(1, 2, (4.2, 3.6), ax)
    left.plot(predicted, true, ".")
    left.axline((float(np.nanmean(true)),) * 2, slope=1, color="0.5", lw=1)
    left.set(xlabel="predicted", ylabel="observed")
    right.plot(predicted, true - predicted, ".")
    right.axhline(0, color="0.5", lw=1)
    right.set(xlabel="predicted", ylabel="residual")
    return figure


def _curves(true: Array, predicted: Array, axis: Axis, ax: Any) -> Figure:
    figure, [[top], [bottom]] = subplots(2, 1, (7, 2.2), ax, sharex=True, height_ratios=(2, 1))
    top.plot(axis.places, true, color="0.6", label="observed")
    top.plot(axis.places, predicted, label="predicted")
    top.legend()
    bottom.axhline(0, color="0.5", lw=1)
    bottom.plot(axis.places, true - predicted, color="C3")
    bottom.set(ylabel="residual")
    axis.label(bottom.xaxis)
    return figure


def _images(true: Array, predicted: Array, modes: list[Axis], polar: bool, where: Any) -> Figure:
    true, predicted = np.atleast_3d(true, predicted)
    n_radii, n_angles, n_rows = true.shape
    figure, axes = subplots(n_rows, 3, (4, 3.4), where, subplot_kw={"polar": polar})
    # Each cell is centred on its grid point; the first angle is 0.
    edges = 2 * np.pi * (np.arange(n_angles + 1) - 0.5) / n_angles, np.arange(n_radii + 1)
    for row, panels in enumerate(axes):
        pair = true[..., row], predicted[..., row]
        residual = pair[0] - pair[1]
        seen = np.ma.masked_invalid(pair)
        # A few extreme residuals would wash out the pattern of the rest.
        limit = np.quantile(np.nan_to_num(np.abs(residual)), 0.99) or 1.0
        shared = {"vmin": seen.min(), "vmax": seen.max()}
        styles = shared, shared, {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"}
        for ax, title, image, style in zip(
            panels, ("observed", "predicted", "residual"), (*pair, residual), styles, strict=True
        ):
            if polar:
                drawn = ax.pcolormesh(*edges, image, rasterized=True, **style)
                ax.set(xticks=[], yticks=[])
            else:
                drawn = draw_image(ax, image, modes[0], modes[1], **style)
            ax.set_title(title if n_rows == 1 else f"{title} {_layer(modes[2], row)}")
            figure.colorbar(
                drawn, ax=ax, shrink=0.8, extend="neither" if style is shared else "both"
            )
    return figure


def _layer(axis: Axis, k: int) -> str:
    if axis.title == "position":
        return f"[..., {k}]"
    return as_text(f"({axis.title} = {axis.name(k)})")
