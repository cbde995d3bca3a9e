"""Each input's principal components, its squared residual Q, and Mahalanobis distances."""

cimport numpy as cnp

from mtot._kernels._blas cimport (
    address, dense, empty_matrix, gemm, scratch, vector, wide_void, zeros
)
from mtot._kernels._plain cimport count_plain
from mtot._kernels._product cimport Chain

import numpy as np

from mtot._kernels._product import matmul
from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    BLOCK_ITEMS = 32768  # values in a block of rows, which stays in cache until it is reconstructed
    MIN_ROWS = 8  # in a block, to amortise one read of the axes
    LANES = 16  # independent partial sums, so that the reduction vectorises


cdef wide_void squared_distance(const double* a, const double* b, const cnp.npy_bool* skipped,
                                Py_ssize_t n, double* total) noexcept nogil:
    """total = ||a - b||², over the entries that are not `skipped`."""
    cdef double sums[LANES]
    cdef Py_ssize_t first = 0, j
    cdef double difference
    for j in range(LANES):
        sums[j] = 0
    while first + LANES <= n:
        if skipped == NULL:
            for j in range(LANES):
                difference = a[first + j] - b[first + j]
                sums[j] += difference * difference
        else:
            for j in range(LANES):
                difference = (a[first + j] - b[first + j]) * (not skipped[first + j])
                sums[j] += difference * difference
        first += LANES
    for j in range(first, n):
        difference = (a[j] - b[j]) * (skipped == NULL or not skipped[j])
        sums[j % LANES] += difference * difference
    total[0] = 0
    for j in range(LANES):
        total[0] += sums[j]


