"""A search whose evaluations the user runs."""

import queue
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jcde.algorithms.protocol import Algorithm
from jcde.backend.tracing import PyTree, x64_enabled
from jcde.evaluation.calls import Values
from jcde.evaluation.host import check_same_outputs
from jcde.evaluation.model import Signature
from jcde.interfaces.solve import solve
from jcde.modelling.coding import stated_point
from jcde.modelling.outputs import flat_outputs
from jcde.modelling.problem import UNSET, Problem
from jcde.result import Result


class AskTell:
    """Ask for points, evaluate them anywhere, and tell the values.

    This is `solve` on a black box, with you as its workers: the arguments are `Problem`'s and
    `solve`'s, and the same key gives the same search. A batch is as large as the algorithm allows,
    and the first is always one point.

    Example:
        >>> import jcde
        >>> search = jcde.AskTell([-5], [5], algorithm=jcde.GDE(), max_evals=3000)
        >>> while not search.done:
        ...     points = search.ask()
        ...     search.tell([x[0] ** 2 for x in points], inequalities=[1 - x for x in points])
        >>> round(float(search.result().fun), 3)
        1.0
    """

    def __init__(
        self,
        lower: PyTree = UNSET,
        upper: PyTree = UNSET,
        key: Any = 0,
        algorithm: Algorithm | None = None,
        *,
        variables: PyTree = None,
        maximize: bool = False,
        integer: PyTree = None,
        equality_tol: Any = None,
        max_evals: int | None = None,
        target: Any = None,
        x0: PyTree = None,
    ) -> None:
        self._problem = problem = Problem.from_model(
            _never_called,
            lower,
            upper,
            variables=variables,
            maximize=maximize,
            integer=integer,
            equality_tol=equality_tol,
            black_box=True,
        )
        self._dtype = problem.dtype
        self._signature: Signature | None = None
        self._asked: queue.SimpleQueue = queue.SimpleQueue()
        self._told: queue.SimpleQueue = queue.SimpleQueue()
        asked, told = self._asked, self._told  # the thread must not keep this object alive
        x64 = x64_enabled()

        def hand_over(_: Callable, points: list[np.ndarray]) -> list[Values]:
            asked.put(points)
            values = told.get()
            if values is None:
                raise KeyboardInterrupt
            return values

        def search() -> None:
            options = {"max_evals": max_evals, "target": target, "x0": x0}
            try:
                with jax.enable_x64(x64):  # the caller's setting, which a new thread lacks
                    asked.put(solve(problem, key, algorithm, workers=hand_over, **options))
            except BaseException as error:
                asked.put(error)

        thread = threading.Thread(target=search, daemon=True)
        thread.start()
        weakref.finalize(self, _dismiss, thread, told)
        self._next: Any = None
        self._wait()

    def _wait(self) -> list[np.ndarray] | Result:
        if self._next is None:
            self._next = self._asked.get()
        if isinstance(self._next, BaseException):
            raise self._next
        return self._next

    def _pending(self) -> list[np.ndarray]:
        points = self._wait()
        if isinstance(points, Result):
            raise ValueError("the search has ended: check `done` first, and read `result()`")
        return points

    @property
    def done(self) -> bool:
        return isinstance(self._wait(), Result)

    def ask(self) -> list[PyTree]:
        """The points to evaluate next, shaped like the variables. Asking again repeats them."""
        plain = self._problem.searched()
        return [stated_point(plain.layout, plain.args, x.copy()) for x in self._pending()]

    def tell(
        self,
        funs: Sequence,
        inequalities: Sequence | None = None,
        equalities: Sequence | None = None,
    ) -> None:
        """The values of the points just asked for, one entry a point. Tell NaN for a failure.

        If the values are refused, nothing has changed: tell them again.
        """
        count = len(self._pending())
        columns = {"funs": funs, "inequalities": inequalities, "equalities": equalities}
        for name, column in columns.items():
            if column is not None and not (hasattr(column, "__len__") and len(column) == count):
                raise ValueError(f"`{name}` must have one entry for each of the {count} points")
        entries = zip(*([None] * count if c is None else c for c in columns.values()), strict=True)
        values = list(self._checked(entries))
        self._signature, self._next = values[0].signature, None
        self._told.put(values)

    def _checked(self, entries: Iterator) -> Iterator[Values]:
        for entry in entries:
            f, g, h = flat_outputs(entry, self._dtype, np)
            if f.size != 1:
                raise ValueError(f"`funs` must hold one number a point, got {f.size}")
            f = 0 - f if self._problem.maximize else f
            signature = Signature(1, g.names, h.names)
            check_same_outputs(self._signature or signature, signature)
            yield Values(np.ravel(f), np.concatenate([g.values, h.values]), signature)

    def stop(self) -> Result:
        """End the search now, and return the best of all the points told."""
        if self._signature is None:
            raise ValueError("there is no result before the first `tell`")
        if not self.done:
            self._next = None
            self._told.put(None)
        return self.result()

    def result(self) -> Result:
        result = self._wait()
        if not isinstance(result, Result):
            raise ValueError("the search has not ended: go on until `done`, or call `stop()`")
        return result


def _never_called(x: PyTree) -> None:
    raise AssertionError("the user evaluates the points of an ask-and-tell search")


def _dismiss(thread: threading.Thread, told: queue.SimpleQueue) -> None:
    told.put(None)
    if thread is not threading.current_thread():
        thread.join(timeout=30)
