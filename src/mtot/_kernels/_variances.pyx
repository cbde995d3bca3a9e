"""The variance of each predicted entry, and the bounds and checks that follow from it."""

cimport numpy as cnp
from libc.math cimport INFINITY, NAN, exp, fabs, isnan, log, pow, sqrt

from mtot._kernels._blas cimport address, dense, empty_matrix, float_type, vector, wide_void

import numpy as np

cnp.import_array()

cdef double RECENT_FLOOR = 1e-6  # replaces a recent inflation of zero, as a fraction of that at fit
cdef double FIT_FLOOR = 1e-4  # of the recent variance: a fit that was exact must not hold it down


cdef inline const double* doubles(list held, array, Py_ssize_t size) except? NULL:
    """NULL for None. They last as long as `held` does."""
    held.append(vector(array, size, cnp.NPY_FLOAT64))
    return <const double*>address(held[len(held) - 1])


cdef wide_void noise_at_mean(const double* predicted, const double* constant, const double* slope,
                             bint is_square, Py_ssize_t n, double* noise) noexcept nogil:
    """noise = constant + slope * |predicted|^power, for a power of 1 or 2."""
    cdef Py_ssize_t e
    for e in range(n):
        noise[e] = constant[e] + slope[e] * fabs(predicted[e] * (predicted[e] if is_square else 1))


cdef wide_void combine(const double* first, double a, const double* second, double b, Py_ssize_t n,
                       double* total) noexcept nogil:
    cdef Py_ssize_t e
    for e in range(n):
        total[e] = a * first[e] + b * second[e]


