"""A black box that answers a search's requests, from its table of calls or by new ones."""

import collections
import contextlib
import copy
import dataclasses
import itertools
from typing import Any

import jax
import numpy as np

from jcde.blackbox.calls import Batch, PointCall, Values, Waits
from jcde.blackbox.known import Known
from jcde.blackbox.noise_watch import NoiseWatch
from jcde.blackbox.outputs import Outputs, Probe, called_at, probe_points, probed
from jcde.blackbox.own_derivatives import OwnDerivatives
from jcde.blackbox.residuals import gauss_newton
from jcde.blackbox.table import Call, CallTable
from jcde.blackbox.threads import Overdue
from jcde.model.model import generic_points, search_box
from jcde.model.requests import Called, Calls, FitDerivatives
from jcde.modelling.coding import split_args
from jcde.modelling.problem import Problem

# The f of a point that `keep_feasible` has barred, for an algorithm that needs a finite one.
_WORST_FUN = 1e18


@dataclasses.dataclass(frozen=True, eq=False)
class BlackBox:
    """A problem that has shown its outputs. All that changes is in its `table`.

    Attributes:
        probes: The calls that showed them. None is wasted: the search evaluates these points first.
        first_points: Those points, except that of the user's own only the first is among them.
        barred_fun: The f of a point that `keep_feasible` has barred.
        combinations: How many points there are.
    """

    problem: Problem
    call: PointCall
    outputs: Outputs
    probes: list[Probe]
    first_points: np.ndarray
    barred_fun: float
    combinations: float
    table: CallTable
    noise_watch: NoiseWatch

    @property
    def derivatives(self) -> OwnDerivatives:
        assert self.problem.derivatives is not None
        signature = self.outputs.signature
        return OwnDerivatives(self.problem.derivatives, self.call, signature, self.table)

    def gauss_newton(self, request: FitDerivatives, run: int) -> np.ndarray:
        recent, count = self.table.recent_residuals(run), self.outputs.signature.count
        with np.errstate(all="ignore"):
            return gauss_newton(request, lambda x: recent.get(self.table.key(x)), count)

    def enter(
        self, x: np.ndarray, values: Values, alone: bool = False, run: int = 0, rank: Any = (0, 1)
    ) -> None:
        """Takes in a call that has ended. With noise, `rank` says whose aux is kept first."""
        row, has_fun, error = self.outputs.row(values, self.barred_fun)
        key = self.table.key(x)
        residuals = values.residuals if error is None else None
        self.table.enter(Call(key, x, row.astype(x.dtype), has_fun, alone, error, residuals))
        if self.problem.has_aux and values.error is None and values.funs is not None:
            if not self.table.is_noisy:
                rank = self.call.violation(values), values.funs[0]
            self.table.extras.offer(key, (run, *rank), values.aux)

    def note_error(self, call: Call) -> None:
        if call.error is not None and self.table.first_error is None:
            self.table.first_error = f"{call.error}, at x = {self.call.point(call.x)}"

    def aux_at(self, x: np.ndarray) -> Waits[Any]:
        """A call is made only if the aux was not kept. A known row has none."""
        key, held = self.table.key(x), self.table.extras.held
        if key in held:
            return held[key][1]
        if not held or any(call.key == key for call in self.table.known):
            return None
        return (yield from called_at(self.call, x)).aux

    def answer(self, request: Calls, run: int = 0, batch: int = 0) -> Waits[Called]:
        """If the calls are cut short, it has the rows that have ended, and the run stops."""
        table, x, alone = self.table, np.array(request.x), bool(request.objective_alone)
        keys = {place: table.key(x[place]) for place in request.wanted.nonzero()[0].tolist()}
        failed_tests, has_passed = yield from self._tested(request, run, batch)
        keys = keys if has_passed or not request.tests else {}
        paid, due = self._costs(keys, alone)

        def enter(i: int, values: Values) -> None:
            # With noise the answer is the latest centre, which a batch begins with.
            rank = -batch, keys[due[i]] != keys.get(0)
            self.enter(x[due[i]].copy(), values, alone, run, rank)

        if due:
            with contextlib.suppress(Overdue):
                call = self.call.at_level(None if alone else float(request.level))
                yield Batch(call, list(x[due]), enter)

        values = np.zeros((len(x), self.outputs.signature.count), x.dtype)
        has_fun, reached, repeated = np.zeros((3, len(x)), bool)
        for place, key in keys.items():  # in the rows' order, so that nothing depends on workers
            if place in paid and table.waiting(key, alone):
                self.note_error(row := table.charge(key, alone, run, batch))
            elif place not in paid and (free := table.free(key)) is not None:
                row, repeated[place] = free, True
            else:
                continue
            values[place], has_fun[place], reached[place] = row.values, row.has_fun, True
        exhausted = table.remembers and table.free_points >= self.combinations
        return Called(
            values,
            has_fun,
            reached,
            repeated,
            np.bool(exhausted),
            np.int32(failed_tests),
            np.bool(has_passed),
        )

    def _tested(self, request: Calls, run: int, batch: int) -> Waits[tuple[int, bool]]:
        """How many calls at the best point fail, and whether one then succeeds; see `liveness`."""
        x, table, tests = np.array(request.best), self.table, int(request.tests)
        if not tests and request.has_room and table.remembers and not table.is_noisy:
            tests = int(self.noise_watch.needs_repeat(table.charged))
        for failures in range(tests):
            if not table.waiting(key := table.key(x), False):
                with contextlib.suppress(Overdue):
                    yield Batch(self.call, [x], lambda _, values: self.enter(x, values, run=run))
            if not table.waiting(key, False):
                return failures, False
            if not table.charge(key, False, run, batch).has_failed:
                return failures, True
        return tests, False

    def afresh(self) -> "BlackBox":
        """As it was opened, for another search."""
        table = CallTable(split_args(self.problem.args)[0], self.problem.noisy)
        box = dataclasses.replace(self, table=table, noise_watch=copy.copy(self.noise_watch))
        for x, values in self.probes:
            box.enter(x, values)
        return box

    def _costs(self, keys: dict[int, bytes], alone: bool) -> tuple[set[int], list[int]]:
        """The rows that will be charged, and those of them that are still to be called."""
        table, paid, due = self.table, set[int](), list[int]()
        uses = collections.Counter[bytes]()
        shares = table.remembers and not table.is_noisy
        for place, key in keys.items():
            free = None if alone else table.free(key)
            if free is not None or (shares and uses[key]):
                continue
            paid.add(place)
            uses[key] += 1
            if uses[key] > len(table.waiting(key, alone)):
                due.append(place)
        return paid, due