cdef class Subspace:
    cdef Chain centring, projection, expansion
    cdef cnp.ndarray axes  # a row for each component
    cdef tuple shape
    cdef Py_ssize_t size, n_scores, rank

    def __cinit__(self, mean, scale, bases, axes):
        self.shape = mean.shape
        self.centring = Chain(self.shape, [None] * len(bases), mean, None, False, scale)
        matrices = [None if basis is None else basis.T for basis in bases]
        self.projection = Chain(self.shape, matrices, None, None, False)
        self.expansion = Chain(self.projection.shape_out, bases, None, None, False)
        self.axes = dense(axes.T, cnp.NPY_FLOAT64)
        self.size, self.n_scores = self.projection.size_in, self.projection.size_out
        self.rank = axes.shape[1]
        if axes.shape != (self.n_scores, self.rank) or not self.rank:
            raise ValueError(f"axes of shape {axes.shape} do not suit {self.n_scores} scores")

    cdef int run(self, const double* x, const cnp.npy_bool* missing, Py_ssize_t n,
                 double* components, Py_ssize_t width, double* q, Py_ssize_t n_inputs) except -1:
        """Write components t = axes @ project(c), and Q = ||c - expand(axes' t)||², for centred c.

        x is (n, size). The outputs' row strides are `width` and `n_inputs`.
        """
        cdef Py_ssize_t size = self.size, k = self.n_scores, first = 0, rows, i
        cdef Py_ssize_t block = min(n, max(<Py_ssize_t>MIN_ROWS, BLOCK_ITEMS // size))
        spare = max(self.projection.scratch_size(block), self.expansion.scratch_size(block))
        # One buffer: centred rows, their reconstruction, their scores, and the chains' scratch.
        buffer = scratch(block * (2 * size + k) + spare, cnp.NPY_FLOAT64)
        cdef double* centred = <double*>address(buffer)
        cdef double* explained = centred + block * size
        cdef double* work = explained + block * (size + k)
        cdef bint is_whole = not self.projection.n_steps
        cdef double* scores = centred if is_whole else explained + block * size
        cdef const double* axes = <const double*>address(self.axes)
        with nogil:
            while first < n:
                rows = min(block, n - first)
                self.centring.run(x + first * size, centred, rows, work)
                if not is_whole:
                    self.projection.run(centred, scores, rows, work)
                gemm(False, True, rows, self.rank, k, <const double*>scores, k, axes, k, 0.0,
                     components + first * width, width)
                gemm(False, False, rows, k, self.rank, <const double*>components + first * width,
                     width, axes, k, 0.0, explained if is_whole else scores, k)
                if not is_whole:
                    self.expansion.run(scores, explained, rows, work)
                for i in range(rows):
                    squared_distance(centred + i * size, explained + i * size,
                                     NULL if missing == NULL else missing + (first + i) * size,
                                     size, q + (first + i) * n_inputs)
                first += rows
        return 0


cdef class Subspaces:
    """For each input: its mean, its scale, its bases, and its principal axes among the scores."""

    cdef list parts, shapes
    cdef Py_ssize_t width
    cdef double flops

    def __cinit__(self, parts):
        cdef Subspace part
        self.parts = [Subspace(*fields) for fields in parts]
        self.shapes = [part.shape for part in self.parts]
        for part in self.parts:
            self.width += part.rank
            self.flops += 2 * part.projection.flops + 4.0 * part.rank * part.n_scores

    def __call__(self, inputs, missing):
        """All the components (n, width), and each input's Q over observed entries (n, n_inputs)."""
        cdef Py_ssize_t n = len(inputs[0]), n_inputs = len(self.parts), j
        cdef list arrays = [dense(x, cnp.NPY_FLOAT64) for x in inputs]
        cdef list skipped = [None if m is None else dense(m, cnp.NPY_BOOL) for m in missing]
        if count_plain(arrays, self.shapes, cnp.NPY_FLOAT64) != n or len(skipped) != n_inputs:
            raise ValueError("the inputs do not suit their subspaces")
        for j in range(n_inputs):
            if skipped[j] is not None and skipped[j].shape != arrays[j].shape:
                raise ValueError(f"a mask of shape {skipped[j].shape} does not suit its input")
        components = empty_matrix(n, self.width, cnp.NPY_FLOAT64)
        squares = empty_matrix(n, n_inputs, cnp.NPY_FLOAT64)

        def run_span(span):
            cdef Py_ssize_t first = span[0], column = 0, j
            cdef Subspace part
            cdef cnp.npy_bool* input_missing
            for j in range(n_inputs):
                part, input_missing = self.parts[j], <cnp.npy_bool*>address(skipped[j])
                part.run(<double*>address(arrays[j]) + first * part.size,
                         NULL if input_missing == NULL else input_missing + first * part.size,
                         span[1] - first,
                         <double*>address(components) + first * self.width + column, self.width,
                         <double*>address(squares) + first * n_inputs + j, n_inputs)
                column += part.rank

        parallel_map(run_span, split(n, n * self.flops, n // MIN_ROWS))
        return components, squares


cdef class Ellipsoids:
    """T² = ||components @ plain||², and leverage = ||components @ damped||² + q @ weights.

    Both are (n,). The two maps are stored side by side, so that one GEMM applies both.
    """

    cdef cnp.ndarray maps, weights

    def __cinit__(self, plain, damped, weights):
        if plain.ndim != 2 or plain.shape != damped.shape or not plain.size:
            raise ValueError(f"maps of shapes {plain.shape} and {damped.shape} do not match")
        self.maps = dense(np.hstack([plain, damped]), cnp.NPY_FLOAT64)
        self.weights = dense(np.ravel(weights), cnp.NPY_FLOAT64)

    def __call__(self, components, q):
        cdef cnp.ndarray mapped = matmul(components, self.maps)
        cdef Py_ssize_t n = mapped.shape[0], width = mapped.shape[1] // 2, i, j
        cdef Py_ssize_t n_inputs = self.weights.shape[0]
        q, plain, damped = vector(q, n * n_inputs, cnp.NPY_FLOAT64), zeros(n), zeros(n)
        cdef const double* row = <const double*>address(mapped)
        cdef const double* residual_squares = <const double*>address(q)
        cdef const double* weights = <const double*>address(self.weights)
        cdef double* t2 = <double*>address(plain)
        cdef double* leverage = <double*>address(damped)
        for i in range(n):
            for j in range(width):
                t2[i] += row[j] * row[j]
                leverage[i] += row[width + j] * row[width + j]
            for j in range(n_inputs):
                leverage[i] += weights[j] * residual_squares[i * n_inputs + j]
            row += 2 * width
        return plain, damped
