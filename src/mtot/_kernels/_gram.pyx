"""Gram and cross-Gram matrices along any mode, summed panel by panel without an unfolded copy."""

cimport numpy as cnp
from cython cimport floating

from mtot._kernels._blas cimport (
    address, aligned, check_mode, checked, dense, extent, float_type, gemm_before, mirror,
    nothing_ahead, scratch, syrk, vector, wide_void, zero_matrix
)
from mtot._kernels._tiles cimport SLICE_AHEAD, Ahead, Block, add_shifted, lanes, transpose_block

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    PANEL_ITEMS = 24576  # values in a panel for BLAS, which stays in cache from gather to product
    MIN_PANEL_WIDTH = 512  # columns, to amortise each panel's update of the whole result
    IN_PLACE_WIDTH = 96  # slices this wide go to BLAS where they lie
    TILED_ROWS = 256  # the most rows for which panels are shaped for the register tiles
    TILED_ITEMS = 12288  # values in such a panel: it and the next, prefetched one fit in L2
    TILED_WIDTH = 96  # its fewest columns, for the broadcast tiles
    COPIED_WIDTH = 32  # columns of a gathered panel of a wide operand, so that it stays in cache
    WINDOW = 512  # rows of a wide unfolding taken at once
    FLOPS_PER_READ = 24  # the cost of reading a value, for `split`
    DOT_ROWS = 64  # beyond this, broadcast tiles repay the transposing that they need
    LINE = 16  # float32 values in a cache line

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
    bint packs_transposed  # whether its panels are transposed as they are gathered


cdef inline bint is_transposed(const Unfolding* u) noexcept nogil:
    """Whether the unfolding's columns are contiguous, so that its panels are stored transposed."""
    return u.right == 1 and u.slices_per_sample > 0


cdef inline Py_ssize_t padded(Py_ssize_t count) noexcept nogil:
    """Rows of this many values each start on a cache line, so that no vector straddles two."""
    return count if count < LINE else (count + LINE - 1) // LINE * LINE


cdef inline Block block_at(const Unfolding* u, Py_ssize_t column,
                           Py_ssize_t max_width) noexcept nogil:
    """The block from this column on that lies in one slice, or along the last mode one sample."""
    cdef Py_ssize_t index = column // u.right, start = column % u.right, sample = u.first
    cdef Py_ssize_t offset = (index * u.size + u.first) * u.right + start, position = start
    cdef Block b
    b.rows, b.columns = u.rows, min(u.right - start, max_width)
    b.ld, b.shift_ld, b.scale_ld = u.right, 0, 1
    if u.slices_per_sample:
        sample, b.shift_ld, b.scale_ld = index // u.slices_per_sample, u.right, 0
        position = offset - sample * u.slices_per_sample * u.size * u.right
    if is_transposed(u):
        b.rows, b.columns = min((sample + 1) * u.slices_per_sample - index, max_width), u.rows
        b.ld = b.shift_ld = u.size
    b.source, b.single = <const char*>u.data + offset * (4 if u.single else 8), u.single
    b.shift = u.shift if u.shift == NULL else u.shift + position
    b.scale = u.scale if u.scale == NULL else u.scale + sample
    return b


cdef wide_void copy_block(Block b, const stored* source, floating* target,
                          Py_ssize_t ld) noexcept nogil:
    cdef Py_ssize_t i, j
    cdef double scale
    if b.columns == b.ld == b.shift_ld == ld:  # one long row is faster than many short ones
        b.rows, b.columns = 1, b.rows * b.columns
    for i in range(b.rows):
        scale = 1 if b.scale == NULL else b.scale[i * b.scale_ld]
        if b.shift == NULL:
            for j in range(b.columns):
                target[j] = <floating>(source[j] * scale)
        else:
            for j in range(b.columns):
                target[j] = <floating>((source[j] - b.shift[j]) * scale)
            b.shift += b.shift_ld
        source, target = source + b.ld, target + ld


cdef void gather(const Unfolding* u, floating* panel, Py_ssize_t ld, Py_ssize_t column,
                 Py_ssize_t width) noexcept nogil:
    """Pack `width` columns of the unfolding into `panel`, centred and scaled on the way."""
    cdef Py_ssize_t done = 0
    cdef floating* target
    cdef Block b
    while done < width:
        b = block_at(u, column + done, width - done)
        target = panel + done * (ld if is_transposed(u) or u.packs_transposed else 1)
        done += b.rows if is_transposed(u) else b.columns
        if u.packs_transposed:
            transpose_block(&b, target, ld)
        elif u.single:
            copy_block(b, <const float*>b.source, target, ld)
        else:
            copy_block(b, <const double*>b.source, target, ld)


