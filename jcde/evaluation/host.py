"""The host's side of a black box: it answers the compiled search's requests for values."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import is_traced
from jcde.evaluation.calls import PointCall, Values
from jcde.evaluation.journal import Journal
from jcde.evaluation.known import Known
from jcde.evaluation.model import Signature, generic_points, search_box
from jcde.evaluation.noise_watch import NoiseWatch
from jcde.evaluation.own_derivatives import OwnDerivatives
from jcde.evaluation.remote import Flag, Kind, answer_width
from jcde.evaluation.threads import Overdue
from jcde.evaluation.workers import Spread
from jcde.modelling.coding import split_args
from jcde.modelling.problem import Problem

_MOST_PROBES = 1000  # a model that fails so often in a row is taken to fail everywhere
# A None may be a failure, or an output that the model never has. So many calls must agree before
# any but the usual ones are taken to be the latter.
_DOUBTFUL_PROBES = 8
_USUAL_HOLES = frozenset[str](), frozenset("g"), frozenset("h")
# The f of a point that `keep_feasible` has barred, for an algorithm that needs a finite one.
_WORST_FUN = 1e18
_REPEAT = b"\x02"  # ends the key of a second call, which tests for noise


class Host:
    """Evaluates one problem. `remote.Kind` says how it is asked.

    It first calls the model until a call succeeds, which shows how many constraints there are.
    No such call is wasted: the search evaluates those points first, and gets these values.

    Attributes:
        probe: Those points, except the user's own.
        probed: The values at the first of them.
        last_probed: The last of all the points, which is likely to have worked, and its values.
        answers: Whether any of those calls succeeded.
        traits: What else a checkpoint must share with the problem.
        known: The user's earlier rows, best first, as x and as values.
        derivatives: The problem's own, if it has any.
        seconds_left: When it is 0, the run ends.
        after_call: Is told whenever the journal has a new call.
    """

    def __init__(
        self,
        problem: Problem,
        spread: Spread,
        budget: int,
        x0: np.ndarray,
        from_x0: bool,
        *,
        known: Known | None = None,
        copes_without_f: bool = False,
        several_objectives: bool = False,
    ) -> None:
        if is_traced(problem):
            raise TypeError(
                "a black box needs known bounds and `args`, not traced ones, because it is called "
                "once before the search is compiled: loop over them in Python"
            )
        self._spread = spread
        args = jax.tree.map(_as_numpy, problem.args) if _has_jax_arrays(problem) else problem.args
        settings = np.asarray(problem.equality_tol), problem.catch, problem.timeout
        forms = problem.vectorized, problem.keep_feasible
        self._call = PointCall(problem.functions, problem.layout, args, *settings, *forms)
        self.is_noisy, self._has_aux = problem.noisy, problem.has_aux
        names = "noisy", "keep_feasible", "derivatives"
        self.traits = {name: True for name in names if getattr(problem, name)}
        self._barred_fun, self._needs_f = (
            np.inf if copes_without_f else _WORST_FUN,
            several_objectives,
        )
        self.journal = Journal(split_args(problem.args)[0])
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self.after_call: Callable[[], None] = lambda: None

        lower, upper = map(np.asarray, search_box(problem))
        with np.errstate(over="ignore"):
            ways = np.where(
                lower == upper, 1, np.where(problem.layout.integer, upper - lower, np.inf)
            )
            self._combinations = np.inf if self.is_noisy else ways.prod(dtype=float)
        self._first_key = b""
        self._watch = NoiseWatch(self.journal.log, lower, upper)
        taken = set() if known is None or self.is_noisy else known.keys(self.journal.key)
        # A local solve must not be handed a better point in another basin.
        first = x0[: int(from_x0)]
        if len(first) and self.journal.key(first[0]) in taken:
            first = _nudged(first, lower, upper, problem.layout.integer)
        probes = itertools.chain(first, _probes(problem, lower, upper, x0, budget + len(taken)))
        if taken:
            fresh = (x for x in probes if self.journal.key(x) not in taken)
            # Even if all points are known, one call must show the names of the outputs.
            head = next(fresh, generic_points(lower, upper, problem.layout, 1)[0])
            probes = itertools.chain([head], itertools.islice(fresh, budget - 1))
        self._learn_outputs(probes, x0)
        self.known = np.zeros((0, len(lower)), lower.dtype), np.zeros((0, self.signature.count))
        if known is not None and self.answers:
            self._take_in(known, problem.keep_feasible)
        self.derivatives: OwnDerivatives | None = None
        if (function := problem.derivatives) is not None:
            self.derivatives = OwnDerivatives(
                function, self._call, self.signature, self.journal.log
            )

    def _take_in(self, known: Known, keep_feasible: bool) -> None:
        values, signature = known.values(self.signature), self.signature
        if keep_feasible:
            is_barred = (
                values[:, signature.objectives :][:, : len(signature.inequalities)] > 0
            ).any(1)
            values[is_barred, : signature.objectives] = self._barred_fun
        order = known.best_first(values, signature, self._call.equality_tol)
        self.known = known.x[order], values[order]
        rows = np.zeros((len(values), answer_width(signature)), self.probe.dtype)
        rows[:, : signature.count], rows[:, Flag.REPEATED :] = values, 1
        if not self.is_noisy:
            self.journal.known = {self.journal.key(known.x[i]): rows[i] for i in order[::-1]}

    def _learn_outputs(self, candidates: Iterator[np.ndarray], x0: np.ndarray) -> None:
        calls: dict[bytes, tuple[np.ndarray, Values]] = {}
        sound: list[Values] = []
        without_f: dict[bytes, Values] = {}  # constraints that vary are no mere mark of a failure
        for x in candidates:
            if self.journal.key(x) in calls:
                continue
            calls[self.journal.key(x)] = x, (values := self.call_once(x))
            if values.is_barred and self._needs_f:  # only a call of f shows how many there are
                continue
            sound += [values] * (values.error is None)
            if sound and (sound[-1].holes in _USUAL_HOLES or len(sound) == _DOUBTFUL_PROBES):
                break
            if values.constraints is not None and np.isfinite(values.constraints).all():
                without_f[values.constraints.tobytes()] = values
            if not sound and len(without_f) == _DOUBTFUL_PROBES:
                sound = [values]
                break
        points, made = zip(*calls.values(), strict=True)
        shaped = sound or [values for values in made if values.signature is not None]
        fullest = min(
            shaped, key=lambda values: (len(values.holes), values.is_barred), default=None
        )
        self._has_seen_f = not (fullest and fullest.is_barred)
        self.signature = (fullest and fullest.signature) or Signature(1, (), ())
        self._holes = fullest.holes if fullest else frozenset()
        own = set(map(self.journal.key, x0))
        self.probe = np.array(
            [points[0], *(x for x in points[1:] if self.journal.key(x) not in own)]
        )
        self.probed, self.answers = made[0], bool(sound) or any(v.is_barred for v in made)
        self.last_probed = points[-1], made[-1]
        for key, (x, values) in calls.items():
            self.journal.prepaid[self._numbered(key, 0)], error = self._row(values)
            self._note(error, x)
            self._keep_aux(x, values)

    def _numbered(self, key: bytes, earlier: int) -> bytes:
        """With noise no call stands for another, so a key also counts those at its point."""
        return key + earlier.to_bytes(4) if self.is_noisy else key

    def _keep_aux(self, x: np.ndarray, values: Values) -> None:
        if self._has_aux and values.error is None and values.funs is not None:
            log, rank = self.journal.log, (self._call.violation(values), values.funs[0])
            if self.is_noisy:  # the answer is then the latest centre, which a batch begins with
                rank = -log.batch, self.journal.key(x) != self._first_key
            self.journal.extras.offer(self.journal.key(x), (log.run, *rank), values.aux)

    def aux_at(self, x: np.ndarray) -> Any:
        """A call is made only if the aux was not kept. A known row has none."""
        key, held = self.journal.key(x), self.journal.extras.held
        if key in held:
            return held[key][1]
        return None if key in self.journal.known or not held else self.call_once(x).aux

    @property
    def has_objective(self) -> bool:
        return "f" not in self._holes

    def call_once(self, x: np.ndarray) -> Values:
        with jax.ensure_compile_time_eval():
            ((_, values),) = self._spread(self._call, [x], lambda: math.inf)
        return values

    def _sorted(
        self, kind: int, x: np.ndarray, wanted: np.ndarray
    ) -> tuple[dict, dict, dict, list]:
        """The wanted rows' keys, each key's first row, the prepaid rows, and those to be called."""
        journal, alone = self.journal, int(kind) == Kind.OBJECTIVES
        keys = {place: journal.key(x[place], alone) for place in wanted.nonzero()[0].tolist()}
        if self.is_noisy:
            earlier = collections.Counter[bytes]()
            for place, key in keys.items():
                keys[place] = self._numbered(key, journal.log.calls_at(x[place]) + earlier[key])
                earlier[key] += 1
        elif journal.remembers and self._watch.needs_repeat():
            for place in [p for p, key in keys.items() if key in journal.seen][:1]:
                keys[place] = keys[place][:-1] + _REPEAT
        firsts, paid, due = dict[bytes, int](), {}, []
        for place, key in keys.items():
            if key in journal.known:
                continue
            is_first = firsts.setdefault(key, place) == place
            if journal.remembers and (key in journal.seen or not is_first):
                continue
            if is_first and key in journal.prepaid:
                paid[place] = journal.prepaid[key]
            else:
                due.append(place)
        return keys, firsts, paid, due

    def due(self, kind: int, x: np.ndarray, wanted: np.ndarray) -> list[np.ndarray]:
        """The points at which this question would call the model."""
        return list(x[self._sorted(kind, x, wanted)[-1]])

    def __call__(
        self, table: np.ndarray, kind: int, x: np.ndarray, wanted: np.ndarray, most: Any
    ) -> None:
        """Fill the table's wanted rows. After an interruption, it has those whose calls ended."""
        journal, alone = self.journal, int(kind) == Kind.OBJECTIVES
        keys, firsts, paid, due = self._sorted(kind, x, wanted)
        for place in paid:
            del journal.prepaid[keys[place]]
        errors, self._first_key = {}, journal.key(x[0]) if self.is_noisy else b""
        try:
            if due and self.seconds_left() > 0:
                call = self._call.at_level(None if alone else float(most))
                ended = self._spread(call, list(x[due]), self.seconds_left)
                with contextlib.closing(ended), contextlib.suppress(Overdue):
                    for i, values in ended:
                        paid[due[i]], errors[due[i]] = self._row(values)
                        self._keep_aux(x[due[i]], values)
                        if journal.records:
                            journal.recent[keys[due[i]]] = paid[due[i]]
                            self.after_call()
        finally:  # in the order of the rows, so that nothing depends on the workers
            for place, key in keys.items():
                if place in paid:
                    table[place] = paid[place]
                    journal.charge(key, paid[place])
                    self._note(errors.get(place), x[place])
                elif key in journal.known:
                    table[place] = journal.known[key]
                elif journal.remembers:
                    known = journal.seen.get(key, paid.get(firsts.get(key, -1)))
                    if known is not None:
                        table[place], table[place, Flag.REPEATED] = known, 1
            if paid:
                places = sorted(paid)
                journal.log.add(x[places], table[places], alone)
            covered = len(journal.seen) + len(journal.known)
            table[:, Flag.EXHAUSTED] = journal.remembers and covered >= self._combinations

    def _note(self, error: str | None, x: np.ndarray) -> None:
        if error is not None and self.journal.first_error is None:
            self.journal.first_error = f"{error}, at x = {self._call.point(x)}"

    def _row(self, values: Values) -> tuple[np.ndarray, str | None]:
        """A row of an answer, and why the call failed if it did."""
        expected, error = self.signature, values.error
        row = np.zeros(answer_width(expected), self.probe.dtype)
        row[Flag.REACHED] = row[Flag.HAS_FUN] = 1
        found = values.signature or expected
        if values.funs is not None and len(values.funs) != found.objectives:
            found = dataclasses.replace(found, objectives=len(values.funs))
        elif values.funs is None:  # the objective was skipped, so its outputs are not known
            found = dataclasses.replace(
                expected, inequalities=found.inequalities, equalities=found.equalities
            )
        if not self._has_seen_f:
            found = dataclasses.replace(found, objective_names=(), residuals=0)
        missing = sorted(values.holes - self._holes)
        is_empty = values.funs is None and values.constraints is None
        if missing or is_empty or (error and found != expected):
            row[: expected.count] = np.nan
            return row, error or f"it returned None for {missing[0]}"
        check_same_outputs(expected, found)
        if values.constraints is not None and "f" in self._holes - values.holes:
            raise ValueError("the model returned None for f at its first points, and now a number")
        if values.is_barred:
            row[: expected.objectives] = self._barred_fun
        elif values.funs is None:
            row[Flag.HAS_FUN] = 0
        else:
            row[: expected.objectives] = values.funs
        if values.constraints is not None:
            row[expected.objectives : expected.count] = values.constraints
        return row, error


