"""The arguments of a solve: checked here, once, and turned into what the engine runs."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.asking import Asking
from jcde.algorithms.auto import Auto
from jcde.algorithms.protocol import Algorithm
from jcde.backend.jaxprs import first_output_varies
from jcde.backend.tracing import (
    PyTree,
    array_module,
    in_transformation,
    is_array,
    is_traced,
    without_tangents,
)
from jcde.engine.search import Search
from jcde.evaluation.host import Host
from jcde.evaluation.known import Known
from jcde.evaluation.model import Model
from jcde.evaluation.remote import RemoteModel
from jcde.evaluation.traced import TracedModel
from jcde.evaluation.workers import Spread, read_workers
from jcde.interfaces import simulators
from jcde.ledger import Task, history_marks
from jcde.local.scaling import has_no_wide_range
from jcde.modelling.arrays import real_array
from jcde.modelling.bounds import check_box
from jcde.modelling.checks import read_count
from jcde.modelling.functions import Separate
from jcde.modelling.given_points import read_points
from jcde.modelling.problem import Problem, check_problem

MAX_EVALS = 2_000_000_000  # the counters have 32 bits
_MOST_OPTIMA = 1000  # the end of every local solve is compared with all of them


def read_search(
    problem: Problem,
    algorithm: Algorithm | None = None,
    *,
    max_evals: int | None = None,
    target: Any = None,
    workers: Any = None,
    x0: PyTree = None,
    several_objectives: bool = False,
    optima: int | None = None,
    spread: Spread | None = None,
    known: Any = None,
) -> Search:
    check_problem(problem)
    algorithm = read_algorithm(algorithm)
    exact = simulators.check_search(problem, algorithm, known, target, optima)
    if max_evals is None and problem.noisy:
        max_evals = simulators.NOISY_CALLS_PER_VARIABLE * problem.dim
    if max_evals is None:
        budget = min(algorithm.default_budget(problem.dim), MAX_EVALS)
    else:
        budget = read_count("max_evals", max_evals, MAX_EVALS)
    target = _read_target(target, problem.dtype, problem.maximize is True)
    if workers not in (None, 1) and not problem.black_box:
        raise ValueError(
            "`workers` is for a Problem with black_box=True: JAX already runs traced functions "
            "in batches, so leave it out"
        )
    count = 0 if optima is None else _read_optima(optima, algorithm)
    needs_box, bounds = getattr(algorithm, "needs_box", True), (problem.lower, problem.upper)
    if needs_box and not is_traced(bounds):
        _check_box(problem, type(algorithm).__name__)
    # A black box that fails at its first point tries these next.
    hints = _read_x0(problem, x0 if problem.black_box and not is_traced(x0) else None)
    earlier = None if known is None else Known.of(problem, known)
    stated, coding, problem = problem, problem.coding(), problem.searched()
    host, asks = None, isinstance(algorithm, Asking)
    if problem.black_box:
        is_local = getattr(algorithm, "is_local", False)
        spread = spread or read_workers(workers, problem.vectorized)
        host = Host(
            problem,
            spread,
            budget,
            np.asarray(hints),
            is_local,
            known=earlier,
            copes_without_f=asks,
            several_objectives=several_objectives,
        )
    if host is not None and not host.answers:
        budget = min(budget, len(host.probe) + len(hints))
    model: Model = (
        TracedModel.of(problem)
        if host is None
        else RemoteModel.of(problem, host.signature, host, exact)
    )
    if model.signature.objectives > 1 and not several_objectives:
        raise ValueError(
            f"the objective must return one number, got {model.signature.objectives}. Sum them, or "
            "use jcde.pareto_front(problem) if they are several objectives"
        )
    searched = _invalid_unless_boxed(model) if needs_box and is_traced(bounds) else model
    searched = without_tangents(searched)  # the search is never differentiated
    # Elsewhere new bounds must compile nothing; here they mean a new program in any case.
    if host is None and not is_traced(bounds) and in_transformation(searched):
        searched = dataclasses.replace(searched, is_narrow=has_no_wide_range(model))
    seeks_feasibility = (
        asks and not (count or problem.noisy) and not _has_objective(stated, model, host)
    )
    if seeks_feasibility:
        target = problem.dtype.type(np.inf)
    marks, open_ended = history_marks(budget), np.bool_(max_evals is None)
    task = Task(searched, marks, target, open_ended, np.bool_(seeks_feasibility), count)  # type: ignore[arg-type]
    data = list(filter(is_array, jax.tree.leaves(problem.args)))
    data += [] if host is None or earlier is None else host.known
    model = dataclasses.replace(model, coding=coding)
    return Search(algorithm, without_tangents(task), model, host, data)


def _check_box(problem: Problem, searcher: str) -> None:
    layout = problem.layout
    lower, upper = (layout.flatten(b).astype(problem.dtype) for b in (problem.lower, problem.upper))
    if lower.shape == upper.shape == (layout.dim,):  # a batch axis has its own error
        check_box(layout, lower, upper, searcher)


def _invalid_unless_boxed(model: Model) -> Model:
    """Traced bounds cannot raise, but a NaN among them gives the status INVALID_BOUNDS."""
    boxed = jnp.isfinite(model.upper - model.lower)
    return dataclasses.replace(model, lower=jnp.where(boxed, model.lower, np.nan))


def read_known_points(problem: Problem, search: Search, x0: PyTree) -> Array:
    """The points to evaluate first, as rows: a black box's probe, `x0`, and the best `known`."""
    points = _read_x0(problem, x0)
    if search.host is not None:
        # A local algorithm's probe is the first point of `x0`, unless that failed.
        probed = getattr(search.algorithm, "is_local", False) and not is_traced(points)
        points = array_module(points).concatenate([search.host.probe, points[int(probed) :]])
    if len(points) > search.max_evals:
        raise ValueError(f"`max_evals` must be at least {len(points)} to evaluate all of `x0`")
    seeds = simulators.known_seeds(search)[: search.max_evals - len(points)]
    return array_module(points).concatenate([points, seeds]) if len(seeds) else points


