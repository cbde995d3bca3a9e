"""The sweep of the paper's Algorithm 1, on the compressed response G of shape (n_rows, Q_1, ...).

The state is the output bases V_i, the target T = G x V_1' x ... x V_d', and the fitted values
F = sum_j Z_j C_j on those bases. Most sweeps take microseconds, so each line of the algorithm is
one call without the GIL, on arrays that are allocated once.

A basis needs G projected on all the others. That is formed a block of rows at a time, and
multiplied with F while it is in the cache. The last one also gives T, so G is read once for each
truncated mode.
"""

cimport numpy as cnp
from cpython.ref cimport PyObject
from libc.string cimport memset

from mtot._kernels._blas cimport (
    checked, dense, dot, doubles, gemm, scratch, wide_void, zero_matrix
)
from mtot._kernels._core_step cimport CoreStep
from mtot._kernels._polar cimport polar, polar_work
from mtot._kernels._product cimport Chain

import numpy as np

from mtot._kernels._product import matmul, project
from mtot._kernels.threads import parallel_map, split

cnp.import_array()

cdef enum:
    MOST_SPANS = 16  # each has a cross product of its own


cdef class Mode:
    """A truncated mode. A row of G, projected on the other bases, is left x size x right."""

    cdef int index
    cdef Py_ssize_t left, size, right, rank
    cdef cnp.ndarray basis
    cdef Chain others, own  # from G to that partial projection, and from there to T


