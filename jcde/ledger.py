"""The one place where evaluations are made and counted: budget, best point, history, stopping."""

import dataclasses
import enum
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import row_sums
from jcde.backend.precision import as_traced
from jcde.backend.tracing import on_cpu
from jcde.model.model import Model
from jcde.points import Points, choose, first_index, precedes, row, rows, with_row

# The shares of the budget at which the history is taken: logarithmic up to a tenth, then even.
_HISTORY_SHARES = [
    *(Fraction(step, 10**power) for power in (6, 5, 4, 3) for step in (10, 15, 20, 30, 40, 50, 70)),
    *(Fraction(step, 40) for step in range(4, 41)),
]


# A search that finds so few new points among those it knows has nowhere left to go.
_REPEATS_PER_CALL = 1000
_MOST_REPEATS = 10**8  # and `tried` must fit its 32 bits


class Status(enum.IntEnum):
    """The codes of `Result.status`. Each has a `message`: what happened, and what to try."""

    RUNNING = 0
    CONVERGED = 1
    TARGET_REACHED = 2
    BUDGET_SPENT = 3
    TIME_LIMIT = 4
    INTERRUPTED = 5
    INFEASIBLE = 6
    NOT_FINITE = 7
    INVALID_BOUNDS = 8
    UNBOUNDED = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The search has not ended yet.",
    Status.CONVERGED: "The search stopped finding better points.",
    Status.TARGET_REACHED: "A feasible point reached the target.",
    Status.BUDGET_SPENT: "The budget is spent. A larger max_evals may find a better point.",
    Status.TIME_LIMIT: "The time ran out. A larger max_seconds may find a better point.",
    Status.INTERRUPTED: "The search was interrupted; this is its best point so far.",
    Status.INFEASIBLE: (
        "No feasible point was found; this one violates the constraints least. Check that they "
        "can all hold in the box, that each is written as g(x) <= 0 or h(x) = 0, and that "
        "equality_tol suits their units, or raise max_evals. jcde.conflict(problem) names the "
        "constraints that clash."
    ),
    Status.NOT_FINITE: (
        "The objective or a constraint was NaN or infinite at every point. Try "
        "problem.evaluate(result.x), and narrow the box to where the model is defined."
    ),
    Status.INVALID_BOUNDS: (
        "The bounds must have lower <= upper, no NaN, and room for each integer variable. Only "
        "Auto, Multistart and SQP take infinite ones."
    ),
    Status.UNBOUNDED: (
        "The objective improves without end, so there is no optimum. Look for a missing bound or "
        "constraint on the variables that are huge in this point, and check the objective's sign."
    ),
}


def history_marks(budget: int) -> np.ndarray:
    """The evaluation counts at which the history is taken; the last is the budget."""
    return np.array([math.ceil(share * budget) for share in _HISTORY_SHARES], np.int32)


def _has_nan(points: Points) -> Array:
    values = points.fun[:, None], points.other_funs, points.g, points.h
    return row_sums(jnp.isnan(jnp.concatenate(values, axis=1))) > 0


