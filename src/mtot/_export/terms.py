"""Each kind of term, as operators. All values are flat: (n_samples, size)."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from mtot._export.graph import Graph
from mtot._gp.term import GPTerm, MaternPart
from mtot._gp.warps import Warp
from mtot._model.linear import LinearTerm
from mtot._model.model import Model
from mtot._types import Bases, Shape

_LEAST_POWER = 1e-8  # below it, exp(p L) - 1 has lost more digits than (exp(p L) - 1) / p - L has


def prediction(graph: Graph, model: Model, inputs: Sequence[str]) -> str:
    """The sum of the terms."""
    parts = [_linear(graph, model.linear, inputs, model.linear_share)] if model.linear_share else []
    for term in model.terms.values():
        if isinstance(term, GPTerm):
            parts.append(_nonlinear(graph, term, inputs))
        else:
            assert term.as_linear is not None
            parts.append(_linear(graph, term.as_linear, inputs, 1.0))
    return functools.reduce(functools.partial(graph, "Add"), parts)


def _linear(graph: Graph, term: LinearTerm, inputs: Sequence[str], weight: float) -> str:
    mixed = graph("MatMul", _scores(graph, term, inputs), weight * term.mixing.astype(float))
    return _response(graph, term, mixed, weight)


def _nonlinear(graph: Graph, term: GPTerm, inputs: Sequence[str]) -> str:
    warped = [
        _warp(graph, term.warps[j], x) if j in term.warps else x for j, x in enumerate(inputs)
    ]
    scores = _scores(graph, term.trend, warped)
    mixed = graph("MatMul", scores, term.trend.mixing)
    for part in term.parts:
        mixed = graph("Add", mixed, graph("MatMul", _correlations(graph, part, scores), part.duals))
    return _response(graph, term.trend, mixed, 1.0)


def _scores(graph: Graph, term: LinearTerm, inputs: Sequence[str]) -> str:
    """(x - mean) / scale, with zeros where it is masked, projected on the bases; side by side."""
    scores = []
    for j, x in enumerate(inputs):
        mean, scale, mask = term.means[j], term.input_scales[j], term.masks[j]
        x = graph("Sub", x, mean.reshape(-1))
        x = x if scale is None else graph("Div", x, scale.reshape(-1))
        x = x if mask is None else graph("Where", mask.reshape(-1), 0.0, x)
        transposed = [None if basis is None else basis.T for basis in term.input_bases[j]]
        scores.append(_mode_products(graph, x, mean.shape, transposed))
    return graph("Concat", *scores, axis=1)


def _response(graph: Graph, term: LinearTerm, mixed: str, weight: float) -> str:
    cores = mixed if term.loadings is None else graph("MatMul", mixed, term.loadings)
    y = _mode_products(graph, cores, term.output_ranks, term.output_bases)
    if term.output_scale is not None:
        y = graph("Mul", y, term.output_scale.reshape(-1))
    return graph("Add", y, weight * term.output_mean.reshape(-1).astype(float))


def _mode_products(graph: Graph, x: str, shape: Shape, matrices: Bases) -> str:
    """Multiply each mode of x, seen as (n, *shape), by its matrix (new size, old size), if any."""
    sizes = list(shape)
    for mode, matrix in enumerate(matrices):
        if matrix is None:
            continue
        if (rest := math.prod(sizes[mode + 1 :])) == 1:
            x = graph("MatMul", graph.reshape(x, sizes[mode]), matrix.T)
        else:
            x = graph("MatMul", matrix, graph.reshape(x, sizes[mode], rest))
        sizes[mode] = len(matrix)
    return graph.reshape(x, math.prod(sizes))


def _correlations(graph: Graph, part: MaternPart, scores: str) -> str:
    """With the landmarks: exp(-d² / 2); or (1 + r + r² / 3) exp(-r), for r = √5 d."""
    factor = math.sqrt(0.5 if part.smooth else 5)
    positions = graph("MatMul", scores, factor * block_diag(*part.axes))
    landmarks = factor * part.landmarks
    norms = graph("ReduceSumSquare", positions, np.array([1], np.int64))
    squares = graph("Add", graph("MatMul", positions, -2 * landmarks.T), norms)
    squares = graph("Abs", graph("Add", squares, np.sum(landmarks**2, axis=1)))
    if part.smooth:
        return graph("Exp", graph("Neg", squares))
    r = graph("Sqrt", squares)
    polynomial = graph("Add", graph("Add", r, 1.0), graph("Div", squares, 3.0))
    return graph("Mul", polynomial, graph("Exp", graph("Neg", r)))


def _warp(graph: Graph, warp: Warp, x: str) -> str:
    """As `Warper`: offset + factor sign(d) ((1 + |d|)^power - 1) / power, in the warped columns."""
    pivot, width, power, offset, factor = warp.parameters.T
    columns, is_log = np.array(warp.columns, np.int64), abs(power) < _LEAST_POWER
    power = np.where(is_log, 1, power)
    d = graph("Div", graph("Sub", graph("Gather", x, columns, axis=1), pivot), width)
    log = graph("Log", graph("Add", graph("Abs", d), 1.0))
    box_cox = graph("Div", graph("Sub", graph("Exp", graph("Mul", log, power)), 1.0), power)
    signed = graph("Mul", graph("Sign", d), graph("Where", is_log, log, box_cox))
    warped = graph("Add", graph("Mul", signed, factor), offset)
    order = np.arange(warp.size, dtype=np.int64)
    order[columns] = warp.size + np.arange(len(columns))
    return graph("Gather", graph("Concat", x, warped, axis=1), order, axis=1)
