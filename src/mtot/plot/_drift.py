"""What `update` has learned."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mtot._control.learner import NAMES
from mtot._diagnostics.recent_errors import CORRECTION, ERROR, FROZEN, UPDATED
from mtot._estimators.regressor import Regressor
from mtot.plot._canvas import axes_in, draw_values, fitted_model, subplots

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drift(model: Regressor, *, ax: Any = None) -> Figure:
    """Draw the last 200 runs' errors with and without `update`, and its present correction.

    Parameters
    ----------
    model : MTOT or MTOTCV
        One that has been updated. With ``scale_output``, the errors are in those units. Of a
        response with more than two modes, the slice with the largest correction is drawn.
    ax : matplotlib Axes or array of them, optional
        Where to draw: one for each panel, or one to be divided; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    See Also
    --------
    mtot.MTOT.update : Learn from new measurements.

    Examples
    --------
    >>> from mtot import MTOT, datasets, plot
    >>> study = datasets.make_lithography(seed=0)
    >>> model = MTOT(alpha=1e-4).fit(study.X_train, study.y_train)
    >>> figure = plot.drift(model.update(study.X_test, study.y_test))
    """
    fitted = fitted_model(model)
    if (updater := fitted.updater) is None:
        raise ValueError("model has not been updated: call its update with measured runs")
    log, count = updater.errors.log, updater.errors.n_runs
    runs = np.arange(count - len(log), count) + 1
    figure, [[rmse, offset], [means, weights]] = subplots(2, 2, (5.5, 2.6), ax, width_ratios=(3, 2))
    rmse.plot(runs, np.sqrt(log[:, FROZEN]), color="0.6", label="frozen")
    rmse.plot(runs, np.sqrt(log[:, UPDATED]), label="updated")
    rmse.set(ylabel="root mean squared error", ylim=(0, None))
    rmse.legend()
    means.plot(runs, log[:, ERROR], ".", color="0.6", label="the frozen model's error")
    means.plot(runs, log[:, CORRECTION], label="its forecast")
    means.set(xlabel="run", ylabel="mean over the entries")
    means.legend()
    term = fitted.model.terms["drift"].as_linear
    assert term is not None
    correction = np.asarray(term.output_mean + 0 * fitted.model.linear.output_mean)
    title = "The correction now, at the mean inputs"
    if correction.ndim > 2:
        slices = correction.reshape(*correction.shape[:2], -1)
        largest = np.nansum(slices**2, axis=(0, 1)).argmax()
        title += f": slice {list(map(int, np.unravel_index(largest, correction.shape[2:])))}"
        correction = slices[:, :, largest]
    draw_values(offset, correction, axes_in(fitted.schema, None), figure)
    offset.set_title(title, fontsize="medium")
    weights.barh(NAMES, 100 * updater.learner.weights)
    weights.invert_yaxis()
    weights.set(xlabel="weight (%)", xlim=(0, 100))
    return figure
