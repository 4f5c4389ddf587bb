"""Auto, told in SciPy's terms: an iteration is as many points as the population has members."""

import dataclasses
from collections.abc import Generator, Iterator
from typing import Any

import numpy as np

from jcde.algorithms.auto import Auto
from jcde.interfaces.ask_tell import AskTell
from jcde.scipy.arguments import FEWEST_MEMBERS, Random, draw_seed, tolerance
from jcde.scipy.evaluation import Evaluator, Sample

POLISH_STEPS = 150  # each of a trial and a finite-difference Jacobian


@dataclasses.dataclass(frozen=True, kw_only=True)
class _CappedAuto(Auto):
    """Has a budget but, unlike with `max_evals`, may stop sooner. A new one compiles nothing."""

    budget: int = dataclasses.field(compare=False)

    def default_budget(self, dim: int) -> int:
        return self.budget


class Search:
    """An `AskTell` that begins at the best members, and is told samples."""

    def __init__(
        self, evaluate: Evaluator, starts: Sample, random: Random, algorithm: Any, **options: Any
    ) -> None:
        box, self._constraints = evaluate.box, evaluate.constraints
        self._worst = starts.fun.max(initial=0, where=starts.fun < np.inf)
        self._search = AskTell(
            box.lower,
            box.upper,
            draw_seed(random),
            algorithm,
            integer=box.integer,
            equality_tol=self._constraints.equality_tol,
            x0=box.rounded(starts.x[: 1 if algorithm.is_local else FEWEST_MEMBERS]),
            **options,
        )

    @property
    def done(self) -> bool:
        return self._search.done

    def ask(self) -> np.ndarray:
        return np.array(self._search.ask())

    def tell(self, sample: Sample) -> None:
        # An infinite f would hide the constraints, which still show the way to the feasible set.
        fun = np.where((sample.violation > 0) & (sample.fun == np.inf), self._worst, sample.fun)
        g, h = self._constraints.standard_form(sample.values)
        self._search.tell(list(fun), list(g), list(h))


def auto(budget: int, batch_size: int | None = None) -> Auto:
    return _CappedAuto(budget=max(budget, FEWEST_MEMBERS + 1), batch_size=batch_size)


def _rounds(
    evaluate: Evaluator, population: Sample, random: Random, budget: int, size: int
) -> Iterator[tuple[Sample, bool]]:
    """The best points so far after every `size` evaluations, and whether Auto has converged."""
    search, spent = Search(evaluate, population, random, auto(budget)), 0
    while not search.done:
        asked, parts = search.ask(), []
        for x in np.split(asked, range(size - spent % size, len(asked), size)):
            if spent and not spent % size:
                yield population, False
            parts.append(evaluate(x))
            population, spent = population.improved_by(parts[-1]), spent + len(x)
        search.tell(Sample(*map(np.concatenate, zip(*parts, strict=True))))
    yield population, spent < budget


def iterations(
    evaluate: Evaluator, population: Sample, random: Random, maxiter: int, tol: float, atol: float
) -> Generator[tuple[Sample, float], None, None]:
    """The population after each iteration, and the share of the patience that has been used.

    The share is infinite if Auto has stopped by itself.
    """
    size, dim = population.x.shape
    patience = max(min(100 * max(1, 15 * dim / size), maxiter / 2), 10)
    marked, idle = population, 0
    for latest, converged in _rounds(evaluate, population, random, maxiter * size, size):
        fun, violation = marked.fun[0], marked.violation[0]
        if violation == 0 and fun < np.inf:
            improved = latest.fun[0] < fun - tolerance(fun, tol, atol)
        else:
            improved = latest.violation[0] < (1 - min(tol, 0.5)) * violation or violation == 0
        marked, idle = (latest, 0) if improved else (marked, idle + 1)
        yield latest, np.inf if converged else idle / patience


def polished(evaluate: Evaluator, population: Sample, random: Random) -> Sample:
    """The population after a run of Auto that is long enough for a few local solves."""
    budget = POLISH_STEPS * (population.x.shape[1] + 1)
    return next(_rounds(evaluate, population, random, budget, budget))[0]
