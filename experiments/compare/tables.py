"""Comparisons as Markdown tables, each row printed as soon as it is known."""

import statistics
from collections.abc import Mapping, Sequence

from jcde import problems
from jcde.algorithms.protocol import Algorithm
from jcde.experiments.compare.peers import Peer
from jcde.experiments.compare.trials import Trials, run_trials
from jcde.modelling.problem import Problem

# No feasible point of g20 is known, and no entry of the competition reached g22's best known f.
SOLVABLE = [name for name in problems.names("cec2006") if not name.endswith(("g20", "g22"))]


def print_comparison(
    solvers: Mapping[str, Algorithm | Peer],
    found: Sequence[Problem],
    runs: int,
    budget: int,
    seed: int,
) -> None:
    print(f"Runs that succeeded within {budget:,} evaluations, and their mean evaluations.")
    print("Every derivative counts as the finite differences that it would take.")
    print_heading("problem", *solvers)
    table: dict[str, list[Trials]] = {label: [] for label in solvers}
    for problem in found:
        for label, solver in solvers.items():
            table[label].append(run_trials(solver, problem, runs, budget, seed))
        print_row(problem.name, *(column[-1] for column in table.values()))

    print("\nEvaluations are the geometric mean over the problems with a success.")
    measures = "solved in every run", "runs that succeeded", "evaluations", "CPU s", "compiling, s"
    print_heading("solver", *measures)
    for label, column in table.items():
        print_row(
            label,
            f"{sum(trials.succeeded.all() for trials in column)}/{len(column)}",
            f"{sum(trials.succeeded.sum() for trials in column)}/{runs * len(column)}",
            typical_cost(column),
            f"{sum(trials.seconds for trials in column):.1f}",
            f"{sum(trials.compile_seconds for trials in column):.1f}",
        )


def typical_cost(column: Sequence[Trials]) -> str:
    costs = [trials.cost for trials in column if trials.succeeded.any()]
    return f"{statistics.geometric_mean(costs):,.0f}" if costs else ""


def print_heading(*columns: str) -> None:
    print()
    print_row(*columns)
    print_row(*["---"] * len(columns))


def print_row(*cells: object) -> None:
    print("|", " | ".join(str(cell).replace("|", r"\|") for cell in cells), "|", flush=True)
