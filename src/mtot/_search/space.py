"""The values that a search may give each hyperparameter, from plainest to most constrained."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from mtot._arguments import check_number
from mtot._compress.footprint import count_scores
from mtot._compress.input_bases import Projector
from mtot._data.hyperparameters import (
    SHORTEST_SMOOTH_MODE,
    Candidate,
    InputChoice,
    InputChoices,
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
from mtot._types import Ranks, Shape

_Value = TypeVar("_Value")

# Inputs have unit total variance, so these run from least squares to the null model.
_ALPHAS = [0.0, *(10 ** (half / 2) for half in (*range(-32, -20, 2), *range(-20, 7)))]
_MOST_SCORES = 1024  # of a truncated input
_MOST_VALUES = 1 << 27  # of an input of few samples that stays whole: a gigabyte
_GRIDS = "alphas", "smoothing", "input_weights", "input_smoothing"
_WEIGHTS = [3.0**exponent for exponent in range(-4, 5)]


@dataclass(frozen=True)
class InputSpace:
    ranks: list[Ranks]
    smoothing: list[tuple[float, ...]]
    weight: list[float]


@dataclass(frozen=True)
class Space:
    inputs: list[InputSpace]
    alpha: list[float]
    l1: list[float]
    group_l1: list[float]
    # Grids of tuples, each of which covers the next few modes of the response.
    output_ranks: list[list[Ranks]]
    smoothing: list[list[tuple[float, ...]]]
    automatic: frozenset[str] = frozenset()  # the arguments whose grids have been left to us

    def size(self) -> int:
        grids: list[Sequence[Any]] = [self.alpha, self.l1, self.group_l1]
        grids += [*self.output_ranks, *self.smoothing]
        grids += [grid for space in self.inputs for grid in vars(space).values()]
        return math.prod(map(len, grids))

    def plainest(self) -> Candidate:
        """The least constrained candidate, with the inputs weighted as nearly alike as may be."""
        choices = tuple(
            InputChoice(s.ranks[0], s.smoothing[0], min(s.weight, key=lambda w: abs(w - 1)))
            for s in self.inputs
        )
        ranks = sum((grid[0] for grid in self.output_ranks), ())
        smoothing = sum((grid[0] for grid in self.smoothing), ())
        return Candidate(choices, ranks, smoothing, self.alpha[0], self.l1[0], self.group_l1[0])

    @property
    def is_sparse(self) -> bool:
        return any(self.l1) or any(self.group_l1)

    def grid(self) -> Iterator[Candidate]:
        by_input = (
            itertools.starmap(InputChoice, itertools.product(s.ranks, s.smoothing, s.weight))
            for s in self.inputs
        )
        ranks, smoothing = (
            [sum(parts, ()) for parts in itertools.product(*grids)]
            for grids in (self.output_ranks, self.smoothing)
        )
        all_choices = itertools.product(*by_input)
        points = itertools.product(
            all_choices, ranks, smoothing, self.alpha, self.l1, self.group_l1
        )
        return itertools.starmap(Candidate, points)

    def envelope(self) -> list[InputChoices]:
        """Choices that between them hold every rank of every input."""
        steps = in_step([space.ranks for space in self.inputs])
        return [tuple(InputChoice(ranks, ()) for ranks in step) for step in steps]

    def ranks_of(self, mode: int) -> list[int | None]:
        """Those that one mode of the response may take, highest first."""
        return sorted(_values_of(self.output_ranks, mode), key=lambda rank: -(rank or math.inf))

    def strengths_of(self, mode: int) -> list[float]:
        return sorted(_values_of(self.smoothing, mode))

    def only(self, candidate: Candidate) -> Space:
        """The space of one candidate."""
        inputs = [InputSpace([c.ranks], [c.smoothing], [c.weight]) for c in candidate.inputs]
        penalties = [candidate.alpha], [candidate.l1], [candidate.group_l1]
        return Space(inputs, *penalties, [[candidate.output_ranks]], [[candidate.smoothing]])

    def with_automatic_inputs(self, inputs: InputChoices) -> Space:
        """The space in which the inputs' automatic grids are narrowed to these choices."""
        names = {"input_ranks": "ranks", "input_smoothing": "smoothing", "input_weights": "weight"}
        fields = [names[name] for name in names if name in self.automatic]
        narrowed = [
            dataclasses.replace(space, **{field: [getattr(choice, field)] for field in fields})
            for space, choice in zip(self.inputs, inputs, strict=True)
        ]
        return dataclasses.replace(self, inputs=narrowed)

    def clipped(self, by_fold: Sequence[Sequence[Projector]]) -> Space:
        """The space without ranks that exceed the numerical rank on every fold."""
        inputs = []
        for j, space in enumerate(self.inputs):
            limits = np.max([projectors[j].most_ranks() for projectors in by_fold], axis=0).tolist()
            ranks = [
                tuple(r and min(r, limit) for r, limit in zip(t, limits, strict=True))
                for t in space.ranks
            ]
            inputs.append(dataclasses.replace(space, ranks=list(dict.fromkeys(ranks))))
        return dataclasses.replace(self, inputs=inputs)


