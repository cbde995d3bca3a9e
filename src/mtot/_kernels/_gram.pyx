"""Gram and cross-Gram matrices along any mode, summed panel by panel without an unfolded copy."""

cimport numpy as cnp
from cython cimport floating

from mtot._kernels._blas cimport (
    address, check_mode, checked, dense, extent, float_type, gemm_before, mirror, nothing_ahead,
    scratch, syrk, vector, wide_void
)
from mtot._kernels._tiles cimport Ahead, lanes

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    PANEL_ITEMS = 24576
    MIN_PANEL_WIDTH = 512
    IN_PLACE_WIDTH = 96  # slices this wide go to BLAS where they lie
    TILED_ROWS = 256
    TILED_ITEMS = 12288
    TILED_WIDTH = 96
    WINDOW = 512  # rows of a wide unfolding taken at once
    FLOPS_PER_READ = 8

ctypedef fused stored:
    float
    double

cdef struct Unfolding:
    # Rows first .. first + rows of the unfolding of a (left, size, right) tensor.
    const void* data
    const double* shift  # per position within a sample, or NULL
    const double* scale  # per sample, or NULL
    Py_ssize_t size, right, first, rows
    Py_ssize_t slices_per_sample  # 0 along the sample mode
    bint single


cdef inline bint is_transposed(const Unfolding* u) noexcept nogil:
    """Whether the unfolding's columns are contiguous, so that its panels are stored transposed."""
    return u.right == 1 and u.slices_per_sample > 0


cdef inline void centre(const Unfolding* u, const stored* source, floating* target, Py_ssize_t n,
                        Py_ssize_t sample, Py_ssize_t position) noexcept nogil:
    cdef double scale = 1 if u.scale == NULL else u.scale[sample]
    cdef const double* shift
    cdef Py_ssize_t j
    if u.shift == NULL:
        for j in range(n):
            target[j] = <floating>(source[j] * scale)
    else:
        shift = u.shift + position
        for j in range(n):
            target[j] = <floating>((source[j] - shift[j]) * scale)


cdef wide_void gather(const Unfolding* u, const stored* data, floating* panel, Py_ssize_t column,
                      Py_ssize_t width) noexcept nogil:
    cdef Py_ssize_t done = 0, run, i, row, index, start, sample = 0, base = 0
    while done < width:
        index, start = (column + done) // u.right, (column + done) % u.right
        run = min(u.right - start, width - done)
        if u.slices_per_sample:
            sample, base = index // u.slices_per_sample, index % u.slices_per_sample * u.size
        if is_transposed(u):
            centre(u, data + index * u.size + u.first, panel + done * u.rows, u.rows,
                   sample, base + u.first)
        else:
            for i in range(u.rows):
                row = u.first + i
                centre(u, data + (index * u.size + row) * u.right + start, panel + i * width + done,
                       run, sample if u.slices_per_sample else row,
                       (base + row) * u.right + start if u.slices_per_sample else start)
        done += run


cdef inline bint in_place(const Unfolding* u, bint single) noexcept nogil:
    return (u.shift == NULL and u.scale == NULL and u.single == single
            and (is_transposed(u) or u.right >= IN_PLACE_WIDTH))


