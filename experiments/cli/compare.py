"""`jcde compare`."""

import importlib
from collections.abc import Mapping
from typing import Annotated, Any

from typer import Argument, Option

from jcde import problems
from jcde.backend.cores import one_blas_thread
from jcde.experiments.campaigns.user_code import names_a_file
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import Instance, Runs, Seed, count
from jcde.experiments.compare.front_peers import FRONT_PEERS
from jcde.experiments.compare.fronts import print_fronts
from jcde.experiments.compare.peers import PEERS
from jcde.experiments.compare.small_budgets import PROBLEMS, print_small_budgets
from jcde.experiments.compare.tables import SOLVABLE, print_comparison
from jcde.experiments.compare.trials import target_of
from jcde.interfaces.arguments import MAX_EVALS, Plan
from jcde.modelling.checks import check_number
from jcde.modelling.problem import Problem
from jcde.problems import fronts

_SOLVERS = ["auto", "scipy-de", "slsqp", "pymoo-de", "pygmo"]
_SMALL_BUDGET_SOLVERS = ["auto", "cobyla", "cobyqa"]
_FRONT_SOLVERS = ["auto", *FRONT_PEERS]


def compare(
    sources: Annotated[
        list[str] | None,
        Argument(
            metavar="[PROBLEM]...",
            help="Suites, problems or model.py:name; by default CEC2006 without g20 and g22. "
            "For several objectives: fronts, fronts/NAME or a model.",
        ),
    ] = None,
    solver: Annotated[
        list[str] | None,
        Option(
            help=f"Once for each solver: {', '.join(PEERS)}, or an algorithm as in `jcde solve`. "
            "By default auto and the first four. For several objectives the peers are "
            f"{' and '.join(FRONT_PEERS)}."
        ),
    ] = None,
    runs: Runs = 3,
    max_evals: Annotated[int | None, count(MAX_EVALS, "A run's budget; 10,000 by default.")] = None,
    small_budgets: Annotated[
        bool,
        Option(
            "--small-budgets",
            help="Treat the problems as black boxes with 10, 20 and 50 calls a variable. By "
            "default auto, cobyla and cobyqa run on 13 problems.",
        ),
    ] = False,
    dim: Annotated[int | None, Option(help="The dimension of CEC2010 or CEC2017 problems.")] = None,
    instance: Instance = None,
    seed: Seed = 0,
) -> None:
    """Run jcde and other libraries on the same problems, with one budget and one count."""
    check_number("--seed", seed, 0, 2**63 - 1, whole=True)
    if small_budgets and max_evals is not None:
        raise ValueError("--small-budgets sets the budgets itself: leave out --max-evals.")
    sources, max_evals = sources or (PROBLEMS if small_budgets else SOLVABLE), max_evals or 10_000
    found = [p for source in sources for p in _find_problems(source, dim, instance)]
    several = {_has_front(problem) for problem in found}
    if len(several) > 1:
        raise ValueError("Compare problems with one objective and with several in separate calls.")
    peers, default = (FRONT_PEERS, _FRONT_SOLVERS) if True in several else (PEERS, _SOLVERS)
    if small_budgets:
        if True in several:
            raise ValueError("--small-budgets is for problems with one objective.")
        default = _SMALL_BUDGET_SOLVERS
    labelled = [_find_solver(text, peers) for text in solver or default]
    if len(dict(labelled)) < len(labelled):
        raise ValueError("Two solvers have one label: give one another, as in gde,label=Mine.")
    if True in several:
        _require("moocore", "moocore")
    else:
        for problem in found:
            target_of(problem)
    with one_blas_thread():  # after the peers are imported, since some bring a BLAS of their own
        if True in several:
            print_fronts(dict(labelled), found, runs, max_evals, seed)
        elif small_budgets:
            print_small_budgets(dict(labelled), found, runs, seed)
        else:
            print_comparison(dict(labelled), found, runs, max_evals, seed)


def _find_problems(source: str, dim: int | None, instance: int | None) -> list[Problem]:
    suite, _, name = source.partition("/")
    if suite == "fronts" and not names_a_file(source):
        return [fronts.get(each) for each in ([name] if name else fronts.NAMES)]
    return [
        problems.get(item, dim, instance) if isinstance(item, str) else item
        for item in lookup.find_problems([source], None)
    ]


def _has_front(problem: Problem) -> bool:
    if getattr(problem, "best_known", None) is not None:
        return False
    return Plan(problem, several_objectives=True).search().model.signature.objectives > 1


def _find_solver(text: str, peers: Mapping[str, Any]) -> tuple[str, Any]:
    """A label, and an algorithm, a `Peer`, or the name of a peer for fronts."""
    if text not in peers:
        try:
            return lookup.find_algorithm(text)
        except ValueError as error:
            raise ValueError(f"{error} The peers are {', '.join(peers)}.") from error
    _require(text, PEERS[text].package if text in PEERS else "pymoo")
    return text, PEERS.get(text, text)


def _require(name: str, package: str) -> None:
    try:
        importlib.import_module(package)
    except ImportError as error:
        raise ValueError(
            f"{name} is not installed: install jcde's extra `peers`, or choose with --solver."
        ) from error
