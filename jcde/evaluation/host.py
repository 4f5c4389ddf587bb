"""The host's side of a black box: it answers the compiled search's requests for values."""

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
from jcde.evaluation.model import Signature, generic_points, search_box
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


class Host:
    """Evaluates one problem. `remote.Kind` says how it is asked.

    It first calls the model until a call succeeds, which shows how many constraints there are.
    No such call is wasted: the search evaluates those points first, and gets these values.

    Attributes:
        probe: Those points, except the user's own.
        probed: The values at the first of them.
        last_probed: The last of all the points, which is likely to have worked, and its values.
        answers: Whether any of those calls succeeded.
        seconds_left: When it is 0, the run ends.
        after_call: Is told whenever the journal has a new call.
    """

    def __init__(
        self, problem: Problem, spread: Spread, budget: int, x0: np.ndarray, from_x0: bool
    ) -> None:
        if is_traced(problem):
            raise TypeError(
                "a black box needs known bounds and `args`, not traced ones, because it is called "
                "once before the search is compiled: loop over them in Python"
            )
        self._spread = spread
        args = jax.tree.map(_as_numpy, problem.args) if _has_jax_arrays(problem) else problem.args
        settings = np.asarray(problem.equality_tol), problem.catch, problem.timeout
        self._call = PointCall(problem.functions, problem.layout, args, *settings)
        self.journal = Journal(split_args(problem.args)[0])
        self.seconds_left: Callable[[], float] = lambda: math.inf
        self.after_call: Callable[[], None] = lambda: None

        lower, upper = map(np.asarray, search_box(problem))
        with np.errstate(over="ignore"):
            ways = np.where(
                lower == upper, 1, np.where(problem.layout.integer, upper - lower, np.inf)
            )
            self._combinations = ways.prod(dtype=float)
        # A local solve must not be handed a better point in another basin.
        first = x0[:1] if from_x0 else ()
        self._learn_outputs(itertools.chain(first, _probes(problem, lower, upper, x0, budget)), x0)

    def _learn_outputs(self, candidates: Iterator[np.ndarray], x0: np.ndarray) -> None:
        calls: dict[bytes, tuple[np.ndarray, Values]] = {}
        sound: list[Values] = []
        without_f: dict[bytes, Values] = {}  # constraints that vary are no mere mark of a failure
        for x in candidates:
            if self.journal.key(x) in calls:
                continue
            calls[self.journal.key(x)] = x, (values := self.call_once(x))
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
        fullest = min(shaped, key=lambda values: len(values.holes), default=None)
        self.signature = (fullest and fullest.signature) or Signature(1, (), ())
        self._holes = fullest.holes if fullest else frozenset()
        own = set(map(self.journal.key, x0))
        self.probe = np.array(
            [points[0], *(x for x in points[1:] if self.journal.key(x) not in own)]
        )
        self.probed, self.answers = made[0], bool(sound)
        self.last_probed = points[-1], made[-1]
        for key, (x, values) in calls.items():
            self.journal.prepaid[key], error = self._row(values)
            self._note(error, x)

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
        firsts, paid, due = dict[bytes, int](), {}, []
        for place, key in keys.items():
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
        errors = {}
        try:
            if due and self.seconds_left() > 0:
                call = self._call.at_level(None if alone else float(most))
                ended = self._spread(call, list(x[due]), self.seconds_left)
                with contextlib.closing(ended), contextlib.suppress(Overdue):
                    for i, values in ended:
                        paid[due[i]], errors[due[i]] = self._row(values)
                        if journal.records:
                            journal.recent[keys[due[i]]] = paid[due[i]]
                            self.after_call()
        finally:  # in the order of the rows, so that nothing depends on the workers
            for place, key in keys.items():
                if place in paid:
                    table[place] = paid[place]
                    journal.charge(key, paid[place])
                    self._note(errors.get(place), x[place])
                elif journal.remembers:
                    known = journal.seen.get(key, paid.get(firsts.get(key, -1)))
                    if known is not None:
                        table[place], table[place, Flag.REPEATED] = known, 1
            table[:, Flag.EXHAUSTED] = journal.remembers and len(journal.seen) >= self._combinations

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
        missing = sorted(values.holes - self._holes)
        is_empty = values.funs is None and values.constraints is None
        if missing or is_empty or (error and found != expected):
            row[: expected.count] = np.nan
            return row, error or f"it returned None for {missing[0]}"
        check_same_outputs(expected, found)
        if values.constraints is not None and "f" in self._holes - values.holes:
            raise ValueError("the model returned None for f at its first points, and now a number")
        if values.funs is None:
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