cdef class Sweeper:
    """G, a start for each mode's basis (None leaves it whole), and a `CoreStep` for each input."""

    cdef readonly list bases
    cdef list steps, modes, spans
    cdef cnp.ndarray step_pointers, mode_pointers  # the lists, for use without the GIL
    cdef cnp.ndarray g, target, fitted, partial, cross_products, chain_work, polar_work
    cdef Py_ssize_t n_rows, width, n_steps, n_modes, n_spans

    def __cinit__(self, g, bases, steps):
        cdef CoreStep step
        cdef Mode mode
        self.g, self.steps = dense(g, cnp.NPY_FLOAT64), list(steps)
        self.bases = [None if v is None else np.array(v, np.float64, order="C") for v in bases]
        self.target = project(self.g, self.bases)
        self.n_rows, self.width = len(self.g), self.target[0].size
        self.fitted = zero_matrix(self.n_rows, self.width)
        checked(self.fitted.size)
        for step in self.steps:
            if step is None or (step.n_rows, step.width) != (self.n_rows, self.width):
                raise ValueError("a core does not suit the response and its bases")
            if step.term.any():
                self.fitted += step.term if step.q is None else matmul(step.q, step.term)
        self.modes = [self.make_mode(k) for k, v in enumerate(self.bases) if v is not None]
        self.step_pointers, self.n_steps = pointers_to(self.steps), len(self.steps)
        self.mode_pointers, self.n_modes = pointers_to(self.modes), len(self.modes)

        cdef Py_ssize_t row = 1, cross = 1, work = 1, rank = 1, most = MOST_SPANS
        cdef double flops = 0
        for mode in self.modes:
            flops = max(flops, self.n_rows * (mode.others.flops + mode.own.flops))
            most = min(most, self.g.size // mode.basis.size)
            row = max(row, mode.others.size_out if mode.others.n_steps else 0)
            cross, rank = max(cross, mode.basis.size), max(rank, polar_work(mode.rank))
            work = max(work, mode.others.scratch_size(self.n_rows))
        self.spans = list(enumerate(split(self.n_rows, flops, most)))
        self.n_spans = len(self.spans)
        self.partial = scratch(self.n_rows * row, cnp.NPY_FLOAT64)
        self.cross_products = np.empty((self.n_spans, cross))
        self.chain_work, self.polar_work = np.empty((self.n_spans, work)), np.empty(rank)

    cdef Mode make_mode(self, int index):
        cdef Mode mode = Mode()
        mode.index, mode.basis = index, self.bases[index]
        mode.size, mode.rank = mode.basis.shape[0], mode.basis.shape[1]
        if mode.rank > mode.size:
            raise ValueError(f"a basis of {mode.size} rows cannot have {mode.rank} columns")
        checked(mode.basis.size)
        # The chains get copies, as `set_basis` overwrites their matrices.
        others = [None if v is None or k == index else v.copy().T for k, v in enumerate(self.bases)]
        own = [v.copy().T if k == index else None for k, v in enumerate(self.bases)]
        mode.others = Chain((<object>self.g).shape[1:], others, None, None, False)
        mode.own = Chain(mode.others.shape_out, own, None, None, False)
        mode.left, mode.right = mode.own.steps[0].left, mode.own.steps[0].right
        checked(self.n_rows * mode.left)
        return mode

    def update_cores(self):
        """Proposition 2, for each input in turn."""
        cdef PyObject** steps = <PyObject**>cnp.PyArray_DATA(self.step_pointers)
        cdef Py_ssize_t j
        with nogil:
            self.swap_fit_and_residual()
            for j in range(self.n_steps):
                (<CoreStep>steps[j]).update(doubles(self.fitted))
            self.swap_fit_and_residual()

    def update_bases(self):
        """Proposition 3, for each mode in turn: V_i is the polar factor of Y_(i) S'."""
        cdef PyObject** modes = <PyObject**>cnp.PyArray_DATA(self.mode_pointers)
        cdef Py_ssize_t i
        with nogil:
            if self.n_modes and self.has_fit():
                for i in range(self.n_modes):
                    self.update_basis(<Mode>modes[i])
                self.on_all_rows(<Mode>modes[self.n_modes - 1], False)

    def gain(self):
        """What the fit takes off the null model's loss: 2 <T, F> - ||F||², less the penalties."""
        cdef const double* fitted = doubles(self.fitted)
        cdef Py_ssize_t size = self.n_rows * self.width
        cdef double gain = 2 * dot(doubles(self.target), fitted, size) - dot(fitted, fitted, size)
        cdef CoreStep step
        for step in self.steps:
            gain -= step.penalty
        return gain

    cdef wide_void swap_fit_and_residual(self) noexcept nogil:
        cdef double* fitted = doubles(self.fitted)
        cdef const double* target = doubles(self.target)
        cdef Py_ssize_t i
        for i in range(self.n_rows * self.width):
            fitted[i] = target[i] - fitted[i]

    cdef bint has_fit(self) noexcept nogil:
        """Whether any core is not zero; otherwise every basis is as good as another."""
        cdef PyObject** steps = <PyObject**>cnp.PyArray_DATA(self.step_pointers)
        cdef const double* term
        cdef Py_ssize_t j, i
        for j in range(self.n_steps):
            term = doubles((<CoreStep>steps[j]).term)
            for i in range((<CoreStep>steps[j]).rank * self.width):
                if term[i]:
                    return True
        return False

    cdef int update_basis(self, Mode mode) except -1 nogil:
        cdef PyObject** modes = <PyObject**>cnp.PyArray_DATA(self.mode_pointers)
        cdef double* cross = doubles(self.cross_products)
        cdef Py_ssize_t stride = cnp.PyArray_DIM(self.cross_products, 1), span, i
        self.on_all_rows(mode, True)
        for span in range(1, self.n_spans):  # in a fixed order, so the threads change no bit
            for i in range(mode.size * mode.rank):
                cross[i] += cross[span * stride + i]
        polar(cross, mode.size, mode.rank, doubles(mode.basis), doubles(self.polar_work))
        for i in range(self.n_modes):
            (<Mode>modes[i]).others.set_basis(mode.index, doubles(mode.basis))
        mode.own.set_basis(mode.index, doubles(mode.basis))
        return 0

    cdef int on_all_rows(self, Mode mode, bint is_cross_product) except -1 nogil:
        """Sum the mode's cross product, or else finish T from its partial projection."""
        if self.n_spans == 1:
            self.on_rows(mode, is_cross_product, 0, 0, self.n_rows)
            return 0
        with gil:
            return self.on_threads(mode, is_cross_product)

    cdef int on_threads(self, Mode mode, bint is_cross_product) except -1:
        def task(item):
            cdef Py_ssize_t span = item[0], first = item[1][0], stop = item[1][1]
            with nogil:
                self.on_rows(mode, is_cross_product, span, first, stop)

        parallel_map(task, self.spans)
        return 0

    cdef void on_rows(self, Mode mode, bint is_cross_product, Py_ssize_t span, Py_ssize_t first,
                      Py_ssize_t stop) noexcept nogil:
        cdef Py_ssize_t size = mode.others.size_out, count
        cdef double* g = doubles(self.g)
        cdef double* partial = doubles(self.partial) if mode.others.n_steps else g
        cdef double* work = doubles(self.chain_work) + span * cnp.PyArray_DIM(self.chain_work, 1)
        cdef double* cross = (
            doubles(self.cross_products) + span * cnp.PyArray_DIM(self.cross_products, 1)
        )
        if not is_cross_product:
            mode.own.run(partial + first * size, doubles(self.target) + first * self.width,
                         stop - first, work)
            return
        memset(cross, 0, mode.size * mode.rank * sizeof(double))
        while first < stop:
            count = min(mode.others.block, stop - first)
            mode.others.run(g + first * mode.others.size_in, partial + first * size, count, work)
            add_cross_product(mode, partial + first * size,
                              doubles(self.fitted) + first * self.width, count, cross)
            first += count


cdef void add_cross_product(Mode mode, const double* partial, const double* fitted,
                            Py_ssize_t n_rows, double* cross) noexcept nogil:
    """cross (size x rank) += the product of the two tensors' unfoldings along the mode."""
    cdef Py_ssize_t size = mode.size, rank = mode.rank, right = mode.right, i
    if right == 1:
        gemm(True, False, size, rank, n_rows * mode.left, partial, size, fitted, rank, 1.0, cross,
             rank)
        return
    for i in range(n_rows * mode.left):
        gemm(False, True, size, rank, right, partial + i * size * right, right,
             fitted + i * rank * right, right, 1.0, cross, rank)


cdef cnp.ndarray pointers_to(list objects):
    cdef cnp.ndarray pointers = scratch(len(objects), cnp.NPY_INTP)
    cdef Py_ssize_t i
    for i in range(len(objects)):
        (<PyObject**>cnp.PyArray_DATA(pointers))[i] = <PyObject*>objects[i]
    return pointers
