"""Compiled kernels: the only code that touches pointers, BLAS or LAPACK.

In: NumPy arrays. Out: new arrays of products, Gram matrices, factors and predictions.

Each entry point checks its own arguments, takes float32 or float64, releases the GIL, and
splits its work by shape alone, so that results do not depend on the number of threads.
"""

from mtot._kernels import abi as _abi  # noqa: F401  (checked before any kernel is loaded)
from mtot._kernels._banded import band_solve
from mtot._kernels._cholesky import Cholesky
from mtot._kernels._core_step import CoreStep
from mtot._kernels._covariance import MaternTerms, add_matern, matern_gradients, weigh_by_matern
from mtot._kernels._deciles import outgrows_deciles
from mtot._kernels._forgetting import Forgetting, stacked
from mtot._kernels._gram import gram
from mtot._kernels._lapack import eigh, gram_factor, pivoted_cholesky, qr, svd
from mtot._kernels._missing import ridge_with_missing
from mtot._kernels._moments import (
    column_moments,
    column_products,
    inner,
    max_abs,
    row_squares,
    sum_all,
)
from mtot._kernels._permute import permuted, unfolded
from mtot._kernels._plain import count_ready
from mtot._kernels._polar import polar_factor, polished
from mtot._kernels._predict import Predictor, SumPredictor
from mtot._kernels._product import cheapest_order, expand, matmul, mode_product, project
from mtot._kernels._resample import resample
from mtot._kernels._residuals import explained_by, project_with_rest, studentize
from mtot._kernels._ridge import (
    left_out_residuals,
    ridge_inverses,
    ridge_precision,
    ridge_solutions,
)
from mtot._kernels._subspaces import Ellipsoids, Subspaces
from mtot._kernels._sweep import Sweeper
from mtot._kernels._tracking import clipped_means, log_errors, next_profile
from mtot._kernels._variances import VarianceFunction, bounds_about, over_limits, worst_checks
from mtot._kernels._warp import Warper
from mtot._kernels._weighted import weighted_rows, weighted_sum

__all__ = [
    "Cholesky",
    "CoreStep",
    "Ellipsoids",
    "Forgetting",
    "MaternTerms",
    "Predictor",
    "Subspaces",
    "SumPredictor",
    "Sweeper",
    "VarianceFunction",
    "Warper",
    "add_matern",
    "band_solve",
    "bounds_about",
    "cheapest_order",
    "clipped_means",
    "column_moments",
    "column_products",
    "count_ready",
    "eigh",
    "expand",
    "explained_by",
    "gram",
    "gram_factor",
    "inner",
    "left_out_residuals",
    "log_errors",
    "matern_gradients",
    "matmul",
    "max_abs",
    "mode_product",
    "next_profile",
    "outgrows_deciles",
    "over_limits",
    "permuted",
    "pivoted_cholesky",
    "polar_factor",
    "polished",
    "project",
    "project_with_rest",
    "qr",
    "resample",
    "ridge_inverses",
    "ridge_precision",
    "ridge_solutions",
    "ridge_with_missing",
    "row_squares",
    "stacked",
    "studentize",
    "sum_all",
    "svd",
    "unfolded",
    "weigh_by_matern",
    "weighted_rows",
    "weighted_sum",
    "worst_checks",
]
