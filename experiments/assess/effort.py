"""What each setting of Auto's `effort` costs and gains."""

from typing import get_args

import numpy as np

from jcde import Auto, Problem, problems
from jcde.algorithms.auto.settings import EffortName
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.experiments.speed.first_models import hills
from jcde.interfaces.solve import solve
from jcde.problems.terms import rastrigin

# A few basins; very many; and jumps.
PROBLEMS = ["effort/readme", "effort/rastrigin", "cec2006/g17"]
_LEAST_OF_HILLS = -3.038686341  # which `certify` proves


def measure(names: list[str], *, seed: int, runs: int = 25) -> None:
    print("The runs that end at the global optimum with no other option, and their median `nfev`.")
    print_heading("problem", *get_args(EffortName))
    for name in names:
        problem, least = _with_optimum(name)
        cells = []
        for effort in get_args(EffortName):
            result = finished(solve(problem, seed, Auto(effort=effort), runs=runs))
            is_near = result.fun <= least + SUCCESS_TOLERANCE * max(1, abs(least))
            right = np.sum(result.success & is_near)
            cells.append(f"{right}/{runs} in {np.median(result.nfev):,.0f}")
        print_row(name, *cells)


def _with_optimum(name: str) -> tuple[Problem, float]:
    if name == "effort/readme":
        return hills(1.5), _LEAST_OF_HILLS
    if name == "effort/rastrigin":
        # The box is off centre, so that no symmetry leads to the optimum.
        return Problem(rastrigin, np.full(5, -4.0), 5), 0
    problem = problems.get(name)
    assert problem.best_known is not None
    return problem, problem.best_known
