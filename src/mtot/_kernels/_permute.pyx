"""Cache-blocked permutation of a tensor's modes: the copy behind every matricization."""

cimport numpy as cnp
from cython cimport floating
from libc.string cimport memcpy

from mtot._kernels._blas cimport address, check_mode, dense, extent, float_type, scratch

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    MAX_MODES = 64
    TILE = 32  # a square of this side keeps its strided source lines in cache until all are used
    FLOPS_PER_COPY = 16  # the cost of copying a value, for `split`

cdef struct Layout:
    # The modes in output order, neighbours merged where the source allows. Strides count items.
    int ndim
    int tiled  # the mode along which the source is fastest
    Py_ssize_t size[MAX_MODES]
    Py_ssize_t read[MAX_MODES]
    Py_ssize_t write[MAX_MODES]


cdef void copy_tile(const floating* source, floating* target, Py_ssize_t rows, Py_ssize_t columns,
                    Py_ssize_t read_row, Py_ssize_t read_column,
                    Py_ssize_t write_row) noexcept nogil:
    """Copy a strip (rows, columns), TILE columns at a time. Writes are contiguous."""
    cdef Py_ssize_t i, j, start = 0, stop
    if read_column == 1:
        for i in range(rows):
            memcpy(target + i * write_row, source + i * read_row, columns * sizeof(floating))
        return
    while start < columns:
        stop = min(start + TILE, columns)
        for i in range(rows):
            for j in range(start, stop):
                target[i * write_row + j] = source[i * read_row + j * read_column]
        start = stop


cdef void copy_strips(const Layout* layout, const floating* source, floating* target,
                      Py_ssize_t first, Py_ssize_t stop) noexcept nogil:
    """Copy strips of TILE rows along the tiled mode by the whole of the last mode."""
    cdef int last = layout.ndim - 1, mode
    cdef Py_ssize_t strip, rest, count, index, read, write, rows = 1
    for strip in range(first, stop):
        rest, read, write = strip, 0, 0
        for mode in range(last - 1, -1, -1):
            count = layout.size[mode]
            if mode == layout.tiled:
                count = (count + TILE - 1) // TILE
                index = rest % count * TILE
                rows = min(<Py_ssize_t>TILE, layout.size[mode] - index)
            else:
                index = rest % count
            rest //= count
            read += index * layout.read[mode]
            write += index * layout.write[mode]
        copy_tile(source + read, target + write, rows, layout.size[last],
                  layout.read[layout.tiled], layout.read[last], layout.write[layout.tiled])


cdef Layout plan(cnp.ndarray view) noexcept:
    """Merge the view's modes, and tile the one, other than the last, with the least stride."""
    cdef Layout layout
    cdef Py_ssize_t size, stride, written = 1
    cdef int mode, n = 1
    layout.size[0], layout.read[0] = 1, 0  # a leading dummy, so that there is always a mode to tile
    for mode in range(view.ndim):
        size, stride = view.shape[mode], view.strides[mode] // cnp.PyArray_ITEMSIZE(view)
        if size == 1:
            continue
        if n > 1 and layout.read[n - 1] == size * stride:
            n -= 1
            size *= layout.size[n]
        layout.size[n], layout.read[n] = size, stride
        n += 1
    if n == 1:
        layout.size[1], layout.read[1], n = 1, 1, 2
    layout.ndim, layout.tiled = n, n - 2
    for mode in range(n - 1, -1, -1):
        layout.write[mode] = written
        written *= layout.size[mode]
        if 0 < mode < n - 1 and abs(layout.read[mode]) < abs(layout.read[layout.tiled]):
            layout.tiled = mode
    return layout


def permuted(tensor, axes, shape):
    """``tensor.transpose(axes).reshape(shape)``: a view if no entry need move, else a copy."""
    return reshaped(behaved(tensor).transpose(axes), shape)


def unfolded(tensor, int mode):
    """`permuted` to a matrix with a row for each index of `mode`."""
    cdef cnp.ndarray t = behaved(tensor)
    cdef cnp.npy_intp order[MAX_MODES]
    cdef cnp.PyArray_Dims axes
    cdef int axis
    check_mode(t, mode)
    order[0] = mode
    for axis in range(1, t.ndim):
        order[axis] = axis - (axis <= mode)
    axes.ptr, axes.len = &order[0], t.ndim
    cdef Py_ssize_t columns = extent(t, 0, mode) * extent(t, mode + 1, t.ndim)
    return reshaped(cnp.PyArray_Transpose(t, &axes), (t.shape[mode], columns))


cdef cnp.ndarray behaved(tensor):
    """Aligned, native floats, with any strides."""
    cdef int typenum = float_type(tensor)
    if cnp.PyArray_NDIM(tensor) >= MAX_MODES:
        raise ValueError(f"a tensor may have at most {MAX_MODES - 1} modes")
    if cnp.PyArray_TYPE(tensor) == typenum and cnp.PyArray_ISBEHAVED_RO(tensor):
        return tensor
    return dense(tensor, typenum)


cdef reshaped(cnp.ndarray view, shape):
    cdef Layout layout
    if cnp.PyArray_SIZE(view) and not cnp.PyArray_IS_C_CONTIGUOUS(view):
        layout = plan(view)
        if layout.ndim != 3 or shape != (layout.size[1], layout.size[2]):
            view = copied(view, &layout)
    return cnp.PyArray_Reshape(view, shape)


cdef cnp.ndarray copied(cnp.ndarray view, const Layout* layout):
    cdef Py_ssize_t size = cnp.PyArray_SIZE(view), rows = layout.size[layout.tiled]
    cdef Py_ssize_t strips = (
        size // (rows * layout.size[layout.ndim - 1]) * ((rows + TILE - 1) // TILE)
    )
    result = scratch(size, cnp.PyArray_TYPE(view))
    cdef bint single = cnp.PyArray_TYPE(view) == cnp.NPY_FLOAT32
    cdef void* source = address(view)
    cdef void* target = address(result)

    def copy_span(span):
        cdef Py_ssize_t first = span[0], stop = span[1]
        with nogil:
            if single:
                copy_strips(layout, <const float*>source, <float*>target, first, stop)
            else:
                copy_strips(layout, <const double*>source, <double*>target, first, stop)

    # Few tasks, so that two threads seldom fault in the same fresh huge page.
    parallel_map(copy_span, split(strips, <double>FLOPS_PER_COPY * size, 8))
    return result
