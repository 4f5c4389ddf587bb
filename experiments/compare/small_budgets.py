"""Black boxes with a few calls for each variable: the share of runs that end within 1 %."""

import functools
import time
from collections.abc import Mapping, Sequence

import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.experiments.compare.meter import Meter, flat_values
from jcde.experiments.compare.peers import Peer
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import finished, run_peer, target_of
from jcde.experiments.outcomes import SUCCESS_TOLERANCE
from jcde.interfaces.arguments import Plan
from jcde.interfaces.solve import solve
from jcde.modelling.problem import Problem
from jcde.status import Status

CALLS_PER_VARIABLE = 10, 20, 50
_DESIGNS = "welded_beam", "spring", "pressure_vessel", "speed_reducer", "three_bar_truss"
PROBLEMS = [
    *(f"cec2006/g{number:02}" for number in (1, 4, 6, 7, 8, 9, 10, 24)),
    *(f"engineering/{name}" for name in _DESIGNS),
]
_GAP = 0.01  # of the best known f


def print_small_budgets(
    solvers: Mapping[str, Algorithm | Peer], found: Sequence[Problem], runs: int, seed: int
) -> None:
    budgets = [f"{calls} n" for calls in CALLS_PER_VARIABLE]
    print(f"Of {runs} runs on a black box with n variables, those that found a feasible point")
    print(f"within {_GAP:.0%} of the best known f, with budgets of {', '.join(budgets)} calls.")
    print_heading("problem", "n", *solvers)
    successes = {label: np.zeros(len(budgets), int) for label in solvers}
    seconds = dict.fromkeys(solvers, 0.0)
    for problem in found:
        cells = []
        for label, solver in solvers.items():
            began = time.process_time()
            counts = np.sum([_successes(solver, problem, seed, run) for run in range(runs)], axis=0)
            successes[label] += counts
            seconds[label] += time.process_time() - began
            cells.append(", ".join(map(str, counts)))
        print_row(problem.name, problem.dim, *cells)
    print_heading("solver", *budgets, "CPU s")
    for label, counts in successes.items():
        shares = (f"{count / (runs * len(found)):.0%}" for count in counts)
        print_row(label, *shares, f"{seconds[label]:.1f}")


def _successes(solver: Algorithm | Peer, problem: Problem, seed: int, run: int) -> list[bool]:
    """For each budget. An algorithm plans by its budget, so it runs anew; a peer does not."""
    best = target_of(problem) - SUCCESS_TOLERANCE
    target = best + max(_GAP * abs(best), SUCCESS_TOLERANCE * (best == 0))
    problem, rng = _searched(problem), np.random.default_rng([seed, run])
    budgets = [calls * problem.dim for calls in CALLS_PER_VARIABLE]
    if isinstance(solver, Peer):
        meter = Meter(problem, max(budgets), target)
        run_peer(solver, meter, rng)
        return [meter.succeeded and meter.nfev <= budget for budget in budgets]
    box, key = _as_black_box(problem), int(rng.integers(2**31))
    results = (solve(box, key, solver, max_evals=budget, target=target) for budget in budgets)
    return [bool(finished(result).status == Status.TARGET_REACHED) for result in results]


@functools.lru_cache(maxsize=1)
def _searched(problem: Problem) -> Problem:
    """One object for all runs, so that its functions are compiled once."""
    return problem.searched()


@functools.lru_cache(maxsize=1)
def _as_black_box(problem: Problem) -> Problem:
    """On the very function that the peers call, which gives each equality as two inequalities."""
    layout, values = problem.layout, flat_values(problem)
    lower, upper = (np.asarray(layout.flatten(b)) for b in (problem.lower, problem.upper))
    equalities = Plan(problem).search().model.n_equalities

    def model(x: np.ndarray) -> tuple:
        row = np.asarray(values(x))
        g, above, below = np.split(row[1:], len(row) - 1 - equalities * np.array([2, 1]))
        return row[0], g, (above - below) / 2

    settings = {"integer": layout.integer, "equality_tol": problem.equality_tol}
    return Problem.from_model(model, lower, upper, black_box=True, **settings)