def _values_of(grids: Sequence[Sequence[tuple[_Value, ...]]], mode: int) -> set[_Value]:
    """There is one grid for each mode, or one for them all."""
    grid, place = (grids[mode], 0) if len(grids) > 1 else (grids[0], mode)
    return {values[place] for values in grid}


def in_step(grids: Sequence[Sequence[_Value]], from_end: bool = False) -> list[tuple[_Value, ...]]:
    """A value from every grid at each step. Ranks end alike, at 1; penalties start alike, at 0."""
    steps = range(max(map(len, grids), default=0))
    aligned = [grid[::-1] if from_end else grid for grid in grids]
    tuples = [tuple(grid[min(step, len(grid) - 1)] for grid in aligned) for step in steps]
    return tuples[::-1] if from_end else tuples


def halvings(count: int) -> list[int]:
    """The count, its half, its quarter and so on down to 1: rounded up, and smallest first."""
    return sorted({math.ceil(count / 2**i) for i in range(count.bit_length() + 1)})


def check_space(params: Mapping[str, Any], schema: Schema, samples: Samples) -> Space:
    ranks = params["input_ranks"]
    nested = isinstance(ranks, list) and any(isinstance(entry, list | range) for entry in ranks)
    if isinstance(ranks, list) and not nested and 1 < len(ranks) == len(schema.shapes):
        warn(
            f"input_ranks={ranks} is taken as candidates that every input chooses from, though "
            f"MTOT would take it as one rank for each. For that, pass {[[r] for r in ranks]}; to "
            f"keep this meaning without the warning, pass [{ranks}] * {len(ranks)}"
        )
    shared = [(ranks, "input_ranks")] * len(schema.shapes)
    entries = (
        per_input(ranks, schema, "input_ranks") if nested or isinstance(ranks, Mapping) else shared
    )
    weights = _numbers(
        1.0 if params["input_weights"] is None else params["input_weights"],
        "input_weights",
        _WEIGHTS if len(schema.shapes) > 1 else [1.0],
    )
    inputs = [
        InputSpace(
            _rank_grid(entry, label, samples, j) or _default_input_ranks(schema, samples, j),
            _input_smoothing(params["input_smoothing"], shape, schema.named_modes(j)),
            weights,
        )
        for j, (shape, (entry, label)) in enumerate(zip(schema.shapes, entries, strict=True))
    ]
    given = _rank_grid(params["output_ranks"], "output_ranks", samples, len(inputs))
    space = Space(
        inputs,
        alpha=_numbers(params["alphas"], "alphas", _ALPHAS),
        l1=_numbers(params["l1"], "l1"),
        group_l1=_numbers(params["group_l1"], "group_l1"),
        output_ranks=[given] if given else list(map(_default_output_ranks, schema.output_shape)),
        smoothing=_output_smoothing(
            params["smoothing"], schema.output_shape, schema.named_modes(None)
        ),
        automatic=frozenset(
            [name for name in ("input_ranks", "output_ranks") if params[name] is None]
            + [name for name, value in params.items() if _is(value, "auto") and name in _GRIDS]
        ),
    )
    if params["solver"] == "joint" and space.is_sparse:
        raise ValueError("l1 and group_l1 need the BCD sweep: use another solver than 'joint'")
    return space


def _is(value: Any, word: str) -> bool:
    return isinstance(value, str) and value == word


def _listed(value: Any, name: str, single: Callable[[Any], bool] = is_flat) -> list[Any]:
    values = [value] if single(value) else list(value)
    if not values:
        raise ValueError(f"{name} holds no candidates")
    return values


def _numbers(value: Any, name: str, default: list[float] | None = None) -> list[float]:
    if default and _is(value, "auto"):
        return default
    return sorted({check_number(entry, name) for entry in _listed(value, name)})


def _per_mode_or_flat(value: Any) -> bool:
    return isinstance(value, tuple) or is_flat(value)


