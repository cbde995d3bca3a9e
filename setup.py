"""Compile the Cython kernels; the metadata is in pyproject.toml."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import scipy
from Cython.Build import cythonize
from setuptools import Extension, setup

# Since SciPy 1.18, the integer type of its Cython BLAS is a build option. The kernels pass `int`.
declarations = (Path(scipy.__file__).parent / "linalg" / "cython_blas.pxd").read_text()
blas_int = re.search(r"^ctypedef (.+) blas_int$", declarations, re.MULTILINE)
if blas_int and blas_int[1] != "int":
    sys.exit(
        f"mtot needs a SciPy whose Cython BLAS takes 32-bit integers, but this one is an ILP64 "
        f"build (blas_int is {blas_int[1]}): build with SciPy's usual wheels"
    )

# MTOT_SANITIZE=1 builds with bounds checks and AddressSanitizer (make test-asan).
sanitize = os.environ.get("MTOT_SANITIZE") == "1"
if sanitize:
    flags = ["-O1", "-g", "-fsanitize=address", "-fno-omit-frame-pointer", "-DMTOT_EMULATE_AVX512"]
else:
    # The last two let loops with a square root or a comparison vectorise, and change no result.
    flags = (
        [] if sys.platform == "win32" else ["-O3", "-g0", "-fno-math-errno", "-fno-trapping-math"]
    )

headers = [header.as_posix() for header in Path("src/mtot/_kernels").glob("*.h")]
extensions = [
    Extension(
        f"mtot._kernels.{source.stem}",
        [source.as_posix()],
        include_dirs=[np.get_include(), "src/mtot/_kernels"],
        depends=headers if source.stem == "_tiles" else [],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_1_7_API_VERSION")],
        extra_compile_args=flags,
        extra_link_args=flags if sanitize else [],
    )
    for source in sorted(Path("src/mtot/_kernels").glob("*.pyx"))
]

setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/sanitized" if sanitize else "build/cython",
        include_path=["src"],
        compiler_directives={
            "language_level": 3,
            "boundscheck": sanitize,
            "initializedcheck": sanitize,
            "wraparound": False,
            "cdivision": True,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
