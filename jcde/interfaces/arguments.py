"""The arguments of a solve: checked here, once, and turned into a `Search`."""

import dataclasses
import numbers
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jcde.algorithms.auto import Auto
from jcde.algorithms.protocol import Algorithm
from jcde.algorithms.sparse import for_model, refuse_black_box
from jcde.algorithms.with_local_solves import WithLocalSolves
from jcde.backend.jaxprs import first_output_varies
from jcde.backend.scope import callers_settings
from jcde.backend.tracing import PyTree, array_module, is_array, is_traced, without_tangents
from jcde.blackbox import box as black_boxes
from jcde.blackbox.box import BlackBox
from jcde.blackbox.calls import Waits
from jcde.blackbox.known import Known
from jcde.blackbox.table import columns
from jcde.blackbox.workers import Workers, read_workers
from jcde.interfaces import simulators
from jcde.ledger import Task, history_marks
from jcde.model.model import Model
from jcde.model.remote import RemoteModel
from jcde.model.traced import TracedModel
from jcde.modelling.arrays import real_array
from jcde.modelling.bounds import check_box
from jcde.modelling.checks import read_count
from jcde.modelling.functions import Separate
from jcde.modelling.given_points import onto_rounded_bounds, read_points
from jcde.modelling.problem import Problem, check_problem
from jcde.run.search import Search

MAX_EVALS = 2_000_000_000  # the counters have 32 bits
_MOST_OPTIMA = 1000  # the end of every local solve is compared with all of them

M = TypeVar("M", bound=Model)


class Plan:
    """The checked arguments of a solve. A black box is not called before the plan is `opened`."""

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        *,
        max_evals: int | None = None,
        target: Any = None,
        workers: Any = None,
        optima: int | None = None,
        known: Any = None,
        several_objectives: bool = False,
    ) -> None:
        check_problem(problem)
        self.problem, self.algorithm = problem, (algorithm := read_algorithm(algorithm))
        refuse_black_box(algorithm, problem.black_box)
        self._exact = simulators.check_search(problem, algorithm, known, target, optima)
        if max_evals is None and problem.noisy:
            max_evals = simulators.NOISY_CALLS_PER_VARIABLE * problem.dim
        if max_evals is None:
            self.budget = min(algorithm.default_budget(problem.dim), MAX_EVALS)
        else:
            self.budget = read_count("max_evals", max_evals, MAX_EVALS)
        self._is_open_ended, self._several_objectives = max_evals is None, several_objectives
        self._target = _read_target(target, problem.dtype, problem.maximize is True)
        if workers not in (None, 1) and not problem.black_box:
            raise ValueError(
                "`workers` is for a Problem with black_box=True: JAX already runs traced functions "
                "in batches, so leave it out"
            )
        self.workers = Workers(read_workers(workers, problem.vectorized))
        self._optima = 0 if optima is None else _read_optima(optima, algorithm)
        self._needs_box = getattr(algorithm, "needs_box", True)
        if self._needs_box and not is_traced((problem.lower, problem.upper)):
            _check_box(problem, type(algorithm).__name__)
        self._known = None if known is None else Known.of(problem, known)
        self._searched = problem.searched()
        if problem.black_box and is_traced(self._searched):
            raise TypeError(
                "a black box needs known bounds and `args`, not traced ones, because it is called "
                "once before the search is compiled: loop over them in Python"
            )
        self._traced = None if problem.black_box else self._checked(TracedModel.of(self._searched))

    def search(self, x0: PyTree = None) -> Search:
        return self.workers.finish(self.opened(x0))

    def opened(self, x0: PyTree = None) -> Waits[Search]:
        points = read_x0(self.problem, x0)
        if self._traced is not None:
            return self._search(self._traced.magnified(points), None, points, self.budget)
        # A black box that fails at its first point tries these next.
        hints = np.asarray(read_x0(self.problem, None) if is_traced(points) else points)
        is_local = getattr(self.algorithm, "is_local", False)
        box = yield from black_boxes.opened(
            self._searched,
            self.budget,
            hints,
            self._known,
            is_local=is_local,
            copes_without_f=isinstance(self.algorithm, WithLocalSolves),
            several_objectives=self._several_objectives,
        )
        model = self._checked(RemoteModel.of(self._searched, box.outputs.signature, self._exact))
        budget = self.budget
        if not box.outputs.works:
            budget = min(budget, len(box.first_points) + len(hints))
        # A local algorithm's probe is the first point of `x0`, unless that failed.
        rest = points[int(is_local and not is_traced(points)) :]
        points = array_module(points).concatenate([box.first_points, rest])
        seeds = simulators.known_seeds(box, self.algorithm)[: max(budget - len(points), 0)]
        if seeds:
            points = array_module(points).concatenate([points, columns(seeds)[0]])
        return self._search(model, box, points, budget)

    def _checked(self, model: M) -> M:
        if model.signature.objectives > 1 and not self._several_objectives:
            raise ValueError(
                f"the objective must return one number, got {model.signature.objectives}. Sum "
                "them, or use jcde.pareto_front(problem) if they are several objectives"
            )
        return model

    def _search(self, model: Model, box: BlackBox | None, x0: Array, budget: int) -> Search:
        algorithm, model = for_model(self.algorithm, model)
        problem, searched = self.problem, model
        if len(x0) > budget:
            raise ValueError(f"`max_evals` must be at least {len(x0)} to evaluate all of `x0`")
        if self._needs_box and is_traced((problem.lower, problem.upper)):
            searched = _invalid_unless_boxed(model)
        seeks_feasibility = isinstance(self.algorithm, WithLocalSolves) and not (
            self._optima or problem.noisy or _has_objective(problem, model, box)
        )
        target = problem.dtype.type(np.inf) if seeks_feasibility else self._target
        if (factor := getattr(model, "magnification", None)) is not None:
            target = target * factor * factor
        flags = np.bool_(self._is_open_ended), np.bool_(seeks_feasibility)
        watches_nans = box is None and callers_settings().values["debug_nans"]
        task = Task(searched, history_marks(budget), target, *flags, self._optima, watches_nans)  # type: ignore[arg-type]
        data = list(filter(is_array, jax.tree.leaves(self._searched.args)))
        data += columns(box.table.known) if box is not None and box.table.known else ()
        coding = problem.coding()
        if coding is not None and self._several_objectives:
            coding = coding.for_objectives(model.signature.objective_names)
        model = dataclasses.replace(model, coding=coding)
        # The search is never differentiated.
        return Search(algorithm, without_tangents(task), model, x0, box, self.workers, data)


