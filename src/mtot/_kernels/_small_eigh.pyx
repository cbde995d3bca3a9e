"""Eigenvectors of a small symmetric matrix, on which LAPACK spends its time in calls and set-up.

The method is the classic one (Golub and Van Loan, section 8.3): Householder reflections to a
tridiagonal matrix, and then implicit QR steps with Wilkinson's shift. Rows are padded with zeros to
whole vectors, and every long loop adds multiples of rows, so that all of them vectorise.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, frexp, ldexp, sqrt
from libc.string cimport memset

from mtot._kernels._blas cimport unshared, wide_void

cdef enum:
    LANES = 8  # doubles in a cache line and in the widest vector; rows are padded to a multiple
    STEPS_PER_VALUE = 30  # two are usual

cdef double NEGLIGIBLE = 1e-100  # for a matrix scaled to about 1; its square does not underflow


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    return (count + LANES - 1) & -LANES


cdef inline void add_row(unshared target, double factor, const double* row,
                         Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(padded(size)):
        target[j] += factor * row[j]


cdef inline void clear(unshared row, Py_ssize_t first, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(first, padded(size)):
        row[j] = 0


cdef inline double dot(const double* a, const double* b, Py_ssize_t size) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t j
    for j in range(size):
        total += a[j] * b[j]
    return total


cdef wide_void tridiagonalize(double* a, Py_ssize_t n, double* diagonal, double* off_diagonal,
                              unshared w) noexcept nogil:
    """Row i of `a` becomes the v of the reflection I - v v' that cleared it."""
    cdef Py_ssize_t ld = padded(n), i, j, k
    cdef double length, factor, v_k, w_k
    cdef double* v
    cdef double* row
    for i in range(n - 1, 0, -1):
        v = a + i * ld
        diagonal[i], off_diagonal[i - 1] = v[i], v[i - 1]
        length = dot(v, v, i - 1)
        if length < NEGLIGIBLE * NEGLIGIBLE:
            clear(v, 0, n)
            continue
        length = copysign(sqrt(length + v[i - 1] * v[i - 1]), v[i - 1])
        off_diagonal[i - 1] = -length
        v[i - 1] += length
        factor = 1 / sqrt(length * v[i - 1])
        clear(v, i, n)
        for j in range(padded(i)):
            v[j], w[j] = v[j] * factor, 0
        for k in range(i):
            add_row(w, v[k], a + k * ld, i)
        clear(w, i, i)
        add_row(w, -dot(v, w, i) / 2, v, i)
        for k in range(i):
            row, v_k, w_k = a + k * ld, v[k], w[k]
            for j in range(padded(i)):
                row[j] -= v_k * w[j] + w_k * v[j]
    diagonal[0] = a[0]