def _read_x0(problem: Problem, x0: PyTree) -> Array:
    layout, dtype = problem.layout, problem.dtype
    if x0 is None:
        return np.zeros((0, layout.dim), dtype)  # type: ignore[return-value]
    points = read_points(layout, problem.options, x0, "x0").astype(dtype)
    bounds = problem.lower, problem.upper
    if not is_traced((points, bounds)):
        lower, upper = map(layout.flatten, bounds)
        outside = ~((lower <= points) & (points <= upper) & np.isfinite(points))
        if outside.any():
            point, i = np.argwhere(outside)[0]
            raise ValueError(
                f"`x0` must lie in the box, but {layout.names()[i]} = {points[point, i]} "
                f"is outside [{lower[i]}, {upper[i]}]"
            )
    coding = problem.coding()
    return without_tangents(points if coding is None else coding.encode(points))


def read_algorithm(algorithm: Any) -> Algorithm:
    if algorithm is None:
        return Auto()
    if isinstance(algorithm, type) or not isinstance(algorithm, Algorithm):
        raise TypeError(
            "`algorithm` must be an object such as jcde.GDE() or jcde.SQP(), with the parentheses, "
            f"got {algorithm!r}. One of your own needs the methods default_budget, init and step"
        )
    try:
        hash(algorithm)
    except TypeError as error:
        raise TypeError(
            f"`algorithm` must be a frozen dataclass with hashable settings: {error}"
        ) from error
    return algorithm


def _read_target(target: Any, dtype: np.dtype, maximize: bool) -> Array:
    if target is None:
        target = np.inf if maximize else -np.inf
    if not (isinstance(target, numbers.Real) or getattr(target, "shape", None) == ()):
        raise TypeError(f"`target` must be a number, got {target!r}")
    target = real_array(target, "`target`").astype(dtype)
    if not is_traced(target) and np.isnan(target):
        raise ValueError("`target` must be a number, got NaN")
    return array_module(target).asarray(-target if maximize else target, dtype)


def _read_optima(optima: Any, algorithm: Algorithm) -> int:
    if not isinstance(algorithm, Asking):
        raise ValueError(
            f"`optima` lists where local solves ended, and {type(algorithm).__name__} makes none: "
            "use Auto, Multistart or SQP"
        )
    return read_count("optima", optima, _MOST_OPTIMA)


def _has_objective(problem: Problem, model: Model, host: Host | None) -> bool:
    if isinstance(model, TracedModel):
        return first_output_varies(model.program.jaxpr)
    if isinstance(problem.functions, Separate):
        return problem.functions.function.value is not None
    return host is None or host.has_objective
