"""A solve, one generation at a time."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array

from jcde.algorithms.protocol import Algorithm
from jcde.backend.callbacks import call_out
from jcde.backend.keys import key_words
from jcde.backend.tracing import PyTree, in_transformation, x64_enabled
from jcde.derivatives.rule import with_derivatives
from jcde.interfaces.arguments import Plan
from jcde.interfaces.completion import completed
from jcde.interfaces.entering import working_on
from jcde.interfaces.simulators import refuse_in_transformation
from jcde.modelling.problem import Problem
from jcde.result import Result
from jcde.run import programs
from jcde.run.archive import refusal
from jcde.run.checkpoint import Checkpoint, writable
from jcde.run.drivers import InXLA
from jcde.run.loop import Loop
from jcde.run.migration import as_stored
from jcde.run.programs import State
from jcde.run.resuming import resumed
from jcde.run.runs import Runs
from jcde.run.search import Search
from jcde.status import Status

Method = TypeVar("Method", bound=Callable)


def _entry_point(method: Method) -> Method:
    @functools.wraps(method)
    def entered(self: "Solver", *arguments: Any, **named: Any) -> Any:
        with working_on(self.problem):
            return method(self, *arguments, **named)

    return cast(Method, entered)


class Solver:
    """The steps beneath `solve`, for those who want their own loop. The arguments are `solve`'s.

    Examples:
        >>> import jcde
        >>> solver = jcde.Solver(jcde.Problem(lambda x: (x - 1) ** 2, -5, 5), target=1e-8)
        >>> state = solver.init(0)
        >>> while not solver.done(state):
        ...     state = solver.step(state)
        >>> round(float(solver.result(state).x), 3)
        1.0
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm | None = None,
        *,
        max_evals: int | None = None,
        target: Any = None,
        workers: Any = None,
        optima: int | None = None,
        known: tuple | None = None,
    ) -> None:
        self._plan_for = lambda problem: Plan(
            problem,
            algorithm,
            max_evals=max_evals,
            target=target,
            workers=workers,
            optima=optima,
            known=known,
        )
        with working_on(problem):
            self._plan = self._plan_for(problem)
        self.problem, self.algorithm = problem, self._plan.algorithm
        self.max_evals = self._plan.budget
        self._search: Search | None = None
        self._loop: Loop | None = None

    def _opened(self) -> Search:
        self._search = self._search or self._plan.search()
        return self._search

    def _called_back(self, method: Callable, like: Callable[[Runs], Any], *arguments: Any) -> Any:
        """Inside a transformation, a black box's search still runs in Python."""
        refuse_in_transformation(self.problem, None)
        if not x64_enabled():
            raise TypeError(
                "the state of a black box's search is in float64, so it can pass through jit or "
                "scan only with jax_enable_x64 on. Turn that on, or use `solve`"
            )
        with jax.core.eval_context():
            shapes = like(self._looping().runs)
        return call_out(method, shapes, *arguments)

    def _looping(self) -> Loop:
        self._loop = self._loop or Loop(Runs(self._opened(), 0, None))
        return self._loop

    def _at(self, state: State) -> Loop:
        """A black box forgets the calls after a state that is not its latest."""
        loop, box = self._looping(), self._opened().box
        if box is not None and not (loop.kept and loop.kept[0].record is state.record):
            box.table.keep_first(int(state.record.nfev))
        return loop

    def _run(self, loop: Loop, state: State | None, generations: int) -> State:
        pieces = self._plan.workers.finish(loop.run(state and [state], generations))
        loop.kept = [state := loop.runs.joined(pieces)]
        if (box := loop.runs.search.box) is not None:
            box.table.settle()
        return state

    @_entry_point
    def init(self, key: Any = 0, x0: PyTree = None) -> State:
        """Evaluate `x0` and the initial sample."""
        if self.problem.black_box and in_transformation((key, x0)):
            return self._called_back(self.init, lambda runs: runs.shapes, key_words(key), x0)
        search = self._plan.search(x0)
        if in_transformation((search.task, search.x0, key)):
            return InXLA(search, programs.start)(
                key_words(key), search.padded(search.x0), np.uint32(0)
            )
        self._search, self._loop = search, Loop(Runs(search, key, None))
        self._loop.runs.prepare()
        return self._run(self._loop, None, 0)

    @_entry_point
    def step(self, state: State) -> State:
        """One generation. A finished state comes back unchanged."""
        if not in_transformation((self.problem, state)):
            return self._run(self._at(state), state, 1)
        if self.problem.black_box:
            return self._called_back(self.step, lambda runs: runs.shapes, state)
        return InXLA(self._plan.search(), programs.advance)(np.int32(1), state)

    def _output(self, state: State) -> Result:
        return self._looping().runs.output([state])

    def done(self, state: State) -> Array:
        return state.record.status != np.int32(Status.RUNNING)

    @_entry_point
    def result(self, state: State) -> Result:
        """The best point so far."""
        if self.problem.black_box and in_transformation(state):
            output = self._called_back(self._output, lambda runs: runs.output_shapes, state)
            return self._opened().present(output)
        if in_transformation((self.problem, state)):
            search = self._plan.search()  # what is made inside a trace must not outlive it
            result = search.padding.cut(InXLA(search, programs.finish)(state))
        else:
            search, result = self._opened(), self._output(state)
        result = with_derivatives(search.model, search.present(result))
        return completed(result, self.problem, search)

    @_entry_point
    def save(self, path: str | os.PathLike, state: State) -> None:
        """Write a checkpoint, atomically. `load` and `solve(checkpoint=path)` resume from it."""
        Checkpoint.of(writable(path), self._opened(), None, with_x0=False).save(state)

    @_entry_point
    def load(self, path: str | os.PathLike) -> State:
        """The state in a checkpoint of one run of this problem, with these settings."""
        path = Path(path).expanduser()
        if (problem := as_stored(self.problem, path)) is not self.problem:
            self.problem, self._plan = problem, self._plan_for(problem)
            self._search = self._loop = None
        runs = self._looping().runs
        stored = Checkpoint.of(path, runs.search, None, with_x0=False).load(runs, checks_key=False)
        if stored.state is None:
            raise refusal(path, "has no state yet: resume it with `solve`")
        pieces = self._plan.workers.finish(resumed(runs, stored))
        return self._run(self._looping(), pieces[0] if pieces else None, 0)
