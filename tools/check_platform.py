"""Build the checkout for one other platform, in build/platforms, and run the kernels' tests there.

clang     with clang, which must be on the PATH
gcc8      with conda-forge's GCC 8
mkl       on conda-forge's NumPy and SciPy, with MKL as their BLAS
python    on the newest Python that conda-forge has
aarch64   cross-compiled and emulated; needs Debian's gcc-aarch64-linux-gnu and qemu-user-static

All but the first need micromamba.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = (
    "src",
    "tests",
    "benchmarks",
    "asv_benches",
    "pyproject.toml",
    "setup.py",
    "README.md",
    "LICENSE",
)
PACKAGES = "numpy", "scipy", "threadpoolctl", "hypothesis", "pytest"
TESTS = "tests/kernels", "tests/test_tensor.py", "tests/solve/test_solver.py"
# These start other processes, or wait for threads: emulated, they cannot or take too long.
NOT_EMULATED = "threads or interrupts or blas_limit"
DESCRIBE = """
import platform, sys, mtot, threadpoolctl
from mtot._kernels._tiles import instruction_sets
assert mtot.__file__.startswith(sys.argv[1]), mtot.__file__
blas = {own["internal_api"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"}
print("Python", platform.python_version(), "on", platform.machine(), *blas, instruction_sets())
assert blas == {sys.argv[2]}, blas
"""


def run(*command, **variables):
    subprocess.run(list(map(str, command)), env=os.environ | variables, check=True)


def conda(*arguments):
    run(
        "micromamba", "create", "--quiet", "--yes", "-p", "./conda", "-c", "conda-forge", *arguments
    )
    return Path("conda").resolve()


def install(python, *arguments, **variables):
    run(python, "-m", "pip", "install", "--quiet", "--target", "site", *arguments, **variables)


def native(python=sys.executable, compiler="cc", packages=PACKAGES):
    run(compiler, "--version")
    install(python, "--only-binary", "numpy,scipy", *packages)
    install(python, "--no-deps", "./source", CC=str(compiler), LDSHARED=f"{compiler} -shared")
    return [python]


def mkl():
    python = conda("python=3.12", "pip", "numpy", "scipy", "libblas=*=*mkl") / "bin/python"
    return native(python, packages=PACKAGES[2:])


def aarch64():
    prefix, compiler = conda("--platform", "linux-aarch64", "python"), "aarch64-linux-gnu-gcc"
    [headers] = prefix.glob("include/python3*")
    tags = [f"--platform=manylinux{tag}_aarch64" for tag in ("2014", "_2_27", "_2_28")]
    version = f"--python-version={headers.name.removeprefix('python')}"
    install(sys.executable, "--only-binary=:all:", *tags, version, *PACKAGES)
    # This machine's Python drives the build, with the other one's headers in front of its own.
    install(
        sys.executable,
        "--no-deps",
        "./source",
        CC=compiler,
        LDSHARED=f"{compiler} -shared",
        CFLAGS=f"-I{headers} -I{Path('site/numpy/_core/include').resolve()}",
        SETUPTOOLS_EXT_SUFFIX=".so",
    )
    # On the default CPU of QEMU 7.2, which has SME, even NumPy's own matrix products are wrong.
    emulator = ["qemu-aarch64-static", "-cpu", "neoverse-n1", "-L", "/usr/aarch64-linux-gnu"]
    return [*emulator, prefix / "bin/python"]


PLATFORMS = {
    "clang": lambda: native(compiler="clang"),
    "gcc8": lambda: native(compiler=conda("gcc_linux-64=8") / "bin/x86_64-conda-linux-gnu-gcc"),
    "mkl": mkl,
    "python": lambda: native(conda("python", "pip") / "bin/python"),
    "aarch64": aarch64,
}


def check(name):
    folder = ROOT / "build/platforms" / name
    shutil.rmtree(folder, ignore_errors=True)
    (folder / "source").mkdir(parents=True)
    built = shutil.ignore_patterns("*.so", "*.egg-info", "__pycache__")
    for part in (ROOT / own for own in SOURCES):
        if part.is_dir():
            shutil.copytree(part, folder / "source" / part.name, ignore=built)
        else:
            shutil.copy(part, folder / "source")
    os.chdir(folder)
    python, site = PLATFORMS[name](), str(folder / "site")
    os.chdir("source")
    run(*python, "-c", DESCRIBE, site, "mkl" if name == "mkl" else "openblas", PYTHONPATH=site)
    some = ["-k", f"not ({NOT_EMULATED})"] if name == "aarch64" else []
    run(*python, "-m", "pytest", "--quiet", *some, *TESTS, PYTHONPATH=site)


if __name__ == "__main__":
    if len(sys.argv) != 2 or sys.argv[1] not in PLATFORMS:
        sys.exit(__doc__)
    check(sys.argv[1])
