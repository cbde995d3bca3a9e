"""A quick screen for outliers: variances that are too large for a few samples' interdecile range.
"""

cimport numpy as cnp
from libc.math cimport INFINITY

from mtot._kernels._blas cimport address, check_mode, checked_rows, extent, scratch, vector

cnp.import_array()


cdef Py_ssize_t offset_of(cnp.ndarray array, Py_ssize_t entry) noexcept:
    """In bytes, of a flat entry within its sample."""
    cdef Py_ssize_t offset = 0
    cdef int axis
    for axis in range(array.ndim - 1, 0, -1):
        offset += entry % array.shape[axis] * array.strides[axis]
        entry //= array.shape[axis]
    return offset


cdef double value_at(cnp.ndarray array, Py_ssize_t offset) except? -1:
    cdef char* place = <char*>address(array) + offset
    if cnp.PyArray_ISBEHAVED_RO(array) and cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT64:
        return (<double*>place)[0]
    if cnp.PyArray_ISBEHAVED_RO(array) and cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32:
        return (<float*>place)[0]
    return float(cnp.PyArray_GETITEM(array, place))


cdef inline void keep_smallest(double* smallest, Py_ssize_t count, double value) noexcept:
    """Insert `value` among the `count` smallest values so far, which are in ascending order."""
    cdef Py_ssize_t i
    for i in range(count):
        smallest[i], value = min(smallest[i], value), max(smallest[i], value)


def outgrows_deciles(cnp.ndarray array not None, rows, variances, bint every_entry):
    """Whether any entry's variance exceeds the square of its interdecile range.

    The deciles are of these `rows`, at least three, of `array` (n_samples, ...). Where the range is
    zero, the threshold is the sum of the other entries' variances. Without `every_entry`, only the
    entry with the largest variance is tested.
    """
    check_mode(array, 0)
    cdef Py_ssize_t size = extent(array, 1, array.ndim), widest = 0, entry, offset, i
    rows, variances = checked_rows(rows, len(array)), vector(variances, size, cnp.NPY_FLOAT64)
    cdef Py_ssize_t n = len(rows), count = max(n // 10, 1) + 1
    if n < 3 or not size:
        raise ValueError(f"deciles need three rows that have entries, got {n} of {size}")
    # Only the extreme tenth at each end is kept, so the array is read in place and never sorted.
    ends = scratch(2 * count, cnp.NPY_FLOAT64)
    cdef double* lows = <double*>address(ends)
    cdef double* negated_highs = lows + count
    cdef const cnp.npy_intp* index = <const cnp.npy_intp*>address(rows)
    cdef const double* variance = <const double*>address(variances)
    cdef double total = 0, value, width, threshold
    for entry in range(size):
        total += variance[entry]
        widest = entry if variance[entry] > variance[widest] else widest
    for entry in range(0 if every_entry else widest, size if every_entry else widest + 1):
        offset = offset_of(array, entry)
        for i in range(2 * count):
            lows[i] = INFINITY
        for i in range(n):
            value = value_at(array, index[i] * array.strides[0] + offset)
            keep_smallest(lows, count, value)
            keep_smallest(negated_highs, count, -value)
        width = -negated_highs[count - 1] - lows[count - 1]
        threshold = width * width if width else total - variance[entry]
        if variance[entry] > threshold > 0:
            return True
    return False
