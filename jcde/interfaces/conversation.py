"""A black box's search in a thread of its own, which waits whenever it needs values."""

import dataclasses
import queue
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jcde.backend.tracing import PyTree, x64_enabled
from jcde.engine import archive
from jcde.engine.checkpoint import Checkpoint
from jcde.engine.chunks import Keeper, run_in_chunks
from jcde.engine.drivers import driver
from jcde.evaluation.calls import Values
from jcde.interfaces.arguments import read_known_points, read_search
from jcde.modelling.problem import Problem
from jcde.result import Result

_PARTING_SECONDS = 30  # longer than any compiling that the search may be in the midst of


@dataclasses.dataclass(eq=False)
class Conversation:
    """`asked` gets the next points, the result, or an error; `told` takes values, or None to stop.

    Attributes:
        probed: The values that the search was told before it knew the model's outputs. Any that
            are there at the start answer its first requests.
        resumes: The file of the search that it goes on with.
    """

    problem: Problem
    key: Any
    x0: PyTree
    options: dict[str, Any]
    probed: list[Values]
    resumes: Path | None

    def __post_init__(self) -> None:
        self.asked: queue.SimpleQueue[list[np.ndarray] | Result | BaseException] = (
            queue.SimpleQueue()
        )
        self.told: queue.SimpleQueue[list[Values] | None] = queue.SimpleQueue()
        self._keeper: Keeper | None = None
        self._replayed = iter(list(self.probed))
        self._thread = threading.Thread(target=self._search, args=(x64_enabled(),), daemon=True)
        self._thread.start()

    def _hand_over(self, _: Callable, points: list[np.ndarray]) -> list[Values]:
        if (replayed := next(self._replayed, None)) is not None:
            return [replayed]
        self.asked.put(points)
        values = self.told.get()
        if values is None:
            raise KeyboardInterrupt
        if self._keeper is None:
            self.probed += values
        return values

    def _search(self, x64: bool) -> None:
        try:
            with jax.enable_x64(x64):  # the caller's setting, which a new thread lacks
                search = read_search(
                    self.problem, workers=self._hand_over, x0=self.x0, **self.options
                )
                run = driver(
                    search, self.key, read_known_points(self.problem, search, self.x0), None
                )
                self._keeper = Keeper(run, None)
                assert search.host is not None
                search.host.journal.records = True
                source = (
                    None
                    if self.resumes is None
                    else Checkpoint.of(self.resumes, search, None, run.known)
                )
                self.asked.put(run_in_chunks(run, self._keeper, source))
        except BaseException as error:
            self.asked.put(error)

    def save(self, path: Path, **notes: Any) -> None:
        """Only while the search waits, or has ended."""
        if self._keeper is None:
            archive.write(path, {"settings": {}, "values": [], "notes": notes}, {})
        else:
            run = self._keeper.runs
            run.checkpoint(path).save(run.collect(self._keeper.state), **notes)

    def dismiss(self) -> None:
        self.told.put(None)
        if self._thread is not threading.current_thread():
            self._thread.join(_PARTING_SECONDS)
