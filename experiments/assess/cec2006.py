"""Auto on problems with known optima: with a target, and then with no options."""

import numpy as np

from jcde import Auto, Status, problems
from jcde.experiments.compare.tables import SOLVABLE, print_heading, print_row, typical_cost
from jcde.experiments.compare.trials import finished, run_trials
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.interfaces.solve import solve

PROBLEMS = [*SOLVABLE, "cec2006/g22", *problems.names("engineering")]


def measure(names: list[str], *, seed: int, runs: int = 25) -> None:
    budget = problems.SUITES["cec2006"].evaluations
    found = [problems.get(name) for name in names]
    print(f"With a target and a budget of {budget:,}; then with no options.")
    print_heading("problem", "successes, and mean `nfev_fd`", "right", "converged", "median `nfev`")
    counted = []
    for problem in found:
        assert problem.best_known is not None
        trials = run_trials(Auto(), problem, runs, budget, seed)
        counted += [trials] * (problem.name in SOLVABLE)
        free = finished(solve(problem, seed, Auto(), runs=runs))
        near = free.fun <= problem.best_known + SUCCESS_TOLERANCE * abs(problem.best_known)
        right, converged = np.sum(free.success & near), np.sum(free.status == Status.CONVERGED)
        print_row(problem.name, trials, right, converged, f"{np.median(free.nfev):,.0f}")
    if counted:
        print(f"\nGeometric mean over {len(counted)} CEC2006 problems: {typical_cost(counted)}.")
