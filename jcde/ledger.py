"""The one place where evaluations are made and counted: budget, best point, history, stopping."""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jcde.backend.fusion import row_sums
from jcde.backend.tracing import on_cpu
from jcde.blackbox.liveness import Liveness
from jcde.model import tolerances
from jcde.model.model import Model
from jcde.model.requests import Called
from jcde.model.tolerances import Tolerances
from jcde.points import Points, choose, first_index, precedes, row, rows, with_row
from jcde.status import Reason, Status, first_that_holds

# The shares of the budget at which the history is taken: logarithmic up to a tenth, then even.
_HISTORY_SHARES = [
    *(Fraction(step, 10**power) for power in (6, 5, 4, 3) for step in (10, 15, 20, 30, 40, 50, 70)),
    *(Fraction(step, 40) for step in range(4, 41)),
]


# A search that finds so few new points among those it knows has nowhere left to go.
_REPEATS_PER_CALL = 1000
_MOST_REPEATS = 10**8  # and `tried` must fit its 32 bits


def history_marks(budget: int) -> np.ndarray:
    """The evaluation counts at which the history is taken; the last is the budget."""
    return np.array([math.ceil(share * budget) for share in _HISTORY_SHARES], np.int32)


def _has_nan(points: Points) -> Array:
    values = points.fun[:, None], points.other_funs, points.g, points.h
    return row_sums(jnp.isnan(jnp.concatenate(values, axis=1))) > 0