cdef const floating* panel_at(const Unfolding* u, floating* buffer, Py_ssize_t column,
                              Py_ssize_t width, int* ld) noexcept nogil:
    if in_place(u, floating is float):
        ld[0] = u.size if is_transposed(u) else u.right
        return (<const floating*>u.data + (column // u.right * u.size + u.first) * u.right
                + column % u.right)
    if u.single:
        gather(u, <const float*>u.data, buffer, column, width)
    else:
        gather(u, <const double*>u.data, buffer, column, width)
    ld[0] = u.rows if is_transposed(u) else width
    return buffer


cdef inline Ahead after(const Unfolding* u, Py_ssize_t column, Py_ssize_t width) noexcept nogil:
    """The memory behind the next panel, if that is one stretch."""
    cdef Ahead ahead = nothing_ahead()
    cdef Py_ssize_t item = 4 if u.single else 8
    if u.rows == u.size and u.right <= width:
        ahead.start = <const char*>u.data + column * u.size * item
        ahead.size = width * u.size * item
    return ahead


cdef void accumulate(const Unfolding* a, const Unfolding* b, Py_ssize_t column, Py_ssize_t stop,
                     Py_ssize_t most, floating* work, double* total, int ld_total) noexcept nogil:
    """Add the product of columns column .. stop to `total`; b is NULL for a Gram."""
    cdef bint single = floating is float, transposed = is_transposed(a)
    cdef Py_ssize_t width, i, j, n_b = a.rows if b == NULL else b.rows
    cdef bint whole_slices = not transposed and (
        in_place(a, single) or (b != NULL and in_place(b, single))
    )
    cdef const floating* panel_a
    cdef const floating* panel_b
    cdef floating* product
    cdef int lda, ldb, ldc
    # A float32 panel is multiplied in float32, and added up in float64.
    if floating is float:
        product, ldc = work + (a.rows + n_b) * most, n_b
    else:
        product, ldc = total, ld_total
    while column < stop:
        width = min(most, stop - column)
        if whole_slices:
            width = min(width, a.right - column % a.right)
        panel_a = panel_at(a, work, column, width, &lda)
        if b == NULL:
            syrk(after(a, column + width, width), transposed, a.rows, width, panel_a, lda,
                 <floating>(not single), product, ldc)
        else:
            panel_b = panel_at(b, work + a.rows * most, column, width, &ldb)
            gemm_before(after(b, column + width, width), transposed, not transposed, a.rows, n_b,
                        width, panel_a, lda, panel_b, ldb, <floating>(not single), product, ldc)
        if single:
            for i in range(a.rows):
                for j in range(i if b == NULL else 0, n_b):
                    total[i * ld_total + j] += product[i * n_b + j]
        column += width


cdef int add_product(Unfolding a, Unfolding b, bint cross, Py_ssize_t first, Py_ssize_t stop,
                     bint single, cnp.ndarray total) except -1:
    cdef Py_ssize_t rows = min(b.rows, <Py_ssize_t>WINDOW) if cross else b.rows
    cdef Py_ssize_t most = min(stop - first, max(<Py_ssize_t>MIN_PANEL_WIDTH, PANEL_ITEMS // rows))
    if lanes(8) and max(a.rows, rows) <= TILED_ROWS // (1 if is_transposed(&b) else 2):
        # Room in the second cache for this panel and the next, and whole slices if they fit.
        most = max(<Py_ssize_t>(TILED_WIDTH if is_transposed(&b) else 256), TILED_ITEMS // rows)
        most = min(stop - first, most if most < b.right else most // b.right * b.right)
    cdef Py_ssize_t end = b.first + b.rows
    work = scratch((a.rows + rows) * most + single * a.rows * rows,
                   cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64)
    cdef void* pwork = address(work)
    cdef double* sums = <double*>address(total)
    cdef Unfolding* other = &b if cross else NULL
    with nogil:
        while b.first < end:
            b.rows = min(rows, end - b.first)
            if single:
                accumulate(&a, other, first, stop, most, <float*>pwork, sums + b.first, b.size)
            else:
                accumulate(&a, other, first, stop, most, <double*>pwork, sums + b.first, b.size)
            b.first += b.rows
    return 0


cdef Unfolding unfolding(cnp.ndarray t, int mode) except *:
    cdef Unfolding u
    check_mode(t, mode)
    u.data, u.shift, u.scale, u.first = address(t), NULL, NULL, 0
    u.size = u.rows = checked(t.shape[mode])
    u.right = checked(extent(t, mode + 1, t.ndim))
    u.slices_per_sample = extent(t, 1, mode) if mode else 0
    u.single = cnp.PyArray_TYPE(t) == cnp.NPY_FLOAT32
    return u


def gram(tensor, int mode, *, left=None, shift=None, scale=None, left_shift=None,
         bint precise=False):
    """``unfold(left) @ unfold(tensor).T`` along `mode`, in float64; `left` defaults to `tensor`.

    Each sample of `tensor` first has `shift` taken off and is multiplied by its entry of `scale`;
    `left_shift` centres `left`. With `precise`, float32 data is multiplied in float64.
    """
    cdef bint cross = left is not None
    cdef cnp.ndarray t = dense(tensor, float_type(tensor))
    cdef cnp.ndarray other = dense(left, float_type(left)) if cross else t
    cdef Unfolding a = unfolding(other, mode), b = unfolding(t, mode)
    if cross and (left.shape[:mode], left.shape[mode + 1:]) != (
        tensor.shape[:mode], tensor.shape[mode + 1:]
    ):
        raise ValueError(f"shapes {left.shape} and {tensor.shape} differ outside mode {mode}")
    shift = vector(shift, extent(t, 1, t.ndim), cnp.NPY_FLOAT64)
    left_shift = vector(left_shift, extent(other, 1, other.ndim), cnp.NPY_FLOAT64)
    scale = vector(scale, t.shape[0], cnp.NPY_FLOAT64)
    b.shift, b.scale = <const double*>address(shift), <const double*>address(scale)
    a.shift = <const double*>address(left_shift)
    if not cross:
        a = b
    cdef bint single = a.single and b.single and not precise
    cdef Py_ssize_t columns = extent(t, 0, mode) * b.right
    if not (columns and a.size and b.size):
        return np.zeros((a.size, b.size))
    flops = ((1.0 + cross) * a.size + FLOPS_PER_READ) * b.size * columns
    cdef cnp.ndarray total

    def add_rows(span):
        cdef Unfolding window = b
        window.first, window.rows = span[0], span[1] - span[0]
        add_product(a, window, True, 0, columns, single, total)

    def sum_columns(span):
        partial = np.zeros((a.size, b.size))
        add_product(a, b, cross, span[0], span[1], single, partial)
        return partial

    if cross and b.size >= 2 * WINDOW:
        # A wide product is shared out by its columns, and needs no partial sums.
        total = np.zeros((a.size, b.size))
        parallel_map(add_rows, split(b.size, flops, b.size // WINDOW))
        return total
    most = max(2, columns // (16 * max(a.size, b.size)))
    partials = parallel_map(sum_columns, split(columns, flops, most))
    total = partials[0]
    for partial in partials[1:]:
        total += partial
    if not cross:
        mirror(<double*>address(total), a.size)
    return total