def _rank_grid(value: Any, name: str, samples: Samples, j: int) -> list[Ranks] | None:
    """The candidates that the user asked for, largest first; None if they left it to us."""
    if value is None:
        return None
    if _is(value, "halving"):
        value = halvings(_sample_rank(samples, j, name))
    shape = samples.shapes[j]
    grid = {
        check_ranks(entry, shape, name): None for entry in _listed(value, name, _per_mode_or_flat)
    }
    return sorted(grid, key=lambda ranks: -math.prod(rank or math.inf for rank in ranks))


def _sample_rank(samples: Samples, j: int, name: str) -> int:
    """The rank of the sample unfolding, with the tolerance of NumPy's `matrix_rank`."""
    samples = samples.loaded(
        f"{name}='halving'", "it needs the rank of all the samples. Pass a list of ranks instead."
    )
    matrix = np.nan_to_num(samples.whole(nan_allowed=True)[j].reshape(samples.n, -1).astype(float))
    s = thin_svd(triangle(matrix if len(matrix) > matrix.shape[1] else matrix.T)).s
    tolerance = max(max(matrix.shape) * EPS, EPS_SINGLE * samples.stored_single[j])
    return max(1, int(np.count_nonzero(s > tolerance * s[0])))


def _default_input_ranks(schema: Schema, samples: Samples, j: int) -> list[Ranks]:
    """Full rank, then falling powers of two.

    A curve, or a table with categories, stays whole if it may: ridge beats truncation.

    Ridge costs min(n, scores)² * scores, so the scores are capped unless the samples are few. The
    levels of the widest category do not count.
    """
    shape, (owner, levels) = schema.shapes[j], schema.widest_category
    if owner == j and len(levels) and shape[0] - len(levels) <= _MOST_SCORES:
        return [(None,)]
    longest = max(shape, default=1)
    # Nearer than this to the size or to the rank of the samples, a truncation is hardly one.
    most = min(0.75 * longest, samples.n * math.prod(shape) / longest / 3)
    powers = [2**i for i in reversed(range((longest - 1).bit_length())) if 2**i <= max(most, 1)]
    grid = [check_ranks(rank, shape, "") for rank in (None, *powers)]
    are_few = samples.n <= _MOST_SCORES and samples.n * math.prod(shape) <= _MOST_VALUES
    grid = [r for r in grid if count_scores(r, shape) <= _MOST_SCORES or (are_few and not any(r))]
    stays_whole = grid[:1] == [(None,)] and (j in schema.encodings or not schema.is_table(j))
    return grid[:1] if stays_whole else grid


def _default_output_ranks(size: int) -> list[Ranks]:
    """Full rank, then steps of about sqrt(2). A slight truncation gains little."""
    ranks = {round(2 ** (i / 2)) for i in range(2 * size.bit_length())}
    return [
        (None,),
        *((rank,) for rank in sorted(ranks, reverse=True) if rank < min(size, max(12, 0.6 * size))),
    ]


def _strengths(size: int, is_named: bool, least: float, ratio: float) -> list[float]:
    """Penalties from none to nearly a straight line. They smooth over `least` points, and each next
    one over `ratio` times as many.
    """
    if is_named or size < SHORTEST_SMOOTH_MODE:
        return [0.0]
    widths = (least * ratio**i for i in range(int(math.log(min(size, 3000) / least, ratio)) + 1))
    return [0.0, *(float(f"{(width / math.pi) ** 4:.2g}") for width in widths)]


def _given_smoothing(value: Any, shape: Shape, name: str) -> list[tuple[float, ...]]:
    entries = _listed(value, name, _per_mode_or_flat)
    return sorted({per_mode(entry, shape, name, check_smoothing) for entry in entries})


def _input_smoothing(value: Any, shape: Shape, named: list[bool]) -> list[tuple[float, ...]]:
    if not _is(value, "auto"):
        return _given_smoothing(value, shape, "input_smoothing")
    return in_step([_strengths(*mode, 3, 4) for mode in zip(shape, named, strict=True)]) or [()]


def _output_smoothing(value: Any, shape: Shape, named: list[bool]) -> list[list[tuple[float, ...]]]:
    if _is(value, "auto"):
        modes = zip(shape, named, strict=True)
        return [[(strength,) for strength in _strengths(*mode, 2, 2**0.5)] for mode in modes]
    given = _given_smoothing(value, shape, "smoothing")
    if all(map(is_flat, _listed(value, "smoothing", _per_mode_or_flat))):  # one grid per mode
        return [[(entry[mode],) for entry in given] for mode in range(len(shape))]
    return [given]
