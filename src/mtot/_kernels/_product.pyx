"""Mode-n products and chains of them, as GEMMs on the tensor where it lies."""

cimport numpy as cnp
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from cython cimport floating
from libc.stdlib cimport free, malloc
from libc.string cimport memcpy, memmove

from mtot._kernels._blas cimport (
    address, all_finite, check_mode, checked, dense, empty_matrix, extent, float_type, gemm,
    gemm_before, nothing_ahead, scratch, vector, wide_void
)
from mtot._kernels._pool cimport TASK_FLOPS
from mtot._kernels._tiles cimport SLICE_AHEAD, Ahead, lanes

import numpy as np

from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    CACHE_ITEMS = 16384  # a block of samples that stays in L2 from one product to the next
    GEMM_ROWS = 128  # fewer rows than this do not repay the packing of the other factor
    MAX_BLOCK_ITEMS = 2097152  # bounds a block that is enlarged to reach GEMM_ROWS
    MAX_ROWS = 1048576  # per call, so that any number of rows fits BLAS's int
    FLOPS_PER_READ = 24  # the cost of reading a value, for `split`
    NARROW_BYTES = 32  # a slice with shorter rows fills no vector
    NARROW_PANEL = 24  # columns of a panel of such slices, which fill whole vectors


cdef cnp.ndarray as_matrix(matrix):
    float_type(matrix)
    if cnp.PyArray_NDIM(matrix) != 2:
        raise ValueError(f"expected a matrix, got shape {matrix.shape}")
    checked(max(cnp.PyArray_DIM(matrix, 0), cnp.PyArray_DIM(matrix, 1)))
    return matrix


cdef cnp.ndarray stored(cnp.ndarray matrix, int typenum, bint* transposed):
    """The matrix in C order, or its transpose where that saves a copy."""
    transposed[0] = cnp.PyArray_IS_F_CONTIGUOUS(matrix) and not cnp.PyArray_IS_C_CONTIGUOUS(matrix)
    if transposed[0] and cnp.PyArray_TYPE(matrix) == typenum and cnp.PyArray_ISBEHAVED_RO(matrix):
        return matrix  # whose memory is just that
    return dense(matrix.T if transposed[0] else matrix, typenum)


cdef cnp.ndarray stored_for(Step* step, cnp.ndarray matrix, int typenum):
    """Along the last mode, tiles want whichever side of the matrix fills their vectors."""
    cdef int width = lanes(4 if typenum == cnp.NPY_FLOAT32 else 8)
    step.rank, step.size = matrix.shape[0], matrix.shape[1]
    if width and step.right == 1 and cnp.PyArray_SIZE(matrix) < MAX_BLOCK_ITEMS:
        step.transposed = step.rank >= width
        return dense(matrix.T if step.transposed else matrix, typenum)
    return stored(matrix, typenum, &step.transposed)


cdef inline void copy_columns(const floating* source, Py_ssize_t source_ld, floating* target,
                              Py_ssize_t target_ld, Py_ssize_t rows,
                              Py_ssize_t columns) noexcept nogil:
    cdef Py_ssize_t i, j
    for j in range(columns):
        for i in range(rows):
            target[i * target_ld + j] = source[i * source_ld + j]


