"""Helpers for all the plots: figures, and axes that are labelled as the data was."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mtot._arguments import is_integer
from mtot._data.labels import Labels
from mtot._data.schema import Schema
from mtot._estimators.regressor import Regressor
from mtot._extras import import_extra
from mtot._io.fitted import Fitted
from mtot._types import Array, Shape

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS = 12


class Axis(NamedTuple):
    """A mode's plotting coordinates, and its tick labels if those differ from them."""

    title: str
    places: Array
    names: Array | None = None

    @classmethod
    def of(cls, title: str, ticks: Array | None, size: int) -> Axis:
        if ticks is None:
            return cls(title, np.arange(size))
        if ticks.dtype.kind in "UO" and all(str(tick)[4:5] == "-" for tick in ticks):
            with contextlib.suppress(ValueError):  # labels keep dates as text
                ticks = ticks.astype(str).astype("datetime64")
        if ticks.dtype.kind in "fiuM" and (
            (ticks[1:] > ticks[:-1]).all() or (ticks[1:] < ticks[:-1]).all()
        ):
            return cls(title, ticks)
        return cls(title, np.arange(size), ticks.astype(str))

    def name(self, position: int) -> str:
        if self.places.dtype.kind == "M":
            return str(np.datetime_as_string(self.places[position], unit="auto"))
        return str((self.places if self.names is None else self.names)[position])

    def label(self, axis: Any) -> None:
        """Put the title and the names on one of matplotlib's axes."""
        axis.set_label_text(as_text(self.title))
        if self.names is not None:
            step = -(-len(self.names) // _MOST_TICKS)
            is_crowded = sum(len(name) + 2 for name in self.names[::step]) > 32
            style = {"rotation": 45, "ha": "right"} if axis.axis_name == "x" and is_crowded else {}
            axis.set_ticks(self.places[::step], list(map(as_text, self.names[::step])), **style)
        elif self.places.dtype.kind == "M":
            dates = import_extra("matplotlib.dates", "plot", "mtot.plot")
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))


def as_text(name: str) -> str:
    """Escape dollar signs, between which matplotlib would read mathtext."""
    return str(name).replace("$", r"\$")


def axes_of(labels: Labels | None, shape: Shape) -> list[Axis]:
    if labels is None:
        return [Axis.of("position", None, size) for size in shape]
    return list(map(Axis.of, labels.dims or [""], labels.ticks, shape))


def axes_in(schema: Schema, j: int | None) -> list[Axis]:
    """Those of input j at fit, or of the response."""
    if j is None:
        return axes_of(schema.output_labels, schema.output_shape)
    if j in schema.encodings:
        names = schema.encodings[j].names
        return [Axis("", np.arange(len(names)), np.array(names))]
    return axes_of(schema.labels[j], schema.shapes[j])


def draw_image(ax: Any, image: Array, rows: Axis, columns: Axis, **style: Any) -> Any:
    """Row 0 is at the top, as in a matrix; coordinates rise upwards, as on a map."""
    if rows.title == columns.title == "position":
        return ax.imshow(image, aspect="auto", interpolation="nearest", **style)
    drawn = ax.pcolormesh(columns.places, rows.places, image, rasterized=True, **style)
    rows.label(ax.yaxis)
    columns.label(ax.xaxis)
    return drawn


def draw_values(ax: Any, values: Array, modes: list[Axis], figure: Figure) -> None:
    """Draw a curve, bars or an image. Beyond two modes, a pixel shows its largest magnitude."""
    if values.ndim < 2:
        axis = modes[0] if modes else Axis("", np.zeros(1), np.array([""]))
        if axis.names is None:
            ax.plot(axis.places, values)
        else:
            ax.bar(axis.places, np.atleast_1d(values))
        ax.axhline(0, color="0.5", lw=0.6)
        axis.label(ax.xaxis)
        return
    flat = values.reshape(*values.shape[:2], -1)
    sizes = np.abs(np.nan_to_num(flat))
    image, limit = (
        np.take_along_axis(flat, sizes.argmax(axis=2)[..., None], 2)[..., 0],
        sizes.max() or 1.0,
    )
    drawn = draw_image(ax, image, modes[0], modes[1], vmin=-limit, vmax=limit, cmap="RdBu_r")
    figure.colorbar(drawn, ax=ax)


def percent_bars(ax: Any, fitted: Fitted, fractions: Array, label: str) -> None:
    """A bar for each input, the largest on top."""
    names, order = fitted.schema.titles, np.argsort(fractions)
    bars = ax.barh([as_text(names[j]) for j in order], 100 * fractions[order])
    ax.bar_label(bars, fmt="%.1f%%", padding=3)
    ax.margins(x=0.18)
    ax.set(xlabel=label)


def check_sample(sample: Any, n: int) -> None:
    if not is_integer(sample) or not -n <= sample < n:
        raise ValueError(f"sample must be an index into {n} samples, got {sample!r}")


def fitted_model(model: Any) -> Fitted:
    if not isinstance(model, Regressor):
        raise TypeError(f"model must be an MTOT or MTOTCV, got {type(model).__name__}")
    fitted: Fitted = model._require_fit()
    return fitted


def subplots(
    rows: int, columns: int, size: tuple[float, float], ax: Any, **kwargs: Any
) -> tuple[Figure, Any]:
    """A grid of panels: in a new figure, on the user's axes, or in the place of their one."""
    pyplot = import_extra("matplotlib.pyplot", "plot", "mtot.plot")
    if ax is None:
        figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **kwargs)
    axes, count = np.ravel(np.array(ax, object)), rows * columns
    if not len(axes) or not all(isinstance(panel, pyplot.Axes) for panel in axes):
        raise TypeError(f"ax must be a matplotlib Axes or several, got {type(ax).__name__}")
    figure, is_polar = axes[0].figure.figure, kwargs.get("subplot_kw", {}).get("polar")
    if len(axes) == count:
        if is_polar and any(panel.name != "polar" for panel in axes):
            raise ValueError("polar=True needs polar axes in ax, or a single Axes to divide")
        return figure, axes.reshape(rows, columns)
    if len(axes) > 1 or (place := axes[0].get_subplotspec()) is None:
        raise ValueError(
            f"this picture has {rows} x {columns} panel(s), so ax must be that many Axes, or one "
            f"subplot to divide; got {len(axes)}"
        )
    ratios = {
        name: kwargs.pop(name) for name in ("width_ratios", "height_ratios") if name in kwargs
    }
    axes[0].remove()
    return figure, place.subgridspec(rows, columns, **ratios).subplots(squeeze=False, **kwargs)
