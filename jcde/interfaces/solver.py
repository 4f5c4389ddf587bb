"""A solve, one generation at a time."""

import functools
import os
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from jcde.algorithms.protocol import Algorithm
from jcde.backend.tracing import PyTree, in_transformation
from jcde.derivatives.rule import with_derivatives
from jcde.engine import programs
from jcde.engine.archive import refusal
from jcde.engine.checkpoint import Checkpoint, writable
from jcde.engine.drivers import driver
from jcde.engine.programs import State
from jcde.engine.runs import Runs
from jcde.evaluation.runtime_errors import model_errors_explained
from jcde.interfaces.arguments import read_known_points, read_search
from jcde.interfaces.completion import completed
from jcde.interfaces.simulators import refuse_in_transformation
from jcde.ledger import Ledger
from jcde.modelling.problem import Problem
from jcde.result import Result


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
        self.problem = problem
        self._search = search = read_search(
            problem,
            algorithm,
            max_evals=max_evals,
            target=target,
            workers=workers,
            optima=optima,
            known=known,
        )
        self.algorithm, self.max_evals = search.algorithm, search.max_evals
        self.model, self.task = search.model, search.task

    @model_errors_explained()
    def init(self, key: Any = 0, x0: PyTree = None) -> State:
        """Evaluate `x0` and the initial sample."""
        run = driver(self._search, key, read_known_points(self.problem, self._search, x0), None)
        return self._checked(run.collect(run.start()))

    @model_errors_explained()
    def step(self, state: State) -> State:
        """One generation. A finished state comes back unchanged."""
        if in_transformation((self.task, state)):
            refuse_in_transformation(self.problem, None)
            return self._search.call(programs.advance, np.int32(1), state)
        return self._checked(self._run.collect(self._run.advance(self._run.adopt(state), 1)))

    @functools.cached_property
    def _run(self) -> Runs:
        return driver(self._search, 0, read_known_points(self.problem, self._search, None), None)

    def _checked(self, state: State) -> State:
        self._search.raise_if_interrupted()
        return state

    def done(self, state: State) -> Array:
        return ~Ledger(self.task, state.record).running

    def result(self, state: State) -> Result:
        """The best point so far."""
        if not in_transformation((self.task, self.model, state)):
            return completed(self._run.result(self._run.adopt(state)), self.problem, self._search)
        result = self._search.present(self._search.call(programs.finish, state))
        return completed(with_derivatives(self.model, result), self.problem, self._search)

    def save(self, path: str | os.PathLike, state: State) -> None:
        """Write a checkpoint, atomically. `load` and `solve(checkpoint=path)` resume from it."""
        Checkpoint.of(writable(path), self._search).save(state)

    def load(self, path: str | os.PathLike) -> State:
        """The state in a checkpoint of one run of this problem, with these settings."""
        state = Checkpoint.of(Path(path).expanduser(), self._search).load(self._run.shapes)
        if state is None:
            raise refusal(Path(path), "has no state yet: resume it with `solve`")
        return state
