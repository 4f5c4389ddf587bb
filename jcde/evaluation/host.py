"""The host's side of a black box: it answers the compiled search's requests for values.

The compiled program runs in a second thread and the caller's thread does the evaluating. So the
user's code runs where they expect it to, and its exceptions and Ctrl-C arrive as usual.
"""

import dataclasses
import itertools
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import is_traced, x64_enabled
from jcde.evaluation.calls import PointCall, Values, read_workers
from jcde.evaluation.model import Signature, generic_points, search_box
from jcde.modelling.problem import Problem

# A program finds its host by a traced number, so that one compilation serves every black box.
_desks: dict[int, Callable[..., np.ndarray]] = {}
_tickets = itertools.count(1)


def ask_host(ticket: int, *request: Any) -> np.ndarray:
    return _desks[ticket](*request)


class Host:
    """Evaluates one problem.

    The first call, at `probe`, shows how many constraints there are. It is not wasted: the search
    evaluates that point first, and gets these values.

    Attributes:
        out_of_time: Asked before each call; True ends the run there.
        interrupted: Whether Ctrl-C ended the last program early.
    """

    def __init__(self, problem: Problem, workers: Any) -> None:
        if is_traced(problem):
            raise TypeError(
                "a black box needs known bounds and `args`, not traced ones, because it is called "
                "once before the search is compiled: loop over them in Python"
            )
        self._map = read_workers(workers)
        args = jax.tree.map(_as_numpy, problem.args) if _has_jax_arrays(problem) else problem.args
        self._call = PointCall(
            problem.functions, problem.layout, args, np.asarray(problem.equality_tol)
        )
        self.out_of_time: Callable[[], bool] = lambda: False
        self.interrupted = False
        self.probe = generic_points(*search_box(problem), problem.layout, 1)
        self.probed = self.call_probe()
        assert self.probed.signature is not None
        self.signature: Signature = self.probed.signature
        self._unused: Values | None = self.probed

    def call_probe(self) -> Values:
        with jax.ensure_compile_time_eval():
            (values,) = self._map(self._call, list(self.probe))
        return values

    def blank_answer(self, count: int) -> np.ndarray:
        """An answer's rows hold the objectives, g, h, and two flags: reached, and has f."""
        signature = self.signature
        width = signature.objectives + len(signature.inequalities) + len(signature.equalities)
        return np.zeros((count, width + 2), self.probe.dtype)

    def answer(
        self, x: np.ndarray, wanted: np.ndarray, level: float | None, table: np.ndarray
    ) -> None:
        """Fill the table's wanted rows in turn, so that an interruption keeps the earlier ones."""
        places = np.flatnonzero(wanted).tolist()
        if self._unused is not None and places and np.array_equal(x[places[0]], self.probe[0]):
            self._enter(self._unused, table[places.pop(0)])
            self._unused = None
        if not places or self.out_of_time():
            return
        for place, values in zip(
            places, self._map(self._call.at_level(level), list(x[places])), strict=True
        ):
            self._enter(values, table[place])
            if self.out_of_time():
                return

    def _enter(self, values: Values, entry: np.ndarray) -> None:
        expected = self.signature
        found = dataclasses.replace(
            values.signature or expected,
            objectives=expected.objectives if values.funs is None else len(values.funs),
        )
        check_same_outputs(expected, found)
        if values.funs is not None:
            entry[: expected.objectives] = values.funs
        if values.constraints is not None:
            entry[expected.objectives : -2] = values.constraints
        entry[-2:] = True, values.funs is not None

    def run(self, program: Callable[[int], Any]) -> Any:
        """Call `program(ticket)` and answer its requests. After Ctrl-C it still returns."""
        requests: queue.SimpleQueue = queue.SimpleQueue()
        replies: queue.SimpleQueue = queue.SimpleQueue()
        outcome: Future = Future()
        ticket = next(_tickets) % 2**31
        errors: list[BaseException] = []
        x64 = x64_enabled()

        def desk(x: np.ndarray, wanted: np.ndarray, level: float | None) -> np.ndarray:
            table = self.blank_answer(len(x))
            if not errors:
                requests.put((x, wanted, level, table))
                replies.get()
            return table

        def work() -> None:
            try:
                with jax.enable_x64(x64):  # the caller's setting, which a new thread lacks
                    outcome.set_result(jax.block_until_ready(program(ticket)))
            except BaseException as error:
                outcome.set_exception(error)
            finally:
                del _desks[ticket]
                requests.put(None)

        _desks[ticket] = desk
        threading.Thread(target=work, daemon=True).start()
        try:
            while (request := requests.get()) is not None:
                self.answer(*request)
                replies.put(None)
        except BaseException as error:
            # With every further request refused, the program ends with what it has.
            errors.append(error)
            replies.put(None)
        output = outcome.result()
        self.interrupted = bool(errors)
        if errors and not isinstance(errors[0], KeyboardInterrupt):
            raise errors[0]
        return output

    def answer_directly(self, x: np.ndarray, wanted: np.ndarray, level: float | None) -> np.ndarray:
        """For a program inside the user's own `jit`, where no thread of ours can listen."""
        table = self.blank_answer(len(x))
        self.answer(x, wanted, level, table)
        return table


def check_same_outputs(expected: Signature, found: Signature) -> None:
    if found != expected:
        raise ValueError(
            "the functions must return the same outputs at every point: first they gave "
            f"{_describe(expected)}, and now {_describe(found)}"
        )


def _describe(signature: Signature) -> str:
    names = [*signature.inequalities, *signature.equalities]
    return f"{signature.objectives} objective(s) and the constraints {names}"


def _has_jax_arrays(problem: Problem) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(problem.args))


def _as_numpy(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