cdef class VarianceFunction:
    """Each entry's error variance: noise * factor * inflation + excess * extrapolation.

    The noise is `variance`, times any function `mean_variance` of the predicted value. The factor
    is the sample's: see `sample_factor`. At leverage h, the inflation is base + slope * h.

    The excess is max(sqrt(h / leverage_limit) - 1, 0)². No residual tests the model past that
    limit, so at twice its distance, the model is taken to err by a variance of `extrapolation`.
    """

    cdef list held
    cdef Py_ssize_t size, n_components
    cdef const double* variance
    cdef const double* extrapolation
    cdef const double* mean_slope
    cdef const double* coefficients
    cdef double base, slope, leverage_limit, intercept, least, most
    cdef double variance_limit, usual_variance, amplitude
    cdef bint is_square

    def __cinit__(self, variance, mean_variance=None, input_variance=None,
                  variance_limits=(INFINITY, 1, INFINITY), double base=1, double slope=0,
                  double leverage_limit=INFINITY, extrapolation=None):
        self.held, self.size = [], variance.size
        self.base, self.slope, self.leverage_limit = base, slope, leverage_limit
        self.variance_limit, self.usual_variance, self.amplitude = variance_limits
        self.extrapolation = doubles(
            self.held, variance if extrapolation is None else extrapolation, self.size
        )
        if mean_variance is not None:
            self.is_square = mean_variance.power == 2
            mean_slope = mean_variance.slope * variance ** (1 - mean_variance.power / 2)
            self.mean_slope = doubles(self.held, mean_slope, self.size)
            variance = variance * mean_variance.constant
        self.variance = doubles(self.held, variance, self.size)
        if input_variance is not None:
            self.n_components = len(input_variance.coefficients) // 2
            n_features = 2 * self.n_components + 1
            self.coefficients = doubles(self.held, input_variance.coefficients, n_features)
            self.intercept = input_variance.intercept
            self.least, self.most = input_variance.least, input_variance.most

    cdef double sample_factor(self, const double* components,
                              double predictive_variance) noexcept nogil:
        """exp(clip(`input_variance`'s linear function of components, |components| and log v)).

        That is times 1 + x / usual + x² / amplitude, where x = max(v - limit, 0) for the predictive
        variance v and the three `variance_limits`. So in a hole it tends to the prior's variance.
        """
        cdef Py_ssize_t c, count = self.n_components
        cdef double total = 0, x = max(predictive_variance - self.variance_limit, 0.0)
        if self.coefficients != NULL:
            total = self.intercept + self.coefficients[2 * count] * log(predictive_variance)
            for c in range(count):
                total += self.coefficients[c] * components[c]
                total += self.coefficients[count + c] * fabs(components[c])
            total = min(max(total, self.least), self.most)
        return exp(total) * (1 + x / self.usual_variance + x * x / self.amplitude)

    def __call__(self, predicted, leverage=None, components=None, predictive_variances=None,
                 recent=None, double recent_weight=0):
        """Variances shaped like `predicted`, (n, ...). `components` is (n, k), and the rest (n,).

        With `recent` inflations, it is the geometric mean of that and noise * factor * recent,
        which has the weight `recent_weight`.
        """
        cdef list held = []
        cdef Py_ssize_t n = len(predicted), size = self.size, i, e
        cdef const double* centres = doubles(held, np.asarray(predicted), n * size)
        cdef const double* leverages = doubles(held, leverage, n)
        cdef const double* gp_variances = doubles(held, predictive_variances, n)
        cdef const double* recent_inflations = doubles(held, recent, n)
        cdef const double* scores = NULL
        if self.coefficients != NULL:
            scores = doubles(held, np.asarray(components), n * self.n_components)
        result = np.empty(predicted.shape)
        cdef double* target = <double*>address(result)
        cdef const double* noise
        cdef double factor, h, inflation, excess, recent_factor
        with nogil:
            for i in range(n):
                noise = self.variance
                if self.mean_slope != NULL:
                    noise_at_mean(centres + i * size, noise, self.mean_slope, self.is_square, size,
                                  target)
                    noise = target
                factor = self.sample_factor(scores + i * self.n_components,
                                            1 if gp_variances == NULL else gp_variances[i])
                h = 0 if leverages == NULL else leverages[i]
                inflation = self.base + self.slope * h
                excess = max(sqrt(h / self.leverage_limit) - 1, 0.0) ** 2
                if recent_inflations == NULL:
                    combine(noise, factor * inflation, self.extrapolation, excess, size, target)
                else:
                    recent_factor = factor * (recent_inflations[i] or RECENT_FLOOR * inflation)
                    if excess:
                        for e in range(size):
                            target[e] = recent_factor * noise[e] * pow(max(
                                (factor * inflation + excess * self.extrapolation[e] / noise[e])
                                / recent_factor, FIT_FLOOR), 1 - recent_weight)
                    else:
                        recent_factor *= pow(max(factor * inflation / recent_factor, FIT_FLOOR),
                                             1 - recent_weight)
                        combine(noise, recent_factor, self.extrapolation, 0, size, target)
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
    """centres ∓ multiple * sqrt(variances), of shape (n_samples, 2, ...)."""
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


cdef wide_void mean_square(const double* y, const double* centre, const double* variance,
                           Py_ssize_t n, double* mean) noexcept nogil:
    """The mean of (y - centre)² / variance, ignoring NaN. Eight partial sums let it vectorise."""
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

    The last limit is the predictive variance's, whose ratio replaces T²'s where it is larger.
    """
    cdef list held = []
    cdef Py_ssize_t n = len(t2), n_inputs = q.shape[1], i, j
    cdef Py_ssize_t width = 1 + n_inputs + (y is not None), size = 0
    cdef const double* limit = doubles(held, np.asarray(limits), width + 1)
    cdef const double* t2_values = doubles(held, t2, n)
    cdef const double* q_values = doubles(held, q, n * n_inputs)
    cdef const double* gp_variances = doubles(held, predictive_variances, n)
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
            row[0] = ratio(t2_values[i], limit[0])
            if gp_variances != NULL:
                row[0] = max(row[0], gp_variances[i] / limit[width])
            for j in range(n_inputs):
                row[1 + j] = ratio(q_values[i * n_inputs + j], limit[1 + j])
            if observed != NULL:
                mean_square(observed + i * size, centre + i * size, variance + i * size, size,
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
