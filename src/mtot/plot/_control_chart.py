"""The checks of `diagnose` in the samples' order, and where an alarm came from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mtot._data.blocks import Block
from mtot._diagnostics.assessment import Assessment
from mtot._estimators.regressor import Regressor
from mtot._linalg import slices_of
from mtot._types import Array
from mtot.plot._canvas import (
    Axis,
    as_text,
    axes_in,
    check_sample,
    draw_values,
    fitted_model,
    subplots,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INPUTS = 4  # that get a chart of their own; more are drawn in one
_TICKS = 0.02, 0.05, 0.2, 0.5, 2, 5, 20
_SHOWN_RANGE = 1e-2, 1e4  # values beyond it are drawn at its ends


def control_chart(
    model: Regressor,
    X: Any,
    y: Any = None,
    *,
    level: float = 0.99,
    sample: int | None = None,
    ax: Any = None,
) -> Figure:
    """Draw each check of `diagnose` in the samples' order, and what is behind one sample's values.

    Parameters
    ----------
    model : MTOT or MTOTCV
        A fitted model.
    X, y : array, list or dict of arrays, or Inputs
        As for `diagnose`; y is optional.
    level : float, default=0.99
        As for `diagnose`. An input whose Q stays near zero gets no chart.
    sample : int, optional
        The sample to explain beside the charts: each input's part of its T², the entries of its
        inputs that the training data cannot explain, and its residual. By default it is the one
        that is furthest over a limit, or nearest to one.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    mtot.MTOT.diagnose : The checks as numbers.

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_waveform(seed=0)
    >>> model = MTOT(3, 3).fit(study.X_train, study.y_train)
    >>> study.y_test[7, 30] += 1  # a scratch
    >>> figure = plot.control_chart(model, study.X_test, study.y_test)
    """
    fitted = fitted_model(model)
    report = model.diagnose(X, y, level)
    ratios = np.array([v for name, v in report.items() if name not in ("unusual", "cause")])
    n, schema = ratios.shape[1], fitted.schema
    if sample is None:
        sample = int(np.nan_to_num(ratios).max(axis=0).argmax())
    check_sample(sample, n)
    t2_parts, unexplained, residual = _explain(model, X, y, sample % n)

    q = ratios[1 : 1 + len(schema.shapes)]
    charts = [("T²", ratios[0], t2_parts, [Axis("", np.arange(len(q)), np.array(schema.titles))])]
    # A scalar or a table has no Q to speak of, unless something that never varied has changed.
    shown = np.flatnonzero(q.max(axis=1) > _SHOWN_RANGE[0]).tolist()
    if len(shown) > _MOST_INPUTS:
        j = int(q[:, sample].argmax())
        charts.append(
            (
                f"largest Q; here {schema.titles[j]}",
                q.max(axis=0),
                unexplained[j],
                axes_in(schema, j),
            )
        )
    else:
        charts += [
            (f"Q of {schema.titles[j]}", q[j], unexplained[j], axes_in(schema, j)) for j in shown
        ]
    if residual is not None:
        charts.append(("residual", ratios[-1], residual, axes_in(schema, None)))

    figure, axes = subplots(len(charts), 2, (5.5, 2.0), ax, width_ratios=(2, 1))
    order = _sample_axis(model._open(fitted, X, *([] if y is None else [y])).index, n)
    for (left, right), (title, values, detail, modes) in zip(axes, charts, strict=True):
        _draw_check(left, title, values, order, sample)
        draw_values(right, detail, modes, figure)
    order.label(axes[-1, 0].xaxis)
    for left in axes[:-1, 0]:
        left.tick_params(labelbottom=False)
    axes[0, 0].set_title(f"Each check over its limit, at level {level:g}")
    axes[0, 1].set_title(as_text(f"Sample {order.name(sample)}"))
    return figure


def _explain(
    model: Regressor, X: Any, y: Any, sample: int
) -> tuple[Array, list[Array], Array | None]:
    """Each input's part of T², its PCA residual in its original units, and the residual."""
    fitted = fitted_model(model)
    samples = model._open(fitted, X, *([] if y is None else [y]))
    arrays = samples.take(np.array([sample]), range(len(samples.arrays)))
    block = Block(
        dict(enumerate(arrays)), samples.labels, slice(sample, sample + 1), np.ones((1, 1))
    )
    assessment = Assessment.of_block(fitted.model, fitted.diagnostics, block)
    monitor = fitted.diagnostics.calibration().monitor
    unexplained = []
    for subspace, x, raw in zip(monitor.subspaces, assessment.inputs, arrays, strict=False):
        pca_residual = subspace.split(x)[1]
        pca_residual = np.where(np.sum(pca_residual**2) > subspace.floor, pca_residual, 0)
        unexplained.append(
            np.where(np.isnan(raw), np.nan, pca_residual)[0]
            * (1 if subspace.scale is None else subspace.scale)
        )
    residual = None if y is None else assessment.standardized_residuals()[0]
    components = assessment.distances.components
    terms = (components * np.hstack(monitor.covariance.t2_gradients(components)))[0]
    return (
        np.array([terms[span].sum() for span in slices_of(monitor.covariance.sizes)]),
        unexplained,
        residual,
    )


def _sample_axis(index: Any, n: int) -> Axis:
    if index is None:
        return Axis.of("sample", None, n)
    return Axis.of(
        str(index.name or "sample"),
        np.asarray(index.values if index.nlevels == 1 else index.map(str)),
        n,
    )


def _draw_check(ax: Any, title: str, values: Array, order: Axis, sample: int) -> None:
    shown, alarms = np.clip(values, *_SHOWN_RANGE), values > 1
    ax.plot(order.places, shown, ".-", color="0.45", lw=0.6, ms=4)
    ax.plot(order.places[alarms], shown[alarms], "o", color="C3", ms=5)
    ax.plot(order.places[sample], shown[sample], "ko", fillstyle="none", ms=10)
    ax.axhline(1, color="C3", lw=1)
    ax.set(yscale="log", ylabel=as_text(title))
    ax.yaxis.set_major_formatter("{x:g}")
    low, high = ax.get_ylim()
    ax.set_yticks([t for t in _TICKS if low < t < high < 30 * low], minor=True)
    ax.yaxis.set_minor_formatter("{x:g}")
