"""Why nothing is feasible: an irreducible set of constraints and bounds that cannot all hold.

This is the deletion filter of J. W. Chinneck and E. W. Dravnieks, applied to halves of the set
before single members, with a global search as the test of feasibility.
"""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jcde.analysis.flat import FlatProblem
from jcde.backend.tracing import PyTree, Static
from jcde.blackbox.threads import Overdue, within
from jcde.interfaces.entering import entry_point
from jcde.interfaces.solve import solve
from jcde.model.traced import TracedModel
from jcde.modelling.functions import Separate
from jcde.modelling.outputs import ReturnedNone
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.status import Status

_EVALS_PER_VARIABLE = 100
_LAST_SEARCH = 10  # times the budget, for the search on the set that is reported
_SAMPLES = 16
_STEP = 1e-4  # of a range, for differences, and for how near a bound counts as on it
_REACH = 1e3  # ranges, up to which a linear model may pass a bound


@dataclasses.dataclass(frozen=True, repr=False)
class Conflict:
    """Constraints and bounds that cannot hold together, while any one fewer can.

    If a feasible point was found after all, both are empty, and the conflict is false in an `if`.

    Attributes:
        constraints: Their names, as in the printed result.
        bounds: Texts such as "x[2] >= 0".
        x: The feasible point, if one was found; otherwise None.
    """

    constraints: tuple[str, ...]
    bounds: tuple[str, ...]
    x: PyTree = None

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def __repr__(self) -> str:
        if not self:
            return f"There is no conflict: every constraint holds at x = {self.x}"
        lines = [
            "No point was found that meets all of these, though any one fewer can be met:",
            f"  constraints  {', '.join(self.constraints)}",
        ]
        return "\n".join(lines + [f"  bounds       {', '.join(self.bounds)}"] * bool(self.bounds))


@entry_point
def conflict(problem: Problem, key: Any = 0, *, max_evals: int | None = None) -> Conflict:
    """Find constraints and bounds that cannot hold together, while any one fewer can.

    It rests on searches, so it is evidence and not proof. The constraints' units do not matter. A
    problem may have several conflicts: mend this one, and ask again.

    A black box is never called outside its bounds, so the bounds in its conflict come from a
    linear model of the constraints at the point that violates them least.

    Args:
        problem: A problem with no feasible point. Its objective plays no part.
        key: A JAX key or an integer seed.
        max_evals: The budget of each search, of which there are a few for each member of the
            conflict. By default 100 · (n + 2) for n variables. The last search has ten times that.
    """
    flat = FlatProblem.of(problem, "conflict")
    if problem.noisy:
        raise ValueError(
            "conflict does not take a problem with noisy=True, since one lucky draw would pass for "
            "a feasible point. If the constraints have no noise, state them without it"
        )
    budget = _EVALS_PER_VARIABLE * (problem.dim + 2) if max_evals is None else max_evals
    searches = _Searches(flat, key, budget)
    count = len(searches.names)
    everything = np.concatenate([np.ones(count, bool), searches.has_bound])
    while (point := searches.witness(everything)) is None:
        held = _filtered(everything, np.arange(count), searches.can_hold)
        if searches.may_leave_box:
            # Bounds of 0 go last: they mostly state a fact, and the others only a guess.
            is_zero = np.concatenate([flat.lower, flat.upper]) == 0
            for group in (searches.has_bound & ~is_zero, searches.has_bound & is_zero):
                held = _filtered(held, count + np.flatnonzero(group), searches.can_hold)
        # A point from this longer search shows that one of the shorter ones missed it.
        if not searches.can_hold(held, _LAST_SEARCH):
            bounds = held[count:] if searches.may_leave_box else searches.blocking(held[:count])
            names = tuple(name for name, kept in zip(searches.names, held, strict=False) if kept)
            return Conflict(names, _bound_texts(flat, bounds))
    return Conflict((), (), flat.stated(flat.inside(flat.without_logs(point))))


