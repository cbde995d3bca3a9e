cimport numpy as cnp


cdef class CoreStep:
    cdef cnp.ndarray q, s, w, step_sizes
    cdef cnp.ndarray term, target, change  # rank x width
    cdef cnp.ndarray core, previous, point  # n_scores x width; only for the lasso
    cdef cnp.ndarray scores, squares
    cdef Py_ssize_t n_rows, rank, n_scores, width
    cdef double alpha, l1, group_l1, tol
    cdef double penalty  # of the present core, doubled to go with the plain squared error

    cdef int update(self, double* residual) except -1 nogil
    cdef void shrink(self) noexcept nogil
    cdef int fista(self) except -1 nogil
    cdef int descend(self, const double* point, double* core) except -1 nogil
    cdef double objective(self, const double* core) except? -1 nogil
    cdef double penalty_of(self, const double* core) noexcept nogil