cdef inline void rotate(unshared upper, unshared lower, double c, double s,
                        Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(padded(size)):
        upper[j], lower[j] = c * upper[j] + s * lower[j], c * lower[j] - s * upper[j]


cdef wide_void qr_step(double* d, double* e, Py_ssize_t size, double* rows,
                       Py_ssize_t n) noexcept nogil:
    """One implicit QR step on an unreduced block: diagonal d, off-diagonal e. It rotates `rows`.

    The eigenvectors are stored as rows, so that each Givens rotation runs over contiguous memory.
    """
    cdef double half = (d[size - 2] - d[size - 1]) / 2, last = e[size - 2] * e[size - 2]
    cdef double x = d[0] - d[size - 1] + last / (half + copysign(sqrt(half * half + last), half))
    cdef double bulge = e[0], coupling = e[0], square, length, c, s, change
    cdef Py_ssize_t k
    for k in range(size - 1):
        square = x * x + bulge * bulge
        length = sqrt(square)
        if k:
            e[k - 1] = length
        if not square > NEGLIGIBLE * NEGLIGIBLE:
            x, bulge, square, length = 1, 0, 1, 1
        # Each step waits for the last, so the division overlaps the square root.
        c, s = x / square * length, bulge / square * length
        change = s * (d[k + 1] - d[k]) + 2 * c * coupling
        d[k] += s * change
        d[k + 1] -= s * change
        e[k] = x = c * change - coupling
        bulge, coupling = s * e[k + 1], c * e[k + 1]
        rotate(rows + k * padded(n), rows + (k + 1) * padded(n), c, s, n)


cdef bint diagonalize(double* d, double* e, double* rows, Py_ssize_t n) noexcept nogil:
    """Leave the eigenvalues in d, and their vectors in `rows`; False if that does not converge."""
    cdef Py_ssize_t first, last = n - 1, steps = 0
    cdef double tolerance = 0  # relative to the norm, so that the null space deflates quickly
    for first in range(n):
        rows[first * padded(n) + first] = 1
        tolerance = max(tolerance, DBL_EPSILON / 2 * (fabs(d[first]) + fabs(e[first])))
    while last > 0 and steps < STEPS_PER_VALUE * n:
        first = last
        while first > 0 and fabs(e[first - 1]) > tolerance:
            first -= 1
        if first == last:
            last -= 1
        else:
            qr_step(d + first, e + first, last + 1 - first, rows + first * padded(n), n)
            steps += 1
    return last == 0


cdef wide_void reflect_back(const double* a, Py_ssize_t n, double* columns, Py_ssize_t count,
                            unshared w) noexcept nogil:
    """From eigenvectors of the tridiagonal matrix to those of the original."""
    cdef Py_ssize_t i, k
    for i in range(2, n):
        clear(w, 0, count)
        for k in range(i):
            add_row(w, a[i * padded(n) + k], columns + k * padded(count), count)
        for k in range(i):
            add_row(columns + k * padded(count), -a[i * padded(n) + k], w, count)


cdef int load_scaled(const double* matrix, Py_ssize_t n, double* a) noexcept nogil:
    """Both triangles from the upper, over a power of two whose exponent is returned."""
    cdef double largest = 0
    cdef Py_ssize_t i, j
    cdef int exponent
    for i in range(n):
        for j in range(i, n):
            largest = max(largest, fabs(matrix[i * n + j]))
    frexp(largest, &exponent)
    exponent = max(exponent, -1000)  # or the factor would overflow
    cdef double factor = ldexp(1, -exponent)
    for i in range(n):
        for j in range(i, n):
            a[i * padded(n) + j] = a[j * padded(n) + i] = matrix[i * n + j] * factor
    return exponent


cdef Py_ssize_t small_eigh_work(Py_ssize_t n) noexcept nogil:
    """The doubles of work space for a matrix of n rows."""
    return (3 * n + 3) * padded(n) + LANES


cdef bint small_eigh(const double* matrix, Py_ssize_t n, Py_ssize_t count, double* values,
                     double* vectors, double* work) noexcept nogil:
    """The `count` largest eigenvalues of a finite matrix, descending, and vectors (n, count).

    False in the rare case that the QR steps do not converge.
    """
    cdef Py_ssize_t ld = padded(n), i, j, best
    memset(work, 0, small_eigh_work(n) * sizeof(double))
    cdef double* a = <double*>((<size_t>work + 63) // 64 * 64)  # rows start on a cache line
    cdef double* rows = a + n * ld
    cdef double* d = rows + n * ld
    cdef double* e = d + ld
    cdef double* w = e + ld
    cdef double* columns = w + ld
    cdef int exponent = load_scaled(matrix, n, a)
    tridiagonalize(a, n, d, e, w)
    if not diagonalize(d, e, rows, n):
        return False
    for j in range(count):
        best = 0
        for i in range(n):
            best = i if d[i] > d[best] else best
        values[j], d[best] = ldexp(d[best], exponent), -2.0 * n  # below every eigenvalue
        for i in range(n):
            columns[i * padded(count) + j] = rows[best * ld + i]
    reflect_back(a, n, columns, count, w)
    for i in range(n):
        for j in range(count):
            vectors[i * count + j] = columns[i * padded(count) + j]
    return True
