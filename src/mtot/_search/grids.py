"""From the arguments of `MTOTCV` to their grids: the user's, checked, or the automatic ones."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mtot._arguments import check_number
from mtot._compress.footprint import count_scores
from mtot._data.hyperparameters import (
    SHORTEST_SMOOTH_MODE,
    check_ranks,
    check_smoothing,
    is_flat,
    per_input,
    per_mode,
)
from mtot._data.samples import Samples
from mtot._data.schema import Schema
from mtot._exceptions import warn
from mtot._linalg import EPS, EPS_SINGLE, thin_svd, triangle
from mtot._search.space import Space, in_step
from mtot._types import Ranks, Shape

# Inputs have unit total variance, so these run from least squares to the null model.
ALPHAS = [0.0, *(10 ** (half / 2) for half in (*range(-32, -28, 2), *range(-28, 7)))]
_WEIGHTS = [3.0**exponent for exponent in range(-4, 5)]
_MOST_SCORES = 1024  # of a truncated input
_MOST_VALUES = 1 << 27  # of an input of few samples that stays whole: a gigabyte


def check_space(params: Mapping[str, Any], schema: Schema, samples: Samples) -> Space:
    automatic = {name for name in ("input_ranks", "output_ranks") if params[name] is None}
    for name in "alphas", "smoothing", "input_weights", "input_smoothing":
        if isinstance(params[name], str) and params[name] == "auto":
            automatic.add(name)

    def numbers(name: str) -> list[float]:
        value = 1.0 if name == "input_weights" and params[name] is None else params[name]
        return sorted({check_number(entry, name) for entry in _listed(value, name)})

    def input_smoothing(j: int, shape: Shape) -> list[tuple[float, ...]]:
        if "input_smoothing" in automatic:
            return in_step(_strengths(shape, schema.named_modes(j), 3, 4))
        return _given_smoothing(params["input_smoothing"], shape, "input_smoothing")

    count, shape = len(schema.shapes), schema.output_shape
    weights = _WEIGHTS if count > 1 else [1.0]
    ranks = _given_ranks(params["output_ranks"], "output_ranks", samples, count)
    grids: dict[str, list[Any]] = {  # in the order in which a stepwise search moves them
        "alphas": [ALPHAS if "alphas" in automatic else numbers("alphas")],
        "output_ranks": [ranks] if ranks else list(map(_automatic_output_ranks, shape)),
        "smoothing": _output_smoothing(params["smoothing"], schema, "smoothing" in automatic),
        "input_ranks": _input_ranks(params["input_ranks"], schema, samples),
        "input_smoothing": [input_smoothing(j, shape) for j, shape in enumerate(schema.shapes)],
        "input_weights": [weights if "input_weights" in automatic else numbers("input_weights")]
        * count,
        "group_l1": [numbers("group_l1")],
        "l1": [numbers("l1")],
    }
    if params["solver"] == "joint" and any(grids["l1"][0] + grids["group_l1"][0]):
        raise ValueError("l1 and group_l1 need the BCD sweep: use another solver than 'joint'")
    return Space(grids, frozenset(automatic))


def _listed(value: Any, name: str, is_one: Callable[[Any], bool] = is_flat) -> list[Any]:
    values = [value] if is_one(value) else list(value)
    if not values:
        raise ValueError(f"{name} holds no candidates")
    return values


def _is_per_mode(value: Any) -> bool:
    return isinstance(value, tuple) or is_flat(value)


def _input_ranks(value: Any, schema: Schema, samples: Samples) -> list[list[Ranks]]:
    entries = [(value, "input_ranks")] * len(schema.shapes)
    is_nested = isinstance(value, list) and any(isinstance(entry, list | range) for entry in value)
    if is_nested or isinstance(value, Mapping):
        entries = per_input(value, schema, "input_ranks")
    elif isinstance(value, list) and 1 < len(value) == len(entries):
        warn(
            f"input_ranks={value} is taken as candidates that every input chooses from, though "
            f"MTOT would take it as one rank for each. For that, pass {[[r] for r in value]}; to "
            f"keep this meaning without the warning, pass [{value}] * {len(value)}"
        )
    return [
        _given_ranks(entry, label, samples, j) or _automatic_input_ranks(schema, samples.n, j)
        for j, (entry, label) in enumerate(entries)
    ]


def _given_ranks(value: Any, name: str, samples: Samples, j: int) -> list[Ranks]:
    """For array j, largest first; none for None. The paper's grid halves the samples' rank."""
    if value is None:
        return []
    if isinstance(value, str) and value == "halving":
        rank = _sample_rank(samples, j, name)
        value = sorted({math.ceil(rank / 2**i) for i in range(rank.bit_length() + 1)})
    grid = [check_ranks(r, samples.shapes[j], name) for r in _listed(value, name, _is_per_mode)]
    return sorted(dict.fromkeys(grid), key=lambda ranks: -math.prod(r or math.inf for r in ranks))


def _sample_rank(samples: Samples, j: int, name: str) -> int:
    """The rank of the sample unfolding, with the tolerance of NumPy's `matrix_rank`."""
    samples = samples.loaded(
        f"{name}='halving'", "it needs the rank of all the samples. Pass a list of ranks instead."
    )
    matrix = np.nan_to_num(samples.whole(nan_allowed=True)[j].reshape(samples.n, -1).astype(float))
    s = thin_svd(triangle(matrix if len(matrix) > matrix.shape[1] else matrix.T)).s
    tolerance = max(max(matrix.shape) * EPS, EPS_SINGLE * samples.stored_single[j])
    return max(1, int(np.count_nonzero(s > tolerance * s[0])))


