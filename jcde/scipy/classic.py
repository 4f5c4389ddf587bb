"""Differential evolution with SciPy's strategies, for callers who choose its settings.

It runs on the host, because a strategy may be the user's own NumPy code.
"""

import dataclasses
import itertools
from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from jcde.modelling.checks import check_choice
from jcde.points import rows
from jcde.scipy.arguments import Random, tolerance
from jcde.scipy.evaluation import Evaluator, Sample

# The mutant, from F, the parent, the best member, and distinct other members r.
_MUTANTS: dict[str, Callable] = {
    "best1": lambda f, own, best, r: best + f * (r[0] - r[1]),
    "best2": lambda f, own, best, r: best + f * (r[0] + r[1] - r[2] - r[3]),
    "rand1": lambda f, own, best, r: r[0] + f * (r[1] - r[2]),
    "rand2": lambda f, own, best, r: r[0] + f * (r[1] + r[2] - r[3] - r[4]),
    "randtobest1": lambda f, own, best, r: r[0] + f * (best - r[0] + r[1] - r[2]),
    "currenttobest1": lambda f, own, best, r: own + f * (best - own + r[0] - r[1]),
}
STRATEGIES = tuple(mutant + crossover for mutant in _MUTANTS for crossover in ("bin", "exp"))
_RELAXED_ITERATIONS = 200


@dataclasses.dataclass(frozen=True)
class Classic:
    """The settings, under SciPy's names and with its defaults."""

    strategy: Any = "best1bin"
    mutation: tuple[float, ...] = (0.5, 1)
    recombination: float = 0.7

    def __post_init__(self) -> None:
        if not callable(self.strategy):
            check_choice("strategy", self.strategy, STRATEGIES)
        if len(self.mutation) not in (1, 2) or not all(0 <= f < 2 for f in self.mutation):
            raise ValueError(
                f"`mutation` must be one or two numbers in [0, 2), got {self.mutation}"
            )

    def trial(self, member: Any, x: np.ndarray, scale: float, random: Random) -> np.ndarray:
        size, dim = x.shape
        if callable(self.strategy):
            trial = np.asarray(self.strategy(member, x.copy(), rng=random), float)
            if trial.shape != (dim,):
                raise RuntimeError(f"`strategy` must return the shape ({dim},), got {trial.shape}")
            return trial
        # Five members have only four others, and then rand2 takes one of them twice.
        others = np.resize(member + 1 + random.permutation(size - 1)[:5], 5) % size
        mutant = _MUTANTS[self.strategy[:-3]](scale, x[member], x[0], x[others])
        crossed: np.ndarray = np.less(np.asarray(random.uniform(size=dim)), self.recombination)
        crossed[0] = True
        if self.strategy.endswith("exp"):
            crossed = np.logical_and.accumulate(crossed)
        return np.where(np.roll(crossed, int(random.uniform() * dim)), mutant, x[member])

    def iterations(
        self,
        evaluate: Evaluator,
        population: Sample,
        random: Random,
        maxiter: int,
        tol: float,
        atol: float,
        *,
        immediate: bool,
        trials: int = 1,
    ) -> Generator[tuple[Sample, float], None, None]:
        """The population after each generation, and `_convergence`. A member has so many trials."""
        (low, high), members = evaluate.box.span, np.arange(len(population.x))
        resolution = np.finfo(float).eps * (high - low)
        # The feasibility rule alone would stick at the first point that meets the equalities.
        finite = population.violation[population.violation < np.inf]
        first_level = np.median(finite) if evaluate.constraints.equal.any() and len(finite) else 0
        for generation in itertools.count(1):
            level = (
                first_level * max(1 - generation / min(maxiter / 2, _RELAXED_ITERATIONS), 0) ** 5
            )
            scale = random.uniform(min(self.mutation), max(self.mutation))
            population = population.best_first(level)
            for group in members[:, None] if immediate else [members]:
                parents = np.repeat(group, trials)
                x = np.array([self.trial(i, population.x, scale, random) for i in parents])
                x = np.where((low <= x) & (x <= high), x, random.uniform(low, high, x.shape))
                children = _best_of(trials, evaluate(x, infeasible_too=level > 0), level)
                population = _select(population, group, children, level)
            yield (
                population.best_first(),
                0 if level else _convergence(population, resolution, tol, atol),
            )


def _best_of(trials: int, children: Sample, level: float) -> Sample:
    """The best child of each parent, whose children are next to each other."""
    if trials == 1:
        return children
    keys = children.fun, np.maximum(children.violation, level)
    best = np.lexsort([key.reshape(-1, trials) for key in keys])[:, 0]
    return rows(children, trials * np.arange(len(best)) + best)


def _select(population: Sample, group: np.ndarray, children: Sample, level: float) -> Sample:
    """Each child replaces its parent unless it is worse, and the best member moves to the front."""
    old, new = np.maximum(population.violation[group], level), np.maximum(children.violation, level)
    wins = (new < old) | ((new == old) & (children.fun <= population.fun[group]))
    if wins.any():
        for field, values in zip(population, children, strict=True):
            field[group[wins]] = values[wins]
        best = np.lexsort((population.fun, np.maximum(population.violation, level)))[0]
        for field in population:
            field[[0, best]] = field[[best, 0]]
    return population


def _convergence(population: Sample, resolution: np.ndarray, tol: float, atol: float) -> float:
    """The spread of f that is allowed, over the spread that there is."""
    if population.violation.any() or np.isinf(population.fun).any():
        return 0
    # Where f tends to 0 its relative spread never shrinks, but the members still come together.
    spread = np.std(population.fun) * np.any(np.ptp(population.x, axis=0) > resolution)
    allowed = tolerance(float(np.mean(population.fun)), tol, atol)
    return allowed / float(spread) if spread else np.finfo(float).max
