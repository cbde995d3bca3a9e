"""A whole prediction in one call: centre, project, mix and expand, block by block."""

cimport numpy as cnp

from mtot._kernels._blas cimport address, all_finite, checked, dense, gemm, scratch
from mtot._kernels._covariance cimport MaternTerms
from mtot._kernels._plain cimport count_plain
from mtot._kernels._product cimport Chain
from mtot._kernels._warp cimport Warper

import numpy as np

from mtot._kernels.threads import parallel_map, split, thread_budget

cnp.import_array()

cdef enum:
    BLOCK = 128  # samples that go through all the stages together, to amortise each GEMM's packing
    BLOCK_ITEMS = 1048576  # the most values in a block's scores or cores, which bounds the scratch
    MAX_MODES = 64
    SMALL_FLOPS = 6000000  # below this, threads and BLAS limits cost more than they save


cdef inline void multiply(bint single, Py_ssize_t m, Py_ssize_t n, Py_ssize_t k, const void* a,
                          const void* b, bint add, void* c) noexcept nogil:
    if single:
        gemm(False, False, m, n, k, <const float*>a, k, <const float*>b, n, <float>add,
             <float*>c, n)
    else:
        gemm(False, False, m, n, k, <const double*>a, k, <const double*>b, n, <double>add,
             <double*>c, n)


