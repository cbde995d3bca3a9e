cdef struct Term:
    Py_ssize_t width, n_landmarks, first_column
    bint smooth
    const double* landmarks  # (n_landmarks, width)
    const double* norms  # the landmarks' squared norms
    const double* duals  # (n_landmarks, n_mixed)


cdef struct Placement:
    # One input's scores times `axes` are `width` of a sample's coordinates, from `column` on.
    Py_ssize_t width, column
    const double* axes


cdef class MaternTerms:
    cdef Term* terms
    cdef Placement* placements
    cdef list keep_alive
    cdef tuple sizes
    cdef Py_ssize_t n_terms, width, most_landmarks, n_mixed
    cdef double flops

    cdef void place(self, Py_ssize_t j, const double* scores, Py_ssize_t size, Py_ssize_t rows,
                    double* positions) noexcept nogil
    cdef void add(self, const double* positions, Py_ssize_t rows, double* mixed,
                  double* work) noexcept nogil