cdef inline bint in_place(const Unfolding* u, bint single) noexcept nogil:
    return (u.shift == NULL and u.scale == NULL and u.single == single and not u.packs_transposed
            and (is_transposed(u) or u.right >= IN_PLACE_WIDTH))


cdef inline Py_ssize_t panel_size(const Unfolding* u, Py_ssize_t rows, Py_ssize_t width,
                                  bint single) noexcept nogil:
    return 0 if in_place(u, single) else padded(rows) * padded(width)


cdef const floating* panel_at(const Unfolding* u, floating* buffer, Py_ssize_t column,
                              Py_ssize_t width, int* ld) noexcept nogil:
    if in_place(u, floating is float):
        ld[0] = u.size if is_transposed(u) else u.right
        return (<const floating*>u.data + (column // u.right * u.size + u.first) * u.right
                + column % u.right)
    ld[0] = u.rows if is_transposed(u) else padded(u.rows if u.packs_transposed else width)
    gather(u, buffer, ld[0], column, width)
    return buffer


cdef inline Ahead next_panel(const Unfolding* u, Py_ssize_t column,
                             Py_ssize_t width) noexcept nogil:
    """The next panel's memory, to prefetch; for a part of a slice, as much of the next slice."""
    cdef Ahead ahead = nothing_ahead()
    cdef Py_ssize_t item = 4 if u.single else 8
    if u.rows == u.size and (u.right <= width or u.size * u.right * item <= SLICE_AHEAD):
        ahead.start = <const char*>u.data + (column + max(width, u.right)) * u.size * item
        ahead.size = width * u.size * item
    return ahead


cdef wide_void add_singles(const float* product, Py_ssize_t rows, Py_ssize_t columns, bint upper,
                           double* total, Py_ssize_t ld) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(rows):
        for j in range(i if upper else 0, columns):
            total[i * ld + j] += product[i * columns + j]


cdef void accumulate(const Unfolding* a, const Unfolding* b, Py_ssize_t column, Py_ssize_t stop,
                     Py_ssize_t max_width, floating* work, double* total,
                     int ld_total) noexcept nogil:
    """Add the product of columns column .. stop to `total`; b is NULL for a Gram."""
    cdef bint single = floating is float, transposed = is_transposed(a) or a.packs_transposed
    cdef Py_ssize_t width, n_b = a.rows if b == NULL else b.rows
    cdef bint whole_slices = not transposed and (
        in_place(a, single) or (b != NULL and in_place(b, single))
    )
    cdef const floating* panel_a
    cdef const floating* panel_b
    # `work` holds a's panel, then b's, and then any float32 product.
    cdef floating* work_b = work + panel_size(a, a.rows, max_width, single)
    cdef floating* product
    cdef int lda, ldb, ldc
    # A float32 panel is multiplied in float32, and added up in float64.
    if floating is float:
        product, ldc = work_b + (0 if b == NULL else panel_size(b, n_b, max_width, single)), n_b
    else:
        product, ldc = total, ld_total
    while column < stop:
        width = min(max_width, stop - column)
        if whole_slices:
            width = min(width, a.right - column % a.right)
        panel_a = panel_at(a, work, column, width, &lda)
        if b == NULL:
            syrk(next_panel(a, column, width), transposed, a.rows, width, panel_a, lda,
                 <floating>(not single), product, ldc)
        else:
            panel_b = panel_at(b, work_b, column, width, &ldb)
            gemm_before(next_panel(b, column, width), transposed, not transposed, a.rows, n_b,
                        width, panel_a, lda, panel_b, ldb, <floating>(not single), product, ldc)
        if single:
            add_singles(<const float*>product, a.rows, n_b, b == NULL, total, ld_total)
        column += width


cdef (Py_ssize_t, Py_ssize_t) panel_shape(const Unfolding* a, const Unfolding* b, bint cross,
                                          bint single) noexcept:
    """How many of b's rows to take at once, and at most how many of its columns."""
    cdef Py_ssize_t rows = min(b.rows, <Py_ssize_t>WINDOW) if cross else b.rows, max_width
    cdef bint broadcasts = a.packs_transposed or is_transposed(b)
    if lanes(8) and max(a.rows, rows) <= TILED_ROWS // (1 if broadcasts else 2):
        # Room in L2 for this panel and the next, and whole slices if they fit.
        max_width = max(<Py_ssize_t>(TILED_WIDTH if broadcasts else 256), TILED_ITEMS // rows)
        max_width *= 1 + single  # the same bytes
        return rows, max_width if max_width < b.right else max_width // b.right * b.right
    if cross and broadcasts and in_place(b, single):  # long runs of memory, and few packings of a
        return b.rows if b.rows < 8 * WINDOW else 4 * WINDOW, MIN_PANEL_WIDTH
    if cross and broadcasts and lanes(8) and a.rows <= DOT_ROWS:  # the copy stays in the cache
        return rows, COPIED_WIDTH * (1 + single) * (1 + (a.rows > COPIED_WIDTH))
    return rows, max(<Py_ssize_t>MIN_PANEL_WIDTH, PANEL_ITEMS // rows)


cdef bint add_ungathered(const Unfolding* a, const Unfolding* b, Py_ssize_t first, Py_ssize_t stop,
                         double* total) noexcept:
    """Add a' (b - shift) of two float64 matrices, if the tiles can centre b as they read it."""
    cdef bint are_matrices = b.right == 1 and b.slices_per_sample == 1
    if not are_matrices or not in_place(a, False) or b.single or b.shift == NULL or b.scale != NULL:
        return False
    with nogil:
        return add_shifted(a.size, b.rows, stop - first, <const double*>a.data + first * a.size,
                           <const double*>b.data + first * b.size + b.first, b.size,
                           b.shift + b.first, total + b.first)


cdef int add_product(Unfolding a, Unfolding b, bint cross, Py_ssize_t first, Py_ssize_t stop,
                     bint single, cnp.ndarray total) except -1:
    cdef Py_ssize_t rows, max_width, end = b.first + b.rows
    cdef double* sums = <double*>address(total)
    if cross and add_ungathered(&a, &b, first, stop, sums):
        return 0
    if lanes(8) and not cross and a.right >= 4:
        a.packs_transposed = DOT_ROWS < a.rows <= TILED_ROWS
    rows, max_width = panel_shape(&a, &b, cross, single)
    max_width = min(max_width, stop - first)
    cdef Py_ssize_t panels = panel_size(&a, a.rows, max_width, single)
    panels += panel_size(&b, rows, max_width, single) if cross else 0
    work = scratch(panels + single * a.rows * rows + LINE,
                   cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64)
    cdef void* pwork = aligned(work)
    cdef Unfolding* other = &b if cross else NULL
    with nogil:
        while b.first < end:
            b.rows = min(rows, end - b.first)
            if single:
                accumulate(&a, other, first, stop, max_width, <float*>pwork, sums + b.first, b.size)
            else:
                accumulate(&a, other, first, stop, max_width, <double*>pwork, sums + b.first,
                           b.size)
            b.first += b.rows
    return 0


cdef Unfolding unfolding(cnp.ndarray t, int mode) except *:
    cdef Unfolding u
    check_mode(t, mode)
    u.data, u.shift, u.scale, u.first = address(t), NULL, NULL, 0
    u.packs_transposed = False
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
        return zero_matrix(a.size, b.size)
    cdef double flops = ((1.0 + cross) * a.size + FLOPS_PER_READ) * b.size * columns
    cdef cnp.ndarray total

    def add_rows(span):
        cdef Unfolding window = b
        window.first, window.rows = span[0], span[1] - span[0]
        add_product(a, window, True, 0, columns, single, total)

    def sum_columns(span):
        partial = zero_matrix(a.size, b.size)
        add_product(a, b, cross, span[0], span[1], single, partial)
        return partial

    if cross and b.size >= 2 * WINDOW:
        # A wide product is split by the result's columns, and needs no partial sums.
        total = zero_matrix(a.size, b.size)
        parallel_map(add_rows, split(b.size, flops, max(2, b.size // (4 * WINDOW))))
        return total
    # Otherwise the sum is split. Each task has a partial result to add, so it needs many columns.
    max_tasks = max(2, columns // (16 * max(a.size, b.size)))
    partials = parallel_map(sum_columns, split(columns, flops, max_tasks))
    total = partials[0]
    for partial in partials[1:]:
        total += partial
    if not cross:
        mirror(<double*>address(total), a.size)
    return total
