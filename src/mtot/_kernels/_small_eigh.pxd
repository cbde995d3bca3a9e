cimport numpy as cnp


cdef tuple small_eigh(cnp.ndarray matrix, Py_ssize_t count)
