"""The variance of each predicted entry, and the bounds and checks that follow from it."""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, pow, sqrt

from mtot._kernels._blas cimport address, dense, empty_matrix, float_type, vector, wide_void

import numpy as np

cnp.import_array()

cdef double FAINT = 1e-6  # stands in for a recent variance of zero, as a share of that at fit


cdef inline const double* doubles(list held, array, Py_ssize_t size) except? NULL:
    """NULL for None. They last as long as `held` does."""
    held.append(vector(array, size, cnp.NPY_FLOAT64))
    return <const double*>address(held[len(held) - 1])


cdef wide_void follow_level(const double* predicted, const double* constant, const double* slope,
                            bint is_square, Py_ssize_t n, double* noise) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(n):
        noise[e] = constant[e] + slope[e] * fabs(predicted[e] * (predicted[e] if is_square else 1))


cdef wide_void combine(const double* first, double a, const double* second, double b, Py_ssize_t n,
                       double* total) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(n):
        total[e] = a * first[e] + b * second[e]


cdef class VarianceFunction:
    """How the variance of each entry's error follows the sample.

    The *noise* is `variance`, times what the laws `by_level` and `by_sample` say; a doubt beyond
    the first of `variance_limits` raises it, in units of the second. That is then times the sample's
    *reach*, ``base + slope * novelty``.

    Past the `edge` of the data, no residual vouches for the model. At twice that distance, it is
    taken to miss by a further variance of `beyond`.
    """

    cdef list held
    cdef Py_ssize_t size, n_components
    cdef const double* variance
    cdef const double* beyond
    cdef const double* level_slope
    cdef const double* coefficients
    cdef double base, slope, edge, intercept, least, most, doubt_edge, usual_variance
    cdef bint is_square

    def __cinit__(self, variance, by_level=None, by_sample=None, variance_limits=(INFINITY, 1),
                  double base=1, double slope=0, double edge=INFINITY, beyond=None):
        self.held, self.size = [], variance.size
        self.base, self.slope, self.edge = base, slope, edge
        self.doubt_edge, self.usual_variance = variance_limits
        self.beyond = doubles(self.held, variance if beyond is None else beyond, self.size)
        if by_level is not None:
            self.is_square = by_level.power == 2
            level_slope = by_level.slope * variance ** (1 - by_level.power / 2)
            self.level_slope = doubles(self.held, level_slope, self.size)
            variance = variance * by_level.constant
        self.variance = doubles(self.held, variance, self.size)
        if by_sample is not None:
            self.n_components = len(by_sample.coefficients) // 2
            n_features = 2 * self.n_components + 1
            self.coefficients = doubles(self.held, by_sample.coefficients, n_features)
            self.intercept = by_sample.intercept
            self.least, self.most = by_sample.least, by_sample.most

    cdef double sample_factor(self, const double* components, double predictive_variance) noexcept nogil:
        cdef Py_ssize_t c, count = self.n_components
        cdef double total = 0
        if self.coefficients != NULL:
            total = self.intercept + self.coefficients[2 * count] * log(predictive_variance)
            for c in range(count):
                total += self.coefficients[c] * components[c]
                total += self.coefficients[count + c] * fabs(components[c])
            total = min(max(total, self.least), self.most)
        return exp(total) * (1 + max(predictive_variance - self.doubt_edge, 0.0) / self.usual_variance)

    def __call__(self, predicted, novelty=None, components=None, predictive_variances=None, recent=None,
                 double share=0):
        """Shaped like `predicted`. A geometric mean gives a `share` to the `recent` reach."""
        cdef list held = []
        cdef Py_ssize_t n = len(predicted), size = self.size, i, e
        cdef const double* centres = doubles(held, np.asarray(predicted), n * size)
        cdef const double* novelties = doubles(held, novelty, n)
        cdef const double* own_doubts = doubles(held, predictive_variances, n)
        cdef const double* lately = doubles(held, recent, n)
        cdef const double* scores = NULL
        if self.coefficients != NULL:
            scores = doubles(held, np.asarray(components), n * self.n_components)
        result = np.empty(predicted.shape)
        cdef double* target = <double*>address(result)
        cdef const double* noise
        cdef double factor, distance, reach, excess, newer
        with nogil:
            for i in range(n):
                noise = self.variance
                if self.level_slope != NULL:
                    follow_level(centres + i * size, noise, self.level_slope, self.is_square, size,
                                 target)
                    noise = target
                factor = self.sample_factor(scores + i * self.n_components,
                                            1 if own_doubts == NULL else own_doubts[i])
                distance = 0 if novelties == NULL else novelties[i]
                reach = self.base + self.slope * distance
                excess = max(sqrt(distance / self.edge) - 1, 0.0) ** 2
                if lately == NULL:
                    combine(noise, factor * reach, self.beyond, excess, size, target)
                else:
                    newer = factor * (lately[i] or FAINT * reach)
                    if excess:
                        for e in range(size):
                            target[e] = newer * noise[e] * pow(
                                (factor * reach + excess * self.beyond[e] / noise[e]) / newer,
                                1 - share)
                    else:
                        newer *= pow(factor * reach / newer, 1 - share)
                        combine(noise, newer, self.beyond, 0, size, target)
                target += size
        return result


