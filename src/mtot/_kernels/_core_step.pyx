"""One input's core with all else fixed: the paper's Proposition 2, and its penalised forms.

With R what the other inputs leave of the projected response, it minimises over C

    ||R - Z C||² + alpha ||C||² + 2 l1 sum(|C|) + 2 group_l1 ||C||.

The scores come as their SVD, Z = Q S W'. The input's term Z C is kept as Q'Z C, so that all the
work but two products with Q has as few rows as Z's rank.
"""

cimport numpy as cnp
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from mtot._kernels._blas cimport (
    axpy, checked, dense, dot, doubles, empty_matrix, vector, wide_void, zeros
)
from mtot._kernels._product cimport threaded_gemm

import numpy as np

from mtot._kernels._product import matmul

cnp.import_array()

cdef enum:
    FISTA_STEPS = 500
    NEWTON_STEPS = 100


cdef class CoreStep:
    """q (n_rows x rank; None is the identity), s (rank) and w (n_scores x rank) are Z's SVD.

    `start` is the first core, of n_scores x width. The lasso needs `step_sizes`, one for each row
    of the core, whose reciprocals bound Z'Z + alpha I; with `group_l1` they must be equal.
    """

    def __cinit__(self, q, s, w, start, double alpha, double l1, double group_l1, step_sizes,
                  double tol):
        self.w, start = dense(w, cnp.NPY_FLOAT64), dense(start, cnp.NPY_FLOAT64)
        self.q = None if q is None else dense(q, cnp.NPY_FLOAT64)
        if w.ndim != 2 or start.ndim != 2 or len(start) != len(w) or not (w.size and start.size):
            raise ValueError(f"a core of shape {start.shape} does not suit w of shape {w.shape}")
        (self.n_scores, self.rank), self.width = w.shape, start.shape[1]
        self.n_rows = self.rank if q is None else len(q)
        if q is not None and q.shape != (self.n_rows, self.rank):
            raise ValueError(f"q of shape {q.shape} does not suit w of shape {w.shape}")
        checked(max(self.n_rows, self.n_scores, self.rank) * self.width)
        self.alpha, self.l1, self.group_l1, self.tol = alpha, l1, group_l1, tol
        self.s, self.squares = vector(s, self.rank, cnp.NPY_FLOAT64), zeros(self.rank)
        self.target = empty_matrix(self.rank, self.width, cnp.NPY_FLOAT64)
        self.change = empty_matrix(self.rank, self.width, cnp.NPY_FLOAT64)
        self.term = np.zeros((self.rank, self.width))
        if start.any():
            self.term = matmul(self.w.T, start) * self.s[:, None]
        if l1:
            self.step_sizes = vector(np.asarray(step_sizes), self.n_scores, cnp.NPY_FLOAT64)
            self.scores = dense((self.w * self.s).T, cnp.NPY_FLOAT64)  # Q'Z
            self.core, self.previous = start.copy(), start.copy()
            self.point = np.empty((3, self.n_scores, self.width))

    def solution(self):
        """The core, of n_scores x width."""
        return self.core.copy() if self.l1 else matmul(self.w, self.term / self.s[:, None])

    cdef int update(self, double* residual) except -1 nogil:
        """Solve for the core. `residual` (n_rows x width) is that of all terms, and stays so."""
        cdef Py_ssize_t size = self.rank * self.width
        cdef double* term = doubles(self.term)
        cdef double* target = doubles(self.target)
        cdef double* change = doubles(self.change)
        memcpy(target, term, size * sizeof(double))
        add_product(self.q, True, self.rank, self.width, self.n_rows, residual, target)  # Q'R
        memcpy(change, term, size * sizeof(double))
        if self.l1:
            self.fista()
        else:
            self.shrink()
        axpy(-1, term, change, size)
        return add_product(self.q, False, self.n_rows, self.width, self.rank, change, residual)

    cdef void shrink(self) noexcept nogil:
        """The exact solution without l1: W'C = S Q'R / (S² + alpha + group_l1 / ||C||)."""
        cdef Py_ssize_t width = self.width, i
        cdef const double* s = doubles(self.s)
        cdef const double* target = doubles(self.target)
        cdef double* term = doubles(self.term)
        cdef double* squares = doubles(self.squares)
        cdef double ridge = self.alpha, norm = 1, core_squares = 0, gain
        if self.alpha or self.group_l1:
            for i in range(self.rank):
                squares[i] = dot(target + i * width, target + i * width, width)
        if self.group_l1:
            norm = group_norm(squares, s, self.rank, self.alpha, self.group_l1)
            ridge += self.group_l1 / norm if norm else 0
        memset(term, 0, self.rank * width * sizeof(double))
        for i in range(self.rank):
            gain = s[i] / (s[i] * s[i] + ridge) if norm else 0
            core_squares += gain * gain * squares[i]
            axpy(s[i] * gain, target + i * width, term + i * width, width)
        self.penalty = self.alpha * core_squares + 2 * self.group_l1 * sqrt(core_squares)

    cdef int fista(self) except -1 nogil:
        """Beck and Teboulle (2009), with the gradient restart of O'Donoghue and Candès (2015)."""
        cdef Py_ssize_t size = self.n_scores * self.width, i
        cdef double* core = doubles(self.core)
        cdef double* previous = doubles(self.previous)
        cdef double* point = doubles(self.point)
        cdef double* start = point + size
        cdef double* move = start + size
        cdef double momentum = 1, following
        memcpy(start, core, size * sizeof(double))
        memcpy(point, core, size * sizeof(double))
        for _ in range(FISTA_STEPS):
            memcpy(previous, core, size * sizeof(double))
            self.descend(point, core)
            for i in range(size):
                point[i] -= core[i]
                move[i] = core[i] - previous[i]
            if dot(point, point, size) <= 1e-4 * self.tol * dot(core, core, size):
                break
            if dot(point, move, size) > 0:  # the momentum points uphill
                momentum = 1
            following = (1 + sqrt(1 + 4 * momentum * momentum)) / 2
            for i in range(size):
                point[i] = core[i] + (momentum - 1) / following * move[i]
            momentum = following
        # FISTA is not monotone, but a single proximal step is.
        if self.objective(core) > self.objective(start):
            self.descend(start, core)
        self.penalty = self.penalty_of(core)
        return threaded_gemm[double](False, False, self.rank, self.width, self.n_scores,
                                     doubles(self.scores), core, 0, doubles(self.term))

    cdef int descend(self, const double* point, double* core) except -1 nogil:
        """core = prox(point - step * gradient), with the gradient Z'(Z point - R) + alpha point."""
        cdef Py_ssize_t size = self.n_scores * self.width, i
        cdef const double* step_sizes = doubles(self.step_sizes)
        cdef double norm, factor
        misfit(self, point)
        threaded_gemm[double](True, False, self.n_scores, self.width, self.rank,
                              doubles(self.scores), doubles(self.term), 0, core)
        soft_threshold(point, core, step_sizes, self.n_scores, self.width, self.alpha, self.l1)
        if self.group_l1:
            norm = sqrt(dot(core, core, size))
            factor = max(0.0, 1 - step_sizes[0] * self.group_l1 / norm) if norm else 0
            for i in range(size):
                core[i] *= factor
        return 0

    cdef double objective(self, const double* core) except? -1 nogil:
        misfit(self, core)
        cdef double* term = doubles(self.term)
        return dot(term, term, self.rank * self.width) + self.penalty_of(core)

    cdef double penalty_of(self, const double* core) noexcept nogil:
        cdef Py_ssize_t size = self.n_scores * self.width, i
        cdef double squares = dot(core, core, size), magnitudes = 0
        for i in range(size):  # not BLAS's asum, whose last bit depends on the array's address
            magnitudes += fabs(core[i])
        return self.alpha * squares + 2 * (self.l1 * magnitudes + self.group_l1 * sqrt(squares))