def opened(
    problem: Problem,
    budget: int,
    x0: np.ndarray,
    known: Known | None,
    *,
    is_local: bool,
    copes_without_f: bool,
    several_objectives: bool,
) -> Waits[BlackBox]:
    """The black box, once a call has succeeded and so has shown how many constraints there are."""
    args, layout = problem.args, problem.layout
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(args)):
        args = jax.tree.map(lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, args)
    settings = np.asarray(problem.equality_tol), problem.catch, problem.timeout
    forms = problem.vectorized, problem.keep_feasible
    call = PointCall(problem.functions, layout, args, *settings, *forms)
    table = CallTable(split_args(problem.args)[0], problem.noisy)
    lower, upper = map(np.asarray, search_box(problem))

    taken = set() if known is None or problem.noisy else known.keys(table.key)
    first = x0[: int(is_local)]  # a local solve must not be handed a better point in another basin
    if len(first) and table.key(first[0]) in taken:
        first = _nudged(first, lower, upper, layout.integer)
    points = itertools.chain(first, probe_points((lower, upper), layout, x0, budget + len(taken)))
    if taken:
        fresh = (x for x in points if table.key(x) not in taken)
        # Even if all points are known, one call must show the names of the outputs.
        head = next(fresh, generic_points(lower, upper, layout, 1)[0])
        points = itertools.chain([head], itertools.islice(fresh, budget - 1))
    outputs, probes = yield from probed(call, points, table.key, several_objectives)

    with np.errstate(over="ignore"):
        ways = np.where(lower == upper, 1, np.where(layout.integer, upper - lower, np.inf))
        combinations = np.inf if problem.noisy else ways.prod(dtype=float)
    barred_fun = np.inf if copes_without_f else _WORST_FUN
    watch = NoiseWatch(lower, upper)
    own = set(map(table.key, x0))
    firsts = np.array([x for k, (x, _) in enumerate(probes) if not k or table.key(x) not in own])
    black_box = BlackBox(
        problem, call, outputs, probes, firsts, barred_fun, combinations, table, watch
    )
    for x, values in probes:
        black_box.enter(x, values)
    for probe in table.uncharged:
        black_box.note_error(probe)
    if known is not None and outputs.works:
        barred = barred_fun if problem.keep_feasible else None
        rows = known.best_first(outputs.signature, call.equality_tol, barred)
        table.take_known([Call(table.key(x), x, values) for x, values in rows])
    return black_box


def _nudged(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """A point that differs from x only in its last digits."""
    step = 16 * np.finfo(x.dtype).eps * (np.abs(x) + 1)
    moved = np.clip(np.where(upper - x >= x - lower, x + step, x - step), lower, upper)
    return np.where(integer, x, moved).astype(x.dtype)