def _charged(points: Points, allowed: Tolerances | None) -> Points:
    """As they are compared: the f of a feasible point pays for its use of a tolerance."""
    if allowed is None or allowed.penalties is None:
        return points
    charge = jnp.where(points.violation == 0, allowed.charge(points.g, points.h), 0)
    return points._replace(fun=points.fun + charge)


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
        watches_nans: Whether a run keeps the first point at which the model gave NaN.
    """

    model: Model
    marks: Array
    target: Array
    open_ended: Array
    seeks_feasibility: Any = np.False_
    optima: int = dataclasses.field(default=0, metadata={"static": True})
    watches_nans: bool = dataclasses.field(default=False, metadata={"static": True})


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
    reason: Array
    stats: dict[str, Array]
    tolerances: Tolerances | None  # None if nothing can change them
    liveness: Liveness | None  # of a black box
    first_nan: Points | None  # if the task `watches_nans`


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ledger:
    """An algorithm's only access to the problem. Each method returns the updated ledger.

    Once a run has stopped, nothing more is evaluated: an algorithm need not watch the budget.

    Attributes:
        is_sampling: Whether the next points are the run's first sample of the box.
    """

    task: Task
    record: Record
    is_sampling: bool = dataclasses.field(default=False, metadata={"static": True})

    @classmethod
    def open(cls, task: Task, has_solves: bool = False) -> "Ledger":
        model, zero = task.model, jnp.zeros((), np.int32)
        counters: tuple[str, ...] = (
            "objective_calls",
            "repairs",
            "nfev_at_best",
            "objective_calls_at_best",
        )
        counters += ("failures", "repeats") if task.model.black_box else ()
        blank, stats = task.model.blank(len(task.marks)), dict.fromkeys(counters, zero)
        allowed = None
        if has_solves or model.aims_at_zero is not None:
            sizes = model.n_inequalities, model.n_equalities
            allowed = tolerances.none_yet(*sizes, model.dtype, has_solves)
        liveness = Liveness(zero, zero) if model.black_box else None
        first_nan = row(blank, 0) if task.watches_nans else None
        counts = dict.fromkeys(("nfev", "njev", "waived", "generation", "status", "reason"), zero)
        record = Record(
            row(blank, 0),
            blank,
            **counts,
            stats=stats,
            tolerances=allowed,
            liveness=liveness,
            first_nan=first_nan,
        )
        return cls(task, record).stop(Status.INVALID_BOUNDS, ~task.model.valid)

    @property
    def model(self) -> Model:
        return dataclasses.replace(self.task.model, tolerances=self.record.tolerances)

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
        return dataclasses.replace(self, record=dataclasses.replace(self.record, **fields))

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

    def stop(self, status: Any, when: Any = True, reason: Any = Reason.NONE) -> "Ledger":
        """End the run with this `Status`, unless it has ended already."""
        ends, record = self.running & when, self.record
        codes = (np.int32(code) if isinstance(code, int) else code for code in (status, reason))
        status, reason = map(
            functools.partial(jnp.where, ends), codes, (record.status, record.reason)
        )
        return self.update(status=status, reason=reason)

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
            tests, room = self._tests_due(wanted)
            points, called = model.call(x, wanted, level, self.best.x, tests, room > 0)
            reached, paid = called.reached, called.reached & ~called.repeated
            self = self._with_calls(points, called, tests)
        else:
            points, reached, paid = model.evaluate(x, wanted, level), wanted, wanted
        if self.is_sampling and model.aims_at_zero is not None:
            self = self._with_guess(points, reached)
            points = self.model.judged(points, cast(Tolerances, self.record.tolerances))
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
        if (earlier := self.record.first_nan) is not None:
            has_nan = reached & _has_nan(points)
            first = row(points._replace(has_fun=has_nan), first_index(has_nan) % len(x))
            ledger = ledger.update(first_nan=choose(earlier.has_fun, earlier, first))
        if self.model.black_box:
            ledger = ledger.stop(Status.INTERRUPTED, (wanted & ~reached).any())
            repeats = ledger.record.stats["repeats"]
            is_stuck = (repeats // _REPEATS_PER_CALL > ledger.nfev) | (repeats > _MOST_REPEATS)
            ledger = ledger.stop(Status.CONVERGED, called.exhausted, Reason.ALL_POINTS_TRIED)
            ledger = ledger.stop(Status.CONVERGED, is_stuck, Reason.ONLY_KNOWN_POINTS)
        ledger = ledger.stop(Status.BUDGET_SPENT, ledger.nfev >= self.budget, Reason.MAX_EVALS)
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

    def _tests_due(self, wanted: Array) -> tuple[Array, Array]:
        """Of whether a black box still works, and the room for such calls beside these rows."""
        due = cast(Liveness, self.record.liveness).tests_due(
            self.nfev, self.record.stats["failures"]
        )
        has_worked = (self.best.violation < np.inf) & wanted.any()
        room = jnp.where(has_worked, self.remaining - tally(wanted), 0)
        return jnp.minimum(due, room), room

    def _with_calls(self, points: Points, called: Called, tests: Array) -> "Ledger":
        """The failures of a black box's rows, and the tests before them."""
        made, failed = called.reached & ~called.repeated, _has_nan(points)
        # An f that is not defined outside the inequalities is no sign that the model has stopped.
        is_lost = failed & ~(points.g > 0).any(-1)
        liveness = cast(Liveness, self.record.liveness).after(made, is_lost, called.has_passed)
        tested = called.failed_tests + called.has_passed
        ledger = self.update(nfev=self.nfev + tested, liveness=liveness).count(
            failures=tally(made & failed) + called.failed_tests,
            repeats=called.repeated,
            objective_calls=tested,
        )
        has_stopped = (tests > 0) & (called.failed_tests == tests)
        return ledger.stop(Status.STALLED, has_stopped, Reason.MODEL_STOPPED_WORKING)

    def _with_guess(self, points: Points, reached: Array) -> "Ledger":
        """The first sample shows the size of each equality."""
        old = cast(Tolerances, self.record.tolerances)
        guess = tolerances.guessed(points.h, reached)
        new = choose(old.guess.any(), old, old._replace(equality_tol=guess, guess=guess))
        return self.update(tolerances=new, best=self.model.judged(self.best, new))

    def reconsider(self, iterate: Points, own: Tolerances, is_final: Array) -> "Ledger":
        """Take in a point that a local solve has evaluated, and the tolerances it measured there.

        They come into force if it is the best point, or becomes that.
        """
        old, best, stats = self.record.tolerances, self.best, self.record.stats
        assert old is not None and old.penalties is not None and own.penalties is not None
        assert old.inequality_tol is not None and own.inequality_tol is not None
        is_same, is_measured = (iterate.x == best.x).all(), old.measured_at == stats["nfev_at_best"]
        both = jnp.maximum(old.penalties, own.penalties)
        # A point that was measured and found feasible stays so. Any other may only have seemed so.
        pair = old.equality_tol, own.equality_tol
        stays = is_same & is_measured & (best.violation == 0)
        narrows = ~is_measured & (iterate.violation == 0)
        stricter = old._replace(equality_tol=jnp.where(narrows, jnp.minimum(*pair), pair[0]))
        own = own._replace(
            equality_tol=jnp.where(stays, jnp.maximum(*pair), pair[1]),
            inequality_tol=jnp.where(
                own.inequality_tol > 0, own.inequality_tol, old.inequality_tol
            ),
        )
        iterate = self.model.judged(iterate, own)
        rivals = iterate, self.model.judged(best, stricter)
        wins = precedes(*(_charged(point, own._replace(penalties=both)) for point in rivals))

        number = jnp.where(is_same, stats["nfev_at_best"], self.nfev)
        calls = jnp.where(is_same, stats["objective_calls_at_best"], stats["objective_calls"])

        def take() -> Ledger:
            return self.update(
                best=iterate,
                history=with_row(self.record.history, tally(self.task.marks < number), iterate),
                stats=stats | {"nfev_at_best": number, "objective_calls_at_best": calls},
                tolerances=own._replace(measured_at=number),
            )

        ledger = lax.cond((is_same | wins) & (iterate.violation < np.inf), take, lambda: self)
        is_there = (ledger.best.violation == 0) & (ledger.best.fun <= self.task.target)
        return ledger._at_target(is_final & (is_same | wins) & is_there)

    def closed(self) -> "Ledger":
        """For a result. If nothing has shown the sizes of the equalities, they count as 1."""
        old = self.record.tolerances
        if old is None or self.model.aims_at_zero is None:
            return self
        is_known = old.guess.any() | (old.measured_at is not None and old.measured_at >= 0)
        new = choose(is_known, old, old._replace(equality_tol=self.model.equality_tol))
        best = choose(is_known, self.best, self.model.judged(self.best, new))
        return self.update(tolerances=new, best=best)

    def _hits_target(self, points: Points) -> Array:
        """A local solve that aims at h = 0 is not stopped on its way there; see `reconsider`."""
        model, allowed = self.model, self.record.tolerances
        hits = (points.violation == 0) & (points.fun <= self.task.target)
        if model.aims_at_zero is None or allowed is None or allowed.measured_at is None:
            return hits
        has_solves = (allowed.measured_at >= 0) | (not model.black_box)
        return hits & ~(model.aims_at_zero & has_solves & (points.h != 0).any(-1))

    def _at_target(self, when: Array) -> "Ledger":
        status = jnp.where(self.task.seeks_feasibility, Status.CONVERGED, Status.TARGET_REACHED)
        reason = first_that_holds({Reason.FEASIBLE_POINT: self.task.seeks_feasibility})
        return self.stop(status.astype(np.int32), when, reason)

    def _note_improvements(
        self, points: Points, reached: Array, sound: Array
    ) -> tuple["Ledger", Array]:
        """Take in each new best point in turn. Also returns the row that hit the target, if any."""
        size = len(reached)
        places = lax.iota(np.int32, size)
        candidates = sound & points.has_fun
        stats, allowed = self.record.stats, self.record.tolerances
        charged = _charged(points, allowed)

        def next_improvement(best: Points, after: Any) -> Array:
            is_better = precedes(charged, _charged(best, allowed)) | ~best.has_fun
            return first_index(candidates & (places > after) & is_better)

        def take(loop: tuple) -> tuple:
            i, _, history, *_ = loop
            best, so_far = row(points, i), reached & (places <= i)
            number = self.nfev + tally(so_far)
            calls = stats["objective_calls"] + tally(so_far & points.has_fun)
            history = with_row(history, tally(self.task.marks < number), best)
            hit = self._hits_target(best)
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
        charged, to_beat = (_charged(p, self.record.tolerances) for p in (points, self.best))
        better = sound & points.has_fun & (precedes(charged, to_beat) | ~self.best.has_fun)
        last = first_index(better & self._hits_target(points))
        numbers = self.nfev + jnp.cumsum(reached, dtype=np.int32)
        calls = stats["objective_calls"] + jnp.cumsum(reached & points.has_fun, dtype=np.int32)

        leads = better & (places <= last) & (numbers <= marks[:, None])
        for key in (points.violation, jnp.where(jnp.isnan(points.fun), np.inf, charged.fun)):
            leads &= key == jnp.where(leads, key, np.inf).min(1, keepdims=True)
        leaders, found = jnp.argmax(leads, axis=1), leads.any(1)
        is_new = found & ((marks < numbers[leaders, None]).sum(1) == slots)
        history = choose(is_new, rows(points, leaders), self.record.history)

        old = self.best, stats["nfev_at_best"], stats["objective_calls_at_best"]
        best, number, calls = choose(found[-1], row((points, numbers, calls), leaders[-1]), old)
        stats = stats | {"nfev_at_best": number, "objective_calls_at_best": calls}
        ledger = self.update(best=best, history=history, stats=stats)
        return ledger._at_target(last < size), last
