"""Hyperparameters, checked against the data's shapes and expanded per input and per mode."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mtot._arguments import check_choice, check_count, check_flag, check_number, is_integer
from mtot._data.arrays import as_finite
from mtot._data.schema import Schema
from mtot._types import Array, Ranks, Shape

_Value = TypeVar("_Value")

BASIS_KINDS = ("tucker", "hosvd", "identity")
SOLVERS = ("auto", "joint", "bcd", "hosvd")
_SEQUENCES = (list, tuple, range)
SHORTEST_SMOOTH_MODE = 8  # a shorter one is more likely a list of channels than a curve
# How one input's bases are found: a kind, or the user's matrix for each mode.
BasisRule = str | tuple[Array | None, ...]
# The modes, counted from 0, whose channels are standardized separately; None for no scaling.
ScaleRule = tuple[int, ...] | None


class InputChoice(NamedTuple):
    """How one input enters the model."""

    ranks: Ranks
    smoothing: tuple[float, ...]
    weight: float = 1.0


InputChoices = tuple[InputChoice, ...]  # one for each input


class Candidate(NamedTuple):
    """The hyperparameters that a search may vary."""

    inputs: InputChoices
    output_ranks: Ranks
    smoothing: tuple[float, ...]
    alpha: float = 0.0
    l1: float = 0.0
    group_l1: float = 0.0

    @property
    def is_sparse(self) -> bool:
        return bool(self.l1 or self.group_l1)


class Levels(NamedTuple):
    input: int
    columns: Array  # of its indicators


@dataclass(frozen=True, eq=False)
class Options:
    """The hyperparameters that all candidates share."""

    bases: tuple[BasisRule, ...]
    fit_intercept: bool
    solver: str
    impute: bool
    robust: bool
    tol: float
    max_iter: int
    scaled_inputs: tuple[ScaleRule, ...]
    scaled_output: ScaleRule
    entry_weights: Mapping[int, Array]  # see `Schema`
    levels: Levels | None = None  # a category that a search keeps sparse


def uses_bcd(candidate: Candidate, options: Options) -> bool:
    return candidate.is_sparse or options.solver == "bcd"


def check_options(params: Mapping[str, Any], schema: Schema) -> Options:
    return Options(
        bases=_check_bases(params["input_basis"], schema),
        fit_intercept=check_flag(params["fit_intercept"], "fit_intercept"),
        solver=check_choice(params["solver"], "solver", SOLVERS),
        impute=check_choice(params["missing"], "missing", ("raise", "impute")) == "impute",
        robust=check_flag(params["robust"], "robust"),
        tol=check_number(params["tol"], "tol"),
        max_iter=check_count(params["max_iter"], "max_iter"),
        scaled_inputs=_check_scaled_inputs(params["scale_inputs"], schema),
        scaled_output=_check_scaled(
            params["scale_output"], len(schema.output_shape), "scale_output"
        ),
        entry_weights=schema.entry_weights,
    )


def check_candidate(params: Mapping[str, Any], schema: Schema) -> Candidate:
    weights = params["input_weights"]
    choices = tuple(
        InputChoice(
            check_ranks(ranks[0], shape, ranks[1]),
            per_mode(smoothing[0], shape, smoothing[1], check_smoothing),
            check_number(*weight),
        )
        for shape, ranks, smoothing, weight in zip(
            schema.shapes,
            per_input_mode(params["input_ranks"], schema, "input_ranks"),
            per_input_mode(params["input_smoothing"], schema, "input_smoothing"),
            per_input(1.0 if weights is None else weights, schema, "input_weights"),
            strict=True,
        )
    )
    candidate = Candidate(
        choices,
        check_ranks(params["output_ranks"], schema.output_shape, "output_ranks"),
        per_mode(params["smoothing"], schema.output_shape, "smoothing", check_smoothing),
        *(check_number(params[name], name) for name in ("alpha", "l1", "group_l1")),
    )
    if candidate.is_sparse and params["solver"] == "joint":
        raise ValueError("l1 and group_l1 need the BCD sweep: use solver='auto' or 'bcd'")
    return candidate


def candidate_params(candidate: Candidate, schema: Schema) -> dict[str, Any]:
    """The arguments of `MTOT` that `check_candidate` turns back into this candidate."""
    return {
        "input_ranks": schema.by_input([choice.ranks for choice in candidate.inputs]),
        "input_weights": schema.by_input([choice.weight for choice in candidate.inputs]),
        "input_smoothing": schema.by_input([choice.smoothing for choice in candidate.inputs]),
        "output_ranks": candidate.output_ranks,
        "smoothing": candidate.smoothing,
        "alpha": candidate.alpha,
        "l1": candidate.l1,
        "group_l1": candidate.group_l1,
    }


def scale_argument(rule: ScaleRule) -> tuple[int, ...] | bool:
    """The entry of `scale_inputs` that stands for this rule."""
    return False if rule is None else tuple(mode + 1 for mode in rule)


def per_input(value: Any, schema: Schema, name: str) -> list[tuple[Any, str]]:
    """Each input's entry of an argument, with a label for messages."""
    keys = list(schema.keys)
    if isinstance(value, Mapping):
        if set(value) != set(keys):
            raise ValueError(f"{name} must have one entry for each of {keys}, got {list(value)}")
        return [(value[key], f"{name}[{key!r}]") for key in keys]
    if is_flat(value):
        return [(value, name)] * len(keys)
    if len(value) != len(keys):
        raise ValueError(f"{name} has {len(value)} entries, but X has {len(keys)} input(s)")
    return [(entry, f"{name}[{j}]") for j, entry in enumerate(value)]


