"""Exponentially weighted means and ridge regressions, updated one sample at a time.

Regression i predicts, along `axes` (rank, size), the response less running mean ``owners[i]``, from
the features less their running mean of the same memory. A memory of m samples is a forgetting
factor of 1 - 1 / m.
"""

cimport numpy as cnp
from libc.math cimport fabs
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dposv

from mtot._kernels._blas cimport (
    address, checked, empty_matrix, gemm, scratch, vector, wide_void, zeros
)

cnp.import_array()

cdef enum:
    MAX_STACKED = 16  # forecasts in `stacked`, whose work arrays are on the stack


cdef class Forgetting:
    """The memories and penalties. The state is the caller's: see `shapes`."""

    cdef cnp.ndarray axes, gains, owners, decays, penalties
    cdef int size, rank, width, n_means, n_ridges

    def __cinit__(self, axes, Py_ssize_t width, memories, ridges):
        """`ridges` holds, for each regression, its owner, its memory and its penalty."""
        owners, ridge_memories, penalties = zip(*ridges)
        self.rank, self.size = checked(axes.shape[0]), checked(axes.shape[1])
        self.width, self.n_means, self.n_ridges = checked(width), len(memories), len(ridges)
        if min(self.rank, self.size, width) < 1 or not set(owners) <= set(range(self.n_means)):
            raise ValueError("the axes, the features or the regressions' owners do not fit")
        self.axes = vector(axes, axes.size, cnp.NPY_FLOAT64)
        self.gains = vector([1.0 / m for m in memories], self.n_means, cnp.NPY_FLOAT64)
        self.owners = vector(owners, self.n_ridges, cnp.NPY_INTP)
        self.decays = vector([1 - 1.0 / m for m in ridge_memories], self.n_ridges, cnp.NPY_FLOAT64)
        self.penalties = vector(penalties, self.n_ridges, cnp.NPY_FLOAT64)

    def shapes(self):
        """Of the state's arrays. The means end with a row that extrapolates the first."""
        return {
            "means": (self.n_means + 1, self.size),
            "centres": (self.n_means, self.width),
            "grams": (self.n_ridges, self.width, self.width),
            "crosses": (self.n_ridges, self.width, self.rank),
        }

    def forecasts(self, dict state, features):
        """A row for each mean and each regression, and a spare last one: (n_rows, size).

        With centred features d, (width,), a regression gives mean + d' inv(gram + penalty I) C,
        for C = cross @ axes. Solving for d takes one right-hand side, and one GEMM expands all.
        """
        cdef int k = self.width, r = self.rank, size = self.size, i, a
        cdef const double* means = field(state, "means", (self.n_means + 1) * <Py_ssize_t>size)
        cdef const double* centres = field(state, "centres", self.n_means * k)
        cdef const double* grams = field(state, "grams", self.n_ridges * k * k)
        cdef const double* crosses = field(state, "crosses", self.n_ridges * k * r)
        features = vector(features, k, cnp.NPY_FLOAT64)
        cdef const double* f = <const double*>address(features)
        cdef const cnp.npy_intp* owners = <const cnp.npy_intp*>address(self.owners)
        result = empty_matrix(self.n_means + self.n_ridges + 2, size, cnp.NPY_FLOAT64)
        buffer = scratch(k * k + k + self.n_ridges * r, cnp.NPY_FLOAT64)
        cdef double* system = <double*>address(buffer)
        cdef double* centred = system + k * k
        cdef double* cores = centred + k
        cdef double* rows = <double*>address(result)
        memcpy(rows, means, sizeof(double) * (self.n_means + 1) * size)
        rows += (self.n_means + 1) * <Py_ssize_t>size
        for i in range(self.n_ridges):
            for a in range(k):
                centred[a] = f[a] - centres[owners[i] * k + a]
            self.solve(i, grams, system, centred, 1)
            gemm(False, False, 1, r, k, <const double*>centred, k, crosses + i * k * r, r, 0.0,
                 cores + i * r, r)
            memcpy(rows + i * <Py_ssize_t>size, means + owners[i] * size, sizeof(double) * size)
        gemm(False, False, self.n_ridges, size, r, <const double*>cores, r,
             <const double*>address(self.axes), size, 1.0, rows, size)
        return result

    def effects(self, dict state, int i):
        """Regression i's coefficients, inv(gram + penalty I) cross: (width, rank)."""
        cdef int k = self.width
        cdef const double* grams = field(state, "grams", self.n_ridges * k * k)
        field(state, "crosses", self.n_ridges * k * self.rank)
        result, system = state["crosses"][i].copy("F"), scratch(k * k, cnp.NPY_FLOAT64)
        self.solve(i % self.n_ridges, grams, <double*>address(system), <double*>address(result),
                   self.rank)
        return result

    cdef int solve(self, int i, const double* grams, double* system, double* columns,
                   int count) except -1:
        cdef int k = self.width, info = 0, a
        memcpy(system, grams + i * k * k, sizeof(double) * k * k)
        for a in range(k):
            system[a * k + a] += (<const double*>address(self.penalties))[i]
        dposv("L", &k, &count, system, &k, columns, &k, &info)
        if info:
            raise ValueError("a regression's sums are not positive definite")
        return 0

    def learn(self, dict state, features, response, double horizon):
        """Update the state in place with one sample: features (width,) and response y (size,).

        With centred features d and residual e = axes @ (y - mean), gram = decay gram + d d' and
        cross = decay cross + d e'. Then each mean moves 1 / memory of the way to the sample.
        The extrapolated forecast is y + horizon (y - means[0]), from before that move.
        """
        cdef int k = self.width, r = self.rank, size = self.size, i, a, b
        cdef double* means = field(state, "means", (self.n_means + 1) * <Py_ssize_t>size)
        cdef double* centres = field(state, "centres", self.n_means * k)
        cdef double* grams = field(state, "grams", self.n_ridges * k * k)
        cdef double* crosses = field(state, "crosses", self.n_ridges * k * r)
        features = vector(features, k, cnp.NPY_FLOAT64)
        response = vector(response, size, cnp.NPY_FLOAT64)
        cdef const double* f = <const double*>address(features)
        cdef const double* y = <const double*>address(response)
        cdef const cnp.npy_intp* owners = <const cnp.npy_intp*>address(self.owners)
        buffer = scratch(self.n_ridges * (<Py_ssize_t>size + r), cnp.NPY_FLOAT64)
        cdef double* deviations = <double*>address(buffer)
        cdef double* cores = deviations + self.n_ridges * <Py_ssize_t>size
        cdef double* centre
        cdef double decay, gain, step
        for i in range(self.n_ridges):
            combine(deviations + i * <Py_ssize_t>size, 1, y, -1, means + owners[i] * size, size)
        gemm(False, True, self.n_ridges, r, size, <const double*>deviations, size,
             <const double*>address(self.axes), size, 0.0, cores, r)
        for i in range(self.n_ridges):
            decay, centre = (<const double*>address(self.decays))[i], centres + owners[i] * k
            for a in range(k):
                step = f[a] - centre[a]
                for b in range(k):
                    grams[b] = flushed(decay * grams[b] + step * (f[b] - centre[b]))
                combine(crosses, decay, crosses, step, cores + i * r, r)
                grams, crosses = grams + k, crosses + r
        combine(means + self.n_means * <Py_ssize_t>size, 1 + horizon, y, -horizon, means, size)
        for i in range(self.n_means):
            gain = (<const double*>address(self.gains))[i]
            combine(means, 1 - gain, means, gain, y, size)
            combine(centres, 1 - gain, centres, gain, f, k)
            means, centres = means + size, centres + k


