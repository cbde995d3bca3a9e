"""Matérn covariances between rows, and the sums that give their gradient in the length scales.

Squared distances are ||a||² + ||b||² - 2 a'b. The products a'b come from one GEMM for each panel
of rows, and are used while still in cache. All the `norms` here are squared.
"""

cimport numpy as cnp
from cpython.mem cimport PyMem_Calloc, PyMem_Free
from libc.string cimport memcpy, memset

from mtot._kernels._blas cimport address, checked, dense, gemm, mirror, scratch, wide_void
from mtot._kernels._matern cimport exp_negative, matern, scaled_distance

import numpy as np

from mtot._kernels._moments import row_squares
from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    PANEL = 64  # rows of one GEMM, so that a task's buffer is (PANEL, n) and not (n, n)
    FLOPS_PER_ENTRY = 60  # the cost of one Matérn value, for `split`


cdef wide_void add_row(const double* products, double row_norm, const double* norms, Py_ssize_t n,
                       double amplitude, double* total) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        total[j] += amplitude * matern(row_norm + norms[j] - 2 * products[j])


cdef wide_void convert_row(double* products, double row_norm, const double* norms,
                           Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(n):
        products[j] = matern(row_norm + norms[j] - 2 * products[j])


cdef wide_void weigh_row(double* products, double row_norm, const double* norms, Py_ssize_t n,
                         const double* pair_weights, double* value_sums,
                         double* derivative_sums) noexcept nogil:
    """Overwrite products with pair_weights * dk/d(distance²), and add to each column's sums."""
    cdef Py_ssize_t j
    cdef double r, weighted
    for j in range(n):
        r = scaled_distance(row_norm + norms[j] - 2 * products[j])
        weighted = pair_weights[j] * exp_negative(r)
        value_sums[j] += (1 + r + r * r * (1.0 / 3)) * weighted
        products[j] = (-5.0 / 6) * (1 + r) * weighted
        derivative_sums[j] += products[j]


cdef wide_void derivative_row(double* products, double row_norm, const double* norms,
                              Py_ssize_t n) noexcept nogil:
    """Overwrite products with 2 dk/d(distance²), which times (z - landmark) is k's gradient."""
    cdef Py_ssize_t j
    cdef double r
    for j in range(n):
        r = scaled_distance(row_norm + norms[j] - 2 * products[j])
        products[j] = (-5.0 / 3) * (1 + r) * exp_negative(r)


cdef wide_void scale_columns(const double* matrix, const double* factors, Py_ssize_t rows,
                             Py_ssize_t n, double* result) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(n):
            result[i * n + j] = matrix[i * n + j] * factors[j]


cdef cnp.ndarray points(array):
    cdef cnp.ndarray matrix = dense(array, cnp.NPY_FLOAT64)
    if matrix.ndim != 2 or not cnp.PyArray_SIZE(matrix):
        raise ValueError(f"expected a non-empty matrix, got shape {np.shape(matrix)}")
    checked(max(matrix.shape[0], matrix.shape[1]))
    return matrix


def add_matern(double[:, ::1] total, left, right, double amplitude):
    """Add amplitude * matern(distance from left[i] to right[j]) to total[i, j].

    If `right` is None it is `left`, and the total is symmetric, which halves the work.
    """
    cdef bint symmetric = right is None
    cdef cnp.ndarray a = points(left), b = a if symmetric else points(right)
    cdef Py_ssize_t m = a.shape[0], n = b.shape[0], width = a.shape[1]
    if total is None or (total.shape[0], total.shape[1], b.shape[1]) != (m, n, width):
        raise ValueError(f"the total does not suit {m} and {n} points of {width} columns")
    norms = row_squares(a), row_squares(b)
    cdef const double* a_data = <const double*>address(a)
    cdef const double* b_data = <const double*>address(b)
    cdef const double* a_norms = <const double*>address(norms[0])
    cdef const double* b_norms = <const double*>address(norms[1])

    def add_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], rows, column, i
        buffer = scratch(min(<Py_ssize_t>PANEL, m) * n, cnp.NPY_FLOAT64)
        cdef double* products = <double*>address(buffer)
        with nogil:
            while first < stop:
                rows, column = min(<Py_ssize_t>PANEL, stop - first), first if symmetric else 0
                gemm(False, True, rows, n - column, width, a_data + first * width, width,
                     b_data + column * width, width, 0.0, products, n)
                for i in range(rows):
                    add_row(products + i * n, a_norms[first + i], b_norms + column, n - column,
                            amplitude, &total[first + i, column])
                first += rows

    parallel_map(add_span, split(m, (2.0 * width + FLOPS_PER_ENTRY) * m * n, m // PANEL))
    if symmetric:
        with nogil:
            mirror(&total[0, 0], n)


cdef void add_forms(const double* panel, const double* z, Py_ssize_t first, Py_ssize_t stop,
                    Py_ssize_t width, double* work, double* forms) noexcept nogil:
    """Add z[first:stop, c] @ panel @ z[:stop, c] to forms[c], for each column c."""
    cdef Py_ssize_t i, c
    gemm(False, False, stop - first, width, stop, panel, stop, z, width, 0.0, work, width)
    for i in range(stop - first):
        for c in range(width):
            forms[c] += z[(first + i) * width + c] * work[i * width + c]


def covariance_gradient(pair_weights, positions):
    """Contract the covariance's derivatives with symmetric `pair_weights` G, (n, n).

    For `positions` z (n, width) and k = matern(distance), return three sums over all pairs i, j:
    that of G k, a scalar; that of G dk/d(distance²) (z_ic - z_jc)², which is the derivative in
    column c's log squared scale, (width,); and that of G z_ic z_jc, (width,).
    """
    cdef const double[:, ::1] weights = points(pair_weights), z = points(positions)
    cdef Py_ssize_t n = z.shape[0], width = z.shape[1]
    if (weights.shape[0], weights.shape[1]) != (n, n):
        raise ValueError(f"pull has shape {pair_weights.shape}, but there are {n} points")
    cdef const double[::1] norms = row_squares(z.base)

    def sum_span(span):
        cdef Py_ssize_t panel, first, stop, i, j, begin = span[0], end = span[1]
        cdef double[::1] products = np.empty(PANEL * n), work = np.empty(PANEL * width)
        cdef double[:, ::1] sums = np.zeros((2, n)), forms = np.zeros((2, width))
        cdef double* row
        cdef double row_sum
        with nogil:
            # By symmetry, only the lower triangle is visited, with half of the diagonal. Expanding
            # (z_ic - z_jc)² leaves row sums and a quadratic form, which is one GEMM for a panel.
            for panel in range(begin, end):
                first, stop = panel * PANEL, min(panel * PANEL + PANEL, n)
                gemm(False, True, stop - first, stop, width, &z[first, 0], width, &z[0, 0], width,
                     0.0, &products[0], stop)
                for i in range(first, stop):
                    row = &products[(i - first) * stop]
                    weigh_row(row, norms[i], &norms[0], i, &weights[i, 0], &sums[0, 0], &sums[1, 0])
                    sums[0, i] += weights[i, i] / 2
                    row_sum = 0
                    for j in range(i):
                        row_sum += row[j]
                    sums[1, i] += row_sum
                    memset(row + i, 0, (stop - i) * sizeof(double))
                add_forms(&products[0], &z[0, 0], first, stop, width, &work[0], &forms[0, 0])
                for i in range(first, stop):
                    row = &products[(i - first) * stop]
                    memcpy(row, &weights[i, 0], i * sizeof(double))
                    row[i] = weights[i, i] / 2
                add_forms(&products[0], &z[0, 0], first, stop, width, &work[0], &forms[1, 0])
        return np.asarray(sums), np.asarray(forms)

    flops = (3.0 * width + FLOPS_PER_ENTRY) * n * n
    parts = parallel_map(sum_span, split((n + PANEL - 1) // PANEL, flops, 8))
    (values, derivatives), (cross_terms, linear) = map(sum, zip(*parts))
    by_scale = np.einsum("i,ij,ij->j", derivatives, z, z) - 2 * cross_terms
    return 2 * float(values.sum()), 2 * by_scale, 2 * linear


def matern_gradients(positions, landmarks, duals):
    """The gradients of ``matern(distances to the landmarks) @ duals``: (n, n_duals, width).

    At a position z, that is Σ_l s_l duals[l] (z - landmarks[l]), with s = 2 dk/d(distance²).
    Shapes: positions (n, width), landmarks (n_landmarks, width), duals (n_landmarks, n_duals).
    """
    cdef const double[:, ::1] z = points(positions), centres = points(landmarks)
    cdef const double[:, ::1] by_dual = points(np.transpose(duals))
    cdef Py_ssize_t n = z.shape[0], width = z.shape[1], count = centres.shape[0]
    cdef Py_ssize_t m = by_dual.shape[0]
    if (centres.shape[1], by_dual.shape[1]) != (width, count):
        raise ValueError("the positions, landmarks and duals do not match")
    cdef const double[::1] position_norms = row_squares(z.base), norms = row_squares(centres.base)
    # Each position takes m rows of `scaled`, so that one GEMM on about PANEL rows serves a panel.
    cdef Py_ssize_t panel = min(n, max(1, PANEL // m))
    result = np.empty((n, m, width))
    cdef double[:, :, ::1] gradients = result

    def on_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1], rows, i, c, d
        cdef double[:, ::1] derivatives = np.empty((panel, count)), totals = np.empty((panel, m))
        cdef double[:, ::1] scaled = np.empty((panel * m, count))
        with nogil:
            while first < stop:
                rows = min(panel, stop - first)
                gemm(False, True, rows, count, width, &z[first, 0], width, &centres[0, 0], width,
                     0.0, &derivatives[0, 0], count)
                for i in range(rows):
                    derivative_row(&derivatives[i, 0], position_norms[first + i], &norms[0], count)
                    scale_columns(&by_dual[0, 0], &derivatives[i, 0], m, count, &scaled[i * m, 0])
                gemm(False, True, rows, m, count, <const double*>&derivatives[0, 0], count,
                     &by_dual[0, 0], count, 0.0, &totals[0, 0], m)
                gemm(False, False, rows * m, width, count, <const double*>&scaled[0, 0], count,
                     &centres[0, 0], width, 0.0, &gradients[first, 0, 0], width)
                for i in range(first, first + rows):
                    for d in range(m):
                        for c in range(width):
                            gradients[i, d, c] = totals[i - first, d] * z[i, c] - gradients[i, d, c]
                first += rows

    parallel_map(on_span, split(n, (2.0 * width * m + FLOPS_PER_ENTRY) * count * n, n // panel))
    return result


cdef class MaternTerms:
    """The nonlinear part of a prediction: the sum over terms of matern(distances) @ duals.

    Each term is (axes, landmarks, duals). A sample's position among the landmarks is each input's
    scores times that input's axes, side by side.
    """

    def __cinit__(self, terms):
        cdef Py_ssize_t n_inputs = len(terms[0][0]), t, j
        cdef Placement* placement
        cdef Term* term
        self.n_terms, self.keep_alive = len(terms), []
        self.n_mixed = checked(terms[0][2].shape[1])
        self.sizes = tuple([len(matrix) for matrix in terms[0][0]])
        self.terms = <Term*>PyMem_Calloc(self.n_terms, sizeof(Term))
        self.placements = <Placement*>PyMem_Calloc(self.n_terms * n_inputs, sizeof(Placement))
        if self.terms == NULL or self.placements == NULL:
            raise MemoryError
        for t, (axes, landmarks, duals) in enumerate(terms):
            term = self.terms + t
            term.first_column, (term.n_landmarks, term.width) = self.width, landmarks.shape
            if (
                tuple([len(matrix) for matrix in axes]) != self.sizes
                or sum([matrix.shape[1] for matrix in axes]) != term.width
                or duals.shape != (term.n_landmarks, self.n_mixed)
            ):
                raise ValueError("a nonlinear member's axes, landmarks and duals do not match")
            for j, matrix in enumerate(axes):
                placement = self.placements + j * self.n_terms + t
                placement.width, placement.column = matrix.shape[1], self.width
                placement.axes = hold(self.keep_alive, matrix)
                self.width = checked(self.width + placement.width)
                self.flops += 2.0 * matrix.size
            term.landmarks = hold(self.keep_alive, landmarks)
            term.duals = hold(self.keep_alive, duals)
            term.norms = hold(self.keep_alive, row_squares(landmarks)[None])
            self.most_landmarks = max(self.most_landmarks, term.n_landmarks)
            self.flops += (2.0 * (term.width + self.n_mixed) + FLOPS_PER_ENTRY) * term.n_landmarks

    def __dealloc__(self):
        PyMem_Free(self.terms)
        PyMem_Free(self.placements)

    cdef void place(self, Py_ssize_t j, const double* scores, Py_ssize_t size, Py_ssize_t rows,
                    double* positions) noexcept nogil:
        """Write input j's columns of all the terms' positions, (rows, self.width)."""
        cdef const Placement* placement
        cdef Py_ssize_t t
        for t in range(self.n_terms):
            placement = self.placements + j * self.n_terms + t
            gemm(False, False, rows, placement.width, size, scores, size, placement.axes,
                 placement.width, 0.0, positions + placement.column, self.width)

    cdef void add(self, const double* positions, Py_ssize_t rows, double* mixed,
                  double* work) noexcept nogil:
        """Add the terms to `mixed`, (rows, n_mixed). `work` holds (rows, most_landmarks)."""
        cdef const Term* term
        cdef const double* position
        cdef Py_ssize_t t, i, c, n
        cdef double norm
        for t in range(self.n_terms):
            term = self.terms + t
            position, n = positions + term.first_column, term.n_landmarks
            gemm(False, True, rows, n, term.width, position, self.width, term.landmarks, term.width,
                 0.0, work, n)
            for i in range(rows):
                norm = 0
                for c in range(term.width):
                    norm += position[i * self.width + c] * position[i * self.width + c]
                convert_row(work + i * n, norm, term.norms, n)
            gemm(False, False, rows, self.n_mixed, n, <const double*>work, n, term.duals,
                 self.n_mixed, 1.0, mixed, self.n_mixed)


cdef const double* hold(list keep_alive, matrix) except NULL:
    keep_alive.append(points(matrix))
    return <const double*>address(keep_alive[len(keep_alive) - 1])
