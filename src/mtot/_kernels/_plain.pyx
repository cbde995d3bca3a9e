"""Whether a user's arrays can go to the kernels as they are, with no other validation."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, all_finite, float_type, wide_void

cnp.import_array()


cdef Py_ssize_t count_plain(list arrays, shapes, int typenum) except -1:
    """The sample count, if all are C-ordered ndarrays of this type and these shapes; else 0."""
    cdef cnp.ndarray x
    cdef Py_ssize_t n = 0, j
    cdef tuple shape
    cdef int mode
    if len(arrays) != len(shapes):
        return 0
    for j in range(len(arrays)):
        if not cnp.PyArray_CheckExact(arrays[j]):
            return 0
        x, shape = arrays[j], shapes[j]
        if (
            cnp.PyArray_TYPE(x) != typenum or not cnp.PyArray_ISCARRAY_RO(x)
            or x.ndim != len(shape) + 1 or (j and x.shape[0] != n)
        ):
            return 0
        for mode in range(len(shape)):
            if x.shape[mode + 1] != <Py_ssize_t>shape[mode]:
                return 0
        n = x.shape[0]
    return n


cdef wide_void check_finite(const void* values, Py_ssize_t size, bint single,
                            bint* finite) noexcept nogil:
    if single:
        finite[0] = all_finite(<const float*>values, size)
    else:
        finite[0] = all_finite(<const double*>values, size)


def count_ready(list arrays, shapes, Py_ssize_t most):
    """`count_plain` in one precision, if the count is at most `most` and all are finite; else 0."""
    if not arrays or not cnp.PyArray_CheckExact(arrays[0]):
        return 0
    cdef int typenum = float_type(arrays[0])
    cdef Py_ssize_t n = count_plain(arrays, shapes, typenum)
    cdef bint finite = 0 < n <= most
    for x in arrays:
        if finite:
            check_finite(address(x), cnp.PyArray_SIZE(x), typenum == cnp.NPY_FLOAT32, &finite)
    return n if finite else 0
