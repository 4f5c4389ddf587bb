"""Auto on CEC2010, against the best mean that the papers print."""

import numpy as np

from jcde import Auto, problems, solve
from jcde.experiments import published
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished
from jcde.experiments.significance import NEGLIGIBLE_ERROR

PROBLEMS = problems.names("cec2010")


def best_published_mean(name: str, dim: int) -> float:
    """The least final mean of εDEag, SRS-εDEag and DEwCCM, among rows whose runs are feasible."""
    rows = [
        published.row("edeag_cec2010", problem=name, dim=dim),
        published.row("srs_cec2010", problem=name, dim=dim),
        published.row("dewccm_cec2010", problem=name, dim=dim, algorithm="DEwCCM"),
    ]
    return min(
        row["mean"]
        for row in rows
        if row and row.get("feasible_rate_pct", 100) == 100 and not row.get("marked_infeasible")
    )


def measure(names: list[str], *, seed: int, runs: int = 25, instance: int | None = None) -> None:
    dims = problems.SUITES["cec2010"].dims or ()
    found = [problems.get(name, dim, instance) for dim in dims for name in names]
    print("With finite differences. The papers print seven digits, so means are compared to seven.")
    print(f"A mean within {NEGLIGIBLE_ERROR:g} of theirs is level with it.")
    print_heading("problem", "D", "feasible", "mean f", "the papers' best mean", "at or beyond it")
    algorithm, behind = Auto(jacobian="finite_difference"), []
    for problem in found:
        name, budget = str(problem.name).removeprefix("cec2010/")[:3], problem.dim * 20_000
        # Where a best f is known it is 0, and f is never negative: the rest of the run is idle.
        result = finished(
            solve(problem, seed, algorithm, max_evals=budget, runs=runs, target=problem.best_known)
        )
        mean = f"{np.mean(result.fun):.7g}"
        verdict = ["", ""]
        if problem.instance is None:
            goal = best_published_mean(name, problem.dim)
            meets = bool(np.all(result.success)) and float(mean) <= goal + NEGLIGIBLE_ERROR
            verdict = [f"{goal:.7g}", "yes" if meets else "no"]
            behind += [f"{name} in {problem.dim}D ({mean} against {goal:.7g})"] * (not meets)
        print_row(name, problem.dim, np.sum(result.success), mean, *verdict)
    if found[0].instance is None:
        print_heading("cases", "level with or ahead of the papers' best mean", "behind on")
        print_row(len(found), len(found) - len(behind), "; ".join(behind))
