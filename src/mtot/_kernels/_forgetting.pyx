"""Running means and ridge regressions that forget, stepped one sample at a time.

Regression i predicts, along `axes`, how far the response is from running mean ``owners[i]``. It
does so from how far the features are from their own mean of that memory.
"""

cimport numpy as cnp
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dposv

from mtot._kernels._blas cimport (
    address, checked, empty_matrix, gemm, scratch, vector, wide_void, zeros
)

cnp.import_array()

cdef enum:
    MOST_STACKED = 16


cdef class Forgetting:
    """The memories and penalties. The state is the caller's: see `shapes`."""

    cdef cnp.ndarray axes, gains, owners, keeps, penalties
    cdef int size, rank, width, n_means, n_ridges

    def __cinit__(self, axes, Py_ssize_t width, memories, ridges):
        """`ridges` holds, for each regression, its owner, its memory and its penalty."""
        owners, own_memories, penalties = zip(*ridges)
        self.rank, self.size = checked(axes.shape[0]), checked(axes.shape[1])
        self.width, self.n_means, self.n_ridges = checked(width), len(memories), len(ridges)
        if min(self.rank, self.size, width) < 1 or not set(owners) <= set(range(self.n_means)):
            raise ValueError("the axes, the features or the regressions' owners do not fit")
        self.axes = vector(axes, axes.size, cnp.NPY_FLOAT64)
        self.gains = vector([1.0 / m for m in memories], self.n_means, cnp.NPY_FLOAT64)
        self.owners = vector(owners, self.n_ridges, cnp.NPY_INTP)
        self.keeps = vector([1 - 1.0 / m for m in own_memories], self.n_ridges, cnp.NPY_FLOAT64)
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
        """A row for each mean and each regression, and a spare last one."""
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
        cdef double* pull = system + k * k
        cdef double* cores = pull + k
        cdef double* rows = <double*>address(result)
        memcpy(rows, means, sizeof(double) * (self.n_means + 1) * size)
        rows += (self.n_means + 1) * <Py_ssize_t>size
        for i in range(self.n_ridges):
            for a in range(k):
                pull[a] = f[a] - centres[owners[i] * k + a]
            self.solve(i, grams, system, pull, 1)
            gemm(False, False, 1, r, k, <const double*>pull, k, crosses + i * k * r, r, 0.0,
                 cores + i * r, r)
            memcpy(rows + i * <Py_ssize_t>size, means + owners[i] * size, sizeof(double) * size)
        gemm(False, False, self.n_ridges, size, r, <const double*>cores, r,
             <const double*>address(self.axes), size, 1.0, rows, size)
        return result

    def effects(self, dict state, int i):
        """Regression i's coefficients: a row for each feature, and a column for each axis."""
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

    def learn(self, dict state, features, response, double reach):
        """Take in one sample, in place. The last step is extrapolated `reach` times as far."""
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
        cdef double* gaps = <double*>address(buffer)
        cdef double* cores = gaps + self.n_ridges * <Py_ssize_t>size
        cdef double* centre
        cdef double keep, gain, step
        for i in range(self.n_ridges):
            combine(gaps + i * <Py_ssize_t>size, 1, y, -1, means + owners[i] * size, size)
        gemm(False, True, self.n_ridges, r, size, <const double*>gaps, size,
             <const double*>address(self.axes), size, 0.0, cores, r)
        for i in range(self.n_ridges):
            keep, centre = (<const double*>address(self.keeps))[i], centres + owners[i] * k
            for a in range(k):
                step = f[a] - centre[a]
                for b in range(k):
                    grams[b] = keep * grams[b] + step * (f[b] - centre[b])
                combine(crosses, keep, crosses, step, cores + i * r, r)
                grams, crosses = grams + k, crosses + r
        combine(means + self.n_means * <Py_ssize_t>size, 1 + reach, y, -reach, means, size)
        for i in range(self.n_means):
            gain = (<const double*>address(self.gains))[i]
            combine(means, 1 - gain, means, gain, y, size)
            combine(centres, 1 - gain, centres, gain, f, k)
            means, centres = means + size, centres + k


def stacked(const double[:, ::1] record, double ridge):
    """The weights, none negative, with which the other rows best add up to the last.

    `record` holds the rows' products. This is the active set method of Lawson and Hanson (1974).
    """
    cdef int n = record.shape[0] - 1, i, worst
    if record.shape[1] != n + 1 or not 0 < n <= MOST_STACKED:
        raise ValueError(f"expected a square record of 2 to {MOST_STACKED + 1} rows")
    result = zeros(n)
    cdef double* weights = <double*>address(result)
    cdef double trial[MOST_STACKED]
    cdef bint active[MOST_STACKED]
    cdef double share
    for i in range(n):
        active[i] = False
    for _ in range(3 * n):
        i = steepest(record, weights, active)
        if i < 0:
            break
        active[i], worst = True, i
        while worst >= 0:  # go towards the free solution, until a weight reaches zero
            solve_active(record, ridge, active, trial)
            share, worst = 1, -1
            for i in range(n):
                if active[i] and trial[i] < 0 and weights[i] <= share * (weights[i] - trial[i]):
                    share, worst = weights[i] / (weights[i] - trial[i]), i
            for i in range(n):
                active[i] = active[i] and i != worst
                weights[i] = max(weights[i] + share * (trial[i] - weights[i]), 0) * active[i]
    return result


cdef int steepest(const double[:, ::1] record, const double* weights, const bint* active) noexcept:
    """The row without weight that would help most; -1 if none would."""
    cdef int n = record.shape[0] - 1, best = -1, i, j
    cdef double slope, most = 1e-13 * record[n, n]
    for i in range(n):
        slope = record[i, n]
        for j in range(n):
            slope -= record[i, j] * weights[j]
        if not active[i] and slope > most:
            best, most = i, slope
    return best


cdef int solve_active(const double[:, ::1] record, double ridge, const bint* active,
                      double* weights) except -1:
    cdef int n = record.shape[0] - 1, one = 1, info = 0, i, j
    cdef double system[MOST_STACKED * MOST_STACKED]
    for i in range(n):
        for j in range(n):
            system[i * n + j] = record[i, j] * (active[i] and active[j])
        system[i * n + i] += ridge if active[i] else 1
        weights[i] = record[i, n] * active[i]
    dposv("L", &n, &one, system, &n, weights, &n, &info)
    if info:
        raise ValueError("the record of the forecasts is not positive definite")
    return 0


cdef wide_void combine(double* out, double a, const double* x, double b, const double* y,
                       int size) noexcept nogil:
    cdef int i
    for i in range(size):
        out[i] = a * x[i] + b * y[i]


cdef double* field(dict state, str name, Py_ssize_t size) except NULL:
    cdef cnp.ndarray array = state[name]
    if (
        array is None or cnp.PyArray_TYPE(array) != cnp.NPY_FLOAT64
        or not cnp.PyArray_ISCARRAY(array) or cnp.PyArray_SIZE(array) != size
    ):
        raise ValueError(f"{name} must be {size} writeable float64 values")
    return <double*>address(array)
