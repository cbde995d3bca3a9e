"""``expand(cores, bases)`` in strips of columns and blocks of rows, so that it is never whole."""

cimport numpy as cnp

from mtot._kernels._blas cimport dense, scratch
from mtot._kernels._product cimport Chain

cnp.import_array()

cdef enum:
    WIDTH = 4096  # columns, whose sums or constants stay in the cache from row to row


cdef class Strip:
    """The `width` columns from `first` on, which come from some indices of the first mode."""

    def __cinit__(self, cores, list bases, Py_ssize_t first):
        self.cores = dense(cores, cnp.NPY_FLOAT64)
        self.chain = Chain(cores.shape[1:], bases, None, None, False)
        self.first, self.width = first, self.chain.size_out

    cdef cnp.ndarray new_buffer(self):
        """Room for one block of expanded rows, followed by the chain's scratch."""
        cdef Py_ssize_t block = min(self.chain.block, self.cores.shape[0])
        cdef Py_ssize_t size = block * self.width + self.chain.scratch_size(block)
        return scratch(size + 8, cnp.NPY_FLOAT64)  # with room to be `aligned`

    cdef const double* row(self, Py_ssize_t i, Py_ssize_t start, Py_ssize_t stop,
                           double* buffer) noexcept nogil:
        """Call this for rows start .. stop in turn. They are expanded a block at a time."""
        cdef Py_ssize_t place = (i - start) % self.chain.block
        cdef Py_ssize_t count = min(self.chain.block, stop - i)
        if place == 0:
            self.chain.run(<const double*>cnp.PyArray_DATA(self.cores) + i * self.chain.size_in,
                           buffer, count, buffer + count * self.width)
        return buffer + place * self.width


cdef list strips_of(cores, list bases):
    """Cut along the first mode into strips of about WIDTH columns, each contiguous in a flat row.
    """
    cdef Strip strip = Strip(cores, bases, 0)
    if strip.width < 2 * WIDTH:
        return [strip]
    cdef Py_ssize_t length = strip.chain.shape_out[0], first = 0
    cdef Py_ssize_t count = min(strip.width // WIDTH, length)
    strips = []
    for k in range(count):
        part = slice(length * k // count, length * (k + 1) // count)
        if bases[0] is None:
            strip = Strip(cores[:, part], bases, first)
        else:
            strip = Strip(cores, [bases[0][part], *bases[1:]], first)
        strips.append(strip)
        first += strip.width
    return strips