def _automatic_input_ranks(schema: Schema, n_samples: int, j: int) -> list[Ranks]:
    """Full rank, then falling powers of two.

    A curve, or a table with categories, stays whole if it may: ridge beats truncation. Ridge costs
    min(n, scores)² * scores, so the scores are capped unless the samples are few. The levels of the
    widest category do not count.
    """
    shape, (owner, levels) = schema.shapes[j], schema.widest_category
    if owner == j and len(levels) and shape[0] - len(levels) <= _MOST_SCORES:
        return [(None,)]
    longest, n_values = max(shape, default=1), n_samples * math.prod(shape)
    # Nearer than this to the size or to the rank of the samples, a truncation is hardly one.
    most = min(0.75 * longest, n_values / longest / 3)
    powers = [2**i for i in reversed(range((longest - 1).bit_length())) if 2**i <= max(most, 1)]
    grid = [check_ranks(rank, shape, "") for rank in (None, *powers)]
    are_few = n_samples <= _MOST_SCORES and n_values <= _MOST_VALUES
    grid = [r for r in grid if count_scores(r, shape) <= _MOST_SCORES or (are_few and not any(r))]
    stays_whole = grid[:1] == [(None,)] and (j in schema.encodings or not schema.is_table(j))
    return grid[:1] if stays_whole else grid


def _automatic_output_ranks(size: int) -> list[Ranks]:
    """Full rank, then steps of about sqrt(2). A slight truncation gains little."""
    ranks = sorted({round(2 ** (i / 2)) for i in range(2 * size.bit_length())}, reverse=True)
    return [(None,), *((rank,) for rank in ranks if rank < min(size, max(12, 0.6 * size)))]


def _strengths(shape: Shape, named: list[bool], least: float, ratio: float) -> list[list[float]]:
    """For each mode, 0 and then (width / pi)⁴, for widths of least * ratio^i up to its size."""
    grids = []
    for size, is_named in zip(shape, named, strict=True):
        is_curve = size >= SHORTEST_SMOOTH_MODE and not is_named
        count = int(math.log(min(size, 3000) / least, ratio)) + 1 if is_curve else 0
        widths = (least * ratio**i for i in range(count))
        grids.append([0.0, *(float(f"{(width / math.pi) ** 4:.2g}") for width in widths)])
    return grids


def _given_smoothing(value: Any, shape: Shape, name: str) -> list[tuple[float, ...]]:
    entries = _listed(value, name, _is_per_mode)
    return sorted({per_mode(entry, shape, name, check_smoothing) for entry in entries})


def _output_smoothing(value: Any, schema: Schema, is_automatic: bool) -> list[Any]:
    """Each mode chooses its own strength, unless the user has given tuples."""
    if is_automatic:
        by_mode: Any = _strengths(schema.output_shape, schema.named_modes(None), 2, 2**0.5)
    else:
        given = _given_smoothing(value, schema.output_shape, "smoothing")
        if not all(map(is_flat, _listed(value, "smoothing", _is_per_mode))):
            return [given]
        by_mode = zip(*given, strict=True)
    return [[(strength,) for strength in strengths] for strengths in by_mode]