cdef bint apply_narrow(const Step* step, const floating* source, floating* target,
                       Py_ssize_t left) noexcept nogil:
    """Slices of a few channels fill no vector, so many are laid side by side for one product."""
    cdef Py_ssize_t size = step.size, rank = step.rank, right = step.right, first = 0, count, i
    cdef Py_ssize_t group = min(left, NARROW_PANEL // right), width = group * right
    cdef floating* panel = <floating*>malloc((size + rank) * width * sizeof(floating))
    if panel == NULL:
        return False
    cdef floating* product = panel + size * width
    while first < left:
        count = min(group, left - first)
        for i in range(count):
            copy_columns(source + (first + i) * size * right, right, panel + i * right, width, size,
                         right)
        gemm(step.transposed, False, rank, count * right, size, <const floating*>step.matrix,
             rank if step.transposed else size, <const floating*>panel, width, <floating>0, product,
             width)
        for i in range(count):
            copy_columns(<const floating*>product + i * right, width,
                         target + (first + i) * rank * right, right, rank, right)
        first += count
    free(panel)
    return True


cdef void apply_step(const Step* step, const floating* source, floating* target, Py_ssize_t left,
                     Py_ssize_t columns, Ahead upcoming) noexcept nogil:
    """Multiply `left` slices, in their first `columns` columns; prefetch `upcoming` meanwhile.

    Along the last mode, the slices are the rows of one matrix. Otherwise each takes one GEMM.
    """
    cdef const floating* matrix = <const floating*>step.matrix
    cdef Py_ssize_t ld = step.rank if step.transposed else step.size, i = 0
    cdef Py_ssize_t size = step.size * step.right
    cdef Ahead ahead = nothing_ahead()
    if step.right == 1:
        while i < left:
            gemm_before(upcoming, False, not step.transposed, min(left - i, <Py_ssize_t>MAX_ROWS),
                        step.rank, step.size, source + i * size, size, matrix, ld,
                        <floating>0, target + i * step.rank, step.rank)
            i += MAX_ROWS
        return
    if left > 1 and step.right * sizeof(floating) < NARROW_BYTES:
        if apply_narrow(step, source, target, left):
            return
    for i in range(left):
        if upcoming.start != NULL:
            ahead.size = upcoming.size // left
            ahead.start = upcoming.start + i * ahead.size
        elif size * <Py_ssize_t>sizeof(floating) <= SLICE_AHEAD:
            ahead.start = <const char*>(source + (i + 1) * size)
            ahead.size = size * sizeof(floating)
        gemm_before(ahead, step.transposed, False, step.rank, columns, step.size, matrix, ld,
                    source + i * size, step.right, <floating>0,
                    target + i * step.rank * step.right, step.right)


def mode_product(tensor, matrix, int mode):
    """The product along `mode` with a (rank, size) matrix, in the tensor's precision."""
    cdef int typenum = float_type(tensor)
    cdef cnp.ndarray t = dense(tensor, typenum)
    cdef Step step
    check_mode(t, mode)
    step.left, step.right = extent(t, 0, mode), checked(extent(t, mode + 1, t.ndim))
    cdef cnp.ndarray m = stored_for(&step, as_matrix(matrix), typenum)
    step.matrix = address(m)
    if step.size != t.shape[mode]:
        raise ValueError(
            f"the matrix has {step.size} columns, but mode {mode} has size {t.shape[mode]}"
        )
    shape = list(tensor.shape)
    shape[mode] = step.rank
    if not cnp.PyArray_SIZE(t) or not step.rank:
        return np.zeros(shape, t.dtype)
    result = np.empty(shape, t.dtype)
    cdef char* source = <char*>address(t)
    cdef char* target = <char*>address(result)
    cdef Py_ssize_t item = cnp.PyArray_ITEMSIZE(t)
    # Tasks split the slices; but if those are few and wide, their columns.
    cdef bint by_column = step.left < 8 and step.right > GEMM_ROWS

    def multiply(span):
        cdef Py_ssize_t first = span[0], count = span[1] - span[0]
        cdef char* a = source + first * item * (1 if by_column else step.size * step.right)
        cdef char* b = target + first * item * (1 if by_column else step.rank * step.right)
        cdef Py_ssize_t left = step.left if by_column else count
        cdef Py_ssize_t columns = count if by_column else step.right
        with nogil:
            if typenum == cnp.NPY_FLOAT32:
                apply_step(&step, <const float*>a, <float*>b, left, columns, nothing_ahead())
            else:
                apply_step(&step, <const double*>a, <double*>b, left, columns, nothing_ahead())

    cdef Py_ssize_t count = step.right if by_column else step.left
    cdef double flops = (2.0 * step.rank + FLOPS_PER_READ) * cnp.PyArray_SIZE(t)
    most = count // GEMM_ROWS if by_column or step.right == 1 else count
    parallel_map(multiply, split(count, flops, min(most, 16)))
    return result


cdef int threaded_gemm(bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k,
                       const floating* a, const floating* b, floating beta,
                       floating* c) except -1 nogil:
    """`gemm` of contiguous matrices. Only one that is worth several tasks takes the GIL."""
    if 2.0 * m * n * k < 2.0 * TASK_FLOPS:
        gemm(trans_a, trans_b, m, n, k, a, m if trans_a else k, b, k if trans_b else n, beta, c, n)
        return 0
    with gil:
        return split_gemm(floating is float, trans_a, trans_b, m, n, k, <const char*>a,
                          <const char*>b, beta, <char*>c)


cdef int split_gemm(bint single, bint trans_a, bint trans_b, Py_ssize_t m, Py_ssize_t n,
                    Py_ssize_t k, const char* a, const char* b, double beta, char* c) except -1:
    """Each task takes a span of c's longer side, so none needs another's result."""
    cdef Py_ssize_t item = 4 if single else 8
    cdef Py_ssize_t lda = m if trans_a else k, ldb = k if trans_b else n

    def multiply(span):
        cdef Py_ssize_t first = span[0], rows = m, columns = n
        cdef const char* x = a
        cdef const char* y = b
        cdef char* z = c
        if m >= n:
            rows = span[1] - first
            x += first * item * (1 if trans_a else k)
            z += first * item * n
        else:
            columns = span[1] - first
            y += first * item * (k if trans_b else 1)
            z += first * item
        with nogil:
            if single:
                gemm(trans_a, trans_b, rows, columns, k, <const float*>x, lda,
                     <const float*>y, ldb, <float>beta, <float*>z, n)
            else:
                gemm(trans_a, trans_b, rows, columns, k, <const double*>x, lda,
                     <const double*>y, ldb, beta, <double*>z, n)

    cdef Py_ssize_t most = max(2, min(max(m, n) // GEMM_ROWS, 16))
    parallel_map(multiply, split(max(m, n), 2.0 * m * n * k, most))
    return 0


def matmul(a, b):
    """``a @ b`` for matrices; either may be a transposed view, which is not copied."""
    cdef int typenum = cnp.NPY_FLOAT64 if float_type(a) != float_type(b) else float_type(a)
    cdef bint trans_a, trans_b
    cdef cnp.ndarray left = as_matrix(a), right = as_matrix(b)
    cdef Py_ssize_t m = left.shape[0], k = left.shape[1], n = right.shape[1]
    if right.shape[0] != k:
        raise ValueError(f"cannot multiply matrices of shapes {a.shape} and {b.shape}")
    left, right = stored(left, typenum, &trans_a), stored(right, typenum, &trans_b)
    if not (m and n and k):
        return np.zeros((m, n), left.dtype)
    result = empty_matrix(m, n, typenum)
    cdef void* pa = address(left)
    cdef void* pb = address(right)
    cdef void* pc = address(result)
    with nogil:
        if typenum == cnp.NPY_FLOAT32:
            threaded_gemm[float](trans_a, trans_b, m, n, k, <float*>pa, <float*>pb, 0, <float*>pc)
        else:
            threaded_gemm[double](trans_a, trans_b, m, n, k, <double*>pa, <double*>pb, 0,
                                  <double*>pc)
    return result


cpdef list cheapest_order(shapes):
    """The order of products with (rank, size) matrices that takes the fewest flops.

    Swapping two neighbours shows that the one with the larger 1/rank - 1/size goes first.
    """
    cdef Py_ssize_t rank, size
    cdef list costs = []
    for rank, size in shapes:
        costs.append((1.0 / max(size, 1) - 1.0 / max(rank, 1), len(costs)))
    costs.sort()
    return [index for _, index in costs]


cdef Py_ssize_t product(list sizes, Py_ssize_t first, Py_ssize_t stop) except -1:
    cdef Py_ssize_t total = 1, k
    for k in range(first, stop):
        total = checked(total * checked(sizes[k]))
    return total


cdef wide_void run_block(Chain chain, const floating* source, floating* target, Py_ssize_t n,
                         floating* front, floating* back) noexcept nogil:
    """Centre n samples and apply the steps. Intermediates alternate between `front` and `back`."""
    cdef Py_ssize_t i, j, size = chain.size_in
    cdef const double* shift = chain.shift
    cdef const double* factors = chain.factors_in
    cdef floating* centred = front if chain.n_steps else target
    cdef const Step* step
    cdef int k
    cdef Ahead upcoming = nothing_ahead()
    if shift != NULL:
        # Centring waits on memory, so the next block is fetched during this one's first product.
        upcoming.start = <const char*>(source + n * size)
        upcoming.size = n * size * sizeof(floating)
        for i in range(n):
            if factors == NULL:
                for j in range(size):
                    centred[i * size + j] = <floating>(source[i * size + j] - shift[j])
            else:
                for j in range(size):
                    centred[i * size + j] = <floating>(
                        (source[i * size + j] - shift[j]) * factors[j]
                    )
            if chain.has_mask:
                for j in range(size):
                    centred[i * size + j] = centred[i * size + j] if shift[j] == shift[j] else 0
        source = centred
    if not chain.n_steps:
        if source != target:
            memcpy(target, source, n * size * sizeof(floating))
        return
    for k in range(chain.n_steps):
        step = chain.steps + k
        back = target if k == chain.n_steps - 1 else back
        apply_step(step, source, back, n * step.left, step.right, upcoming)
        source, upcoming = back, nothing_ahead()
        front, back = back, front


cdef wide_void rescale(Chain chain, floating* target, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t i, j, size = chain.size_out
    cdef const double* factors = chain.factors_out
    cdef const floating* offset = <const floating*>chain.offset
    for i in range(n if offset != NULL else 0):
        if factors == NULL:
            for j in range(size):
                target[i * size + j] += offset[j]
        else:
            for j in range(size):
                target[i * size + j] = <floating>(target[i * size + j] * factors[j] + offset[j])


cdef class Chain:
    """Map each sample x to ((x - shift) / scale_in ×₁ M₁ ×₂ M₂ ...) * scale_out + offset.

    Each matrix M is (rank, size), or None. Samples go through in blocks, so no intermediate is ever
    as large as the data. Where the shift is NaN, the position is masked: it counts as zero.
    """

    def __cinit__(self, tuple shape, matrices, shift, offset, bint single, scale_in=None,
                  scale_out=None):
        cdef int typenum = cnp.NPY_FLOAT32 if single else cnp.NPY_FLOAT64
        cdef Step* step
        cdef Py_ssize_t fewest_rows = GEMM_ROWS
        if len(matrices) != len(shape) or 0 in shape:
            raise ValueError(f"{len(matrices)} matrices do not suit samples of shape {shape}")
        if scale_in is not None and shift is None:
            shift = np.zeros(shape)
        if scale_out is not None and offset is None:
            offset = np.zeros(np.shape(scale_out))
        cdef list modes = [k for k, matrix in enumerate(matrices) if matrix is not None]
        cdef list sizes = list(shape)
        self.steps = <Step*>PyMem_Malloc((len(modes) + 1) * sizeof(Step))
        if self.steps == NULL:
            raise MemoryError
        self.single, self.keep_alive = single, []
        self.size_in = self.size_out = product(sizes, 0, len(sizes))
        self.buffer_size = self.size_in if shift is not None and modes else 0
        self.flops = FLOPS_PER_READ * self.size_in
        for index in cheapest_order([matrices[k].shape for k in modes]):
            mode, step = modes[index], self.steps + self.n_steps
            step.left, step.right = product(sizes, 0, mode), product(sizes, mode + 1, len(sizes))
            matrix = stored_for(step, as_matrix(matrices[mode]), typenum)
            if step.size != sizes[mode] or not step.rank:
                raise ValueError(
                    f"a matrix of shape {matrices[mode].shape} does not suit mode {mode + 1}"
                )
            self.keep_alive.append(matrix)
            step.matrix, step.mode = address(matrix), mode
            sizes[mode] = step.rank
            self.flops += 2.0 * step.rank * self.size_out
            if self.n_steps:
                self.buffer_size = max(self.buffer_size, self.size_out)
            self.size_out = product(sizes, 0, len(sizes))
            if step.right == 1:
                fewest_rows = min(fewest_rows, step.left)
            self.n_steps += 1
        shift = vector(shift, self.size_in, cnp.NPY_FLOAT64)
        offset = vector(offset, self.size_out, typenum)
        factors = vector(None if scale_in is None else 1 / scale_in, self.size_in, cnp.NPY_FLOAT64)
        scale_out = vector(scale_out, self.size_out, cnp.NPY_FLOAT64)
        self.keep_alive += [shift, offset, factors, scale_out]
        self.factors_in = <const double*>address(factors)
        self.factors_out = <const double*>address(scale_out)
        self.shift, self.offset = <const double*>address(shift), address(offset)
        self.has_mask = shift is not None and not all_finite(self.shift, self.size_in)
        self.shape_out = tuple(sizes)
        cdef Py_ssize_t largest = max(self.buffer_size, self.size_in, self.size_out)
        # As many samples as stay in cache, but enough to give a last-mode GEMM its GEMM_ROWS.
        self.block = max(
            1, CACHE_ITEMS // largest, min(GEMM_ROWS // fewest_rows, MAX_BLOCK_ITEMS // largest)
        )

    def __dealloc__(self):
        PyMem_Free(self.steps)

    cdef Py_ssize_t scratch_size(self, Py_ssize_t n) noexcept nogil:
        return 2 * min(n, self.block) * self.buffer_size

    cdef void set_basis(self, int mode, const double* basis) noexcept nogil:
        """Overwrite a float64 chain's matrix for `mode`, if any, by basis' (rank x size)."""
        cdef Py_ssize_t i, j
        cdef int k
        cdef Step* step
        for k in range(self.n_steps):
            step = self.steps + k
            if step.mode == mode and step.transposed:
                memmove(<void*>step.matrix, basis, step.size * step.rank * sizeof(double))
            elif step.mode == mode:
                for j in range(step.rank):
                    for i in range(step.size):
                        (<double*>step.matrix)[j * step.size + i] = basis[i * step.rank + j]

    cdef void run(self, const void* source, void* target, Py_ssize_t n, void* work) noexcept nogil:
        cdef Py_ssize_t i = 0, half = self.scratch_size(n) // 2
        while i < n:
            if self.single:
                run_block(self, <const float*>source + i * self.size_in,
                          <float*>target + i * self.size_out, min(self.block, n - i),
                          <float*>work, <float*>work + half)
                rescale(self, <float*>target + i * self.size_out, min(self.block, n - i))
            else:
                run_block(self, <const double*>source + i * self.size_in,
                          <double*>target + i * self.size_out, min(self.block, n - i),
                          <double*>work, <double*>work + half)
                rescale(self, <double*>target + i * self.size_out, min(self.block, n - i))
            i += self.block


cdef run_chain(tensor, list matrices, shift, offset, scale_in, scale_out):
    cdef int typenum = float_type(tensor)
    cdef cnp.ndarray t = dense(tensor, typenum)
    check_mode(t, 0)
    for part in matrices + [shift, offset, scale_in, scale_out]:
        if part is not None:
            break
    else:
        return t
    cdef bint single = typenum == cnp.NPY_FLOAT32
    cdef Chain chain = Chain(tensor.shape[1:], matrices, shift, offset, single, scale_in, scale_out)
    result = np.empty((t.shape[0],) + chain.shape_out, t.dtype)
    cdef char* source = <char*>address(t)
    cdef char* target = <char*>address(result)
    cdef Py_ssize_t item = cnp.PyArray_ITEMSIZE(t), n = t.shape[0]

    def run_span(span):
        cdef Py_ssize_t first = span[0], count = span[1] - span[0]
        work = scratch(chain.scratch_size(count), typenum)
        cdef void* pwork = address(work)
        with nogil:
            chain.run(source + first * item * chain.size_in,
                      target + first * item * chain.size_out, count, pwork)

    parallel_map(run_span, split(n, n * chain.flops, max(2, min(n // chain.block, 16))))
    return result


def project(tensor, bases, shift=None, scale=None):
    """Take (sample - shift) / scale, and multiply each later mode by its basis, transposed.

    A basis of None leaves its mode alone; with nothing to do, the tensor itself comes back.
    """
    matrices = [None if basis is None else basis.T for basis in bases]
    return run_chain(tensor, matrices, shift, None, scale, None)


def expand(tensor, bases, offset=None, scale=None):
    """Multiply each later mode by its basis, and take sample * scale + offset."""
    return run_chain(tensor, list(bases), None, offset, None, scale)
