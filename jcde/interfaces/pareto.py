"""Several objectives: the non-dominated points that GDE ends with."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jcde.algorithms.gde import GDE
from jcde.backend.tracing import PyTree
from jcde.engine import programs
from jcde.engine.runs import Runs
from jcde.interfaces.arguments import read_known_points, read_search
from jcde.ledger import Status
from jcde.modelling.problem import Problem


class ParetoFront(NamedTuple):
    """Feasible points of which none dominates another, one a row, by rising first objective.

    If no feasible point was found there are no rows, and `status` says why.

    Attributes:
        x: The points, shaped like the bounds with a leading axis.
        fun: Their objectives, one a column.
        inequalities: g(x), flat.
        equalities: h(x), flat.
        status: Why the search ended.
        nfev: The evaluations spent.
    """

    x: PyTree
    fun: np.ndarray
    inequalities: np.ndarray
    equalities: np.ndarray
    status: Status
    nfev: int

    @property
    def message(self) -> str:
        return self.status.message


def pareto_front(
    problem: Problem,
    key: Any = 0,
    algorithm: GDE | None = None,
    *,
    max_evals: int | None = None,
    x0: PyTree = None,
) -> ParetoFront:
    """Minimise several objectives at once: the feasible non-dominated points of GDE's last members.

    The problem's objective returns a vector, tuple or list. GDE does nothing to spread its members,
    so a fuller front needs a larger population. The arguments are those of `solve`.

    Example:
        >>> problem = Problem(lambda x: (x**2, (x - 2) ** 2), -5, 5, inequalities=lambda x: x - 1)
        >>> front = pareto_front(problem, max_evals=3000)
        >>> bool(-0.01 < front.x.min() and front.x.max() <= 1), front.fun.shape[1]
        (True, 2)
    """
    algorithm = GDE() if algorithm is None else algorithm
    if not isinstance(algorithm, GDE):
        raise TypeError(
            "`algorithm` must be a jcde.GDE(), which alone takes several objectives, "
            f"got {algorithm!r}"
        )
    search = read_search(problem, algorithm, max_evals=max_evals, several_objectives=True)
    run = Runs(search, key, read_known_points(problem, search, x0), None)
    if run.traced:
        raise TypeError("pareto_front cannot run under jit or vmap: the size of a front varies")
    state = run.advance(run.start(), programs.TO_THE_END)
    result, members = jax.device_get((run.result(state), state.search))

    funs = np.column_stack([members.fun, members.other_funs])
    feasible = np.flatnonzero(members.violation == 0)
    kept = feasible[non_dominated(funs[feasible])]
    model, coding = search.model, search.model.coding
    if coding is not None:
        funs = coding.signed(funs)
        kept = kept[np.argsort(funs[kept, 0], kind="stable")]
    x = jax.device_get(model.layout.unflatten(model.rounded(members.x[kept])))
    return ParetoFront(
        x=x if coding is None else coding.decode(x),
        fun=funs[kept],
        inequalities=members.g[kept],
        equalities=members.h[kept],
        status=Status(int(result.status)),
        nfev=int(result.nfev),
    )


def non_dominated(funs: np.ndarray) -> np.ndarray:
    """The indices of the undominated rows, by rising first column. Equal rows count once."""
    kept: list[int] = []
    # In this order a row can be dominated only by an earlier one.
    for i in np.lexsort(funs.T[::-1]):
        if not (funs[kept] <= funs[i]).all(axis=1).any():
            kept.append(i)
    return np.array(kept, int)