def stacked(const double[:, ::1] gram, double ridge):
    """Non-negative least squares: the weights w >= 0 that minimise ||y - F w||² + ridge ||w||².

    `gram` is [F y]'[F y], (n + 1, n + 1). The active set method is Lawson and Hanson's (1974).
    """
    cdef int n = gram.shape[0] - 1, i, blocking
    if gram.shape[1] != n + 1 or not 0 < n <= MAX_STACKED:
        raise ValueError(f"expected a square record of 2 to {MAX_STACKED + 1} rows")
    result = zeros(n)
    cdef double* weights = <double*>address(result)
    cdef double trial[MAX_STACKED]
    cdef bint active[MAX_STACKED]
    cdef double fraction
    for i in range(n):
        active[i] = False
    for _ in range(3 * n):
        i = steepest(gram, weights, active)
        if i < 0:
            break
        active[i], blocking = True, i
        while blocking >= 0:  # step towards the unconstrained solution, until a weight reaches zero
            solve_active(gram, ridge, active, trial)
            fraction, blocking = 1, -1
            for i in range(n):
                if active[i] and trial[i] < 0 and weights[i] <= fraction * (weights[i] - trial[i]):
                    fraction, blocking = weights[i] / (weights[i] - trial[i]), i
            for i in range(n):
                active[i] = active[i] and i != blocking
                weights[i] = max(weights[i] + fraction * (trial[i] - weights[i]), 0) * active[i]
    return result


cdef int steepest(const double[:, ::1] gram, const double* weights, const bint* active) noexcept:
    """The inactive weight with the most negative gradient; -1 if none is beyond rounding."""
    cdef int n = gram.shape[0] - 1, best = -1, i, j
    cdef double descent, largest = 1e-13 * gram[n, n]
    for i in range(n):
        descent = gram[i, n]
        for j in range(n):
            descent -= gram[i, j] * weights[j]
        if not active[i] and descent > largest:
            best, largest = i, descent
    return best


cdef int solve_active(const double[:, ::1] gram, double ridge, const bint* active,
                      double* weights) except -1:
    """Solve the normal equations for the active weights. Identity rows hold the others at zero."""
    cdef int n = gram.shape[0] - 1, one = 1, info = 0, i, j
    cdef double system[MAX_STACKED * MAX_STACKED]
    for i in range(n):
        for j in range(n):
            system[i * n + j] = gram[i, j] * (active[i] and active[j])
        system[i * n + i] += ridge if active[i] else 1
        weights[i] = gram[i, n] * active[i]
    dposv("L", &n, &one, system, &n, weights, &n, &info)
    if info:
        raise ValueError("the record of the forecasts is not positive definite")
    return 0


cdef inline double flushed(double value) noexcept nogil:
    """What is forgotten decays to subnormal numbers, on which arithmetic is many times slower."""
    return 0 if fabs(value) < 1e-150 else value


cdef wide_void combine(double* out, double a, const double* x, double b, const double* y,
                       int size) noexcept nogil:
    cdef int i
    for i in range(size):
        out[i] = flushed(a * x[i] + b * y[i])


cdef double* field(dict state, str name, Py_ssize_t size) except NULL:
    cdef cnp.ndarray array = state[name]
    if (
        array is None or cnp.PyArray_TYPE(array) != cnp.NPY_FLOAT64
        or not cnp.PyArray_ISCARRAY(array) or cnp.PyArray_SIZE(array) != size
    ):
        raise ValueError(f"{name} must be {size} writeable float64 values")
    return <double*>address(array)
