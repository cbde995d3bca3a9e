"""Which products go to the register tiles of `tiles.h`, and in what pieces. The rest go to BLAS."""

from cython cimport floating


cdef extern from "tiles.h" nogil:
    ctypedef struct mtot_product:
        Py_ssize_t m, n, k, a_row, a_step, ldb, ldc, ahead_bytes
        const void* a
        const void* b
        void* c
        bint add, upper
        const char* ahead
        const void* shift

    ctypedef struct mtot_block:
        Py_ssize_t rows, columns
        const void* source
        const double* shift
        const double* scale
        void* target
        Py_ssize_t ld, shift_ld, scale_ld, target_ld
        bint single, single_target

    ctypedef void (*mtot_kernel)(const mtot_product*) noexcept nogil

    ctypedef struct mtot_tiles:
        const char* name
        int vector_bytes
        mtot_kernel broadcast[2]
        mtot_kernel streaming[2]
        mtot_kernel shallow[2]
        mtot_kernel dot[2]

    enum: MOST_DEPTH "MTOT_DEPTH"
    enum: SHALLOW "MTOT_SHALLOW"
    enum: STREAMS "MTOT_STREAMS"
    const mtot_tiles mtot_all_tiles[]
    int mtot_count_usable_tiles()
    void mtot_turn(const mtot_block*)

cdef enum:
    THIN = 64  # a product with more rows and columns than this repays BLAS's packing
    THIN_GRAM = 256  # BLAS packs a Gram matrix's one operand twice, for half the arithmetic
    SHORT = 64  # terms in a sum that is too short for BLAS, however large the product
    L1_BYTES = 24576  # bytes that stay in L1 beside the other operand
    DEPTH = 128  # rows of a strip of b that stay in L1
    STRIP_BYTES = 20480  # and their bytes, if they come from memory
    L2_BYTES = 131072  # the unit in which blocks that should stay in L2 are sized
    LOW = 16  # rows of a, up to which the product is bound by reading b from memory
    LOW_STREAMS = STREAMS // 2  # rows of b to read at once for such an a
    TINY = 8192  # multiplications, up to which OpenBLAS's small-matrix kernels are faster
    # Bytes of each row in one call of a dot kernel, so that the rows stay in cache.
    DOT_DEPTH = 4096

cdef const mtot_tiles* tiles = &mtot_all_tiles[mtot_count_usable_tiles() - 1]


def instruction_sets():
    """Those that this CPU has, the one in use by default last."""
    return [mtot_all_tiles[i].name.decode() for i in range(mtot_count_usable_tiles())]


def use_instruction_set(str name):
    """For tests and benchmarks; no kernel may be running."""
    global tiles
    tiles = &mtot_all_tiles[<int>instruction_sets().index(name)]


cdef int lanes(Py_ssize_t item_size) noexcept nogil:
    """The fewest columns that the tiles take; 0 if there are no tiles."""
    return min(tiles.vector_bytes, 32) // item_size


cdef void transpose_block(const Block* b, floating* target, Py_ssize_t ld) noexcept nogil:
    """Write the transpose of a block of at least eight rows. Only where there are `lanes`."""
    cdef mtot_block block = mtot_block(b.rows, b.columns, b.source, b.shift, b.scale, target, b.ld,
                                       b.shift_ld, b.scale_ld, ld, b.single, floating is float)
    mtot_turn(&block)


cdef struct Plan:
    mtot_kernel kernel  # NULL if the shape is not for the tiles
    Py_ssize_t rows, depth  # of a, for one call of the kernel
    bint by_rows  # whether each call fetches the rows of b that the next one reads


