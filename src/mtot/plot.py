"""Pictures of predictions and of fitted models. They need matplotlib, the ``plot`` extra."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from mtot._arguments import check_count, is_integer
from mtot._data.arrays import as_floats, as_numeric
from mtot._data.validation import check_paired
from mtot._estimators.regressor import Regressor
from mtot._extras import import_extra
from mtot._model.fitted import FittedModel
from mtot._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["bases", "cv_error", "importance", "members", "prediction"]

_MOST_ROWS = 8


def prediction(
    y_true: ArrayLike, y_pred: ArrayLike, sample: int = 0, *, polar: bool = False
) -> Figure:
    """Draw one sample's observed, predicted and residual curve or image.

    Parameters
    ----------
    y_true, y_pred : array of shape (n_samples, ...)
        With three modes, the last gives a row of images for each of its entries (at most 8).
        A scalar response is drawn for all samples at once.
    sample : int
        Which sample to draw.
    polar : bool
        Take an image's modes as radius and angle, as for a wafer.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> model = MTOT().fit(study.X_train, study.y_train)
    >>> figure = plot.prediction(study.y_test, model.predict(study.X_test))
    """
    check_paired(y_true, y_pred, "y_true")
    true, predicted = as_numeric(y_true, "y_true"), as_numeric(y_pred, "y_pred")
    shape = tuple(true.shape)
    if shape != tuple(predicted.shape) or not shape:
        raise ValueError(f"y_true has shape {shape}, but y_pred has shape {predicted.shape}")
    if len(shape) > 4 or math.prod(shape[3:]) > _MOST_ROWS:
        raise ValueError(f"cannot draw responses of shape {shape[1:]}: pass a slice of them")
    if polar and len(shape) < 3:
        raise ValueError(f"polar=True needs images, but the responses have shape {shape[1:]}")
    if not is_integer(sample) or not -shape[0] <= sample < shape[0]:
        raise ValueError(f"sample must be an index into {shape[0]} samples, got {sample!r}")
    if math.prod(shape[1:]) == 1:
        return _scalars(as_floats(true, "y_true").ravel(), as_floats(predicted, "y_pred").ravel())
    pair = as_floats(true[sample], "y_true"), as_floats(predicted[sample], "y_pred")
    return _curves(*pair) if len(shape) == 2 else _images(*pair, polar)


def bases(model: Regressor, input: str | int | None = None, count: int = 4) -> Figure:
    """Draw the leading basis vectors of each mode of the response, or of one input.

    Parameters
    ----------
    model : MTOT or MTOTCV
        A fitted model. An uncut mode has no basis of its own; for it, the leading directions of
        the coefficient are drawn.
    input : str or int, optional
        The input's name or position; by default the response.
    count : int
        The most vectors to draw for a mode.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_waveform(seed=0)
    >>> figure = plot.bases(MTOT(3, 3).fit(study.X_train, study.y_train), "image")
    """
    fitted, name = _fitted_model(model), "the response" if input is None else f"input {input!r}"
    j = None if input is None else fitted.schema.position(input)
    vectors = fitted.tucker.directions(j, check_count(count, "count"))
    if not vectors:
        raise ValueError(f"{name} is a scalar, and has no bases")
    figure, axes = _subplots(1, len(vectors), (4.5, 3.2))
    for mode, (ax, basis) in enumerate(zip(axes[0], vectors, strict=True), 1):
        for k, vector in enumerate(basis.T, 1):
            ax.plot(vector, label=str(k), marker="." if len(vector) < 20 else None)
        ax.set(title=f"Mode {mode} of {name}", xlabel="position")
        ax.legend(title="vector", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def cv_error(model: Regressor, input: str | int | None = None) -> Figure:
    """Draw the least cross-validation error found at each rank of the response, or of one input.

    Parameters
    ----------
    model : MTOTCV
        A fitted search.
    input : str or int, optional
        The input's name or position; by default the response.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mtot import MTOTCV, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> figure = plot.cv_error(MTOTCV.paper().fit(study.X_train, study.y_train))
    """
    fitted = _fitted_model(model)
    if fitted.search is None:
        raise TypeError("model must be an MTOTCV: only a search has cross-validation errors")
    results, schema = fitted.search["results"], fitted.schema
    name, shape, tuples = "the response", schema.output_shape, results["output_ranks"]
    if input is not None:
        j = schema.position(input)
        name, shape = f"input {input!r}", schema.shapes[j]
        tuples = [ranks[schema.keys[j]] for ranks in results["input_ranks"]]
    if not shape:
        raise ValueError(f"{name} is a scalar, and has no rank: pass an input that has modes")
    figure, [[ax]] = _subplots(1, 1, (5.5, 3.6))
    errors = results["mean_error"]
    for mode, size in enumerate(shape):
        ranks = np.array([entry[mode] or size for entry in tuples])
        tried = np.unique(ranks)
        ax.plot(
            tried, [errors[ranks == rank].min() for rank in tried], ".-", label=f"mode {mode + 1}"
        )
        best = "best" if mode == len(shape) - 1 else None
        ax.plot(ranks[errors.argmin()], errors.min(), "ko", fillstyle="none", ms=10, label=best)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    if ax.dataLim.y1 > 10 * ax.dataLim.y0 > 0:
        ax.set_yscale("log")
    ax.set(xlabel=f"rank of {name}", ylabel="least CV error")
    ax.legend()
    return figure


def importance(model: Regressor) -> Figure:
    """Draw each input's share of the explained variance, as `summary` gives it.

    Parameters
    ----------
    model : MTOT or MTOTCV
        A fitted model.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> figure = plot.importance(MTOT().fit(study.X_train, study.y_train))
    """
    fitted = _fitted_model(model)
    figure, [[ax]] = _subplots(1, 1, (5.5, 1 + 0.35 * len(fitted.shares)))
    _share_bars(ax, fitted, fitted.shares, "share of the explained variance (%)")
    return figure


def members(model: Regressor) -> Figure:
    """Draw what the nonlinear members gained in held-out error, and which inputs they use.

    Parameters
    ----------
    model : MTOTCV
        A search fitted with ``nonlinear=True``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from mtot import MTOTCV, datasets, plot
    >>> study = datasets.make_cone(size=20, seed=0)
    >>> figure = plot.members(MTOTCV(nonlinear=True).fit(study.X_train, study.y_train))
    """
    fitted = _fitted_model(model)
    report = fitted.nonlinear_report
    if report is None:
        raise ValueError("model has no nonlinear members: fit MTOTCV(nonlinear=True)")
    height = 1 + 0.35 * max(len(report["members"]), len(report["uses"]))
    figure, [[left, right]] = _subplots(1, 2, (5.5, height))
    errors = 100 * report["errors"] / (report["errors"][0] or 1)
    bars = left.barh(report["members"], errors, color=["0.6", *["C0"] * (len(errors) - 1)])
    left.bar_label(bars, [f"weight {share:.0%}" for share in report["shares"]], padding=3)
    left.margins(x=0.3)
    left.invert_yaxis()
    left.set(xlabel="held-out error (% of the linear part's)")
    _share_bars(right, fitted, report["uses"], "use by the nonlinear members (%)")
    return figure


def _share_bars(ax: Any, fitted: FittedModel, shares: Array, label: str) -> None:
    names, order = (
        fitted.schema.names or [f"input {j}" for j in range(len(shares))],
        np.argsort(shares),
    )
    bars = ax.barh([names[j] for j in order], 100 * shares[order])
    ax.bar_label(bars, fmt="%.1f%%", padding=3)
    ax.margins(x=0.18)
    ax.set(xlabel=label)


def _fitted_model(model: Any) -> FittedModel:
    if not isinstance(model, Regressor):
        raise TypeError(f"model must be an MTOT or MTOTCV, got {type(model).__name__}")
    fitted: FittedModel = model._require_fit()
    return fitted


def _subplots(
    rows: int, columns: int, size: tuple[float, float], **kwargs: Any
) -> tuple[Figure, Any]:
    pyplot = import_extra("matplotlib.pyplot", "plot", "mtot.plot")
    figure, axes = pyplot.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **kwargs,
    )
    return figure, axes


def _scalars(true: Array, predicted: Array) -> Figure:
    figure, [[left, right]] = _subplots(1, 2, (4.2, 3.6))
    left.plot(predicted, true, ".")
    left.axline((float(np.nanmean(true)),) * 2, slope=1, color="0.5", lw=1)
    left.set(xlabel="predicted", ylabel="observed")
    right.plot(predicted, true - predicted, ".")
    right.axhline(0, color="0.5", lw=1)
    right.set(xlabel="predicted", ylabel="residual")
    return figure


def _curves(true: Array, predicted: Array) -> Figure:
    figure, [[top], [bottom]] = _subplots(2, 1, (7, 2.2), sharex=True, height_ratios=(2, 1))
    top.plot(true, color="0.6", label="observed")
    top.plot(predicted, label="predicted")
    top.legend()
    bottom.axhline(0, color="0.5", lw=1)
    bottom.plot(true - predicted, color="C3")
    bottom.set(xlabel="position", ylabel="residual")
    return figure


def _images(true: Array, predicted: Array, polar: bool) -> Figure:
    true, predicted = np.atleast_3d(true, predicted)
    n_radii, n_angles, n_rows = true.shape
    figure, axes = _subplots(n_rows, 3, (4, 3.4), subplot_kw={"polar": polar})
    # Each cell is centred on its grid point; the first angle is 0.
    edges = 2 * np.pi * (np.arange(n_angles + 1) - 0.5) / n_angles, np.arange(n_radii + 1)
    for row, panels in enumerate(axes):
        pair = true[..., row], predicted[..., row]
        residual = pair[0] - pair[1]
        seen = np.ma.masked_invalid(pair)
        # A few extreme residuals would wash out the pattern of the rest.
        reach = np.quantile(np.nan_to_num(np.abs(residual)), 0.99) or 1.0
        shared = {"vmin": seen.min(), "vmax": seen.max()}
        styles = shared, shared, {"vmin": -reach, "vmax": reach, "cmap": "RdBu_r"}
        for ax, title, image, style in zip(
            panels, ("observed", "predicted", "residual"), (*pair, residual), styles, strict=True
        ):
            if polar:
                drawn = ax.pcolormesh(*edges, image, rasterized=True, **style)
                ax.set(xticks=[], yticks=[])
            else:
                drawn = ax.imshow(image, aspect="auto", interpolation="nearest", **style)
            ax.set_title(title if n_rows == 1 else f"{title} [..., {row}]")
            figure.colorbar(
                drawn, ax=ax, shrink=0.8, extend="neither" if style is shared else "both"
            )
    return figure
