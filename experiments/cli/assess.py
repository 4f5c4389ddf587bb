"""`jcde assess`: the figures of the page on Auto."""

from typing import Annotated, get_args

import numpy as np
from typer import Argument, Option

from jcde import Auto, Status, problems, solve
from jcde.algorithms.auto.settings import Part
from jcde.experiments import published
from jcde.experiments.campaigns.user_code import nearest
from jcde.experiments.cli import lookup
from jcde.experiments.cli.options import Instance, Runs, Seed
from jcde.experiments.compare.tables import (
    SOLVABLE,
    print_comparison,
    print_heading,
    print_row,
    typical_cost,
)
from jcde.experiments.compare.trials import finished, run_trials, solve_each
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.modelling.checks import check_number
from jcde.problems import SUITES, Benchmark

_STUDIES = {
    "cec2006": [*SOLVABLE, "cec2006/g22", *problems.names("engineering")],
    "cec2010": problems.names("cec2010"),
    # Rugged; smooth; with jumps and equalities; with rugged constraints; with whole variables.
    "ablation": [
        "cec2006/g02",
        "cec2006/g07",
        "cec2006/g17",
        "cec2010/C15",
        "engineering/pressure_vessel_discrete",
    ],
}
_ABLATION_BUDGET = 100_000


def assess(
    study: Annotated[str, Argument(help=f"One of {', '.join(_STUDIES)}.")],
    only: Annotated[str | None, Option("--problems", help="Only these, as in g01,g07.")] = None,
    runs: Runs = 25,
    instance: Instance = None,
    seed: Seed = 0,
) -> None:
    """Measure Auto on a suite, or without each of its parts."""
    if study not in _STUDIES:
        raise ValueError(f"Unknown study {study!r}; {nearest(study, _STUDIES)}.")
    check_number("--seed", seed, 0, 2**63 - 1, whole=True)
    found = [
        problems.get(str(name), dim, instance if dim else None)
        for dim in (None, *(SUITES["cec2010"].dims or ())[: 2 if study == "cec2010" else 1])
        for name in lookup.find_problems(_STUDIES[study], only)
        if str(name).startswith("cec2010") == bool(dim)
    ]
    if study == "ablation":
        variants = {f"no {part}": Auto(without=part) for part in get_args(Part)}
        print_comparison({"Auto": Auto(), **variants}, found, runs, _ABLATION_BUDGET, seed)
    else:
        (_known_optima if study == "cec2006" else _against_the_papers)(found, runs, seed)


def _known_optima(found: list[Benchmark], runs: int, seed: int) -> None:
    budget = SUITES["cec2006"].evaluations
    print(f"With a target and a budget of {budget:,}; then with no options.")
    print_heading("problem", "successes, and mean `nfev_fd`", "right", "converged", "median `nfev`")
    counted = []
    for problem in found:
        assert problem.best_known is not None
        trials = run_trials(Auto(), problem, runs, budget, seed)
        counted += [trials] * (problem.name in SOLVABLE)
        free = solve_each(problem, Auto(), runs, seed)
        near = free.fun <= problem.best_known + SUCCESS_TOLERANCE * abs(problem.best_known)
        right, converged = np.sum(free.success & near), np.sum(free.status == Status.CONVERGED)
        print_row(problem.name, trials, right, converged, f"{np.median(free.nfev):,.0f}")
    if counted:
        print(f"\nGeometric mean over {len(counted)} CEC2006 problems: {typical_cost(counted)}.")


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


def _against_the_papers(found: list[Benchmark], runs: int, seed: int) -> None:
    print("With finite differences. The papers print seven digits, so means are compared to seven.")
    print_heading("problem", "D", "feasible", "mean f", "the papers' best mean", "at or beyond it")
    algorithm, met = Auto(jacobian="finite_difference"), 0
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
            meets = bool(np.all(result.success)) and float(mean) <= goal
            met, verdict = met + meets, [f"{goal:.7g}", "yes" if meets else "no"]
        print_row(name, problem.dim, np.sum(result.success), mean, *verdict)
    if found[0].instance is None:
        print(f"\nAt or beyond the papers on {met} of {len(found)}.")
