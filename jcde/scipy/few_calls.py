"""The search for a vectorized function, whose calls cost more than their points.

Each call holds a generation of classic evolution and a wide batch of Auto's points, and the search
ends when either has converged. So it stops as early as SciPy's method does, having seen more.
"""

import dataclasses
from collections.abc import Generator

import numpy as np

from jcde.algorithms.sqp import SQP
from jcde.points import rows
from jcde.scipy.arguments import Random
from jcde.scipy.automatic import POLISH_STEPS, Search, auto
from jcde.scipy.classic import Classic
from jcde.scipy.evaluation import Evaluator, Sample

_BATCH_SIZE = 128  # one for all problems, so that they share what is compiled
_TRIALS = 3  # for each member in a generation, which about halves the generations
_LEAST_GAIN = 1e-10  # of f's size; SciPy's polish ends at twenty times that
# Calls without a gain that end the polish, for each variable. Steps along a constraint are mostly
# infeasible, and so show no gain for longer.
_IDLE_CALLS, _IDLE_CALLS_IF_CONSTRAINED = 2, 8


@dataclasses.dataclass(kw_only=True)
class _Shared(Evaluator):
    """Adds Auto's points to each call, and keeps the best of all points."""

    evaluate: Evaluator
    search: Search
    best: Sample
    spent: int = 0

    def __call__(self, x: np.ndarray, *, infeasible_too: bool = True) -> Sample:
        asked = x[:0] if self.search.done else self.search.ask()
        both = self.evaluate(np.vstack([x, asked]))
        if len(asked):
            self.search.tell(rows(both, slice(len(x), None)))
        self.best, self.spent = self.best.improved_by(both), self.spent + len(asked)
        return rows(both, slice(len(x)))


def iterations(
    evaluate: Evaluator, population: Sample, random: Random, maxiter: int, tol: float, atol: float
) -> Generator[tuple[Sample, float], None, None]:
    """The best points after each call, and evolution's convergence: infinite if Auto has ended."""
    budget = maxiter * max(len(population.x), _BATCH_SIZE)
    search = Search(evaluate, population, random, auto(budget, _BATCH_SIZE))
    shared = _Shared(**vars(evaluate), evaluate=evaluate, search=search, best=population)
    settings = shared, population, random, maxiter, tol, atol
    for _, convergence in Classic().iterations(*settings, immediate=False, trials=_TRIALS):
        yield shared.best, np.inf if search.done and shared.spent < budget else convergence


def polished(evaluate: Evaluator, population: Sample, random: Random) -> Sample:
    """The population after a local solve, each of whose Jacobians is one call."""
    step = population.x.shape[1] + 1
    patience = step * (_IDLE_CALLS_IF_CONSTRAINED if evaluate.constraints.sizes else _IDLE_CALLS)
    search = Search(evaluate, population, random, SQP(), max_evals=POLISH_STEPS * step)
    search.tell(rows(population, slice(1)))  # it asks for its start first
    idle = 0
    while not search.done and idle < patience:
        fun, violation = population.fun[0], population.violation[0]
        search.tell(sample := evaluate(search.ask()))
        population = population.improved_by(sample)
        gains = population.fun[0] < fun * (1 - np.copysign(_LEAST_GAIN, fun))
        idle = 0 if gains or population.violation[0] < violation else idle + 1
    return population
