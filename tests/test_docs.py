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

plt.switch_backend("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC_MODULES = [mtot, mtot.baselines, mtot.datasets, mtot.metrics, mtot.plot, mtot.tensor]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def code_of(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def test_docstring_examples():
    names = ["mtot", *(info.name for info in pkgutil.walk_packages(mtot.__path__, "mtot."))]
    modules = map(importlib.import_module, names)
    results = [doctest.testmod(module, optionflags=doctest.ELLIPSIS) for module in modules]
    assert sum(result.failed for result in results) == 0
    assert sum(result.attempted for result in results) > 100


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    exec(compile(code_of(page), str(page), "exec"), {})


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
            path = page.parent / target if target else page
            assert path.exists(), (page.name, target)
            if anchor:
                assert f"# {anchor.replace('-', ' ')}\n" in path.read_text("utf-8").lower()


def test_the_reference_names_everything_public():
    names = {name for module in PUBLIC_MODULES for name in module.__all__}
    for estimator in mtot.MTOT, mtot.MTOTCV:
        names |= {name for name in dir(estimator) if not name.startswith("_")}
        names |= set(inspect.signature(estimator).parameters)
    assert names <= set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))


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