def tally(amount: Any) -> Array:
    """How many of a mask hold, or the sum of counts, in the counters' dtype."""
    return jnp.sum(amount, dtype=np.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """What every run of a solve shares.

    Attributes:
        marks: See `history_marks`.
        target: A run stops at its first feasible point with f <= target.
        open_ended: True if the user set no budget, so that the algorithm may stop by itself.
        seeks_feasibility: Whether there is no objective, so that any feasible point will do.
        optima: How many distinct optima the result is to list.
    """

    model: Model
    marks: Array
    target: Array
    open_ended: Array
    seeks_feasibility: Any = np.False_
    optima: int = dataclasses.field(default=0, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Record:
    """What one run has spent and found."""

    best: Points
    history: Points  # row k is written by improvements after mark k - 1; it may stay blank
    nfev: Array
    njev: Array
    waived: Array  # the evaluations that exact Jacobians have saved
    generation: Array
    status: Array
    stats: dict[str, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ledger:
    """An algorithm's only access to the problem. Each method returns the updated ledger.

    Once a run has stopped, nothing more is evaluated: an algorithm need not watch the budget.
    """

    task: Task
    record: Record

    @classmethod
    def open(cls, task: Task) -> "Ledger":
        zero = jnp.zeros((), np.int32)
        counters: tuple[str, ...] = (
            "objective_calls",
            "repairs",
            "nfev_at_best",
            "objective_calls_at_best",
        )
        counters += ("failures", "repeats") if task.model.black_box else ()
        blank, stats = task.model.blank(len(task.marks)), dict.fromkeys(counters, zero)
        record = Record(row(blank, 0), blank, zero, zero, zero, zero, zero, stats)
        return cls(task, record).stop(Status.INVALID_BOUNDS, ~task.model.valid)

    @property
    def model(self) -> Model:
        return self.task.model

    @property
    def budget(self) -> Array:
        return self.task.marks[-1]

    @property
    def best(self) -> Points:
        """The best point evaluated so far, by the feasibility rule."""
        return self.record.best

    @property
    def nfev(self) -> Array:
        return self.record.nfev

    @property
    def tried(self) -> Array:
        """`nfev`, and the points that a black box answered for free because it knew them."""
        return self.nfev + self.record.stats["repeats"] if self.model.black_box else self.nfev

    @property
    def cost(self) -> Array:
        """`tried`, with every exact Jacobian counted as the finite differences that it saved."""
        return self.tried + self.record.waived

    @property
    def incumbent(self) -> Array:
        """The least feasible f so far, or infinity."""
        return jnp.where(self.best.violation == 0, self.best.fun, np.inf)

    @property
    def generation(self) -> Array:
        """The number of the generation under way, from 1; 0 during `init`."""
        return self.record.generation

    @property
    def running(self) -> Array:
        return self.record.status == np.int32(Status.RUNNING)

    @property
    def remaining(self) -> Array:
        return jnp.where(self.running, self.budget - self.nfev, 0)

    def update(self, **fields: Any) -> "Ledger":
        return Ledger(self.task, dataclasses.replace(self.record, **fields))

    def count(self, **amounts: Any) -> "Ledger":
        """Add to counters in `Result.stats`. A new counter must first be counted in `init`."""
        stats = self.record.stats
        added = {name: stats.get(name, 0) + tally(amount) for name, amount in amounts.items()}
        return self.update(stats=stats | added)

    def count_jacobians(self, taken: Any, saved: Any) -> "Ledger":
        """Count the Jacobians `taken`, and the evaluations that they `saved`: masks or sums."""
        record = self.record
        room = np.iinfo(np.int32).max - self.budget - record.waived
        waived = record.waived + jnp.minimum(jnp.where(self.running, tally(saved), 0), room)
        return self.update(njev=record.njev + tally(taken & self.running), waived=waived)

    def stop(self, status: Any, when: Any = True) -> "Ledger":
        """End the run with this `Status`, unless it has ended already."""
        code = np.int32(status) if isinstance(status, int) else status
        return self.update(status=jnp.where(self.running & when, code, self.record.status))

    def affordable(self, wanted: Array) -> Array:
        """The first of the wanted rows, as many as the budget still allows."""
        remaining = self.remaining
        if len(wanted) == 1:
            return wanted & (remaining > 0)

        def drop_last(mask: Array) -> Array:
            places = lax.iota(np.int32, len(mask))
            return mask & (places < jnp.where(mask, places, 0).max())

        if len(wanted) > 1024 or not on_cpu():
            return wanted & (jnp.cumsum(wanted, dtype=np.int32) <= remaining)
        return lax.while_loop(lambda m: tally(m) > remaining, drop_last, wanted & (remaining > 0))

    def evaluate(
        self,
        x: Array,
        wanted: Any = True,
        *,
        lazy: bool = False,
        doubtful: Callable[[Points], Array] | None = None,
        fractional: Array | None = None,
    ) -> tuple["Ledger", Points]:
        """Evaluate and charge the wanted rows of x, in order, for as long as the run lasts.

        Args:
            x: Points in the box, one a row. Unwanted rows must be in the box too.
            wanted: A mask of the rows. The others come back with an infinite violation and f.
            lazy: Call the objective only for points that may become the run's best. Use
                `with_objective` before reading the others'.
            doubtful: Marks the points that may be feasible by rounding alone. They are charged
                and returned, but do not become the run's best.
            fractional: The integer variables that are not rounded. If there is one, no point
                becomes the run's best.
        """
        wanted = self.affordable(jnp.broadcast_to(wanted, len(x)))
        level, model = self.best.violation if lazy else np.inf, cast(Any, self.model)
        if fractional is not None:
            model = dataclasses.replace(model, fractional=fractional)
        if model.black_box:
            points, called = model.call(x, wanted, level)
            reached, paid = called.reached, called.reached & ~called.repeated
        else:
            with as_traced():
                points, reached, paid = model.evaluate(x, wanted, level), wanted, wanted
        sound = reached  # a free row may be one that the user knew, which was no candidate yet
        if doubtful is not None:
            sound &= ~doubtful(points)
        if fractional is not None:
            sound &= ~fractional.any()
        note = self._note_improvements if on_cpu() else self._note_improvements_at_once
        ledger, last = note(points, paid, sound)
        if not self.model.black_box:  # which has really been called beyond the target
            paid = reached = paid & (lax.iota(np.int32, len(x)) <= last)
        ledger = ledger.update(nfev=self.nfev + tally(paid))
        ledger = ledger.count(objective_calls=paid & points.has_fun)
        if self.model.black_box:
            ledger = ledger.count(failures=paid & _has_nan(points), repeats=called.repeated)
            ledger = ledger.stop(Status.INTERRUPTED, (wanted & ~reached).any())
            repeats = ledger.record.stats["repeats"]
            is_stuck = (repeats // _REPEATS_PER_CALL > ledger.nfev) | (repeats > _MOST_REPEATS)
            ledger = ledger.stop(Status.CONVERGED, called.exhausted | is_stuck)
        ledger = ledger.stop(Status.BUDGET_SPENT, ledger.nfev >= self.budget)
        return ledger, points._replace(
            fun=jnp.where(reached, points.fun, np.inf),
            violation=jnp.where(reached, points.violation, np.inf),
        )

    def with_objective(self, points: Points, wanted: Any = True) -> tuple["Ledger", Points]:
        """Call the objective for those of the wanted, evaluated points that still lack it."""
        missing = wanted & ~points.has_fun & (points.violation < np.inf)
        if not self.model.black_box:
            points = points._replace(has_fun=points.has_fun | missing)
            return self.count(objective_calls=missing), points
        points = cast(Any, self.model).complete(points, missing)
        ledger = self.count(objective_calls=missing & points.has_fun)
        return ledger.count(failures=missing & _has_nan(points)), points

    def _at_target(self, when: Array) -> "Ledger":
        status = jnp.where(self.task.seeks_feasibility, Status.CONVERGED, Status.TARGET_REACHED)
        return self.stop(status.astype(np.int32), when)

    def _note_improvements(
        self, points: Points, reached: Array, sound: Array
    ) -> tuple["Ledger", Array]:
        """Take in each new best point in turn. Also returns the row that hit the target, if any."""
        size = len(reached)
        places = lax.iota(np.int32, size)
        candidates = sound & points.has_fun
        stats = self.record.stats

        def next_improvement(best: Points, after: Any) -> Array:
            return first_index(
                candidates & (places > after) & (precedes(points, best) | ~best.has_fun)
            )

        def take(loop: tuple) -> tuple:
            i, _, history, *_ = loop
            best, so_far = row(points, i), reached & (places <= i)
            number = self.nfev + tally(so_far)
            calls = stats["objective_calls"] + tally(so_far & points.has_fun)
            history = with_row(history, tally(self.task.marks < number), best)
            hit = (best.violation == 0) & (best.fun <= self.task.target)
            following = jnp.where(hit, size, next_improvement(best, i))
            return following, best, history, number, calls, jnp.where(hit, i, size)

        at_best = stats["nfev_at_best"], stats["objective_calls_at_best"]
        start = (next_improvement(self.best, -1), self.best, self.record.history, *at_best)
        _, best, history, number, calls, last = lax.while_loop(
            lambda loop: loop[0] < size, take, (*start, jnp.int32(size))
        )
        stats = stats | {"nfev_at_best": number, "objective_calls_at_best": calls}
        ledger = self.update(best=best, history=history, stats=stats)
        return ledger._at_target(last < size), last

    def _note_improvements_at_once(
        self, points: Points, reached: Array, sound: Array
    ) -> tuple["Ledger", Array]:
        """The same without a loop: for each mark of the history, the best row up to it."""
        size, marks, stats = len(reached), self.task.marks, self.record.stats
        places, slots = lax.iota(np.int32, size), lax.iota(np.int32, len(marks))
        better = sound & points.has_fun
        better &= precedes(points, self.best) | ~self.best.has_fun
        last = first_index(better & (points.violation == 0) & (points.fun <= self.task.target))
        numbers = self.nfev + jnp.cumsum(reached, dtype=np.int32)
        calls = stats["objective_calls"] + jnp.cumsum(reached & points.has_fun, dtype=np.int32)

        leads = better & (places <= last) & (numbers <= marks[:, None])
        for key in (points.violation, jnp.where(jnp.isnan(points.fun), np.inf, points.fun)):
            leads &= key == jnp.where(leads, key, np.inf).min(1, keepdims=True)
        leaders, found = jnp.argmax(leads, axis=1), leads.any(1)
        is_new = found & ((marks < numbers[leaders, None]).sum(1) == slots)
        history = choose(is_new, rows(points, leaders), self.record.history)

        old = self.best, stats["nfev_at_best"], stats["objective_calls_at_best"]
        best, number, calls = choose(found[-1], row((points, numbers, calls), leaders[-1]), old)
        stats = stats | {"nfev_at_best": number, "objective_calls_at_best": calls}
        ledger = self.update(best=best, history=history, stats=stats)
        return ledger._at_target(last < size), last
