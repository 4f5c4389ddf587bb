"""The search behind an `AskTell`: the outer loop, suspended whenever it needs values."""

import contextlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from jcde.backend.settings import Settings
from jcde.backend.tracing import PyTree
from jcde.blackbox.calls import Batch, Values, Waits
from jcde.blackbox.threads import Overdue
from jcde.interfaces.arguments import Plan
from jcde.interfaces.completion import completed
from jcde.interfaces.entering import working_on
from jcde.result import Result
from jcde.run import archive
from jcde.run.checkpoint import Checkpoint, Stored
from jcde.run.loop import Loop
from jcde.run.resuming import resumed
from jcde.run.runs import Runs
from jcde.status import Status


class ToldSearch:
    """It runs only inside `next`, with the JAX settings under which it was made.

    Attributes:
        probed: The values that it was told before it knew the model's outputs.
        has_saved_batch: False if it resumes from a file, but not with the batch that it waited for.
    """

    def __init__(
        self, plan: Plan, key: Any, x0: PyTree, probed: list[Values], resumes: Path | None
    ) -> None:
        self._plan, self._key, self._x0, self._resumes = plan, key, x0, resumes
        self.probed, self.has_saved_batch, self._settings = probed, True, Settings()
        self._loop: Loop | None = None
        self._stored: Stored | None = None  # until the search has gone on from it
        self._work: Waits[Result] | None = None
        self._next: Batch | Result | None = None
        self._is_stopped = False
        self.next()

    def next(self) -> list[np.ndarray] | Result:
        """The points that it waits for, or its result."""
        while self._next is None:
            work = self._work or self._search()
            self._work = None  # after Ctrl-C, the next call goes on from the kept state
            try:
                with self._settings.applied(), working_on(self._plan.problem):
                    batch = next(work)
                    while self._is_stopped:
                        batch = work.throw(Overdue)
                self._work, self._next = work, batch
            except StopIteration as end:
                self._next = end.value
        return self._next.points if isinstance(self._next, Batch) else self._next

    def tell(self, values: dict[int, Values]) -> None:
        """By their places in the batch."""
        assert isinstance(self._next, Batch)
        for place in sorted(values):
            self._next.enter(place, values[place])
        self.probed += values.values() if self._loop is None else ()
        self._next = None

    def stop(self, values: dict[int, Values]) -> None:
        """End with the values of only some of the points that it waits for."""
        self.tell(values)
        self._is_stopped = True

    def save(self, path: Path, **notes: Any) -> None:
        if self._loop is None:
            archive.write(path, {"settings": {}, "values": [], "notes": notes}, {})
            return
        runs, stored = self._loop.runs, self._stored
        asked = self._next.points if isinstance(self._next, Batch) else None
        with self._settings.applied(), working_on(self._plan.problem):
            file = Checkpoint.of(path, runs.search, None, with_x0=True)
            state = stored.state if stored else self._loop.kept_state
            file.save(state, asked, is_own=stored is None, **notes)

    def _opened(self) -> Waits[Loop]:
        opening, told = self._plan.opened(self._x0), iter(list(self.probed))
        try:
            while True:
                batch = next(opening)
                if (values := next(told, None)) is None:
                    yield batch
                else:
                    batch.enter(0, values)
        except StopIteration as end:
            runs = Runs(end.value, self._key, None)
        runs.prepare()
        if self._resumes is not None:
            self._stored = Checkpoint.of(self._resumes, runs.search, None, with_x0=True).load(
                runs, may_call=False
            )
        return Loop(runs)

    def _saved_batch(self, loop: Loop, stored: Stored) -> Waits[None]:
        """The user may be evaluating it, so it comes first, though other code would not ask it."""
        box, model = loop.runs.search.box, loop.runs.search.model
        assert box is not None
        asked = () if stored.asked is None else np.asarray(model.rounded(jnp.asarray(stored.asked)))
        table, points = box.table, list(asked)
        if not table.is_noisy:
            points = [
                x for key, x in {table.key(x): x for x in asked}.items() if not table.free(key)
            ]
        self.has_saved_batch = bool(points)
        if points:
            with contextlib.suppress(Overdue):
                yield Batch(box.call, points, lambda place, told: box.enter(points[place], told))
            self._stored = stored._replace(asked=None)

    def _search(self) -> Waits[Result]:
        loop = self._loop = self._loop or (yield from self._opened())
        search = loop.runs.search
        assert search.box is not None
        search.box.table.rewind()
        if (stored := self._stored) is not None:
            if not stored.asks_again:
                yield from self._saved_batch(loop, stored)
            loop.kept = yield from resumed(loop.runs, stored)
            self._stored = None
        yield from loop.run(loop.kept)
        return completed(
            search.present(loop.output(Status.INTERRUPTED)), self._plan.problem, search
        )