def _filtered(held: np.ndarray, places: np.ndarray, can_hold: Callable) -> np.ndarray:
    """The mask without as many of these places as can go while the rest still cannot hold."""
    fewer = held.copy()
    fewer[places] = False
    if not (len(places) and can_hold(fewer)):
        return fewer
    if len(places) > 1:
        for half in np.array_split(places, 2):
            held = _filtered(held, half, can_hold)
    return held


def _bound_texts(flat: FlatProblem, held: np.ndarray) -> tuple[str, ...]:
    sides = zip((">=", "<="), (flat.lower, flat.upper), held.reshape(2, -1), strict=True)
    texts = [
        (i, f"{name} {sign} {ends[i]:.7g}")
        for sign, ends, kept in sides
        for i, name in enumerate(flat.problem.layout.names())
        if kept[i]
    ]
    return tuple(text for _, text in sorted(texts, key=lambda pair: pair[0]))


def _finished(result: Result) -> Result:
    if result.status == Status.INTERRUPTED:
        raise KeyboardInterrupt
    return result


class _Searches:
    """Searches for a point that meets some of the constraints, lower bounds and upper bounds.

    A mask over those three, in that order, says which. Points hold logarithms where log=True.
    """

    def __init__(self, flat: FlatProblem, key: Any, budget: int) -> None:
        self.flat, self.key, self.problem = flat, key, _without_objective(flat.minimised())
        self.lower, self.upper = flat.with_logs(flat.lower), flat.with_logs(flat.upper)
        self.has_bound = np.isfinite(np.concatenate([self.lower, self.upper]))
        self.has_bound &= np.tile(~self.problem.layout.choice, 2)
        first = _finished(solve(self.problem, key, max_evals=budget, target=np.inf))
        if first.status == Status.NOT_FINITE:
            raise ValueError(f"conflict needs values of the constraints. {first.message}")
        self.budget = int(budget)
        self.names = first.signature.inequalities + first.signature.equalities
        self.is_equality = np.arange(len(self.names)) >= len(first.inequalities)
        self.tolerance = np.asarray(first.equality_tol, float)
        self.may_leave_box = (
            not self.problem.black_box and TracedModel.of(self.problem).program.is_formula
        )
        self._call = self._model if self.problem.black_box else jax.jit(self._model)
        self.scale = self._spread()
        self.least_bad = flat.with_logs(flat.sample(1)[0])
        self._witnesses: list[tuple[np.ndarray, np.ndarray]] = []
        if first.feasible:
            point = flat.with_logs(np.asarray(self.problem.layout.flatten(first.x), float))
            self._witnesses.append((np.ones(len(self.names) + len(self.has_bound), bool), point))

    def witness(self, held: np.ndarray) -> np.ndarray | None:
        """A point found so far that meets all of these."""
        return next((point for met, point in self._witnesses if not (held & ~met).any()), None)

    def can_hold(self, held: np.ndarray, effort: int = 1) -> bool:
        if self.witness(held) is not None:
            return True
        count, dtype = len(self.names), self.problem.dtype
        kept = held[count:] | ~self.has_bound
        lower, upper = np.where(
            kept.reshape(2, -1), [self.lower, self.upper], [[-np.inf], [np.inf]]
        )
        relaxed = Problem.from_model(
            self._model,
            lower.astype(dtype),
            upper.astype(dtype),
            args=(held[:count], self.scale.astype(dtype)),
            integer=self.flat.integer,
            equality_tol=self.tolerance / self.scale[self.is_equality],
            black_box=self.problem.black_box,
            catch=self.problem.catch,
            timeout=self.problem.timeout,
        )
        start = np.clip(self.least_bad, lower, upper).astype(dtype)
        result = _finished(
            solve(relaxed, self.key, max_evals=effort * self.budget, target=0, x0=start)
        )
        point = np.asarray(result.x, float)
        if not result.success:
            self.least_bad = point
            return False
        values = self._values(point)
        met = np.concatenate([self._excess(values) <= 0, point >= self.lower, point <= self.upper])
        self._witnesses.append((met | held, point))
        return True

    def blocking(self, held: np.ndarray) -> np.ndarray:
        """The bounds without which a linear model of these constraints could be met."""
        from scipy.optimize import linprog  # slow to import

        point, values = self.least_bad, self._values(self.least_bad)
        width = np.minimum(self.upper - self.lower, _REACH * np.maximum(np.abs(point), 1))
        near = np.where(self.flat.integer, 0.5, _STEP * width)
        on_bound = np.concatenate([point - self.lower <= near, self.upper - point <= near])
        jacobian = np.zeros((len(values), len(point)))
        for i in np.flatnonzero((width > 0) & ~self.problem.layout.choice):
            step = 1.0 if self.flat.integer[i] else _STEP * width[i]
            step = step if point[i] + step <= self.upper[i] else -step
            moved = point + step * (np.arange(len(point)) == i)
            jacobian[:, i] = (self._values(moved) - values) / step * width[i]
        scaled = jacobian / self.scale[:, None]
        jacobian, both = np.nan_to_num(scaled), held & self.is_equality
        on_bound &= self.has_bound & np.tile(jacobian[held].any(axis=0) | (width == 0), 2)
        slack = np.zeros(len(values))
        slack[self.is_equality] = self.tolerance
        rows = np.vstack([jacobian[held], -jacobian[both]])
        limits = np.hstack(
            [((slack - values) / self.scale)[held], ((slack + values) / self.scale)[both]]
        )

        def can_hold(bounds: np.ndarray) -> bool:
            ends = np.where(bounds.reshape(2, -1), 0, [[-_REACH], [_REACH]])
            return linprog(np.zeros(len(point)), rows, limits, bounds=ends.T).success

        if not np.isfinite(limits).all():
            return on_bound
        return _filtered(on_bound, np.flatnonzero(on_bound), can_hold)

    def _constraints(self, point: Any) -> tuple[Any, Any]:
        xp = np if self.problem.black_box else jnp
        if (log := self.flat.log).any():
            point = xp.where(log, xp.exp(xp.where(log, point, 0)), point)
            if not self.may_leave_box:  # exp may round past a bound
                point = xp.clip(point, self.flat.lower, self.flat.upper).astype(point.dtype)
        return self.problem.evaluate(self.problem.layout.unflatten(point))[1:]

    def _model(self, point: Any, held: Any, scale: Any) -> Any:
        xp = np if self.problem.black_box else jnp
        try:
            g, h = self._constraints(point)
        except ReturnedNone:
            return None
        if (len(g), len(h)) != (len(scale) - len(self.tolerance), len(self.tolerance)):
            return None  # a failed call of a black box, whose one NaN stands for all values
        values = xp.where(held, xp.concatenate([g, h]) / scale, -1.0 * ~self.is_equality)
        return 0.0, values[: len(g)], values[len(g) :]

    def _values(self, point: np.ndarray) -> np.ndarray:
        """All the constraints at one point, in the user's units; NaN where a call fails."""
        everything, point = np.ones(len(self.names)), point.astype(self.problem.dtype)
        arguments = point, everything > 0, everything.astype(point.dtype)
        timeout = self.problem.timeout
        failures: tuple[type[Exception], ...] = (Overdue, *self.problem.catch)
        try:
            output = within(timeout, self._call, *arguments) if timeout else self._call(*arguments)
        except failures:
            output = None
        return np.nan * everything if output is None else np.concatenate(output[1:], dtype=float)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        excess = values.copy()
        excess[self.is_equality] = np.abs(values[self.is_equality]) - self.tolerance
        return excess

    def _spread(self) -> np.ndarray:
        """How much each constraint varies in the box. Dividing by that removes its units."""
        points = self.flat.with_logs(self.flat.sample(_SAMPLES))
        scales = []
        for column in np.transpose([self._values(point) for point in points]):
            finite = np.append(column[np.isfinite(column)], [0.0] * (not np.isfinite(column).any()))
            spread = np.median(np.abs(finite - np.median(finite)))
            scales.append(spread or np.abs(finite).max() or 1.0)
        return np.array(scales)


def _without_objective(problem: Problem) -> Problem:
    if not isinstance(problem.functions, Separate):
        return problem
    problem = copy.copy(problem)
    problem.keep_feasible, problem.derivatives = False, None  # both concern the objective too
    problem.functions = dataclasses.replace(problem.functions, function=Static(None))  # type: ignore[type-var]
    return problem