def _check_box(problem: Problem, searcher: str) -> None:
    layout = problem.layout
    lower, upper = (layout.flatten(b).astype(problem.dtype) for b in (problem.lower, problem.upper))
    if lower.shape == upper.shape == (layout.dim,):  # a batch axis has its own error
        check_box(layout, lower, upper, searcher)


def _invalid_unless_boxed(model: Model) -> Model:
    """Traced bounds cannot raise, but a NaN among them gives the status INVALID_BOUNDS."""
    boxed = jnp.isfinite(model.upper - model.lower)
    return dataclasses.replace(model, lower=jnp.where(boxed, model.lower, np.nan))


def read_x0(problem: Problem, x0: PyTree) -> Array:
    layout, dtype = problem.layout, problem.dtype
    if x0 is None:
        return np.zeros((0, layout.dim), dtype)  # type: ignore[return-value]
    points = read_points(layout, problem.options, x0, "x0")
    points = points.astype(jax.dtypes.canonicalize_dtype(dtype) if is_traced(points) else dtype)
    bounds = problem.lower, problem.upper
    if not is_traced((points, bounds)):
        lower, upper = map(layout.flatten, bounds)
        points = onto_rounded_bounds(points, lower, upper)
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
    target = real_array(target, "`target`")
    dtype = jax.dtypes.canonicalize_dtype(dtype) if is_traced(target) else dtype
    target = target.astype(dtype)
    if not is_traced(target) and np.isnan(target):
        raise ValueError("`target` must be a number, got NaN")
    return array_module(target).asarray(-target if maximize else target, dtype)


def _read_optima(optima: Any, algorithm: Algorithm) -> int:
    if not isinstance(algorithm, WithLocalSolves):
        raise ValueError(
            f"`optima` lists where local solves ended, and {type(algorithm).__name__} makes none: "
            "use Auto, Multistart, SQP or InteriorPoint"
        )
    return read_count("optima", optima, _MOST_OPTIMA)


def _has_objective(problem: Problem, model: Model, box: BlackBox | None) -> bool:
    if isinstance(model, TracedModel):
        return first_output_varies(model.program.jaxpr)
    if isinstance(problem.functions, Separate):
        return problem.functions.function.value is not None
    return box is None or "f" not in box.outputs.holes
