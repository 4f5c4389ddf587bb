"""Auto on CEC2017 in 30D: the known optima, and the median runs against those of RDEx."""

import numpy as np

from jcde import Auto, problems, solve
from jcde.experiments import published
from jcde.experiments.campaigns.jobs import violation_measures
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.experiments.report.competition import Value, standing, verdict
from jcde.experiments.significance import NEGLIGIBLE_ERROR
from jcde.problems.catalog import outline

_DIM = 30
# Those with a known optimum, and the most rugged of the others.
PROBLEMS = [
    name
    for name in problems.names("cec2017")
    if outline(name)[1] is not None or name == "cec2017/C20"
]


def measure(names: list[str], *, seed: int, runs: int = 25, instance: int | None = None) -> None:
    found = [problems.get(name, _DIM, instance) for name in names]
    budget = problems.SUITES["cec2017"].budget(_DIM)
    print(f"In {_DIM}D, with finite differences and {budget:,} evaluations.")
    print(f"A run reaches the optimum if it is feasible and within {SUCCESS_TOLERANCE} of it.")
    print_heading("problem", "feasible", "reach the optimum", "median f", "RDEx's", "against RDEx")
    algorithm, successes = Auto(jacobian="finite_difference"), []
    by_verdict: dict[str, list[str]] = {"ahead": [], "level": [], "behind": []}
    for name, problem in zip(names, found, strict=True):
        name, optimum = name.partition("/")[2], problem.best_known
        # So near the optimum no further gain can show in the table.
        target = None if optimum is None else optimum + NEGLIGIBLE_ERROR
        result = finished(
            solve(problem, seed, algorithm, max_evals=budget, runs=runs, target=target)
        )
        measures = violation_measures(
            result.inequalities, result.equalities, result.equality_tol, cumulative=False
        )
        median = standing(np.asarray(result.fun), measures["mean_violation"]).median
        reached, against = "", ["", ""]
        if optimum is not None:
            successes.append(np.sum(result.success & (result.fun <= optimum + SUCCESS_TOLERANCE)))
            reached = f"{successes[-1]}/{runs}"
        if instance is None and (row := published.row("rdex_cec2017", problem=name)):
            theirs = Value(row["median"], row["vbar"])
            against = [f"{theirs.fun:.9g}", verdict(median, theirs)]
            by_verdict[against[1]].append(name)
        shown = f"{median.fun:.9g}" if median.violation == 0 else f"v = {median.violation:.6g}"
        print_row(name, f"{np.sum(result.success)}/{runs}", reached, shown, *against)
    print_heading("runs that reach the known optimum", "ahead of RDEx", "level", "behind")
    print_row(f"{sum(successes)} of {runs * len(successes)}", *map(", ".join, by_verdict.values()))
