"""Running means and ridge regressions that forget, stepped one sample at a time.

Regression i predicts, along `axes`, how far the response is from running mean ``owners[i]``. It
does so from how far the features are from their own mean of that memory.
"""

cimport numpy as cnp
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dposv

from mtot._kernels._blas cimport address, checked, empty_matrix, gemm, scratch, vector

cnp.import_array()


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
        cdef int k = self.width, r = self.rank, size = self.size, one = 1, info = 0, i, a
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
            memcpy(system, grams + i * k * k, sizeof(double) * k * k)
            for a in range(k):
                system[a * k + a] += (<const double*>address(self.penalties))[i]
                pull[a] = f[a] - centres[owners[i] * k + a]
            dposv("L", &k, &one, system, &k, pull, &k, &info)
            if info:
                raise ValueError("a regression's sums are not positive definite")
            gemm(False, False, 1, r, k, <const double*>pull, k, crosses + i * k * r, r, 0.0,
                 cores + i * r, r)
            memcpy(rows + i * <Py_ssize_t>size, means + owners[i] * size, sizeof(double) * size)
        gemm(False, False, self.n_ridges, size, r, <const double*>cores, r,
             <const double*>address(self.axes), size, 1.0, rows, size)
        return result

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


cdef inline void combine(double* out, double a, const double* x, double b, const double* y,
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
