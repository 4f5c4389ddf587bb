"""The search behind an `AskTell`: a black box's host loop, suspended whenever it needs values."""

from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import numpy as np

from jcde.backend.settings import Settings
from jcde.backend.tracing import PyTree
from jcde.engine import archive
from jcde.engine.checkpoint import Checkpoint
from jcde.engine.chunks import Keeper, ended_by
from jcde.engine.drivers import driver
from jcde.engine.host_run import Asks, HostRun
from jcde.evaluation.calls import Values
from jcde.evaluation.threads import Overdue
from jcde.evaluation.workers import Ended
from jcde.interfaces.arguments import read_known_points, read_search
from jcde.interfaces.completion import completed
from jcde.ledger import Status
from jcde.modelling.problem import Problem
from jcde.result import Result

Next = list[np.ndarray] | Result


class _Untold(Exception):
    """The search needs the values at its argument before it can be set up."""


class ToldSearch:
    """It runs only inside `next`, with the JAX settings under which it was made.

    Attributes:
        probed: The values that it was told before it knew the model's outputs.
    """

    def __init__(
        self,
        problem: Problem,
        key: Any,
        x0: PyTree,
        options: dict[str, Any],
        probed: list[Values],
        resumes: Path | None,
    ) -> None:
        self._problem, self._key, self._x0, self._options = problem, key, x0, options
        self.probed, self._resumes, self._settings = probed, resumes, Settings()
        self._told: list[Values] = []
        self._last_told: dict[int, Values] = {}
        self._keeper: Keeper | None = None
        self._loop: Generator[Next, None, None] | None = None
        self._next: Next | None = None
        self.next()

    def next(self) -> Next:
        """The points that it waits for, or its result."""
        if self._next is None:
            try:
                with self._settings.applied():
                    self._loop = self._loop or self._search(self._keeper or self._set_up())
                    self._next = next(self._loop)
            except _Untold as untold:
                self._next = untold.args[0]
            except BaseException:  # such as Ctrl-C; the next call goes on from the kept state
                self._loop = None
                raise
        return self._next

    def tell(self, values: list[Values]) -> None:
        (self.probed if self._keeper is None else self._told).extend(values)
        self._next = None

    def stop(self, told: dict[int, Values]) -> None:
        """End with the values of only some of the points that it waits for, by their places."""
        assert self._keeper is not None
        self._last_told, self._next = told, None
        self._keeper.runs.search.was_stopped = not told

    def save(self, path: Path, **notes: Any) -> None:
        if self._keeper is None:
            archive.write(path, {"settings": {}, "values": [], "notes": notes}, {})
            return
        with self._settings.applied():
            run = self._keeper.runs
            run.checkpoint(path).save(run.collect(self._keeper.state), **notes)

    def _hand_over(self, call: Callable, points: list[np.ndarray], seconds_left: Any) -> Ended:
        if self._last_told:
            yield from self._last_told.items()
            raise Overdue
        if len(self._told) < len(points):
            raise _Untold(points)
        yield from ((place, self._told.pop(0)) for place in range(len(points)))

    def _set_up(self) -> Keeper:
        self._told = list(self.probed)
        search = read_search(self._problem, spread=self._hand_over, x0=self._x0, **self._options)
        run = driver(search, self._key, read_known_points(self._problem, search, self._x0), None)
        assert search.host is not None
        keeper, search.host.journal.records, self._told = Keeper(run, None), True, []
        if self._resumes is not None:
            keeper.state = run.load(Checkpoint.of(self._resumes, search, None, run.known))
        self._keeper = keeper
        return keeper

    def _search(self, keeper: Keeper) -> Generator[Next, None, None]:
        run, host, state = keeper.runs, keeper.runs.search.host, keeper.state
        assert isinstance(run, HostRun) and host is not None

        def asked(questions: Asks[Any]) -> Generator[Next, None, Any]:
            while True:
                try:
                    table, kind, x, wanted, level = next(questions)
                except StopIteration as end:
                    return end.value
                points = [] if run.search.was_stopped else host.due(kind, x, wanted)
                if len(self._told) < len(points):
                    yield points
                run.answer(table, kind, x, wanted, level)
                run.search.was_stopped |= bool(self._last_told)

        host.journal.rewind()
        state = state or (yield from asked(run.starting()))
        while (status := run.statuses(state)) != Status.INTERRUPTED:
            keeper.keep(state)
            if status != Status.RUNNING:
                break
            state = yield from asked(run.advancing(state, 1))
        yield completed(ended_by(run.result(state), Status.INTERRUPTED), self._problem, run.search)
