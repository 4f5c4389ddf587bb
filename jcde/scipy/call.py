"""`differential_evolution`: SciPy's arguments in, SciPy's result out."""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from jcde.modelling.checks import check_choice, check_number
from jcde.scipy import automatic, few_calls
from jcde.scipy.arguments import (
    first_points,
    plain_number,
    read_box,
    read_callback,
    read_random,
    read_real,
)
from jcde.scipy.classic import Classic
from jcde.scipy.constraints import Constraints
from jcde.scipy.evaluation import Evaluator, Objective, Sample, open_workers

# Programs compare these with SciPy's, so they are SciPy's.
_CONVERGED = "Optimization terminated successfully."
_OUT_OF_ITERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "callback function requested stop early"
_IN_PROGRESS = "in progress"


def _in_float64(function: Callable) -> Callable:
    """SciPy's functions work in float64, so those that use jax.numpy must do so too."""

    @functools.wraps(function)
    def scoped(*arguments: Any, **settings: Any) -> Any:
        with jax.enable_x64(True):
            return function(*arguments, **settings)

    return scoped


@_in_float64
def differential_evolution(
    func: Callable,
    bounds: Any,
    args: Any = (),
    strategy: str | Callable = "best1bin",
    maxiter: int | None = 1000,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: Any = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable | None = None,
    disp: bool = False,
    polish: bool | Callable = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
    equality_tol: float = 1e-6,
) -> OptimizeResult:
    """Minimise a NumPy function, with the arguments of `scipy.optimize.differential_evolution`.

    `Auto` does the search. If you change `strategy`, `mutation`, `recombination` or `polish`,
    classic differential evolution does it with those settings, and `Auto` at most polishes. A
    constraint with lb = ub is met to within `equality_tol`.

    Examples:
        >>> from scipy.optimize import LinearConstraint
        >>> line = LinearConstraint([1, 1], 1, 1)
        >>> result = differential_evolution(lambda x: x @ x, [(0, 1)] * 2, constraints=line, rng=0)
        >>> result.success, result.x.round(4).tolist()
        (True, [0.5, 0.5])
    """
    if not callable(func):
        raise TypeError(f"`func` must be a function, got {func!r}")
    maxiter = 1000 if maxiter is None else plain_number(maxiter)
    check_number("maxiter", maxiter, 0, whole=True)
    # Any number will do: a negative tolerance is never met, and some rely on that.
    tol, atol = read_real("tol", tol), read_real("atol", atol)
    check_number("equality_tol", equality_tol, 0)
    classic = Classic(
        strategy, tuple(np.ravel(mutation).tolist()[:2]), read_real("recombination", recombination)
    )
    immediate, vectorized = _read_batching(updating, workers, vectorized)
    wants_to_stop, random = read_callback(callback), read_random(rng, seed)
    box = read_box(bounds, integrality, any_order=not polish)
    points = first_points(box, init, plain_number(popsize), x0, random)
    rows = Constraints(constraints, box.rounded(points[0]), vectorized, equality_tol)
    objective = Objective(func, () if args is None else tuple(args))

    with open_workers(plain_number(workers)) as spread:
        evaluate = Evaluator(objective, rows, box, spread)
        population = evaluate(points, infeasible_too=rows.equal.any()).best_first()
        settings = evaluate, population, random, maxiter, tol, atol
        method = few_calls if vectorized else automatic
        if classic == Classic() and polish and not callable(polish):
            search = method.iterations(*settings)
        else:
            search = classic.iterations(*settings, immediate=immediate)

        nit, convergence, message = 0, 0.0, _OUT_OF_ITERATIONS
        while nit < maxiter and message == _OUT_OF_ITERATIONS:
            nit, (population, convergence) = nit + 1, next(search)
            if disp:
                print(f"differential_evolution step {nit}: f(x)= {population.fun[0]}")
            progress = _result(evaluate, population, nit, _IN_PROGRESS)
            if wants_to_stop(OptimizeResult(progress, convergence=convergence)):
                message = _STOPPED
            elif convergence >= 1:
                message = _CONVERGED
        search.close()

        extras: dict[str, Any] = {}
        if polish and convergence < np.inf and not box.integer.all():
            if callable(polish):
                population, extras = _polished_by(polish, evaluate, population, constraints)
            else:
                population = method.polished(evaluate, population, random)
        return OptimizeResult(_result(evaluate, population, nit, message), **extras)


def _read_batching(updating: str, workers: Any, vectorized: bool) -> tuple[bool, bool]:
    """Whether updating is immediate and whether calls are vectorized, after SciPy's overrides."""
    check_choice("updating", updating, ("immediate", "deferred"))
    batching = "workers" if workers != 1 else "vectorized" if vectorized else None
    overridden = {
        "updating='immediate'": batching and updating == "immediate",
        "vectorized=True": batching == "workers" and vectorized,
    }
    for setting in filter(overridden.get, overridden):
        warnings.warn(
            f"differential_evolution: the '{batching}' keyword overrides {setting}", stacklevel=4
        )
    return not batching and updating == "immediate", batching == "vectorized"


def _polished_by(
    minimize: Callable, evaluate: Evaluator, population: Sample, constraints: Any
) -> tuple[Sample, dict[str, Any]]:
    """The user's own last step. Its point is taken, with its `jac`, if it proves to be better."""
    box = evaluate.box
    start = box.rounded(population.x[0])
    lower, upper = np.where(box.integer, start, (box.lower, box.upper))
    # As in SciPy, it gets `func` without `args`, which it has to bring itself.
    found = minimize(
        dataclasses.replace(evaluate.objective, args=()),
        start,
        bounds=Bounds(lower, upper),
        constraints=constraints,
    )
    if not isinstance(found, OptimizeResult):
        raise ValueError(
            "The result from a user defined polishing function must be an OptimizeResult, "
            f"got {found!r}"
        )
    evaluate.calls += found.get("nfev", 0)
    polished = population.improved_by(evaluate(np.clip(found.x, lower, upper)[None]))
    moved = not np.array_equal(polished.x[0], population.x[0])
    return polished, {"jac": found.get("jac")} if moved else {}


def _result(evaluate: Evaluator, population: Sample, nit: int, message: str) -> OptimizeResult:
    constraints = evaluate.constraints
    result = OptimizeResult(
        x=evaluate.box.rounded(population.x[0]),
        fun=population.fun[0],
        nfev=evaluate.calls,
        nit=nit,
        message=message,
        success=message in (_CONVERGED, _IN_PROGRESS),
        population=evaluate.box.rounded(population.x),
        population_energies=population.fun.copy(),
    )
    if constraints.sizes:
        misses = constraints.misses(population.values[0])
        result.constr = np.split(misses, np.cumsum(constraints.sizes)[:-1])
        result.maxcv = result.constr_violation = misses.max(initial=0)
    fault = None
    if population.violation[0] > 0:
        fault = f"The solution does not satisfy the constraints, MAXCV = {result.maxcv}"
    elif result.fun == np.inf:
        fault = "The objective was NaN or infinite at every feasible point."
    if fault:
        result.update(success=False, message=message if message == _IN_PROGRESS else fault)
    return result