cdef int misfit(CoreStep step, const double* core) except -1 nogil:
    """Q'(Z core - R), in the place of the term, which FISTA writes last."""
    cdef double* result = doubles(step.term)
    cdef const double* target = doubles(step.target)
    cdef Py_ssize_t i
    for i in range(step.rank * step.width):
        result[i] = -target[i]
    return threaded_gemm[double](False, False, step.rank, step.width, step.n_scores,
                                 doubles(step.scores), core, 1, result)


cdef int add_product(cnp.ndarray q, bint transposed, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k,
                     const double* b, double* c) except -1 nogil:
    """c (m x n) += op(q) b, where a q of None is the identity."""
    if q is not None:
        return threaded_gemm[double](transposed, False, m, n, k, doubles(q), b, 1, c)
    axpy(1, b, c, m * n)
    return 0


cdef wide_void soft_threshold(const double* point, double* gradient, const double* step_sizes,
                              Py_ssize_t rows, Py_ssize_t width, double alpha,
                              double l1) noexcept nogil:
    """Overwrite the squared error's gradient with the lasso's proximal step from the point."""
    cdef Py_ssize_t i, j
    cdef double step, value
    for i in range(rows):
        step = step_sizes[i]
        for j in range(i * width, (i + 1) * width):
            value = point[j] - step * (gradient[j] + alpha * point[j])
            gradient[j] = copysign(max(fabs(value) - step * l1, 0.0), value)


cdef double group_norm(const double* squares, const double* s, Py_ssize_t rank, double alpha,
                       double group_l1) noexcept nogil:
    """The norm t of the group lasso's core: sum(s² squares / ((s² + alpha) t + group_l1)²) = 1.

    The reciprocal root of that sum is concave in t, so Newton's method on it rises to the solution.
    """
    cdef double norm = 0, total, slope, curvature, denominator, part, step
    cdef Py_ssize_t i
    for _ in range(NEWTON_STEPS):
        total = slope = 0
        for i in range(rank):
            curvature = s[i] * s[i] + alpha
            denominator = curvature * norm + group_l1
            part = s[i] * s[i] * squares[i] / (denominator * denominator)
            total += part
            slope += part * curvature / denominator
        if total <= 1:  # at t = 0, the input is dropped
            break
        step = total * (sqrt(total) - 1) / slope
        norm += step
        if step <= 1e-14 * norm:
            break
    return norm
