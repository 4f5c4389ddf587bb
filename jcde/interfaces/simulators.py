"""Which searches serve which traits of a black box. What does not combine is refused here."""

from typing import Any

import numpy as np

from jcde.algorithms.auto import Auto
from jcde.algorithms.auto.constants import SAMPLE_SIZE
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.tracing import in_transformation, is_traced
from jcde.blackbox.box import BlackBox
from jcde.blackbox.table import Call
from jcde.model.model import search_box
from jcde.modelling.problem import Problem

NOISY_CALLS_PER_VARIABLE = 1000  # without `max_evals`: means improve for as long as calls are made
_POPULATION = 100  # known rows that a population may begin with


def check_search(
    problem: Problem, algorithm: Algorithm, known: Any, target: Any, optima: Any
) -> bool:
    """Returns whether the search takes the problem's own derivatives."""
    if known is not None and not problem.black_box:
        raise ValueError(
            "`known` is for a Problem with black_box=True: traced functions are evaluated anew, "
            "so pass the points as `x0`"
        )
    if in_transformation(()):
        refuse_in_transformation(problem, known)
    if problem.noisy:
        _check_noisy(problem, algorithm, target, optima)
    exact = problem.derivatives is not None and getattr(algorithm, "jacobian", None) == "exact"
    if exact and not isinstance(algorithm, WithLocalSolves):
        raise ValueError(
            "a black box's `derivatives` serve Auto, Multistart and SQP, with one objective. Give "
            "this search's algorithm jacobian='finite_difference', or leave them out"
        )
    return exact


def refuse_in_transformation(problem: Problem, known: Any) -> None:
    if not problem.black_box or is_traced(problem):  # which has an error of its own
        return
    traits = "noisy", "keep_feasible", "derivatives", "has_aux"
    used = [name for name in traits if getattr(problem, name)] + ["known"] * (known is not None)
    if used:
        raise ValueError(
            f"a black box with `{used[0]}` is searched by a loop on the host, so it cannot be "
            "solved inside jit, vmap or scan: call solve directly"
        )


def _check_noisy(problem: Problem, algorithm: Algorithm, target: Any, optima: Any) -> None:
    if not isinstance(algorithm, Auto):
        raise ValueError(
            "noisy=True needs Auto and one objective, since any other search would keep its "
            f"luckiest draws, got {type(algorithm).__name__}"
        )
    for name, value in {"target": target, "optima": optima}.items():
        if value is not None:
            raise ValueError(
                f"`{name}` does not combine with noisy=True, since one lucky draw would decide it"
            )
    if not is_traced(problem) and not np.isfinite(np.array(search_box(problem))).all():
        raise ValueError(
            "noisy=True needs finite bounds, since its search begins with the whole box"
        )


def known_seeds(box: BlackBox, algorithm: Algorithm) -> list[Call]:
    """The best known points. The search evaluates them first, which costs nothing."""
    if box.table.is_noisy:
        return []
    if isinstance(algorithm, WithLocalSolves):
        return box.table.known[: 1 if algorithm.is_local else SAMPLE_SIZE - 1]
    return box.table.known[:_POPULATION]
