"""Pictures of a fitted model and of its search."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mtot._arguments import check_count
from mtot._estimators.regressor import Regressor
from mtot.plot._canvas import as_text, axes_in, fitted_model, percent_bars, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def bases(
    model: Regressor, input: str | int | None = None, count: int = 4, *, ax: Any = None
) -> Figure:
    """Draw the leading basis vectors of each mode of the response, or of one input.

    Parameters
    ----------
    model : MTOT or MTOTCV
        A fitted model. A mode at full rank has no basis of its own; for it, the leading
        directions of the coefficient are drawn.
    input : str or int, optional
        The input's name or position; by default the response.
    count : int, default=4
        The most vectors to draw for a mode.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    importance : Which inputs matter.

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_waveform(seed=0)
    >>> figure = plot.bases(MTOT(3, 3).fit(study.X_train, study.y_train), "image")
    """
    fitted, name = fitted_model(model), "the response" if input is None else f"input {input!r}"
    j = None if input is None else fitted.schema.position(input)
    vectors = fitted.shown.directions(j, check_count(count, "count"))
    if not vectors:
        raise ValueError(f"{name} is a scalar, and has no bases")
    figure, axes = subplots(1, len(vectors), (4.5, 3.2), ax)
    modes = axes_in(fitted.schema, j)
    for mode, (ax, basis, axis) in enumerate(zip(axes[0], vectors, modes, strict=True), 1):
        for k, vector in enumerate(basis.T, 1):
            ax.plot(axis.places, vector, label=str(k), marker="." if len(vector) < 20 else None)
        ax.set(title=as_text(f"Mode {mode} of {name}"))
        axis.label(ax.xaxis)
        ax.legend(title="vector", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def cv_error(model: Regressor, input: str | int | None = None, *, ax: Any = None) -> Figure:
    """Draw the least cross-validation error found at each rank of the response, or of one input.

    A model from version 0.3 may also hold ranks that were only screened. Those are dotted.

    Parameters
    ----------
    model : MTOTCV
        A fitted search.
    input : str or int, optional
        The input's name or position; by default the response.
    ax : matplotlib Axes, optional
        Where to draw; by default in a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    mtot.MTOTCV.cv_results_ : The errors as a table.

    Examples
    --------
    >>> from mtot import MTOTCV, datasets, plot
    >>> study = datasets.make_jump(seed=0)
    >>> figure = plot.cv_error(MTOTCV.paper().fit(study.X_train, study.y_train))
    """
    fitted = fitted_model(model)
    if fitted.search is None:
        raise TypeError("model must be an MTOTCV: only a search has cross-validation errors")
    results, schema = fitted.search.results, fitted.schema
    name, shape, tuples = "the response", schema.output_shape, results["output_ranks"]
    labels = schema.output_labels
    if input is not None:
        j = schema.position(input)
        name, shape, labels = f"input {input!r}", schema.shapes[j], schema.labels[j]
        tuples = [ranks[schema.keys[j]] for ranks in results["input_ranks"]]
    if not shape:
        raise ValueError(f"{name} is a scalar, and has no rank: pass an input that has modes")
    figure, [[ax]] = subplots(1, 1, (5.5, 3.6), ax)
    errors, winner = results["mean_error"], fitted.search.winner
    lines, names = [], []
    for mode, size in enumerate(shape):
        ranks = np.array([entry[mode] or size for entry in tuples])
        tried = np.unique(ranks)
        label = labels.dims[mode] if labels and labels.dims else f"mode {mode + 1}"
        lines += ax.plot(tried, [errors[ranks == rank].min() for rank in tried], ".-")
        names.append(as_text(label))
        marks = ax.plot(ranks[winner], errors[winner], "ko", fillstyle="none", ms=10)
    if input is not None and fitted.search.screened:
        table = fitted.search.screened[j]
        for ranks, line in zip(table.T, list(lines), strict=False):
            tried = np.unique(ranks)
            estimates = [table[ranks == rank, -1].min() for rank in tried]
            dashes = ax.plot(tried, estimates, "x:", color=line.get_color())
        lines, names = lines + dashes, [*names, "screened, by plain ridge"]
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    if ax.dataLim.y1 > 10 * ax.dataLim.y0 > 0:
        ax.set_yscale("log")
    ax.set(xlabel=as_text(f"rank of {name}"), ylabel="least CV error")
    ax.legend(lines + marks, [*names, "best"])  # by hand, or a leading underscore would hide one
    return figure


def members(model: Regressor, *, ax: Any = None) -> Figure:
    """Draw what the nonlinear members gained in held-out error, and which inputs they use.

    Parameters
    ----------
    model : MTOTCV
        A search fitted with ``nonlinear=True``.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    importance : Which inputs matter to the linear part.

    Examples
    --------
    >>> from mtot import MTOTCV, datasets, plot
    >>> study = datasets.make_cone(size=20, seed=0)
    >>> figure = plot.members(MTOTCV(nonlinear=True).fit(study.X_train, study.y_train))
    """
    fitted = fitted_model(model)
    report = fitted.nonlinear
    if report is None:
        raise ValueError("model has no nonlinear members: fit MTOTCV(nonlinear=True)")
    height = 1 + 0.35 * max(len(report.members), len(report.uses))
    figure, [[left, right]] = subplots(1, 2, (5.5, height), ax)
    errors = 100 * report.errors / (report.errors[0] or 1)
    bars = left.barh(report.members, errors, color=["0.6", *["C0"] * (len(errors) - 1)])
    left.bar_label(bars, [f"weight {weight:.0%}" for weight in report.shares], padding=3)
    left.margins(x=0.3)
    left.invert_yaxis()
    left.set(xlabel="held-out error (% of the linear part's)")
    percent_bars(right, fitted, report.uses, "use by the nonlinear members (%)")
    return figure