def _probes(
    problem: Problem, lower: np.ndarray, upper: np.ndarray, x0: np.ndarray, budget: int
) -> Iterator[np.ndarray]:
    """A fixed point, then the user's own, where the model is likely to work, and then any."""
    yield generic_points(lower, upper, problem.layout, 1)[0]
    yield from x0[: budget - 1]
    count = max(min(budget - len(x0), _MOST_PROBES) - 1, 0)
    if count:
        points = generic_points(lower, upper, problem.layout, count + 1)[1:]
        yield from np.random.default_rng(0).permuted(points, axis=0)  # or they would lie on a line


def _nudged(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """A point that differs from x only in its last digits."""
    step = 16 * np.finfo(x.dtype).eps * (np.abs(x) + 1)
    moved = np.clip(np.where(upper - x >= x - lower, x + step, x - step), lower, upper)
    return np.where(integer, x, moved).astype(x.dtype)


def check_same_outputs(expected: Signature, found: Signature) -> None:
    if found != expected:
        raise ValueError(
            "the functions must return the same outputs at every point: first they gave "
            f"{_describe(expected)}, and now {_describe(found)}"
        )


def _describe(signature: Signature) -> str:
    names = [*signature.inequalities, *signature.equalities]
    if signature.residuals:
        return f"{signature.residuals} residual(s) and the constraints {names}"
    objectives = signature.objective_names or signature.objectives
    return f"{objectives} objective(s) and the constraints {names}"


def _has_jax_arrays(problem: Problem) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem.args))


def _as_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
