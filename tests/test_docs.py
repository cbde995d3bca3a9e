"""The code in the docstrings, the docs and the examples runs."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import mtot
from tools.run_page import code_of, run

plt.switch_backend("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC_MODULES = [mtot, mtot.baselines, mtot.datasets, mtot.metrics, mtot.plot, mtot.tensor]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_docstring_examples():
    names = ["mtot", *(info.name for info in pkgutil.walk_packages(mtot.__path__, "mtot."))]
    modules = map(importlib.import_module, names)
    results = [doctest.testmod(module, optionflags=doctest.ELLIPSIS) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 100


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    run(page)


def test_the_reference_has_every_public_name():
    """It is made of the docstrings of the modules that it lists."""
    page = (ROOT / "docs/api.md").read_text("utf-8")
    listed = re.findall(r"automodule:: (\S+)", page)
    assert set(re.findall(r"auto\w+:: (?:mtot\.)?(\w+)", page)) == {"mtot", *mtot.__all__}
    assert sorted(listed) == sorted(module.__name__ for module in PUBLIC_MODULES)
    for module in PUBLIC_MODULES:
        assert all(getattr(module, name).__doc__ for name in module.__all__)
    for estimator in mtot.MTOT, mtot.MTOTCV:
        assert all(getattr(estimator, name).__doc__ for name in dir(estimator) if name[0] != "_")
        documented = set(re.findall(r"\w+", estimator.__doc__))
        assert set(inspect.signature(estimator).parameters) <= documented


def test_the_real_data_example(capsys):
    runpy.run_path(str(ROOT / "examples/kinetic.py"))
    ours, theirs = map(float, re.findall(r"SMSPE: (\S+)", capsys.readouterr().out))
    assert ours < theirs


def test_the_demo(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["wafer.py"])
    runpy.run_path(str(ROOT / "examples/wafer.py"))
    error, floor = map(float, re.findall(r"(?:SMSPE|alone): (\S+)", capsys.readouterr().out))
    assert floor < error < 1.5 * floor
    assert plt.imread("wafer.png").std() > 0


def test_the_loop_example(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["lithography.py"])
    runpy.run_path(str(ROOT / "examples/lithography.py"))
    alone, fed, updated = map(float, re.findall(r"(\S+) nm", capsys.readouterr().out))
    assert alone > fed > 4 * updated
