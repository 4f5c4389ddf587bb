"""Auto without each of its parts."""

from typing import get_args

import jax
import numpy as np

from jcde import Auto, Problem, problems
from jcde.algorithms.auto.settings import Part
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.experiments.compare.trials import run_trials

# Rugged; smooth; with jumps and equalities; two with rugged constraints; two with integers.
PROBLEMS = [
    "cec2006/g02",
    "cec2006/g07",
    "cec2006/g17",
    "cec2010/C15",
    "cec2017/C06",
    "engineering/pressure_vessel_discrete",
    "cec2020/RC12",
]
_BUDGET = 100_000


def measure(names: list[str], *, seed: int, runs: int = 25, instance: int | None = None) -> None:
    found: dict[str, Problem] = {
        name: problems.get(name, instance=instance if name.startswith("cec201") else None)
        for name in names
    }
    found |= {
        f"{name}, black box": _hidden(p) for name, p in found.items() if p.layout.integer_places
    }
    parts: list[Part | None] = [None, *get_args(Part)]
    print(f"Runs that succeeded within {_BUDGET:,} evaluations, and their mean evaluations.")
    print("Every derivative counts as finite differences. An empty cell is a part that cannot act.")
    print_heading("problem", *(f"no {part}" if part else "Auto" for part in parts))
    for name, problem in found.items():
        cells = (
            run_trials(Auto(without=part), problem, runs, _BUDGET, seed)
            if _can_act(part, problem)
            else ""
            for part in parts
        )
        print_row(name, *cells)


def _can_act(part: Part | None, problem: Problem) -> bool:
    mixed = bool(problem.layout.integer_places)
    needs = {"sweeps": not mixed, "neighbours": mixed, "branching": mixed and not problem.black_box}
    return needs.get(str(part), True)


def _hidden(problem: Problem) -> Problem:
    """The same problem as a black box, whose integers cannot be relaxed."""
    evaluate = jax.jit(problem.evaluate)
    hidden = Problem.from_model(
        lambda x: tuple(map(np.asarray, evaluate(x))),
        problem.lower,
        problem.upper,
        integer=problem.layout.integer,
        black_box=True,
    )
    hidden.best_known = problem.best_known  # type: ignore[attr-defined]
    return hidden