cdef wide_void bound_row(const double* centre, const double* variance, double multiple,
                         Py_ssize_t n, double* low, double* high) noexcept nogil:
    cdef Py_ssize_t e
    cdef double width
    for e in range(n):
        width = multiple * sqrt(variance[e])
        low[e] = centre[e] - width
        high[e] = centre[e] + width


def bounds_about(centres, variances, double multiple):
    """Of shape (n_samples, 2, ...): that many deviations below each centre, and above it."""
    cdef list held = []
    cdef Py_ssize_t n = len(centres), size = centres.size // max(n, 1), i
    cdef const double* centre = doubles(held, centres, n * size)
    cdef const double* variance = doubles(held, np.asarray(variances), n * size)
    result = np.empty((n, 2) + centres.shape[1:])
    cdef double* target = <double*>address(result)
    with nogil:
        for i in range(n):
            bound_row(centre + i * size, variance + i * size, multiple, size,
                      target + 2 * i * size, target + (2 * i + 1) * size)
    return dense(result, float_type(centres))


cdef wide_void divide_row(const double* y, const double* centre, const double* variance,
                          Py_ssize_t n, double* mean) noexcept nogil:
    """The mean of the squared errors over their variances, where those are numbers."""
    cdef double sums[8]
    cdef double counts[8]
    cdef double square
    cdef Py_ssize_t first = 0, e
    for e in range(8):
        sums[e] = counts[e] = 0
    while first < n:
        for e in range(min(8, n - first)):
            square = (y[first + e] - centre[first + e]) ** 2 / variance[first + e]
            sums[e] += square if square == square else 0
            counts[e] += 1 if square == square else 0
        first += 8
    for e in range(1, 8):
        sums[0] += sums[e]
        counts[0] += counts[e]
    mean[0] = sums[0] / counts[0] if counts[0] else NAN


cdef inline double ratio(double statistic, double limit) noexcept nogil:
    """An input that was always zero has a limit of zero. NaN comes of an overflow."""
    return INFINITY if isnan(statistic) else statistic / limit if statistic else 0


def over_limits(limits, t2, q, predictive_variances, y=None, centres=None, variances=None):
    """A column for T², for each input's Q, and for any residual, each over its limit.

    The last limit is that of the doubts, which count as T² where they are the larger.
    """
    cdef list held = []
    cdef Py_ssize_t n = len(t2), n_inputs = q.shape[1], i, j
    cdef Py_ssize_t width = 1 + n_inputs + (y is not None), size = 0
    cdef const double* limit = doubles(held, np.asarray(limits), width + 1)
    cdef const double* own_t2 = doubles(held, t2, n)
    cdef const double* own_q = doubles(held, q, n * n_inputs)
    cdef const double* own_doubts = doubles(held, predictive_variances, n)
    cdef const double* observed = NULL
    cdef const double* centre = NULL
    cdef const double* variance = NULL
    if y is not None:
        size = y.size // max(n, 1)
        observed, centre = doubles(held, y, n * size), doubles(held, np.asarray(centres), n * size)
        variance = doubles(held, np.asarray(variances), n * size)
    result = empty_matrix(n, width, cnp.NPY_FLOAT64)
    cdef double* row = <double*>address(result)
    with nogil:
        for i in range(n):
            row[0] = ratio(own_t2[i], limit[0])
            if own_doubts != NULL:
                row[0] = max(row[0], own_doubts[i] / limit[width])
            for j in range(n_inputs):
                row[1 + j] = ratio(own_q[i * n_inputs + j], limit[1 + j])
            if observed != NULL:
                divide_row(observed + i * size, centre + i * size, variance + i * size, size,
                           row + width - 1)
                row[width - 1] /= limit[width - 1]
            row += width
    return result


def worst_checks(const double[:, :] ratios):
    """For each row, one more than the column of its largest ratio above 1; or 0 if it has none."""
    result = np.zeros(ratios.shape[0], np.intp)
    cdef Py_ssize_t* worst = <Py_ssize_t*>address(result)
    cdef Py_ssize_t i, j
    for i in range(ratios.shape[0]):
        for j in range(ratios.shape[1]):
            if ratios[i, j] > (ratios[i, worst[i] - 1] if worst[i] else 1):
                worst[i] = j + 1
    return result
