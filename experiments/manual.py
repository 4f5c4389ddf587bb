"""The studies behind the manual's results: how they are run, and where their tables go."""

import functools
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from jcde.backend import cores
from jcde.backend.files import write_atomically
from jcde.experiments.campaigns.jobs import this_machine

# The arguments of `jcde`, by the name of the study's table.
Studies = dict[str, list[str]]

_TABLE = re.compile(r"(?:^\|.*\n)+", re.MULTILINE)
_PLACE = re.compile(r"(<!-- table: (\S+) -->\n).*?(<!-- end -->)", re.DOTALL)


def studies(out: Path, minlplib: Path | None, nist: Path | None) -> tuple[Studies, Studies]:
    """Those that need the machine to themselves, and those that take a core each, longest first."""
    timed = {
        "waits": "speed startup",
        "evaluations": "speed peers",
        "workloads": "speed workloads --row control --row arm --row cutest",
        "sparse": "speed workloads --row sparse --row sparse-batch --row sparse-others "
        "--row cutest-large",
    }
    counted: dict[str, tuple[str, *tuple[Path | None, ...]]] = {
        "cec2020": ("assess cec2020 --runs 1 --workers 1 --out", out / "cec2020"),
        "minlplib": ("assess minlplib --runs 1", minlplib),
        "cec2006": ("assess cec2006",),
        "cec2010": ("assess cec2010 --runs 5",),
        "cec2017": ("assess cec2017 --runs 5",),
        "libraries": ("compare --max-evals 50000 --solver auto --solver slsqp --solver scipy-de",),
        "proofs": ("assess proofs",),
        "minlplib-proofs": ("assess proofs", minlplib),
        "black-boxes": ("compare --small-budgets --runs 5",),
        "fronts": ("compare fronts --runs 5 --max-evals 20000",),
        "nist": ("assess nist --runs 5", nist),
    }
    return {name: command.split() for name, command in timed.items()}, {
        name: [*command.split(), *map(str, folders)]
        for name, (command, *folders) in counted.items()
        if None not in folders
    }


def measure(out: Path, alone: Studies, side_by_side: Studies) -> dict[str, str]:
    """Each study's last table. One whose output is already in `out` is not run again."""
    _claim(out)
    for name, arguments in alone.items():
        _run(out / f"{name}.md", arguments)
    with ThreadPoolExecutor(cores.available()) as pool:
        files = [out / f"{name}.md" for name in side_by_side]
        list(pool.map(functools.partial(_run, JCDE_THREADS="1"), files, side_by_side.values()))
    return {
        name: _TABLE.findall((out / f"{name}.md").read_text("utf-8"))[-1]
        for name in ("machine", *alone, *side_by_side)
    }


def _claim(out: Path) -> None:
    facts = this_machine() | {"cores": cores.available()}
    del facts["system"]
    rows = facts, ["---"] * len(facts), facts.values()
    table = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
    out.mkdir(parents=True, exist_ok=True)
    file = out / "machine.md"
    if file.exists() and file.read_text("utf-8") != table:
        raise ValueError(f"{out} has figures from another machine or version: name a new folder.")
    write_atomically(file, table.encode())


def _run(file: Path, arguments: list[str], **environment: str) -> None:
    if file.exists():
        return
    command, began = f"jcde {' '.join(arguments)}", time.perf_counter()
    with tempfile.TemporaryDirectory() as cache:  # so that compiling counts as for a new user
        ran = subprocess.run(
            [sys.executable, "-m", "jcde.experiments", *arguments],
            env=os.environ | environment | {"JCDE_CACHE": cache},
            capture_output=True,
        )
    if ran.returncode:
        reason = ran.stderr.decode().strip().rpartition("\n")[2]
        raise ValueError(f"`{command}` ended with status {ran.returncode}: {reason}")
    write_atomically(file, ran.stdout)
    print(f"{command}: {(time.perf_counter() - began) / 60:.1f} min", file=sys.stderr, flush=True)


def fill(page: Path, tables: dict[str, str]) -> None:
    """Put each table between the page's marks for it. Any other table stays as it is."""

    def filled(place: re.Match[str]) -> str:
        opening, name, closing = place.groups()
        return f"{opening}\n{_tidied(tables[name])}\n{closing}" if name in tables else place[0]

    write_atomically(page, _PLACE.sub(filled, page.read_text("utf-8")).encode())


def _tidied(table: str) -> str:
    """Without the padding that aligns it in a terminal."""
    return re.sub(r"-{4,}", "---", re.sub(r" {2,}", " ", table))
