"""The examples in the manual and in the docstrings run, and the reference is complete."""

import doctest
import importlib
import pkgutil
import re
import sys
import types
from pathlib import Path

import pytest

import jcde

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
SLOW_PAGES = "derivatives", "fits", "fronts"  # each compiles several searches
MODULES = [
    module.name
    for module in pkgutil.walk_packages(jcde.__path__, "jcde.")
    if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text(encoding="utf-8")
]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.exhaustive] * (page.stem in SLOW_PAGES))
        for page in PAGES
    ],
    ids=lambda page: page.name,
)
def test_the_page_s_examples_run(page, tmp_path, monkeypatch):
    if "import diffrax" in page.read_text(encoding="utf-8"):
        pytest.importorskip("diffrax")
    if "jcde.certify(" in page.read_text(encoding="utf-8"):
        pytest.importorskip("pyscipopt")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, str(page), "exec"), vars(module))


@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [name for name in jcde.__all__ if f"::: jcde.{name}\n" not in reference]
