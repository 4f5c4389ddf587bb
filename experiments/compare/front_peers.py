"""pymoo's NSGA-II and NSGA-III, with their default operators, on a problem of jcde's."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.model.model import search_box
from jcde.modelling.problem import Problem

POINTS = 100
_HUGE = 1e30  # for a value that is not finite, which pymoo cannot rank


def _nsga2(objectives: int) -> Any:
    from pymoo.algorithms.moo.nsga2 import NSGA2

    return NSGA2(POINTS)


def _nsga3(objectives: int) -> Any:
    """With the finest grid of directions that the population can fill."""
    from pymoo.algorithms.moo.nsga3 import NSGA3
    from pymoo.util.ref_dirs import get_reference_directions

    parts = max(p for p in range(POINTS) if math.comb(p + objectives - 1, p) <= POINTS)
    return NSGA3(get_reference_directions("das-dennis", objectives, n_partitions=parts), POINTS)


FRONT_PEERS: dict[str, Callable[[int], Any]] = {"nsga2": _nsga2, "nsga3": _nsga3}


def peer_fronts(name: str, problem: Problem, seeds: range, budget: int) -> list[np.ndarray]:
    """For each seed, the objectives of the last population's feasible members."""
    from pymoo.core.problem import Problem as PeerProblem
    from pymoo.optimize import minimize

    lower, upper = (np.asarray(bound, float) for bound in search_box(problem))
    if not np.isfinite(upper - lower).all():
        raise ValueError(f"{name} needs finite bounds, which {problem.name} lacks.")
    values = _batch_values(problem)

    def evaluate(x: np.ndarray) -> list[np.ndarray]:
        whole = np.clip(x.round(), lower + 0.5, upper - 0.5)
        parts = values(np.where(problem.layout.integer, whole, x))
        return [np.where(np.isfinite(part), part, _HUGE) for part in map(np.asarray, parts)]

    class Stated(PeerProblem):
        def _evaluate(self, x: np.ndarray, out: dict, *_: object, **__: object) -> None:
            out["F"], out["G"] = evaluate(x)

    funs, limits = evaluate(np.tile((lower + upper) / 2, (POINTS, 1)))
    stated = Stated(len(lower), funs.shape[1], limits.shape[1], xl=lower, xu=upper)
    fronts = []
    for seed in seeds:
        # pymoo would finish the generation that passes the budget.
        ending = "n_gen", max(budget // POINTS, 1)
        with warnings.catch_warnings(action="ignore"):
            last = minimize(stated, FRONT_PEERS[name](funs.shape[1]), ending, seed=seed).pop
        fronts.append(last.get("F")[last.get("CV")[:, 0] <= 0])
    return fronts


def _batch_values(problem: Problem) -> Callable[[np.ndarray], Any]:
    """For flat rows, the objectives, and all that must be at most 0."""
    xp = np if problem.black_box else jnp

    def values(x: np.ndarray) -> tuple[Any, Any]:
        f, g, h = problem.evaluate(problem.layout.unflatten(x))
        return f, xp.concatenate([g, abs(h) - problem.equality_tol])

    if problem.black_box:
        return lambda x: [np.stack(part) for part in zip(*map(values, x), strict=True)]
    return jax.jit(jax.vmap(values))
