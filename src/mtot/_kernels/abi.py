"""The kernels pass 32-bit sizes, which a SciPy whose Cython BLAS is ILP64 would misread."""

from scipy.linalg import cython_blas

# A capsule's name is its function's C signature.
if "char *, char *, int *," not in repr(cython_blas.__pyx_capi__["dgemm"]):
    raise ImportError(
        "mtot needs a SciPy whose Cython BLAS takes 32-bit integers, but this one is an ILP64 "
        "build: install SciPy from its usual wheels"
    )