cdef class Predictor:
    """The map x -> expand(scores(x) @ mixing @ loadings) + intercept, in one precision.

    `mixing` is (n_scores, n_mixed), and `loadings` (n_mixed, core size) or None.
    `nonlinear` adds the nonlinear members' terms to the mixed scores, and `warpers` has for each
    input None, or what to put it through first.
    It is immutable and allocates its scratch per call, so any number of threads may share it.
    """

    cdef list inputs, shapes, warpers
    cdef Chain output
    cdef MaternTerms nonlinear
    cdef cnp.ndarray mixing, loadings
    cdef int typenum
    cdef Py_ssize_t item, block, widest, n_mixed
    cdef double flops

    def __cinit__(self, means, input_bases, mixing, loadings, output_bases, intercept, bint single,
                  input_scales, output_scale, MaternTerms nonlinear=None, warpers=None):
        cdef Chain chain
        cdef Py_ssize_t n_scores = 0
        self.typenum, self.item = (cnp.NPY_FLOAT32, 4) if single else (cnp.NPY_FLOAT64, 8)
        self.inputs, self.shapes = [], [mean.shape for mean in means]
        for mean, bases, scale in zip(means, input_bases, input_scales, strict=True):
            matrices = [None if basis is None else basis.T for basis in bases]
            chain = Chain(mean.shape, matrices, mean if mean.any() else None, None, single, scale)
            self.inputs.append(chain)
            self.widest = max(self.widest, chain.size_out)
            self.flops += chain.flops
            n_scores += chain.size_out
        core_shape = tuple([
            size if basis is None else basis.shape[1]
            for size, basis in zip(intercept.shape, output_bases, strict=True)
        ])
        offset = intercept if intercept.any() else None
        self.output = Chain(core_shape, output_bases, None, offset, single, None, output_scale)
        self.mixing = dense(mixing, self.typenum)
        self.loadings = None if loadings is None else dense(loadings, self.typenum)
        self.n_mixed = checked(self.output.size_in if loadings is None else len(loadings))
        if (
            not n_scores or not self.n_mixed or intercept.ndim >= MAX_MODES
            or mixing.shape != (n_scores, self.n_mixed)
            or self.output.shape_out != intercept.shape
            or (loadings is not None and loadings.shape[1:] != (self.output.size_in,))
        ):
            raise ValueError("the model's cores do not match its bases")
        self.flops += self.output.flops + 2.0 * self.n_mixed * n_scores
        if loadings is not None:
            self.flops += 2.0 * loadings.size
        if nonlinear is not None:
            sizes = tuple([(<Chain>entry).size_out for entry in self.inputs])
            if single or nonlinear.sizes != sizes or nonlinear.n_mixed != self.n_mixed:
                raise ValueError("the nonlinear members do not match the model's bases")
            self.nonlinear = nonlinear
            self.flops += nonlinear.flops
        self.warpers = list(warpers or [None] * len(means))
        for chain, warper in zip(self.inputs, self.warpers, strict=True):
            if warper is not None and (single or (<Warper?>warper).size != chain.size_in):
                raise ValueError("a warp does not match its input")
        self.block = min(BLOCK, max(1, BLOCK_ITEMS // max(self.widest, self.output.size_in)))

    def __call__(self, list arrays, n_threads=None, out=None):
        """Predict from plain C-ordered arrays of the model's shapes and this precision.

        Return None if they or any `out` are anything else, or if they hold NaN or inf.
        """
        cdef Py_ssize_t n = count_plain(arrays, self.shapes, self.typenum)
        cdef cnp.npy_intp shape[MAX_MODES]
        cdef int mode, ndim = len(self.output.shape_out)
        if n <= 0:
            return None
        shape[0] = n
        for mode in range(ndim):
            shape[mode + 1] = self.output.shape_out[mode]
        if out is not None and not self.may_write(out, arrays, n):
            return None
        result = cnp.PyArray_EMPTY(ndim + 1, shape, self.typenum, 0) if out is None else out
        if n * self.flops < SMALL_FLOPS:
            return result if self.run(arrays, result, 0, n) else None
        return result if self.run_threaded(arrays, result, n_threads) else None

    cdef bint may_write(self, out, list arrays, Py_ssize_t n) except -1:
        if count_plain([out], [self.output.shape_out], self.typenum) != n:
            return False
        return out.flags.writeable and not any([np.may_share_memory(out, x) for x in arrays])

    cdef bint run_threaded(self, list arrays, cnp.ndarray result, n_threads) except -1:
        n = len(result)

        def run_span(span):
            return self.run(arrays, result, span[0], span[1])

        spans = split(n, n * self.flops, max(2, 2 * n // self.block))
        with thread_budget(n_threads):
            return all(parallel_map(run_span, spans))

    cdef bint run(self, list arrays, cnp.ndarray result, Py_ssize_t first,
                  Py_ssize_t stop) except -1:
        cdef Py_ssize_t block = min(self.block, stop - first), rows, j
        cdef Py_ssize_t spare = self.output.scratch_size(block), n_core = self.output.size_in
        cdef bint single = self.typenum == cnp.NPY_FLOAT32, finite
        cdef Chain chain
        for chain in self.inputs:
            spare = max(spare, chain.scratch_size(block))
        # One buffer: scores, mixed scores, cores, and the chains' scratch. Each input's scores are
        # mixed at once, so all the inputs use the same space for them.
        buffer = scratch(block * (self.widest + self.n_mixed + n_core) + spare, self.typenum)
        cdef char* scores = <char*>address(buffer)
        cdef char* mixed = scores + block * self.widest * self.item
        cdef char* core = mixed + block * self.n_mixed * self.item
        cdef char* work = core + block * n_core * self.item
        cdef char* target = <char*>address(result)
        cdef char* loadings = <char*>address(self.loadings)
        cdef MaternTerms nonlinear = self.nonlinear
        cdef double* positions = NULL
        if nonlinear is not None:
            nonlinear_buffer = scratch(block * (nonlinear.width + nonlinear.most_landmarks),
                                       self.typenum)
            positions = <double*>address(nonlinear_buffer)
        cdef char* mixing
        cdef char* source
        cdef Warper warper
        while first < stop:
            rows, mixing = min(block, stop - first), <char*>address(self.mixing)
            for j in range(len(self.inputs)):
                chain = self.inputs[j]
                source = <char*>address(arrays[j]) + first * chain.size_in * self.item
                warper = self.warpers[j]
                if warper is not None:
                    warped = scratch(rows * chain.size_in, self.typenum)
                    warper.run(<const double*>source, rows, <double*>address(warped))
                    source = <char*>address(warped)
                with nogil:
                    chain.run(source, scores, rows, work)
                    multiply(single, rows, self.n_mixed, chain.size_out, scores, mixing, j > 0,
                             mixed)
                    if positions != NULL:
                        nonlinear.place(j, <double*>scores, chain.size_out, rows, positions)
                mixing += chain.size_out * self.n_mixed * self.item
            with nogil:
                if positions != NULL:
                    nonlinear.add(positions, rows, <double*>mixed,
                                  positions + block * nonlinear.width)
                # NaN and inf survive every product, so checking the mixed scores suffices.
                if single:
                    finite = all_finite(<float*>mixed, rows * self.n_mixed)
                else:
                    finite = all_finite(<double*>mixed, rows * self.n_mixed)
                if not finite:  # before anything reaches what may be the user's array
                    with gil:
                        return False
                if loadings != NULL:
                    multiply(single, rows, n_core, self.n_mixed, mixed, loadings, False, core)
                self.output.run(mixed if loadings == NULL else core,
                                target + first * self.output.size_out * self.item, rows, work)
            first += rows
        return True


cdef class SumPredictor:
    """The weighted sum of the terms, computed in float64, as large duals cancel each other.

    With `single`, it takes float32 arrays and gives float32.
    """

    cdef list terms
    cdef bint single

    def __cinit__(self, terms, weights, bint single):
        cdef Predictor term, first = terms[0]
        for term in terms:
            if (
                term.typenum != cnp.NPY_FLOAT64
                or (term.shapes, term.output.shape_out) != (first.shapes, first.output.shape_out)
            ):
                raise ValueError("the model's terms do not match")
        self.terms = [pair for pair in zip(terms, weights, strict=True) if pair[1]][::-1]
        self.single = single

    def __call__(self, list arrays, n_threads=None, out=None):
        """As a `Predictor`, but it takes no `out`: a sum is formed in a new array anyway."""
        if out is not None:
            return None
        if self.single:
            for x in arrays:
                if not cnp.PyArray_CheckExact(x) or cnp.PyArray_TYPE(x) != cnp.NPY_FLOAT32:
                    return None
                if cnp.PyArray_SIZE(x) > BLOCK_ITEMS and len(x) > 1:
                    return None  # the caller converts it block by block
            arrays = [dense(x, cnp.NPY_FLOAT64) for x in arrays]
        cdef cnp.ndarray result = None, part
        cdef double* total
        cdef const double* values
        cdef double weight
        cdef Py_ssize_t i
        for term, weight in self.terms:
            part = term(arrays, n_threads)
            if part is None:
                return None
            if result is None:
                result = part if weight == 1 else part * weight
                continue
            total, values = <double*>address(result), <const double*>address(part)
            for i in range(cnp.PyArray_SIZE(result)):
                total[i] += weight * values[i]
        return dense(result, cnp.NPY_FLOAT32) if self.single else result
