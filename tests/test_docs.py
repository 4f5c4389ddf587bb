"""The examples in the manual and in the docstrings run, and the reference is complete."""

import doctest
import importlib
import importlib.metadata
import pkgutil
import re
import sys
import types
from pathlib import Path

import pytest

import jcde

ROOT = Path(__file__).resolve().parents[1]
# A block of Python, and the block of its printed output if one follows directly.
BLOCK = re.compile(r"^```python\n(.*?)^```(?:\n\n```text\n(.*?)^```)?", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text(encoding="utf-8"))
]
# Each of these compiles several searches.
EXHAUSTIVE_PAGES = "batches", "derivatives", "fits", "fronts", "recipes"
MODULES = [
    module.name
    for module in pkgutil.walk_packages(jcde.__path__, "jcde.")
    if ">>>" in Path(module.module_finder.find_spec(module.name).origin).read_text(encoding="utf-8")
]


def words_and_numbers(output):
    """Without the spacing, or the counts of evaluations, which vary from machine to machine."""
    parts = NUMBER.split(re.sub(r"(?m)^  nfev .*$", "nfev", output))
    return ["".join(part.split()) for part in parts[::2]], [float(part) for part in parts[1::2]]


def marked(page):
    mark = pytest.mark.exhaustive if page.stem in EXHAUSTIVE_PAGES else pytest.mark.slow
    return pytest.param(page, marks=[mark] * (page.stem != "README"), id=page.name)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
def test_the_page_s_examples_run(page, tmp_path, monkeypatch, capsys):
    if "import diffrax" in page.read_text(encoding="utf-8"):
        pytest.importorskip("diffrax")
    if "jcde.certify(" in page.read_text(encoding="utf-8"):
        pytest.importorskip("pyscipopt")
    monkeypatch.chdir(tmp_path)
    module = types.ModuleType("page")
    monkeypatch.setitem(sys.modules, "page", module)
    for block, shown in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(compile(block, str(page), "exec"), vars(module))
        printed = capsys.readouterr().out
        if shown:
            (words, numbers), expected = words_and_numbers(printed), words_and_numbers(shown)
            assert words == expected[0], printed
            assert numbers == pytest.approx(expected[1], rel=1e-3, abs=1e-4), printed


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_docstring_examples(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed


def test_the_readme_links_to_every_page_and_to_nothing_else():
    links = re.findall(r"\]\((docs/[^)#]+)", (ROOT / "README.md").read_text(encoding="utf-8"))
    pages = set((ROOT / "docs").rglob("*.md")) - {ROOT / "docs" / "index.md"}
    assert {ROOT / link for link in links} == pages


def test_the_version_is_the_installed_one():
    assert jcde.__version__ == importlib.metadata.version("jcde")


def test_the_reference_has_every_public_name():
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    assert not [name for name in jcde.__all__ if f"::: jcde.{name}\n" not in reference]
