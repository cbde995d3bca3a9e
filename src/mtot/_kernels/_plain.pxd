cdef Py_ssize_t count_plain(list arrays, shapes, int typenum) except -1
