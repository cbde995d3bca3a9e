"""Linear algebra that knows nothing of regression, and picks the kernel that is safe.

In: NumPy arrays in memory.
Out: norms, factorizations, Tucker sweeps, and the coordinates of a roughness penalty.
"""

from mtot._linalg.basics import (
    EPS,
    EPS_SINGLE,
    beyond_a_gap,
    column_squares,
    count_above,
    fibres,
    inner,
    is_constant,
    resolution_of,
    rounding_of,
    slices_of,
    sqrt_weights,
    squared_norm,
)
from mtot._linalg.eigenvectors import (
    BASIS_RESOLUTION,
    leading_eigenpairs,
    leading_vectors,
    leading_vectors_by_gram,
    narrowed_rows,
    sketch_columns,
)
from mtot._linalg.factorizations import (
    Factor,
    RowStack,
    axes_and_rows,
    factor_scores,
    numerical_rank,
    orthonormalize,
    positive_inverse,
    row_factor,
    svd_by_gram,
    thin_svd,
    triangle,
    truncated_svd,
    whiten_scores,
)
from mtot._linalg.roughness import Roughness, effective_size
from mtot._linalg.tucker import (
    hooi_sweeps,
    hosvd_bases,
    sequential_start,
    shorten_long_mode,
    sliced,
)

__all__ = [
    "BASIS_RESOLUTION",
    "EPS",
    "EPS_SINGLE",
    "Factor",
    "Roughness",
    "RowStack",
    "axes_and_rows",
    "beyond_a_gap",
    "column_squares",
    "count_above",
    "effective_size",
    "factor_scores",
    "fibres",
    "hooi_sweeps",
    "hosvd_bases",
    "inner",
    "is_constant",
    "leading_eigenpairs",
    "leading_vectors",
    "leading_vectors_by_gram",
    "narrowed_rows",
    "numerical_rank",
    "orthonormalize",
    "positive_inverse",
    "resolution_of",
    "rounding_of",
    "row_factor",
    "sequential_start",
    "shorten_long_mode",
    "sketch_columns",
    "sliced",
    "slices_of",
    "sqrt_weights",
    "squared_norm",
    "svd_by_gram",
    "thin_svd",
    "triangle",
    "truncated_svd",
    "whiten_scores",
]
