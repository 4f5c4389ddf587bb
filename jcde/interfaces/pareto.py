"""`pareto_front`: the best trade-offs between several objectives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import Auto
from jcde.algorithms.front import AutoFront
from jcde.algorithms.front.selection import select
from jcde.algorithms.gde import GDE
from jcde.algorithms.gde3 import GDE3
from jcde.backend.tracing import PyTree, array_module, in_transformation, is_traced
from jcde.interfaces.arguments import Plan
from jcde.interfaces.completion import call_history
from jcde.interfaces.debugging import point_at_nan
from jcde.interfaces.entering import entry_point
from jcde.interfaces.front_result import ParetoFront
from jcde.ledger import Task
from jcde.model.model import Model
from jcde.modelling.checks import read_count
from jcde.modelling.coding import Coding
from jcde.modelling.outputs import stated_slack
from jcde.modelling.problem import Problem
from jcde.operators.dominance import dominators, objectives, undominated
from jcde.points import rows
from jcde.result import Terms
from jcde.run.loop import Loop
from jcde.run.programs import State
from jcde.run.runs import Runs
from jcde.run.transformed import at_once
from jcde.status import Status, final_status

_USUAL_SIZE = 100
_MAX_SIZE = 5000  # every generation compares all pairs


@entry_point
def pareto_front(
    problem: Problem,
    key: Any = 0,
    algorithm: Auto | GDE3 | GDE | None = None,
    *,
    max_evals: int | None = None,
    x0: PyTree = None,
    size: int | None = None,
    workers: Any = None,
    progress: bool = False,
    known: tuple | None = None,
) -> ParetoFront:
    """Find the best trade-offs between several objectives. Works under `jit` and `vmap`.

    Args:
        problem: Its objective returns a vector, tuple, list or dict of numbers.
        key: A JAX key or an integer seed.
        algorithm: `Auto()` by default, which here spreads a population along the front and moves
            it there by local solves; or `GDE3()`, or `GDE()`.
        max_evals: The budget, in which an exact Jacobian counts as finite differences would.
        x0: One known point or several.
        size: The most points to return: 100 by default, but for `GDE` all of its members.
        workers: As in `solve`.
        progress: Show a progress bar on standard error.
        known: As in `solve`.

    Examples:
        >>> problem = Problem(lambda x: (x**2, (x - 2) ** 2), -5, 5, inequalities=lambda x: x - 1)
        >>> front = pareto_front(problem, max_evals=3000)
        >>> front.fun.shape, front.fun[[0, -1]].round(2).tolist()
        ((100, 2), [[0.0, 4.0], [1.0, 1.0]])
    """
    if size is None:
        size = algorithm.population_size if isinstance(algorithm, GDE) else _USUAL_SIZE
    else:
        size = read_count("size", size, _MAX_SIZE)
    searcher = _read_algorithm(algorithm, size)
    options = {"workers": workers, "known": known, "several_objectives": True}
    search = Plan(problem, searcher, max_evals=max_evals, **options).search(x0)
    if not in_transformation((search.task, search.x0, key)):
        loop = Loop(Runs(search, key, None, _Finish(size)), progress=progress)
        found = loop.to_the_end()
        point_at_nan(problem, loop)
        calls = None if search.box is None or loop.error is None else call_history(problem, search)
        return loop.delivered(_in_user_terms(found, search.model), calls)
    if progress:
        raise ValueError(
            "`progress` needs the host between compiled chunks, so it cannot be used inside jit, "
            "vmap or scan: leave it out, or call pareto_front directly"
        )
    found = at_once(search, key, None, _Finish(size), spread=False)
    return _in_user_terms(found, search.model)


def _read_algorithm(algorithm: Any, size: int) -> AutoFront | GDE3 | GDE:
    if algorithm is None:
        return AutoFront(size=size)
    if isinstance(algorithm, Auto):
        if algorithm.without not in (None, "local_solves"):
            raise ValueError(f"a front has no part {algorithm.without!r} for Auto to go `without`")
        solves = algorithm.uses("local_solves")
        return AutoFront(size=size, jacobian=algorithm.jacobian, local_solves=solves)
    if not isinstance(algorithm, GDE | GDE3):
        raise TypeError(
            "`algorithm` must be jcde.Auto(), jcde.GDE3() or jcde.GDE(), which alone take several "
            f"objectives, got {algorithm!r}"
        )
    return algorithm


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Found:
    """A front in the search's terms. Its `rows` are x, the objectives, g and h, or else NaN."""

    rows: tuple[Array, ...]
    status: Array
    nfev: Array
    nfev_fd: Array


@dataclasses.dataclass(frozen=True)
class _Finish:
    """The program that reads `size` rows from a run's last state."""

    size: int

    def __call__(self, algorithm: Any, task: Task, state: State) -> _Found:
        model = task.model
        if isinstance(algorithm, AutoFront):
            points, kept = state.search.members.points, state.search.members.on_front
        else:
            points = state.search
            kept = undominated(dominators(objectives(points)), points.violation == 0)
        if len(kept) > self.size:
            violation = jnp.where(kept, points.violation, np.inf)
            places, kept, _ = select(objectives(points), violation, self.size)
            points = rows(points, places)

        def padded(part: Array) -> Array:
            part = jnp.where(kept[:, None], part, np.nan)
            return jnp.pad(part, ((0, self.size - len(kept)), (0, 0)), constant_values=np.nan)

        parts = model.rounded(points.x), objectives(points), stated_slack(points.g), points.h
        record = state.record
        status = final_status(
            record.status, record.reason, record.best.violation < np.inf, kept.any()
        )
        return _Found(tuple(map(padded, parts)), status, record.nfev, record.nfev + record.waived)


def _in_user_terms(found: Any, model: Model) -> ParetoFront:
    """Known values go through NumPy, and lose the rows that hold no point."""
    coding = model.coding or Coding({}, (), model.layout, False)
    x, funs, g, h = found.rows
    funs, xp = coding.signed(funs), array_module(found)
    kept, counts = xp.lexsort(funs.T[::-1]), (found.status, found.nfev, found.nfev_fd)
    if not is_traced(found):
        kept = kept[~np.isnan(funs[kept, 0])]
        counts = Status(int(found.status)), int(found.nfev), int(found.nfev_fd)
    fields = coding.decode(model.layout.unflatten(x[kept])), funs[kept], g[kept], h[kept]
    terms = Terms(model.layout, names=tuple((c.leaf, c.names) for c in coding.options))
    coordinates = x[kept] if coding.options else None
    names = model.signature.objective_names
    return ParetoFront.of((*fields, *counts[:2]), counts[2], coordinates, terms, names)
