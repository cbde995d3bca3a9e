"""Tensor algebra on NumPy arrays, through the compiled kernels.

Modes count from 0, and may be negative. float32 data stays float32; all else becomes float64.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from mtot import _kernels
from mtot._arguments import check_choice, check_count, check_number, is_integer
from mtot._data.arrays import as_finite, as_floats
from mtot._data.hyperparameters import check_ranks
from mtot._exceptions import ConvergenceWarning
from mtot._kernels.threads import thread_budget
from mtot._linalg import hooi_sweeps, hosvd_bases, sequential_start, squared_norm
from mtot._machine import check_memory
from mtot._types import Array, Bases, Ranks

__all__ = [
    "contract",
    "fold",
    "hosvd",
    "matricize",
    "mode_gram",
    "mode_product",
    "multi_mode_product",
    "tensorize",
    "tucker",
    "unfold",
]

_Modes = int | Iterable[int]
_Order = Literal["C", "F"]
_Ranks = int | Sequence[int | None] | None


def matricize(
    t: ArrayLike, row_modes: _Modes, col_modes: _Modes | None = None, order: _Order = "C"
) -> Array:
    """Arrange a tensor as a matrix, over any split of its modes.

    Parameters
    ----------
    t : array
        The tensor.
    row_modes : int or sequence of int
        The modes that index the rows.
    col_modes : int or sequence of int, optional
        The modes that index the columns; by default the rest, in rising order.
    order : {"C", "F"}, default="C"
        Within each group, the last mode varies fastest ("C") or the first ("F", as in the paper).

    Returns
    -------
    ndarray of shape (product of row sizes, product of column sizes)
        As with `numpy.reshape`, a view of `t` where no entry has to move.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import matricize
    >>> matricize(np.arange(8).reshape(2, 2, 2), [0], order="F")
    array([[0., 2., 1., 3.],
           [4., 6., 5., 7.]])
    """
    t = as_floats(t, "t")
    axes, shape = _arrangement(t.shape, row_modes, col_modes, order)
    return _kernels.permuted(t, axes, shape)


def tensorize(
    matrix: ArrayLike,
    shape: Sequence[int],
    row_modes: _Modes,
    col_modes: _Modes | None = None,
    order: _Order = "C",
) -> Array:
    """Undo `matricize`.

    Parameters
    ----------
    matrix : array of shape (product of row sizes, product of column sizes)
        The matricized tensor.
    shape : sequence of int
        The tensor's shape.
    row_modes, col_modes : sequence of int
        As for `matricize`.
    order : {"C", "F"}, default="C"
        As they were given to `matricize`.

    Returns
    -------
    ndarray of shape `shape`

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import matricize, tensorize
    >>> t = np.arange(24).reshape(2, 3, 4)
    >>> np.array_equal(tensorize(matricize(t, [2, 0]), t.shape, [2, 0]), t)
    True
    """
    matrix = as_floats(matrix, "matrix")
    if not isinstance(shape, Iterable):
        raise TypeError(f"shape must be a sequence of integers, got {shape!r}")
    shape = tuple(check_count(size, "shape", minimum=0) for size in shape)
    axes, expected = _arrangement(shape, row_modes, col_modes, order)
    if matrix.shape != expected:
        raise ValueError(f"matrix has shape {matrix.shape}, but shape {shape} needs {expected}")
    arranged = matrix.reshape([shape[axis] for axis in axes])
    return _kernels.permuted(arranged, [axes.index(axis) for axis in range(len(axes))], shape)


def unfold(t: ArrayLike, mode: int) -> Array:
    """Arrange a tensor as a matrix whose columns are its fibres along one mode.

    Parameters
    ----------
    t : array
        The tensor.
    mode : int
        The mode that indexes the rows.

    Returns
    -------
    ndarray of shape (t.shape[mode], product of the other sizes)
        ``matricize(t, [mode])``: a view of `t` where no entry has to move.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import unfold
    >>> unfold(np.zeros((2, 3, 4)), 1).shape
    (3, 8)
    """
    t = as_floats(t, "t")
    return _kernels.unfolded(t, _check_mode(mode, t.ndim, "mode"))


def fold(matrix: ArrayLike, mode: int, shape: Sequence[int]) -> Array:
    """Undo `unfold`.

    Parameters
    ----------
    matrix : array of shape (shape[mode], product of the other sizes)
        The unfolded tensor.
    mode : int
        The mode that indexes its rows.
    shape : sequence of int
        The tensor's shape.

    Returns
    -------
    ndarray of shape `shape`

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import fold
    >>> fold(np.zeros((3, 8)), 1, (2, 3, 4)).shape
    (2, 3, 4)
    """
    return tensorize(matrix, shape, [mode])


def mode_product(t: ArrayLike, matrix: ArrayLike, mode: int) -> Array:
    """Multiply every fibre along one mode by a matrix.

    Parameters
    ----------
    t : array of shape (..., size, ...)
        The tensor.
    matrix : array of shape (rank, size)
        It is cast to the tensor's precision.
    mode : int
        The mode of length `size`.

    Returns
    -------
    ndarray of shape (..., rank, ...)

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import mode_product
    >>> mode_product(np.ones((2, 3, 4)), np.ones((5, 3)), 1).shape
    (2, 5, 4)
    """
    t = as_floats(t, "t")
    mode = _check_mode(mode, t.ndim, "mode")
    return _kernels.mode_product(t, _check_matrix(matrix, "matrix", t, mode), mode)


def multi_mode_product(
    t: ArrayLike,
    matrices: Sequence[ArrayLike],
    modes: Iterable[int] | None = None,
    *,
    transpose: bool = False,
) -> Array:
    """Multiply several modes by a matrix each, in the order that takes the fewest flops.

    Parameters
    ----------
    t : array
        The tensor.
    matrices : sequence of arrays of shape (rank, size)
        One for each of `modes`.
    modes : sequence of int, optional
        Distinct modes; by default 0, 1, ...
    transpose : bool, default=False
        Take the matrices as (size, rank), as when projecting on bases.

    Returns
    -------
    ndarray
        Shaped like `t`, with each matrix's rank for its mode's size.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import multi_mode_product
    >>> multi_mode_product(np.ones((9, 3, 4)), [np.ones((2, 3)), np.ones((1, 4))], [1, 2]).shape
    (9, 2, 1)
    """
    t, matrices = as_floats(t, "t"), list(matrices)
    modes = _check_modes(range(len(matrices)) if modes is None else modes, t.ndim, "modes")
    if len(modes) != len(matrices):
        raise ValueError(f"there are {len(matrices)} matrices for {len(modes)} modes")
    factors = {
        mode: _check_matrix(matrix, f"matrices[{k}]", t, mode, transpose)
        for k, (mode, matrix) in enumerate(zip(modes, matrices, strict=True))
    }
    if not factors:
        return t.copy()
    if 0 not in factors and t.size and all(map(len, factors.values())):
        return _kernels.expand(t, [factors.get(mode) for mode in range(1, t.ndim)])
    for k in _kernels.cheapest_order(factors[mode].shape for mode in modes):
        t = _kernels.mode_product(t, factors[modes[k]], modes[k])
    return t


def mode_gram(
    t: ArrayLike, mode: int, other: ArrayLike | None = None, *, center: bool = False
) -> Array:
    """Compute ``unfold(t, mode) @ unfold(other, mode).T`` without unfolding.

    Parameters
    ----------
    t : array of shape (..., size, ...)
        The tensor.
    mode : int
        The mode of length `size`.
    other : array of shape (..., other_size, ...), optional
        A second tensor, for a cross-Gram matrix; by default `t`.
    center : bool, default=False
        First subtract from each tensor its mean over mode 0, on the fly.

    Returns
    -------
    ndarray of shape (size, other_size)
        Blocks of float32 data are added up in float64.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import mode_gram
    >>> mode_gram(np.ones((5, 2, 3)), 1)
    array([[15., 15.],
           [15., 15.]])
    """
    t = as_floats(t, "t")
    mode = _check_mode(mode, t.ndim, "mode")
    second = t if other is None else as_floats(other, "other")
    if second.ndim != t.ndim:
        raise ValueError(f"other has {second.ndim} modes, but t has {t.ndim}")
    check_memory(8 * t.shape[mode] * second.shape[mode], "the Gram matrix", "Use a shorter mode.")

    def shift(x: Array) -> Array | None:
        return _kernels.column_moments(x, np.ones(len(x)))[0] if center and x.size else None

    if other is None:
        product = _kernels.gram(t, mode, shift=shift(t))
    else:
        product = _kernels.gram(second, mode, shift=shift(second), left=t, left_shift=shift(t))
    return product.astype(np.result_type(t, second), copy=False)


def contract(x: ArrayLike, b: ArrayLike, n_modes: int | None = None) -> Array:
    """Compute the paper's contraction product: sum the last modes of x against the first of b.

    Parameters
    ----------
    x : array of shape (..., P1, ..., Pl)
        One input sample, or a batch of them.
    b : array of shape (P1, ..., Pl, Q1, ..., Qd)
        The coefficient.
    n_modes : int, optional
        l, the number of modes summed over: by default all of x's. For a batch, ``x.ndim - 1``.

    Returns
    -------
    ndarray of shape (..., Q1, ..., Qd)

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import contract
    >>> contract(np.ones((2, 3)), np.ones((2, 3, 4)))
    array([6., 6., 6., 6.])
    >>> contract(np.ones((9, 2, 3)), np.ones((2, 3, 4)), 2).shape
    (9, 4)
    """
    x, b = as_floats(x, "x"), as_floats(b, "b")
    n_modes = x.ndim if n_modes is None else check_count(n_modes, "n_modes", minimum=0)
    if n_modes > x.ndim or x.shape[x.ndim - n_modes :] != b.shape[:n_modes]:
        raise ValueError(
            f"the last {n_modes} modes of x {x.shape} must match the first of b {b.shape}; "
            "for a batch of samples pass n_modes=x.ndim - 1"
        )
    batch, output = x.shape[: x.ndim - n_modes], b.shape[n_modes:]
    shared = math.prod(b.shape[:n_modes])
    rows, columns = x.reshape(math.prod(batch), shared), b.reshape(shared, math.prod(output))
    return _kernels.matmul(rows, columns).reshape(batch + output)


def hosvd(
    t: ArrayLike, ranks: _Ranks = None, modes: Iterable[int] | None = None
) -> tuple[Array, list[Array]]:
    """Compute the truncated higher-order SVD.

    Parameters
    ----------
    t : array
        The tensor.
    ranks : int or sequence of int, optional
        Upper bounds, one for all or one for each of `modes`; at most the numerical rank is used.
    modes : sequence of int, optional
        The modes to decompose; by default all.

    Returns
    -------
    core : ndarray
        ``multi_mode_product(core, bases, modes)`` approximates `t`.
    bases : list of ndarray of shape (size, rank)
        Orthonormal, and nested: those of a smaller rank are their first columns.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import hosvd
    >>> core, bases = hosvd(np.random.default_rng(0).normal(size=(5, 6, 7)), (2, 3), modes=(1, 2))
    >>> core.shape, bases[0].shape
    ((5, 2, 3), (6, 2))
    """
    batch, all_ranks, modes = _decomposition_problem(t, ranks, modes)
    with thread_budget(), _naming_nan(batch):
        bases = hosvd_bases(batch, all_ranks)
        return _decomposition(t, _kernels.project(batch, bases), bases, modes)


def tucker(
    t: ArrayLike,
    ranks: _Ranks = None,
    modes: Iterable[int] | None = None,
    *,
    tol: float = 1e-6,
    max_iter: int = 100,
) -> tuple[Array, list[Array]]:
    """Compute a Tucker decomposition by higher-order orthogonal iteration.

    Parameters
    ----------
    t, ranks, modes
        As for `hosvd`.
    tol : float, default=1e-6
        Stop when a sweep adds less than this fraction to the core's squared norm.
    max_iter : int, default=100
        The most sweeps; reaching it gives a `ConvergenceWarning`.

    Returns
    -------
    core : ndarray
        ``multi_mode_product(core, bases, modes)`` approximates `t`.
    bases : list of ndarray of shape (size, rank)
        Orthonormal.

    Examples
    --------
    >>> import numpy as np
    >>> from mtot.tensor import multi_mode_product, tucker
    >>> t = np.arange(60.0).reshape(3, 4, 5)
    >>> core, bases = tucker(t, 2)
    >>> np.allclose(multi_mode_product(core, bases), t)
    True
    """
    tol, max_iter = check_number(tol, "tol"), check_count(max_iter, "max_iter")
    batch, all_ranks, modes = _decomposition_problem(t, ranks, modes)
    with thread_budget(), _naming_nan(batch):
        sweeps = hooi_sweeps(batch, all_ranks, sequential_start(batch, all_ranks))
        for _ in range(max_iter):
            bases, core, gain = next(sweeps)
            if gain <= tol * squared_norm(core):
                break
        else:
            message = f"tucker did not converge in max_iter={max_iter} sweeps"
            warnings.warn(message, ConvergenceWarning, stacklevel=2)
        return _decomposition(t, core, bases, modes)


@contextlib.contextmanager
def _naming_nan(t: Array) -> Iterator[None]:
    """NaN or inf stops the first factorization anyway, so `t` is searched for it only then."""
    try:
        yield
    except ValueError:
        as_finite(t, "t")
        raise


def _decomposition_problem(t: Any, ranks: Any, modes: Any) -> tuple[Array, Ranks, list[int]]:
    """Return (batch, ranks, modes): `t` with an undecomposed first axis, added if needed.

    `ranks` has an entry for each later axis, and `modes` indexes those to decompose.
    """
    t = np.ascontiguousarray(as_floats(t, "t"))
    if not t.size:
        raise ValueError(f"t is empty: its shape is {t.shape}")
    modes = _check_modes(range(t.ndim) if modes is None else modes, t.ndim, "modes")
    if not modes:
        raise ValueError("modes must name at least one mode")
    sizes = tuple(t.shape[mode] for mode in modes)
    given = dict(zip(modes, check_ranks(ranks, sizes, "ranks"), strict=True))
    all_ranks = [(given[k] or size) if k in given else None for k, size in enumerate(t.shape)]
    if 0 in given:
        return t[None], tuple(all_ranks), modes
    return t, tuple(all_ranks[1:]), [mode - 1 for mode in modes]


def _decomposition(
    t: Any, core: Array, bases: Bases, modes: list[int]
) -> tuple[Array, list[Array]]:
    core = core[0] if core.ndim > np.ndim(t) else core
    return core, [np.ascontiguousarray(bases[mode], core.dtype) for mode in modes]


def _check_mode(mode: Any, ndim: int, name: str) -> int:
    if type(mode) is not int and not is_integer(mode):
        raise TypeError(f"{name} takes integers, got {mode!r}")
    if not -ndim <= mode < ndim:
        raise ValueError(f"{name}: mode {mode} is out of range for a tensor with {ndim} modes")
    return int(mode) % ndim


def _check_modes(modes: Any, ndim: int, name: str) -> list[int]:
    listed = modes if isinstance(modes, Iterable) else [modes]
    checked = [_check_mode(mode, ndim, name) for mode in listed]
    if len(set(checked)) != len(checked):
        raise ValueError(f"{name} names a mode twice: {checked}")
    return checked


def _check_matrix(value: Any, name: str, t: Array, mode: int, transpose: bool = False) -> Array:
    matrix = as_floats(value, name)
    if matrix.ndim != 2 or matrix.shape[not transpose] != t.shape[mode]:
        axis_name = "rows" if transpose else "columns"
        raise ValueError(
            f"{name} has shape {matrix.shape}, but mode {mode} needs a matrix with "
            f"{t.shape[mode]} {axis_name}"
        )
    return matrix.T if transpose else matrix


def _arrangement(
    shape: tuple[int, ...], row_modes: _Modes, col_modes: _Modes | None, order: str
) -> tuple[list[int], tuple[int, int]]:
    """The modes from slowest to fastest, and the matrix's shape."""
    step = 1 if check_choice(order, "order", ("C", "F")) == "C" else -1
    rows = _check_modes(row_modes, len(shape), "row_modes")
    rest = [mode for mode in range(len(shape)) if mode not in rows]
    columns = rest if col_modes is None else _check_modes(col_modes, len(shape), "col_modes")
    if sorted(columns) != rest:
        raise ValueError(f"row_modes {rows} and col_modes {columns} must hold each mode once")
    n_rows, n_columns = (math.prod(shape[mode] for mode in group) for group in (rows, columns))
    return rows[::step] + columns[::step], (n_rows, n_columns)