def per_input_mode(value: Any, schema: Schema, name: str) -> list[tuple[Any, str]]:
    """As `per_input`, but with a single input a flat tuple has one entry per mode."""
    if isinstance(value, tuple) and len(schema.shapes) == 1 and all(map(is_flat, value)):
        return [(value, name)]
    return per_input(value, schema, name)


def per_mode(
    value: Any, shape: Shape, name: str, check: Callable[[Any, str], _Value]
) -> tuple[_Value, ...]:
    if is_flat(value):
        return (check(value, name),) * len(shape)
    if len(value) != len(shape) and (shape or len(value) != 1):
        raise ValueError(f"{name} has {len(value)} entries, but needs one for each mode of {shape}")
    return tuple(check(entry, name) for entry in value)[: len(shape)]


def check_ranks(value: Any, shape: Shape, name: str) -> Ranks:
    ranks = per_mode(value, shape, name, lambda r, n: None if r is None else check_count(r, n))
    return tuple(rank and min(rank, size) for rank, size in zip(ranks, shape, strict=True))


def check_smoothing(value: Any, name: str) -> float:
    # Beyond this, the I in the banded Cholesky factorization of I + λD'D is lost to rounding.
    if check_number(value, name) > 1e12:
        raise ValueError(f"{name} must be at most 1e12, got {value}")
    return float(value)


def is_flat(value: Any) -> bool:
    return not isinstance(value, _SEQUENCES) and not getattr(value, "ndim", 0)


def _check_scaled_inputs(value: Any, schema: Schema) -> tuple[ScaleRule, ...]:
    if isinstance(value, list | Mapping):
        entries = per_input(value, schema, "scale_inputs")
        pairs = zip(entries, schema.shapes, strict=True)
        return tuple(_check_scaled(entry, len(shape), label) for (entry, label), shape in pairs)
    max_modes = max(map(len, schema.shapes))
    return tuple(
        _check_scaled(value, len(shape), "scale_inputs", max_modes) for shape in schema.shapes
    )


def _check_scaled(value: Any, n_modes: int, name: str, max_modes: int = 0) -> ScaleRule:
    """Modes up to `max_modes` are valid, as inputs may share a value; absent ones are skipped."""
    if isinstance(value, bool | np.bool_):
        return tuple(range(n_modes)) if value and n_modes else None
    modes, max_modes = value if isinstance(value, tuple) else (value,), max(max_modes, n_modes)
    if not all(map(is_integer, modes)):
        raise TypeError(f"{name} must be True, False, a mode or a tuple of modes, got {value!r}")
    if not all(0 < abs(mode) <= max_modes for mode in modes):
        raise ValueError(
            f"{name} has no mode {value}: there are {max_modes} after the samples' axis 0, counted "
            "from 1, or back from -1"
        )
    indices = {mode - 1 if mode > 0 else n_modes + mode for mode in modes if abs(mode) <= n_modes}
    return tuple(sorted(map(int, indices))) or None


def _is_matrix(value: Any) -> bool:
    return getattr(value, "ndim", 0) == 2


def _check_bases(value: Any, schema: Schema) -> tuple[BasisRule, ...]:
    if _is_matrix(value):
        value = [value] * len(schema.shapes)
    elif (
        len(schema.shapes) == 1
        and isinstance(value, list | tuple)
        and len(value) == len(schema.shapes[0]) > 1
    ):
        value = [value]  # a single input, with one matrix per mode
    entries = per_input(value, schema, "input_basis")
    return tuple(
        _check_basis(entry, shape, label)
        for (entry, label), shape in zip(entries, schema.shapes, strict=True)
    )


def _check_basis(entry: Any, shape: Shape, label: str) -> BasisRule:
    if _is_matrix(entry):
        entry = [entry]
    if not isinstance(entry, list | tuple):
        return check_choice(entry, label, BASIS_KINDS)
    if len(entry) != len(shape):
        raise ValueError(f"{label} has {len(entry)} matrices, but its input has {len(shape)} modes")
    matrices = tuple(m if m is None else as_finite(m, label).astype(np.float64) for m in entry)
    for mode, (matrix, size) in enumerate(zip(matrices, shape, strict=True), 1):
        if matrix is not None and (matrix.ndim != 2 or len(matrix) != size or not matrix.any()):
            raise ValueError(
                f"{label} needs a non-zero matrix of shape ({size}, rank) for mode {mode}, "
                f"got one of shape {matrix.shape}"
            )
    return matrices