cdef Plan plan_broadcasts(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, Py_ssize_t ldb, bint upper,
                          Py_ssize_t item, bint has_hint) noexcept nogil:
    """Choose the kernel and blocking for c (m, n) = op(a) b, vectorised along the rows of b."""
    cdef Py_ssize_t width = tiles.vector_bytes // item, row_bytes = n * item
    cdef Plan plan = Plan(tiles.broadcast[item == 8], m, DEPTH, False)
    if DEPTH * min(row_bytes, 4 * tiles.vector_bytes) > STRIP_BYTES:
        plan.depth = STRIP_BYTES // min(row_bytes, 4 * tiles.vector_bytes)
    # With AVX-512, OpenBLAS has unpacked kernels of its own, which win on the very smallest,
    # unless those are slices of a stream: they fetch nothing ahead.
    cdef bint is_tiny = m * n * k <= TINY and not (has_hint and k >= STREAMS)
    is_tiny = is_tiny or (m <= 4 and k <= 16 and n > 16 * width)
    if n < lanes(item) or (is_tiny and tiles.vector_bytes == 64 and not upper):
        plan.kernel = NULL
    elif k <= SHALLOW and n >= 2 * width and k * row_bytes <= L1_BYTES and not upper:
        plan.kernel = tiles.shallow[item == 8]
    elif (n == ldb and k * row_bytes > SLICE_AHEAD and 8 * row_bytes <= L2_BYTES
          and m * row_bytes <= 2 * L2_BYTES):
        # Strips would read a large b by columns, which memory serves badly. So take a few whole
        # rows at a time, as c can wait in the cache between them.
        plan.depth, plan.by_rows = min(plan.depth, 2 * L2_BYTES // row_bytes), True
    elif m <= THIN and n >= 32 * width and k * ldb * item > 4 * L2_BYTES and not upper:
        # The hardware prefetches only so many streams at once. A taller c costs more to reload.
        plan.kernel, plan.depth = tiles.streaming[item == 8], LOW_STREAMS if m <= LOW else STREAMS
    elif m > THIN and not upper:
        # As many rows as fit in L2, since b's strips are copied anew for each block.
        plan.rows = max(48, 2 * L2_BYTES // ((k + n) * item) // 12 * 12)
        plan.depth = MOST_DEPTH  # as c would cost more to reload than b does
    return plan


cdef Plan plan_dots(bint trans_a, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, bint upper,
                    Py_ssize_t item) noexcept nogil:
    """Choose the blocking for c (m, n) = a b', as dot products that are vectorised along k."""
    cdef Plan plan = Plan(tiles.dot[item == 8], m, DOT_DEPTH // item, False)
    if trans_a or k * item < 4 * tiles.vector_bytes:  # summing lanes would outweigh the products
        plan.kernel = NULL
    elif (upper and m > THIN) or (n * min(k, plan.depth) * item > 4 * L2_BYTES and m > 4):
        plan.kernel = NULL
    elif m > THIN:
        plan.rows = max(4, L1_BYTES // (k * item) // 4 * 4)
    return plan


cdef bint add_shifted(Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const double* a, const double* b,
                      Py_ssize_t ldb, const double* shift, double* c) noexcept nogil:
    """c += a' (b - shift), with c's rows as far apart as b's; False if the shapes do not suit."""
    if not tiles.vector_bytes or m > LOW or n < tiles.vector_bytes:
        return False
    cdef Py_ssize_t n_pieces = (k + LOW_STREAMS - 1) // LOW_STREAMS, piece, first
    cdef mtot_product p
    p.m, p.n, p.a_row, p.a_step, p.ldb, p.ldc, p.c, p.shift = m, n, 1, m, ldb, ldb, c, shift
    p.add, p.upper, p.ahead = True, False, NULL
    for piece in range(n_pieces):
        first = k * piece // n_pieces
        p.k, p.a, p.b = k * (piece + 1) // n_pieces - first, a + first * m, b + first * ldb
        tiles.streaming[1](&p)
    return True


cdef bint tiled_gemm(
    bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const floating* a,
    Py_ssize_t lda, const floating* b, Py_ssize_t ldb, bint add, floating* c, Py_ssize_t ldc,
    bint upper, Ahead ahead,
) noexcept nogil:
    """As `gemm`; but if the shape is not for the tiles, do nothing and return False."""
    cdef Py_ssize_t item = sizeof(floating), i = 0, first, piece
    # BLAS clears c in a pass of its own, which a short sum does not repay either.
    cdef bint is_short = k <= SHORT and not trans_b and k * n * item <= L2_BYTES
    if not tiles.vector_bytes or (min(m, n) > (THIN_GRAM if upper else THIN) and not is_short):
        return False
    cdef Plan plan = (plan_dots(trans_a, m, n, k, upper, item) if trans_b
                      else plan_broadcasts(m, n, k, ldb, upper, item, ahead.start != NULL))
    if plan.kernel == NULL:
        return False

    cdef Py_ssize_t rows = plan.rows, n_pieces = (k + plan.depth - 1) // plan.depth
    cdef Py_ssize_t prefetch_bytes = ahead.size // (n_pieces * ((m + rows - 1) // rows))
    cdef mtot_product p
    p.shift, p.a_row, p.a_step = NULL, 1 if trans_a else lda, lda if trans_a else 1
    p.n, p.ldb, p.ldc, p.upper = n, ldb, ldc, upper
    p.ahead, p.ahead_bytes = ahead.start, prefetch_bytes
    while i < m:
        p.m, p.c = min(rows, m - i), c + i * ldc
        for piece in range(n_pieces):
            first = k * piece // n_pieces
            p.k, p.add = k * (piece + 1) // n_pieces - first, add or piece > 0
            p.a, p.b = a + i * p.a_row + first * p.a_step, b + first * (1 if trans_b else ldb)
            if plan.by_rows:
                p.ahead, p.ahead_bytes = <const char*>(b + (first + p.k) * ldb), p.k * ldb * item
            elif ahead.start == NULL and rows < m and not trans_a:  # a's next rows come next
                p.ahead_bytes = rows * lda * item // n_pieces
                p.ahead = <const char*>(a + (i + rows) * lda) + piece * p.ahead_bytes
            plan.kernel(&p)
            if ahead.start != NULL:
                p.ahead += prefetch_bytes
        i += rows
    return True
