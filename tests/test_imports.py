"""Imports follow the folders' order, released paths stay, and `import jcde` stays light."""

import ast
import graphlib
import pkgutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
LIBRARY = """
    backend status modelling points model blackbox ledger printing result operators local algorithms
    derivatives run interfaces analysis scipy plot __init__
""".split()
EXPERIMENTS = """
    outcomes statistics significance folder campaigns campaign __init__ published report reproduce
    compare speed assess manual cli __main__
""".split()
ORDER = [
    *(ROOT / "jcde" / part for part in LIBRARY),
    ROOT / "problems",
    *(ROOT / "experiments" / part for part in EXPERIMENTS),
]
SOURCES = [
    file for folder in ("jcde", "problems", "experiments") for file in (ROOT / folder).rglob("*.py")
]
RELEASED = {
    "jcde": """Auto AskTell CheckpointError DEwCCM EDE EDEag EDEkr GDE ParetoFront Problem Result
        SRSEDEag Solver Status pareto_front solve""",
    "jcde.algorithms.protocol": "Algorithm check_common_settings",
    "jcde.ledger": "Ledger",
    "jcde.points": "Points choose precedes row rows with_row",
    "jcde.result": "History Result",
    "jcde.plot": "convergence landscape",
    "jcde.scipy": "differential_evolution",
    "jcde.operators": """archive.overwrite bounds.reflect consensus.consensus_step drivers.evolve
        drivers.sweep epsilon.epsilon_select jacobian.jacobian kernel_regression.estimate
        ranking.order repair.repair sampling.initial_sample sparse.update_some species.speciate
        variation.binomial_crossover""",
    "jcde.problems": """SUITES Benchmark DataError Suite get names catalog.get catalog.Benchmark
        data.DataError""",
    "jcde.experiments": """CampaignError Case Outcome Results load_campaign run_campaign
        campaign.run_campaign folder.CampaignError folder.Results folder.load_campaign outcomes.Case
        outcomes.Outcome report.write_report significance.Duel statistics.summarise cli.main""",
}


def imported_by(file):
    """The files that it imports, inside functions and for type checking too."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{file} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = [(prefix + alias.name).split(".") for alias in node.names]
            yield from (file_of(parts) for parts in names if parts[0] == "jcde")


def file_of(parts):
    path = ROOT.joinpath(*parts[parts[1:2] in (["problems"], ["experiments"]) :])
    found = [file for file in (path / "__init__.py", path.with_suffix(".py")) if file in SOURCES]
    return found[0] if found else file_of(parts[:-1])


def rank(file):
    (place,) = (i for i, part in enumerate(ORDER) if part in (file.with_suffix(""), *file.parents))
    return place


def test_each_folder_imports_only_from_those_before_it():
    imports = [(file, other) for file in SOURCES for other in imported_by(file)]
    assert {rank(file) for file in SOURCES} == set(range(len(ORDER)))
    assert imports and not [pair for pair in imports if rank(pair[0]) < rank(pair[1])]


def test_no_two_modules_need_each_other():
    graphlib.TopologicalSorter({file: set(imported_by(file)) for file in SOURCES}).prepare()


@pytest.mark.parametrize("module", RELEASED)
def test_released_import_paths_still_work(module):
    for name in RELEASED[module].split():
        assert pkgutil.resolve_name(f"{module}.{name}") is not None


def test_importing_loads_nothing_heavy_and_changes_no_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jcde
assert dict(jax.config.values) == before
heavy = set("matplotlib typer rich dask distributed pooch pyscipopt llvmlite".split())
heavy.add("jcde.experiments")
assert not heavy & set(sys.modules), heavy & set(sys.modules)
assert jcde.problems.names("engineering")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wheel_holds_every_package():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    found = {
        ".".join(("jcde", *file.parent.relative_to(ROOT).parts)).replace("jcde.jcde", "jcde")
        for file in SOURCES
    }
    assert found == set(settings["tool"]["setuptools"]["packages"])
