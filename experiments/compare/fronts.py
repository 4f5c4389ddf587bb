"""Fronts beside NSGA-II's and NSGA-III's, by their hypervolume, as a Markdown table."""

import statistics
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jcde.experiments.compare.front_peers import POINTS, peer_fronts
from jcde.experiments.compare.tables import print_heading, print_row
from jcde.interfaces.pareto import pareto_front
from jcde.modelling.problem import Problem
from jcde.status import Status

YARDSTICK = "nsga2"
_REFERENCE = 1.1  # a little beyond the front's worst values, so that its ends count
_RUNGS, _RUNGS_TO_DOUBLE = 24, 4  # the budgets that are tried run from a 64th of the whole to it

Fronts = list[np.ndarray]


def print_fronts(
    solvers: Mapping[str, Any], found: Sequence[Problem], runs: int, budget: int, seed: int
) -> None:
    """A solver is an algorithm of jcde's or the name of a peer."""
    print(f"The median hypervolume of {runs} run(s) with {budget:,} evaluations, {POINTS} points.")
    print("Every derivative counts as the finite differences that it would take.")
    seeds, (first, own) = range(seed, seed + runs), next(iter(solvers.items()))
    races = YARDSTICK in solvers and not isinstance(own, str)
    print_heading("problem", *solvers, *[f"{first} matches {YARDSTICK} with"] * races)
    needs = []
    for stated in found:
        problem = stated.searched()
        fronts = {label: _fronts(s, problem, seeds, budget) for label, s in solvers.items()}
        volume = median_volume([front for column in fronts.values() for front in column])
        volumes = {label: volume(column) for label, column in fronts.items()}
        cells = [f"{value:.4f}" for value in volumes.values()]
        if races:
            needs.append(_need(own, problem, seeds, budget, volume, volumes[YARDSTICK]))
            cells.append(f"{needs[-1]:,}" if needs[-1] else "")
        print_row(stated.name, *cells)
    if matched := [need for need in needs if need]:
        print(
            f"\n{first} matches {YARDSTICK} on {len(matched)} of {len(needs)}, with "
            f"{statistics.geometric_mean(matched):,.0f} evaluations in the geometric mean."
        )


def median_volume(known: Fronts) -> Callable[[Fronts], float]:
    """A measure in whose units the undominated of all the `known` points run from 0 to 1."""
    import moocore

    points = np.vstack(known)
    if not len(points):
        return lambda fronts: 0.0
    best = points[moocore.is_nondominated(points)]
    ideal, span = best.min(0), np.ptp(best, axis=0)
    span, reference = np.where(span > 0, span, 1), np.full(len(span), _REFERENCE)

    def volume(front: np.ndarray) -> float:
        return moocore.hypervolume((front - ideal) / span, ref=reference) if len(front) else 0.0

    return lambda fronts: statistics.median(map(volume, fronts))


def _fronts(solver: Any, problem: Problem, seeds: range, budget: int) -> Fronts:
    if isinstance(solver, str):
        return peer_fronts(solver, problem, seeds, budget)
    fronts = []
    for seed in seeds:
        front = pareto_front(problem, seed, solver, max_evals=budget, size=POINTS)
        if front.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        fronts.append(front.fun)
    return fronts


def _need(
    solver: Any, problem: Problem, seeds: range, budget: int, volume: Callable, target: float
) -> int | None:
    """The least of a ladder of budgets with which new runs reach the target, if any does."""
    ladder = (round(budget / 2 ** (rung / _RUNGS_TO_DOUBLE)) for rung in range(_RUNGS, -1, -1))
    for less in ladder:
        if less and 0 < target <= volume(_fronts(solver, problem, seeds, less)):
            return less
    return None
