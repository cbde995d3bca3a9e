"""Other builds of BLAS than the one in SciPy's wheels, and several of them in one process."""

import glob
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import scipy

from mtot._kernels import blas_limit
from mtot._kernels.threads import thread_budget, usable_cpus
from tests.helpers import run_python

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def openmp_blas():
    found = glob.glob("/usr/lib/*/openblas-openmp/libopenblas.so.0")
    if not found:
        pytest.skip("needs an OpenBLAS built on OpenMP, such as Debian's libopenblas0-openmp")
    return found[0]


@pytest.fixture(scope="module")
def rerouted(openmp_blas, tmp_path_factory):
    """A library that, preloaded, sends SciPy's matrix products to that OpenBLAS."""
    if not shutil.which("cc"):
        pytest.skip("needs a C compiler")
    folder, lines = tmp_path_factory.mktemp("blas"), []
    for name, count in ("dgemm_", 13), ("dsyrk_", 10):
        values = ", ".join(f"a{i}" for i in range(count))
        declared = values.replace("a", "void *a")
        lines.append(
            f"void {name}({declared}); void scipy_{name}({declared}) {{{name}({values});}}"
        )
    (folder / "reroute.c").write_text("\n".join(lines))
    rpath = f"-Wl,-rpath,{os.path.dirname(openmp_blas)}"
    command = ["cc", "-shared", "-fPIC", "reroute.c", openmp_blas, rpath, "-o", "reroute.so"]
    subprocess.run(command, cwd=folder, check=True)
    return f"{os.environ.get('LD_PRELOAD', '')} {folder / 'reroute.so'}"


def test_a_limit_for_each_thread(openmp_blas, rerouted):
    code = """
    import ctypes, sys, threading
    import numpy as np
    import mtot
    from mtot._kernels.threads import parallel_map, thread_budget

    limit = ctypes.CDLL(sys.argv[1]).omp_get_max_threads
    assert limit() == 3

    together = threading.Barrier(3, timeout=60)
    with thread_budget(3):
        assert parallel_map(lambda _: (together.wait(), limit())[1], range(3)) == [1, 1, 1]

    # This thread is first in and first out, and another is the last out.
    inside, done, seen = threading.Event(), threading.Event(), []
    def overlap():
        with thread_budget():
            seen.append(limit())
            inside.set()
            done.wait(60)
        seen.append(limit())
    other = threading.Thread(target=overlap)
    with thread_budget():
        other.start()
        inside.wait(60)
    assert limit() == 3
    done.set()
    other.join()
    assert (seen, limit()) == ([1, 3], 3)

    x = np.random.default_rng(0).normal(size=(300, 61, 83))
    fits = [mtot.MTOT(9, 9, solver="hosvd", n_threads=n).fit(x, x).predict(x) for n in (1, 2, 4)]
    assert np.array_equal(fits[0], fits[1]) and np.array_equal(fits[0], fits[2])
    """
    run_python(code, openmp_blas, LD_PRELOAD=rerouted, OMP_NUM_THREADS="3")


@pytest.mark.skipif(usable_cpus() < 2, reason="needs two CPUs")
def test_another_packages_serial_blas_does_not_make_mtot_serial(openmp_blas):
    code = """
    import ctypes, sys
    ctypes.CDLL(sys.argv[1])
    from threadpoolctl import threadpool_info
    from mtot._kernels.threads import thread_budget

    assert {info["num_threads"] for info in threadpool_info()} == {1, 2}
    with thread_budget() as count:
        print(count)
    """
    scipys = {"OPENBLAS_NUM_THREADS": "2", "MKL_NUM_THREADS": "2"}
    assert run_python(code, openmp_blas, OMP_NUM_THREADS="1", **scipys) == "2"


@pytest.mark.parametrize(
    ("variables", "limit"),
    [
        ({}, 99),
        ({"OMP_NUM_THREADS": "1,4"}, 1),
        ({"VECLIB_MAXIMUM_THREADS": "1", "OMP_NUM_THREADS": "2"}, 1),
        ({"MKL_NUM_THREADS": "many", "OMP_NUM_THREADS": "0"}, 99),
    ],
)
def test_the_environment_decides_where_no_blas_is_seen(variables, limit, monkeypatch):
    monkeypatch.setattr(blas_limit, "_libraries", list)
    monkeypatch.setattr(os, "environ", variables)
    with thread_budget() as count:
        assert count == min(limit, usable_cpus(), 64)


@pytest.mark.skipif(not (ROOT / "setup.py").exists(), reason="needs the source tree")
def test_an_ilp64_scipy_stops_the_build(tmp_path):
    (tmp_path / "linalg").mkdir()
    (tmp_path / "linalg" / "cython_blas.pxd").write_text("ctypedef int64_t blas_int\n")
    code = """
    import runpy, sys, scipy
    from unittest.mock import Mock
    scipy.__file__ = sys.argv[1]
    sys.modules.update({name: Mock() for name in ("Cython.Build", "setuptools")})
    try:
        runpy.run_path(sys.argv[2])
    except SystemExit as error:
        print(error)
    """
    assert "ILP64" in run_python(code, tmp_path / "__init__.py", ROOT / "setup.py")
    assert not run_python(code, scipy.__file__, ROOT / "setup.py")


def test_an_ilp64_scipy_stops_the_import():
    code = """
    from scipy.linalg import cython_blas
    cython_blas.__pyx_capi__["dgemm"] = "void (char *, char *, int64_t *, int64_t *)"
    import mtot
    """
    done = subprocess.run([sys.executable, "-c", "if 1:" + code], capture_output=True, text=True)
    assert "ImportError: mtot needs a SciPy whose Cython BLAS takes 32-bit" in done.stderr
