"""Install what `make wheel` built into clean environments outside the checkout, and use it.

smoke           the wheel, with its run-time dependencies alone, fits a model
matrix PYTHON…  for each interpreter, a wheel from the sdist passes the tests with the oldest and
                the newest NumPy and SciPy; then an install from a git URL fits a model
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from requirements import PROJECT, requirements

ROOT = Path(__file__).resolve().parents[1]
SMOKE = """
import mtot
study = mtot.datasets.make_waveform(seed=0)
mtot.MTOTCV().fit(study.X_train, study.y_train).save("model.npz")
score = mtot.load("model.npz").score(study.X_test, study.y_test)
assert "site-packages" in mtot.__file__ and score > 0.97, (mtot.__file__, score)
print(f"the installed package fits a model: R2 = {score:.3f}")
"""
COMPLETE = """
import pathlib, sys, mtot
site = pathlib.Path(mtot.__file__).parents[1]
absent = [name for name in sys.argv[1:] if not (site / name).exists()]
assert not absent, f"the wheel lacks {absent}"
print(f"the wheel holds all {len(sys.argv) - 1} source files")
"""
VERSIONS = (
    "import sys, numpy, scipy; print(sys.version.split()[0], numpy.__version__, scipy.__version__)"
)
# The first releases with wheels for Python 3.13 are later than the floors in the metadata.
OLDEST_ON_313 = ["numpy==2.1.0", "scipy==1.14.1", "threadpoolctl==3.5.0"]
# Later releases refuse NumPy 1 on import, and their metadata does not tell pip so.
TEST_PACKAGES_FOR_NUMPY_1 = ["pyarrow<26"]
QUICK = "not (wafer or real_data or reference or coverage or thirty_percent or test_dask)"


class Environment:
    def __init__(self, python, folder):
        self.folder = Path(tempfile.mkdtemp(dir=folder))
        subprocess.run([python, "-m", "venv", self.folder / "venv"], check=True)

    def run(self, *arguments):
        variables = {"MTOT_SHARED": str(ROOT.parent / "shared")} | dict(os.environ)
        command = [self.folder / "venv/bin/python", *arguments]
        subprocess.run(command, cwd=self.folder, env=variables, check=True)

    def install(self, *packages):
        self.run("-m", "pip", "install", "--quiet", *packages)


def smoke(target, folder):
    environment = Environment(sys.executable, folder)
    environment.install(target)
    environment.run("-c", SMOKE)
    source = ROOT / "src"
    files = [path for path in source.glob("mtot/**/*") if path.suffix in (".py", ".pyi", ".typed")]
    environment.run("-c", COMPLETE, *(path.relative_to(source) for path in files))


def wheel_for(python, folder):
    builder = Environment(python, folder)
    builder.run("-m", "pip", "wheel", "--quiet", "--no-deps", *ROOT.glob("dist/*.tar.gz"))
    repair = [sys.executable, "-m", "auditwheel", "repair", *builder.folder.glob("*.whl")]
    subprocess.run(repair, cwd=builder.folder, check=True, capture_output=True)
    return next(builder.folder.glob("wheelhouse/*.whl"))


def matrix(pythons, folder):
    floors = [requirement.replace(">=", "==") for requirement in PROJECT["dependencies"]]
    floors += TEST_PACKAGES_FOR_NUMPY_1
    for python in pythons:
        wheel = wheel_for(python, folder)
        for pins in floors if "cp311" in wheel.name or "cp312" in wheel.name else OLDEST_ON_313, []:
            environment = Environment(python, folder)
            environment.install(wheel, *pins, *requirements("test"))
            for part in "tests", "benchmarks", "asv_benches", "tools":
                shutil.copytree(ROOT / part, environment.folder / part)
            shutil.copy(ROOT / "pyproject.toml", environment.folder)
            environment.run("-c", VERSIONS)
            environment.run("-m", "pytest", "--quiet", "--ignore=tests/test_docs.py", "-k", QUICK)
    smoke(f"git+{ROOT.as_uri()}", folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        match sys.argv[1:]:
            case ["smoke"]:
                smoke(next(ROOT.glob("dist/*.whl")), folder)
            case ["matrix", *pythons]:
                matrix(pythons, folder)
            case _:
                sys.exit(__doc__)
