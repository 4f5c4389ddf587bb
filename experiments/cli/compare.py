"""`jcde compare`."""

import importlib
from typing import Annotated

from typer import Argument, Option

from jcde import problems
from jcde.algorithms.protocol import Algorithm
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import Instance, Runs, Seed
from jcde.experiments.compare.peers import PEERS, Peer
from jcde.experiments.compare.tables import SOLVABLE, print_comparison
from jcde.experiments.compare.trials import target_of
from jcde.interfaces.arguments import MAX_EVALS
from jcde.modelling.checks import check_number

_DEFAULT_SOLVERS = ["auto", *PEERS]


def compare(
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="[PROBLEM]...",
            help="Suites, problems or model.py:name; by default CEC2006 without g20 and g22.",
        ),
    ] = None,
    solver: Annotated[
        list[str] | None,
        Option(
            help=f"One for each solver: {', '.join(PEERS)}, or an algorithm as in `jcde solve`. "
            "By default auto and those four."
        ),
    ] = None,
    runs: Runs = 3,
    max_evals: Annotated[int, Option(min=1, max=MAX_EVALS, help="A run's budget.")] = 10_000,
    dim: Annotated[int | None, Option(help="The variables of CEC2010 or CEC2017 problems.")] = None,
    instance: Instance = None,
    seed: Seed = 0,
) -> None:
    """Run jcde and other libraries on the same problems, with one budget and one count."""
    check_number("--seed", seed, 0, 2**63 - 1, whole=True)
    labelled = [_find_solver(text) for text in solver or _DEFAULT_SOLVERS]
    if len(dict(labelled)) < len(labelled):
        raise ValueError("Two solvers have one label: give one another, as in gde,label=Mine.")
    found = [
        problems.get(item, dim, instance) if isinstance(item, str) else item
        for item in lookup.find_problems(sources or SOLVABLE, None)
    ]
    for problem in found:
        target_of(problem)
    print_comparison(dict(labelled), found, runs, max_evals, seed)


def _find_solver(text: str) -> tuple[str, Algorithm | Peer]:
    if text not in PEERS:
        try:
            return lookup.find_algorithm(text)
        except ValueError as error:
            raise ValueError(f"{error} The peers are {', '.join(PEERS)}.") from error
    try:
        importlib.import_module(PEERS[text].package)
    except ImportError as error:
        raise ValueError(
            f"{text} is not installed: install jcde's extra `peers`, or choose with --solver."
        ) from error
    return text, PEERS[text]
