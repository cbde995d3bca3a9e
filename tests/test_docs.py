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
def test_the_code_on_a_page_runs_and_its_output_is_shown(page):
    assert run(page).count("```text") == page.read_text("utf-8").count("```text")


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


@pytest.mark.parametrize("module", PUBLIC_MODULES, ids=lambda module: module.__name__)
def test_docstrings_give_the_true_defaults(module):
    public = [getattr(module, name) for name in module.__all__]
    methods = [
        getattr(own, k) for own in public if inspect.isclass(own) for k in dir(own) if k[0] != "_"
    ]
    for function in filter(callable, public + methods):
        if "Parameters\n" not in (doc := inspect.getdoc(function) or ""):
            continue
        for name, parameter in inspect.signature(function).parameters.items():
            if parameter.default not in (parameter.empty, None):
                [stated, *_] = re.findall(
                    rf"^(?:\w+, )*{name}\b[\w, ]* : .*default=(.*)", doc, re.M
                )
                assert parameter.default in map(eval, stated.split(" and ")), (function, name)


def printed_by(example, pattern, capsys, monkeypatch):
    """`make docs` runs all the examples; the claims of these are checked too."""
    monkeypatch.setattr("sys.argv", [example, "picture.png"])
    runpy.run_path(str(ROOT / "examples" / example))
    return map(float, re.findall(pattern, capsys.readouterr().out))


def test_the_real_data_example(capsys, monkeypatch):
    ours, theirs = printed_by("spectra.py", r"SMSPE: (\S+)", capsys, monkeypatch)
    assert ours < theirs


def test_the_demo(capsys, monkeypatch):
    error, floor = printed_by("wafer.py", r"(?:SMSPE|alone): (\S+)", capsys, monkeypatch)
    assert floor < error < 1.5 * floor
    assert plt.imread("picture.png").std() > 0


def test_the_loop_example(capsys, monkeypatch):
    alone, fed, updated = printed_by("lithography.py", r"(\S+) nm", capsys, monkeypatch)
    assert alone > fed > 4 * updated


def test_the_yield_example(capsys, monkeypatch):
    plain, drawn, true = printed_by("wafer_yield.py", r"yield[^:]*: ([\d.]+)", capsys, monkeypatch)
    assert abs(drawn - true) < abs(plain - true) / 2
